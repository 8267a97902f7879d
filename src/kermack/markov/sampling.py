"""Sample paths of a chain."""

import numpy as np
from scipy import sparse

from kermack.errors import LimitError
from kermack.jit import kernel
from kermack.markov import graphs

MOST_MOVES = 50_000_000


@kernel
def _walk(starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, draws: np.ndarray, path: np.ndarray) -> None:
    """Fill ``path`` after its first entry. A state with an empty row stays."""
    for step in range(len(draws)):
        state = path[step]
        total = 0.0
        for link in range(starts[state], starts[state + 1]):
            total += weights[link]
        left = draws[step] * total
        for link in range(starts[state], starts[state + 1]):
            path[step + 1] = columns[link]
            left -= weights[link]
            if left < 0:
                break
        if total == 0:
            path[step + 1] = state


def walk(weights: sparse.csr_array, first: int, steps: int, generator: np.random.Generator) -> np.ndarray:
    """``first`` and the states after it, each drawn in proportion to the row of the one before."""
    path = np.full(steps + 1, first, np.int64)
    _walk(*graphs.structure(weights), weights.data, generator.random(steps), path)
    return path


def timed_walk(
    rates: sparse.csr_array, first: int, until: float, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The times of entry, from 0 to ``until``, and the states entered, in continuous time."""
    speeds = rates.sum(axis=1)
    times, states, steps = [np.zeros(1)], [np.array([first])], 256
    while times[-1][-1] <= until:
        if steps > MOST_MOVES:
            raise LimitError(f"The path to time {until:g} has tens of millions of jumps. Ask for a shorter one.")
        path = walk(rates, states[-1][-1], steps, generator)
        with np.errstate(divide="ignore"):
            times.append(times[-1][-1] + np.cumsum(generator.standard_exponential(steps) / speeds[path[:-1]]))
        states.append(path[1:])
        steps *= 2
    entered = np.concatenate(times)
    return entered[entered <= until], np.concatenate(states)[entered <= until]
