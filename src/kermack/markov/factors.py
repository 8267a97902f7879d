"""The kernels of subtraction-free elimination, in wide numbers.

Taking state k out of a chain adds r(i, k) · r(k, j) / d(k) to the rate from i to j. The pivot d(k) is found as the
sum of the rates out of k, never as a difference (Grassmann, Taksar and Heyman 1985), so every result has a small
relative error. ``outward`` holds r(k, j) and ``inward`` holds r(j, k), for the later states j of a ``Fill``.
"""

import numpy as np

from kermack.jit import borrowing, kernel
from kermack.markov.wide import over, plain, plus, times, widen

PANEL = 32


@kernel
def scatter(
    starts: np.ndarray,
    heads: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    values: np.ndarray,
) -> None:
    """Put each rate in its place among ``values[0]``, the outward rates, or ``values[1]``, the inward ones."""
    for move in range(len(rates)):
        k, later = min(sources[move], targets[move]), max(sources[move], targets[move])
        low, high = 0, starts[k + 1] - starts[k]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if columns[heads[k] + middle] <= later else (low, middle)
        values[0 if k == sources[move] else 1, starts[k] + low] = rates[move]


@borrowing
def _combine(weights: np.ndarray, rows: np.ndarray, count: int, low: int, high: int, sums: np.ndarray) -> None:
    """sums = weights[:count] · rows[:count], from ``low`` to ``high``. Nearly all the arithmetic happens here."""
    span = range(np.uint64(low), np.uint64(high))
    for j in span:
        sums[j] = 0.0
    for k in range(0, count - 3, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        if a + b + c + d > 0:
            for j in span:
                sums[j] += (a * rows[k, j] + b * rows[k + 1, j]) + (c * rows[k + 2, j] + d * rows[k + 3, j])
    for k in range(count - count % 4, count):
        a = weights[k]
        for j in span:
            sums[j] += a * rows[k, j]


@kernel
def eliminate(
    starts: np.ndarray,
    heads: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    exits: np.ndarray,
    pivots: np.ndarray,
    widest: int,
    first: int,
    budget: float,
) -> int:
    """Eliminate states from ``first`` on until about ``budget`` multiplications are spent, and return the next.

    States that share a list form a panel. Its rows are copied as plain doubles where they fit, so that their effect
    on each later row is summed in vector registers; the few that do not fit go by wide arithmetic. Place p of a
    panel stands for the p-th state in the list of its first state, so the panel's own k-th state has place k − 1.
    """
    copies = np.empty((2, PANEL, widest))
    fits = np.empty((2, PANEL), np.bool_)
    weights, sums, slots = np.empty(PANEL), np.empty(widest), np.empty(widest, np.int64)
    while first < len(pivots) and budget > 0:
        head, length = heads[first], starts[first + 1] - starts[first]
        count = 1
        while count < min(PANEL, length + 1) and heads[first + count] == head + count:
            count += 1
        for place in range(-1, length):
            state = first if place < 0 else columns[head + place]
            done = min(place + 1, count)
            if done > 0 and place + 1 < length:
                if (
                    place < count
                    or heads[state] != heads[columns[head + place - 1]] + state - columns[head + place - 1]
                ):
                    slot = heads[state]
                    for later in range(place + 1, length):
                        while columns[slot] != columns[head + later]:
                            slot += 1
                        slots[later] = slot
                shift = starts[state] - heads[state]
                for side in range(2):
                    for k in range(done):
                        row = starts[first + k] - k
                        factor = over(values[1 - side, row + place], pivots[first + k])
                        weights[k] = plain(factor)
                        if factor.real > 0 and (weights[k] < 0 or not fits[side, k]):
                            weights[k] = 0.0
                            for later in range(place + 1, length):
                                at = shift + slots[later]
                                values[side, at] = plus(values[side, at], times(factor, values[side, row + later]))
                    _combine(weights, copies[side], done, place + 1, length, sums)
                    for later in range(place + 1, length):
                        at = shift + slots[later]
                        values[side, at] = plus(values[side, at], widen(sums[later]))
            if place + 1 < count:
                k, row = place + 1, starts[state] - (place + 1)
                pivot = exits[state]
                for later in range(k, length):
                    pivot = plus(pivot, values[0, row + later])
                pivots[state] = pivot
                leaving = over(exits[state], pivot)
                for later in range(k, length):
                    other = columns[head + later]
                    exits[other] = plus(exits[other], times(values[1, row + later], leaving))
                for side in range(2):
                    fits[side, k] = True
                    for later in range(k, length):
                        copies[side, k, later] = plain(values[side, row + later])
                        if copies[side, k, later] < 0:
                            fits[side, k] = False
        budget -= 100 + float(count + 16) * length * length
        first += count
    return first


@borrowing
def reduce_right_side(
    starts: np.ndarray,
    heads: np.ndarray,
    columns: np.ndarray,
    inward: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
    low: int,
    high: int,
) -> None:
    """Pass the right-hand side of each state from ``low`` to ``high`` on to the later states that lead to it."""
    for k in range(low, high):
        if x[k].real > 0:
            share = over(x[k], pivots[k])
            for place in range(starts[k + 1] - starts[k]):
                later = columns[heads[k] + place]
                x[later] = plus(x[later], times(inward[starts[k] + place], share))


@kernel
def substitute(
    starts: np.ndarray,
    heads: np.ndarray,
    columns: np.ndarray,
    outward: np.ndarray,
    inward: np.ndarray,
    pivots: np.ndarray,
    bounds: np.ndarray,
    cross_starts: np.ndarray,
    cross_columns: np.ndarray,
    cross_rates: np.ndarray,
    backwards: bool,
    x: np.ndarray,
) -> None:
    """Turn a right-hand side into the solution, class by class. The ``cross`` rates lead to classes already solved."""
    for turn in range(len(bounds) - 1):
        block = len(bounds) - 2 - turn if backwards else turn
        low, high = bounds[block], bounds[block + 1]
        for k in range(low, high):
            for link in range(cross_starts[k], cross_starts[k + 1]):
                x[k] = plus(x[k], times(cross_rates[link], x[cross_columns[link]]))
        reduce_right_side(starts, heads, columns, inward, pivots, x, low, high - 1)
        for k in range(high - 1, low - 1, -1):
            value = x[k]
            for place in range(starts[k + 1] - starts[k]):
                value = plus(value, times(outward[starts[k] + place], x[columns[heads[k] + place]]))
            x[k] = over(value, pivots[k])
