"""The outbreaks of a closed group with several kinds of people, as a recursion that never subtracts.

Ball's (1986) triangular equations for several types cancel badly. But the final size does not depend on when cases act,
so they can be taken one at a time. A *point* counts people of each kind, in C order. A state is a pair of points u ≤ w:
the cases taken, and those infected so far. The outbreak is over when u = w.

A case is given by its *row*: for each point, the chance that it would infect just those particular people if all were
susceptible. ``thin`` extends that to every pair w ≤ w′, where the w who are already infected no longer matter.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from kermack.jit import borrowing


class Lattice(NamedTuple):
    """The index arrays of the recursion, for so many people of each kind and so many initial ``sources``.

    ``digits[point, kind]`` are the counts. The pairs that start at point w are ``first[w]`` up to ``first[w + 1]``, and
    end at ``target``. ``ways`` counts the choices of the people between them, and ``signs`` holds the coefficients of
    inclusion and exclusion. ``halves`` are the two pairs whose sum is a pair's chance. A row of ``steps`` is a state,
    the case that it takes (a kind, or after those a source), its point w, and the offset of the states that follow.
    ``ends`` is the last state of the outbreak that infects each point.
    """

    digits: np.ndarray
    first: np.ndarray
    target: np.ndarray
    ways: np.ndarray
    signs: np.ndarray
    halves: np.ndarray
    steps: np.ndarray
    ends: np.ndarray


def operations(counts: Sequence[int], sources: int) -> int:
    """About how many multiplications the recursion takes. It bounds the memory too."""
    pairs = math.prod(math.comb(n + 2, 2) for n in counts)
    return max(math.prod(math.comb(n + 3, 3) for n in counts), 4 * (len(counts) + sources) * pairs)


@lru_cache(maxsize=64)
def lattice(counts: tuple[int, ...], sources: int) -> Lattice:
    size, low, high, ways, signs = 1, np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1), np.ones(1)
    digits, strides = np.zeros((1, 0), np.int64), np.zeros(0, np.int64)
    for n in counts:
        a, b = np.triu_indices(n + 1)
        low, high = np.add.outer(low * (n + 1), a).ravel(), np.add.outer(high * (n + 1), b).ravel()
        ways = np.outer(ways, special.comb(n - a, b - a).round()).ravel()
        signs = np.outer(signs, (-1.0) ** (b - a) * special.comb(b, a).round()).ravel()
        digits = np.column_stack([digits.repeat(n + 1, axis=0), np.tile(np.arange(n + 1), size)])
        size, strides = size * (n + 1), np.append(strides * (n + 1), 1)
    order = np.argsort(keys := low * size + high)
    keys, low, high = keys[order], low[order], high[order]

    def first_kind(present: np.ndarray) -> np.ndarray:
        return present.argmax(axis=1) if counts else np.zeros(0, np.int64)

    halves, stride = np.zeros((len(keys), 2), np.int64), strides[first_kind(digits[low[size:]] > 0)]
    halves[size:] = np.searchsorted(keys, keys[size:, None] - np.outer(stride, [size, size + 1]))
    stage, point = np.divmod(np.r_[: min(sources, 1), size : sources * size].astype(np.int64), size)
    taken, infected = low[low != high], high[low != high]
    kind = first_kind(digits[infected] > digits[taken])
    steps = np.hstack(
        [
            [stage * size + point, len(counts) + stage, point, (stage + 1) * size],
            [(sources + taken) * size + infected, kind, infected, (sources + taken + strides[kind]) * size],
        ]
    )
    first, ends = np.searchsorted(low, np.arange(size + 1)), sources * size + np.arange(size) * (size + 1)
    return Lattice(digits, first, high, ways[order], signs[order], halves, np.ascontiguousarray(steps.T), ends)


@borrowing
def thin(chances: np.ndarray, halves: np.ndarray, size: int) -> None:
    """Fill in a case's chances from its row, the first ``size``: one who no longer matters was either hit or not."""
    for pair in range(size, len(halves)):
        chances[pair] = chances[np.uint64(halves[pair, 0])] + chances[np.uint64(halves[pair, 1])]


@borrowing
def take_cases(
    mass: np.ndarray, chances: np.ndarray, first: np.ndarray, target: np.ndarray, ways: np.ndarray, steps: np.ndarray
) -> None:
    """Set ``mass`` to the chance of reaching each state, from ``chances[case, pair]``."""
    for state in range(len(mass)):
        mass[state] = state == 0
    for step in range(len(steps)):
        here, case, point, onward = mass[steps[step, 0]], np.uint64(steps[step, 1]), steps[step, 2], steps[step, 3]
        if here > 0:
            for pair in range(np.uint64(first[point]), np.uint64(first[point + 1])):
                mass[np.uint64(onward + target[pair])] += here * (ways[pair] * chances[case, pair])
