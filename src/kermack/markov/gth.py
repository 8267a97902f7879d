"""Sparse GTH elimination (Grassmann, Taksar and Heyman 1985): Gaussian elimination that never subtracts.

It solves the linear systems of a set of transient states with a small relative error in every entry. With rates R
between the states and rates e out of the set, the matrix is the M-matrix A = diag(R·1 + e) − R. The fundamental matrix
A⁻¹ holds the mean time spent in each state from each start. A general solver forms that diagonal and subtracts from
it, and so loses every digit once the mean time passes about 1e16 holding times.

Eliminating state k adds r(i, k) · r(k, j) / d(k) to the rate from i to j. The pivot d(k) is found as the sum of the
rates out of k, never as a difference. In the kernels, ``outward`` holds r(k, j) and ``inward`` holds r(j, k), for the
later states j of a ``FillPattern``. The factorisation is supernodal, and its numbers are extended-range floats.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.jit import borrowing, kernel
from kermack.markov import extended_range, graphs
from kermack.markov.extended_range import add, as_safe_double, divide, from_double, multiply
from kermack.markov.ordering import nested_dissection, symbolic_factorisation
from kermack.progress import progress

_PANEL = 32
_WORK_BETWEEN_INTERRUPTS = 2e9


@kernel
def _scatter(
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
        for position in range(high - 1, len(shifts)):
            value = values[rows[k] + position]
            copies[k, position] = as_safe_double(value - 1j * shifts[position]) if value.real > 0 else 0.0
            if copies[k, position] < 0:
                fits[k] = False


@borrowing
def _find_shifts(values: np.ndarray, rows: np.ndarray, count: int, shifts: np.ndarray) -> None:
    """The greatest exponent in each column of a finished panel."""
    for position in range(count - 1, len(shifts)):
        shifts[position] = -1e15
    for k in range(count):
        for position in range(count - 1, len(shifts)):
            if values[rows[k] + position].real > 0:
                shifts[position] = max(shifts[position], values[rows[k] + position].imag)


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
    """Add the panel's rows times ``factors``, from position ``low`` on, to the entries at ``offset + slots``."""
    top, high = -np.inf, len(shifts)
    for factor in factors:
        if factor.real > 0:
            top = max(top, factor.imag)
    if top == -np.inf:
        return
    for k, factor in enumerate(factors):
        weights[k] = as_safe_double(factor - 1j * top) if factor.real > 0 else 0.0
        if weights[k] < 0 or (weights[k] > 0 and not fits[k]):
            weights[k] = 0.0
            for position in range(low, high):
                at = offset + slots[position]
                values[at] = add(values[at], multiply(factor, values[rows[k] + position]))
    _combine(weights, copies, len(factors), low, high, sums)
    for position in range(np.uint64(low), np.uint64(high)):
        if sums[position] > 0:
            at, term = np.uint64(offset + slots[position]), from_double(sums[position])
            values[at] = add(values[at], complex(term.real, term.imag + top + shifts[position]))


@kernel
def _eliminate(
    starts: np.ndarray,
    heads: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    exits: np.ndarray,
    pivots: np.ndarray,
    longest: int,
    first: int,
    budget: float,
) -> int:
    """Eliminate states from ``first`` on until about ``budget`` multiplications are spent, and return the next.

    A panel is up to ``_PANEL`` states of one supernode. Its rows are copied as scaled doubles, so that their effect on
    each later row is summed in vector registers; the few that do not fit stay in extended range. Position p of a panel
    stands for the p-th state in the list of its first state, so its k-th state has position k − 1, and its row k
    starts at position k.
    """
    copies, shifts, fits = np.empty((2, _PANEL, longest)), np.empty((2, longest)), np.empty((2, _PANEL), np.bool_)
    rows, factors, weights = np.empty(_PANEL, np.int64), np.empty(_PANEL, np.complex128), np.empty(_PANEL)
    sums, slots = np.empty(longest), np.empty(longest, np.int64)
    while first < len(pivots) and budget > 0:
        head, length = heads[first], starts[first + 1] - starts[first]
        count, previous = 1, -1
        while count < min(_PANEL, length + 1) and heads[first + count] == head + count:
            count += 1
        for position in range(length):
            shifts[0, position] = shifts[1, position] = 0.0
        for low in range(max(length, count)):
            state = first if low == 0 else columns[head + low - 1]
            if 0 < low < length:
                if low == 1 or heads[state] - heads[previous] != state - previous:
                    slot = heads[state]
                    for position in range(low, length):
                        while columns[slot] != columns[head + position]:
                            slot += 1
                        slots[position] = slot
                previous, done, offset = state, min(low, count), starts[state] - heads[state]
                for side in range(2):
                    for k in range(done):
                        factors[k] = divide(values[1 - side, rows[k] + low - 1], pivots[first + k])
                    scaled = shifts[side, :length], copies[side], fits[side]
                    _update_row(values[side], rows, factors[:done], low, offset, slots, *scaled, weights, sums)
            if low < count:
                rows[low], pivots[state] = starts[state] - low, exits[state]
                for position in range(low, length):
                    pivots[state] = add(pivots[state], values[0, rows[low] + position])
                leaving = divide(exits[state], pivots[state])
                for position in range(low, length):
                    other = columns[head + position]
                    exits[other] = add(exits[other], multiply(values[1, rows[low] + position], leaving))
                for side in range(2 if length > 1 else 0):
                    if low + 1 == count:
                        _find_shifts(values[side], rows, count, shifts[side, :length])
                    fresh = 0 if low + 1 == count else low
                    _copy_rows(values[side], rows, fresh, low + 1, shifts[side, :length], copies[side], fits[side])
        budget -= 100 + float(count + 16) * length * length
        first += count
    return first


@borrowing
def _forward_substitute(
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
            share = divide(x[k], pivots[k])
            for position in range(starts[k + 1] - starts[k]):
                later = columns[heads[k] + position]
                x[later] = add(x[later], multiply(inward[starts[k] + position], share))


@kernel
def _substitute(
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
                x[k] = add(x[k], multiply(cross_rates[link], x[cross_columns[link]]))
        _forward_substitute(starts, heads, columns, inward, pivots, x, low, high - 1)
        for k in range(high - 1, low - 1, -1):
            value = x[k]
            for position in range(starts[k + 1] - starts[k]):
                value = add(value, multiply(outward[starts[k] + position], x[columns[heads[k] + position]]))
            x[k] = divide(value, pivots[k])


def _padded_to_panels(sources: np.ndarray, targets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Further edges that join neighbours in a band into supernodes, so that they are eliminated as dense panels."""
    earlier = np.append(np.minimum(sources, targets), np.arange(size - 1))
    later = np.append(np.maximum(sources, targets), np.arange(1, size))
    width = int(np.clip((later - earlier).max(initial=0) // 6, 1, _PANEL))
    return np.append(earlier, earlier - earlier % width), np.append(later, later)


class SymbolicFactors:
    """The order of elimination and its fill-in, which serve any rates with the same sparsity pattern.

    Communicating classes are solved one after another (block triangular form), so an acyclic chain has no fill-in.
    With ``order`` given, the states are instead one block, taken in that order.
    """

    def __init__(self, rates: sparse.csr_array, order: np.ndarray | None = None) -> None:
        self.size = size = rates.shape[0]
        labels = graphs.classes(rates) if order is None else np.zeros(size, np.int64)
        self.order = nested_dissection(rates, labels) if order is None else order
        self.position = np.empty(size, np.int64)
        self.position[self.order] = np.arange(size)
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(labels))])
        rows = graphs.entry_rows(rates)
        self.inside = labels[rows] == labels[rates.indices]
        self.sources, self.targets = self.position[rows], self.position[rates.indices]
        sources, targets = self.sources[self.inside], self.targets[self.inside]
        if order is not None:
            sources, targets = _padded_to_panels(sources, targets, size)
        self.fill = symbolic_factorisation(sources, targets, size)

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


class GTHSolver:
    """The LU factors of A, for states that all lead to an exit.

    ``rates`` (one for each stored entry of the matrix that ``symbolic`` was made from), ``exits`` and all vectors are
    extended-range floats.
    """

    def __init__(self, symbolic: SymbolicFactors, rates: np.ndarray, exits: np.ndarray) -> None:
        self.symbolic, self.rates = symbolic, rates
        fill, inside, size = symbolic.fill, symbolic.inside, symbolic.size
        self._values = np.zeros((2, fill.starts[-1]), complex)
        _scatter(*fill, symbolic.sources[inside], symbolic.targets[inside], rates[inside], self._values)
        exits = extended_range.totals(
            np.append(exits, rates[~inside]), np.append(symbolic.position, symbolic.sources[~inside]), size
        )
        self._cross_rates: dict[bool, np.ndarray] = {}
        self._pivots = np.empty(size, complex)
        longest, done = int(np.diff(fill.starts).max(initial=0)), 0
        with progress("Eliminating states", fill.starts[-1]) as report:
            while done < size:
                done = _eliminate(*fill, self._values, exits, self._pivots, longest, done, _WORK_BETWEEN_INTERRUPTS)
                report(fill.starts[done])

    @classmethod
    def of(cls, rates: sparse.csr_array, exits: np.ndarray, order: np.ndarray | None = None) -> GTHSolver:
        """From doubles: a matrix with nothing on its diagonal and no stored zeros, and the rates of exit."""
        return cls(SymbolicFactors(rates, order), extended_range.array(rates.data), extended_range.array(exits))

    def _solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        symbolic = self.symbolic
        outward, inward = self._values[::-1] if transposed else self._values
        starts, columns, moves = symbolic.arriving if transposed else symbolic.leaving
        if transposed not in self._cross_rates:
            self._cross_rates[transposed] = self.rates[moves]
        crossings = starts, columns, self._cross_rates[transposed]
        x = b[symbolic.order]
        _substitute(*symbolic.fill, outward, inward, self._pivots, symbolic.bounds, *crossings, not transposed, x)
        return x[symbolic.position]

    def expected(self, reward: np.ndarray) -> np.ndarray:
        """A⁻¹ · reward: from each start, the mean total of a reward that each state pays by the unit of time."""
        return self._solve(reward, transposed=False)

    def occupancy(self, start: np.ndarray) -> np.ndarray:
        """start · A⁻¹: the mean time spent in each state."""
        return self._solve(start, transposed=True)

    def split_by_latest_state(self, start: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """start · A⁻¹ · reward, split by the state, of all on the path, that comes latest in the given ``order``.

        The factors of each leading block of A are the leading blocks of its factors, so one pass serves them all.
        """
        symbolic = self.symbolic
        left, right = start[symbolic.order], reward[symbolic.order]
        for vector, values in zip((left, right), self._values, strict=True):
            _forward_substitute(*symbolic.fill, values, self._pivots, vector, 0, symbolic.size)
        return extended_range.quotient(extended_range.product(left, right), self._pivots)[symbolic.position]
