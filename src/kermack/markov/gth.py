"""The linear systems of a chain that is sure to be left, solved with a small relative error in every entry.

With rates R between states and rates e out of the set, the matrix is A = diag(R·1 + e) − R. Then A⁻¹ holds the mean
time spent in each state from each start. A general solver forms that diagonal and subtracts from it, and so loses
every digit once the mean time passes about 1e16 holding times.

The kernels of subtraction-free elimination, in wide numbers.

Taking state k out of a chain adds r(i, k) · r(k, j) / d(k) to the rate from i to j. The pivot d(k) is found as the
sum of the rates out of k, never as a difference (Grassmann, Taksar and Heyman 1985), so every result has a small
relative error. ``outward`` holds r(k, j) and ``inward`` holds r(j, k), for the later states j of a ``Fill``.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.jit import borrowing, kernel
from kermack.markov import extended_range, graphs
from kermack.markov.extended_range import over, plain, plus, times, widen
from kermack.markov.ordering import sparse_order, trace_fill
from kermack.progress import progress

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


@borrowing
def _copy_rows(
    values: np.ndarray, rows: np.ndarray, low: int, high: int, shifts: np.ndarray, copies: np.ndarray, fits: np.ndarray
) -> None:
    """Copy a panel's rows from ``low`` to ``high`` as doubles, less each column's exponent, and mark those that fit."""
    for k in range(low, high):
        fits[k] = True
        for place in range(high - 1, len(shifts)):
            value = values[rows[k] + place]
            copies[k, place] = plain(value - 1j * shifts[place]) if value.real > 0 else 0.0
            if copies[k, place] < 0:
                fits[k] = False


@borrowing
def _find_shifts(values: np.ndarray, rows: np.ndarray, count: int, shifts: np.ndarray) -> None:
    """The greatest exponent in each column of a finished panel."""
    for place in range(count - 1, len(shifts)):
        shifts[place] = -1e15
    for k in range(count):
        for place in range(count - 1, len(shifts)):
            if values[rows[k] + place].real > 0:
                shifts[place] = max(shifts[place], values[rows[k] + place].imag)


@borrowing
def _update_row(
    values: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    low: int,
    offset: int,
    slots: np.ndarray,
    shifts: np.ndarray,
    copies: np.ndarray,
    fits: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the panel's rows times ``factors``, from the place ``low`` on, to the entries at ``offset + slots``."""
    top, high = -np.inf, len(shifts)
    for factor in factors:
        if factor.real > 0:
            top = max(top, factor.imag)
    if top == -np.inf:
        return
    for k, factor in enumerate(factors):
        weights[k] = plain(factor - 1j * top) if factor.real > 0 else 0.0
        if weights[k] < 0 or (weights[k] > 0 and not fits[k]):
            weights[k] = 0.0
            for place in range(low, high):
                at = offset + slots[place]
                values[at] = plus(values[at], times(factor, values[rows[k] + place]))
    _combine(weights, copies, len(factors), low, high, sums)
    for place in range(np.uint64(low), np.uint64(high)):
        if sums[place] > 0:
            at, term = np.uint64(offset + slots[place]), widen(sums[place])
            values[at] = plus(values[at], complex(term.real, term.imag + top + shifts[place]))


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

    States that share a list form a panel. Its rows are copied as scaled doubles, so that their effect on each later
    row is summed in vector registers; the few that do not fit go by wide arithmetic. Place p of a panel stands for
    the p-th state in the list of its first state, so its k-th state has place k − 1, and its row k starts at place k.
    """
    copies, shifts, fits = np.empty((2, PANEL, widest)), np.empty((2, widest)), np.empty((2, PANEL), np.bool_)
    rows, factors, weights = np.empty(PANEL, np.int64), np.empty(PANEL, np.complex128), np.empty(PANEL)
    sums, slots = np.empty(widest), np.empty(widest, np.int64)
    while first < len(pivots) and budget > 0:
        head, length = heads[first], starts[first + 1] - starts[first]
        count, previous = 1, -1
        while count < min(PANEL, length + 1) and heads[first + count] == head + count:
            count += 1
        for place in range(length):
            shifts[0, place] = shifts[1, place] = 0.0
        for low in range(max(length, count)):
            state = first if low == 0 else columns[head + low - 1]
            if 0 < low < length:
                if low == 1 or heads[state] - heads[previous] != state - previous:
                    slot = heads[state]
                    for place in range(low, length):
                        while columns[slot] != columns[head + place]:
                            slot += 1
                        slots[place] = slot
                previous, done, offset = state, min(low, count), starts[state] - heads[state]
                for side in range(2):
                    for k in range(done):
                        factors[k] = over(values[1 - side, rows[k] + low - 1], pivots[first + k])
                    scaled = shifts[side, :length], copies[side], fits[side]
                    _update_row(values[side], rows, factors[:done], low, offset, slots, *scaled, weights, sums)
            if low < count:
                rows[low], pivots[state] = starts[state] - low, exits[state]
                for place in range(low, length):
                    pivots[state] = plus(pivots[state], values[0, rows[low] + place])
                leaving = over(exits[state], pivots[state])
                for place in range(low, length):
                    other = columns[head + place]
                    exits[other] = plus(exits[other], times(values[1, rows[low] + place], leaving))
                for side in range(2 if length > 1 else 0):
                    if low + 1 == count:
                        _find_shifts(values[side], rows, count, shifts[side, :length])
                    fresh = 0 if low + 1 == count else low
                    _copy_rows(values[side], rows, fresh, low + 1, shifts[side, :length], copies[side], fits[side])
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


_WORK_BETWEEN_INTERRUPTS = 2e9


def _in_panels(sources: np.ndarray, targets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Further links that make neighbours in a band share one list, so that they are eliminated as dense panels."""
    earlier = np.append(np.minimum(sources, targets), np.arange(size - 1))
    later = np.append(np.maximum(sources, targets), np.arange(1, size))
    width = int(np.clip((later - earlier).max(initial=0) // 6, 1, PANEL))
    return np.append(earlier, earlier - earlier % width), np.append(later, later)


class Plan:
    """The order of elimination and its fill, which serve any rates on the same moves.

    Classes are solved one after another, so a chain without cycles has no fill at all. With ``order`` given, the
    states are instead one block, taken in that order.
    """

    def __init__(self, rates: sparse.csr_array, order: np.ndarray | None = None) -> None:
        self.size = size = rates.shape[0]
        labels = graphs.classes(rates) if order is None else np.zeros(size, np.int64)
        self.order = sparse_order(rates, labels) if order is None else order
        self.place = np.empty(size, np.int64)
        self.place[self.order] = np.arange(size)
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(labels))])
        rows = graphs.origins(rates)
        self.inside = labels[rows] == labels[rates.indices]
        self.sources, self.targets = self.place[rows], self.place[rates.indices]
        sources, targets = self.sources[self.inside], self.targets[self.inside]
        if order is not None:
            sources, targets = _in_panels(sources, targets, size)
        self.fill = trace_fill(sources, targets, size)

    def _crossings(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moves between classes, by row: where each row starts, the columns, and the numbers of the moves."""
        moves = np.flatnonzero(~self.inside)
        matrix = sparse.csr_array((moves, (rows[moves], columns[moves])), shape=(self.size, self.size))
        return *graphs.structure(matrix), matrix.data

    @cached_property
    def leaving(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._crossings(self.sources, self.targets)

    @cached_property
    def arriving(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._crossings(self.targets, self.sources)


class Elimination:
    """The factors of A. ``rates`` (one for each move of the plan), ``exits`` and all vectors are wide numbers.

    Every state must lead to an exit.
    """

    def __init__(self, plan: Plan, rates: np.ndarray, exits: np.ndarray) -> None:
        self.plan, self.rates = plan, rates
        fill, inside, size = plan.fill, plan.inside, plan.size
        self._values = np.zeros((2, fill.starts[-1]), complex)
        scatter(*fill, plan.sources[inside], plan.targets[inside], rates[inside], self._values)
        exits = extended_range.totals(
            np.append(exits, rates[~inside]), np.append(plan.place, plan.sources[~inside]), size
        )
        self._cross_rates: dict[bool, np.ndarray] = {}
        self._pivots = np.empty(size, complex)
        widest, done = int(np.diff(fill.starts).max(initial=0)), 0
        with progress("Eliminating states", fill.starts[-1]) as report:
            while done < size:
                done = eliminate(*fill, self._values, exits, self._pivots, widest, done, _WORK_BETWEEN_INTERRUPTS)
                report(fill.starts[done])

    @classmethod
    def of(cls, rates: sparse.csr_array, exits: np.ndarray, order: np.ndarray | None = None) -> Elimination:
        """From doubles: a matrix with nothing on its diagonal and no stored zeros, and the rates of exit."""
        return cls(Plan(rates, order), extended_range.array(rates.data), extended_range.array(exits))

    def _solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        plan = self.plan
        outward, inward = self._values[::-1] if transposed else self._values
        starts, columns, moves = plan.arriving if transposed else plan.leaving
        if transposed not in self._cross_rates:
            self._cross_rates[transposed] = self.rates[moves]
        crossings = starts, columns, self._cross_rates[transposed]
        x = b[plan.order]
        substitute(*plan.fill, outward, inward, self._pivots, plan.bounds, *crossings, not transposed, x)
        return x[plan.place]

    def expected(self, reward: np.ndarray) -> np.ndarray:
        """A⁻¹ · reward: from each start, the mean total of a reward that each state pays by the unit of time."""
        return self._solve(reward, transposed=False)

    def occupancy(self, start: np.ndarray) -> np.ndarray:
        """start · A⁻¹: the mean time spent in each state."""
        return self._solve(start, transposed=True)

    def by_latest_state(self, start: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """start · A⁻¹ · reward, split by the state, of all on the path, that comes latest in the plan's given order.

        The factors of each leading block of A are the leading blocks of its factors, so one pass serves them all.
        """
        plan = self.plan
        left, right = start[plan.order], reward[plan.order]
        for vector, values in zip((left, right), self._values, strict=True):
            reduce_right_side(*plan.fill, values, self._pivots, vector, 0, plan.size)
        return extended_range.quotient(extended_range.product(left, right), self._pivots)[plan.place]
