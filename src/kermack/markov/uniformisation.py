"""Uniformisation (Jensen 1953): transient distributions from sums and products of non-negative numbers only.

In continuous time the chain is watched at the ticks of a Poisson clock that is faster than any state, and the steps
of the resulting discrete chain are mixed with Poisson weights. In discrete time a tick is simply a step. A small chain
over a long time goes by repeated squaring of the dense matrix instead.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from kermack.errors import LimitError, ModelError
from kermack.jit import kernel
from kermack.markov import graphs
from kermack.progress import progress

MOST_WORK = 6e10
MOST_DENSE = 3000
_WORK_BETWEEN_INTERRUPTS = 2e8
_EPSILON = 2.0**-53
NEGLIGIBLE = 1e-305  # Arithmetic just below this is a hundred times slower.


def _poisson_truncation(mean: float, digits: float) -> float:
    """A distance from the mean beyond which each tail holds less than 10^−digits, by Bernstein's inequality."""
    level = digits * math.log(10)
    return level / 3 + math.sqrt(level**2 / 9 + 2 * level * mean)


def poisson_weights(mean: float, digits: float) -> tuple[int, np.ndarray]:
    """The first count worth keeping, and the Poisson probabilities from there, built outwards from the mode."""
    if mean == 0:
        return 0, np.ones(1)
    reach, mode = _poisson_truncation(mean, digits), int(mean)
    first, last = max(0, int(mean - reach)), int(mean + reach) + 1
    below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    return first, weights / weights.sum()


@kernel
def multiply_repeatedly(
    starts: np.ndarray,
    sources: np.ndarray,
    probabilities: np.ndarray,
    stay: np.ndarray,
    vector: np.ndarray,
    weights: np.ndarray,
    mixture: np.ndarray,
    exits: np.ndarray,
    record: np.ndarray,
) -> None:
    """The loop of ``UniformisedChain.advance``. Each state lists its ``sources`` and their ``probabilities``."""
    now, following = vector, np.empty(len(vector))
    for step in range(len(weights)):
        weight, surviving, leaving = weights[step], 0.0, 0.0
        for state in range(len(now)):
            value = now[state] * stay[state]
            for link in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                value += probabilities[link] * now[np.uint64(sources[link])]
            following[state] = value if value > NEGLIGIBLE else 0.0
            surviving += now[state]
            leaving += now[state] * exits[state]
        if weight > 0:
            for state in range(len(now)):
                mixture[state] += weight * now[state]
        record[step, 0], record[step, 1] = surviving, leaving
        now, following = following, now
    for state in range(len(now)):
        vector[state] = now[state]


class UniformisedChain:
    """The discrete chain I + tick · Q, for the given rates between states and, perhaps, ``exits`` out of them.

    A tick lasts ``dt`` in discrete time, where ``stay`` may give the exact chances of not moving.
    """

    def __init__(
        self, rates: sparse.csr_array, dt: float | None, exits: np.ndarray | None = None, stay: np.ndarray | None = None
    ) -> None:
        self.size, self.discrete = rates.shape[0], dt is not None
        exits = np.zeros(self.size) if exits is None else exits
        total_rates = rates.sum(axis=1) + exits
        # The margin keeps the chance of staying clear of zero, where it would have no correct digits.
        self.tick = dt or 1 / (1.02 * float(total_rates.max(initial=0)) or 1.0)
        self.stay = np.maximum(1 - total_rates * self.tick, 0) if stay is None else stay
        self._arrivals = (rates.T * self.tick).tocsr()
        self._structure = graphs.structure(self._arrivals)
        self._exits = exits * self.tick
        self.cost = rates.nnz + 2 * self.size + 10

    def advance(self, vector: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move ``vector``, in place, by a tick for each weight.

        Returns the weighted sum of the vectors before each tick, and for each the mass that remains and that leaves.
        """
        mixture, record = np.zeros(self.size), np.empty((len(weights), 2))
        stride = int(_WORK_BETWEEN_INTERRUPTS / self.cost) + 1
        with progress("Stepping through time", len(weights)) as report:
            for first in range(0, len(weights), stride):
                span = slice(first, first + stride)
                arrays = (vector, weights[span], mixture, self._exits, record[span])
                multiply_repeatedly(*self._structure, self._arrivals.data, self.stay, *arrays)
                report(first)
        return mixture, record

    def ticks(self, times: np.ndarray) -> np.ndarray:
        """The mean number of ticks in each time, which in discrete time must be a whole number."""
        if not float(times[-1]) / self.tick < 1e300:
            raise LimitError(f"The time {times[-1]:g} is too long to follow. Use the limiting distribution.")
        ticks = times / self.tick
        if not self.discrete:
            return ticks
        between = np.abs(ticks - np.round(ticks)) > 1e-9 * np.maximum(ticks, 1)
        if between.any():
            raise ModelError(
                f"The chain moves in steps of {self.tick:g}, and the time {times[between][0]:g} falls between two. "
                "Give multiples of the step."
            )
        return np.round(ticks)

    def weights(self, ticks: float, digits: float = 30) -> tuple[int, np.ndarray]:
        """The distribution of the number of ticks, given its mean."""
        return (int(ticks), np.ones(1)) if self.discrete else poisson_weights(ticks, digits)

    def dense_power(self, ticks: float) -> np.ndarray:
        """The matrix of transition probabilities over a span of ticks, for a chain with no exits.

        Rows are scaled back to a sum of one after each product. Rounding would otherwise double with each squaring.
        """
        step = self._arrivals.T + sparse.diags_array(self.stay)
        step = step.toarray() if self.discrete or step.nnz > self.size**2 / 20 else step
        result = np.eye(self.size)
        whole = int(ticks)
        if self.discrete:
            base = step
        else:
            base, result = self._dense_mixture(step, 1.0), self._dense_mixture(step, ticks - whole)
        while whole:
            if whole & 1:
                result = _row_normalised(result @ base)
            if whole := whole >> 1:
                base = _row_normalised(base @ base)
        return result

    def _dense_mixture(self, step: sparse.sparray | np.ndarray, ticks: float) -> np.ndarray:
        result = np.zeros((self.size, self.size))
        for weight in poisson_weights(ticks, 20)[1][::-1]:
            result = step @ result
            result[np.diag_indices(self.size)] += weight
        return result

    def evolve(self, start: np.ndarray, ticks: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The distribution after each of some increasing spans of ticks, with a bound on its summed absolute error."""
        gaps = np.diff(ticks, prepend=0.0)
        by_steps = float(ticks[-1]) * self.cost
        squarings = sum(
            2 * math.log2(gap + 2) + 70 * min(20 * self.cost / self.size**2, 1) for gap in set(gaps.tolist())
        )
        by_squares = squarings * (self.size**3 / 20 + 1e4) + 1e6 if self.size <= MOST_DENSE else math.inf
        if not min(by_steps, by_squares) <= MOST_WORK:
            raise LimitError(
                f"Following {self.size:,} states for so long would take {ticks[-1]:.2g} steps. Ask for earlier times, "
                "use the stationary or quasi-stationary distribution, or simulate (km.simulate, km.outcomes)."
            )
        rounding = _EPSILON * (int(np.diff(self._arrivals.indptr).max()) + 6)
        vector, error = start.astype(float), 0.0
        powers: dict[float, np.ndarray] = {}
        for gap in gaps:
            if by_squares < by_steps:
                if gap not in powers:
                    powers = {gap: self.dense_power(gap)} | (powers if len(powers) * self.size**2 < 2e7 else {})
                vector = vector @ powers[gap]
                error += _EPSILON * self.size * min(gap + 40, 2 * self.size * math.log2(gap + 2) + 40)
            else:
                first, weights = self.weights(gap)
                for done in range(0, first, 1_000_000):
                    self.advance(vector, np.zeros(min(first - done, 1_000_000)))
                vector = self.advance(vector, weights)[0]
                vector /= vector.sum()
                error += 2 * rounding * (first + len(weights))
            yield vector.copy(), error


def _row_normalised(matrix: np.ndarray) -> np.ndarray:
    matrix[matrix < NEGLIGIBLE] = 0
    return matrix / matrix.sum(axis=1, keepdims=True)


def whole_steps(times: np.ndarray, dt: float) -> np.ndarray:
    """The steps completed by each time. A time that rounding has left just short of a step counts as on it."""
    with np.errstate(over="ignore", invalid="ignore"):
        steps = times / dt
        return np.where(np.abs(steps - np.round(steps)) <= 1e-12 * steps, np.round(steps), np.floor(steps))
