"""The linear systems of a chain that is sure to be left, solved with a small relative error in every entry.

With rates R between states and rates e out of the set, the matrix is A = diag(R·1 + e) − R. Then A⁻¹ holds the mean
time spent in each state from each start. A general solver forms that diagonal and subtracts from it, and so loses
every digit once the mean time passes about 1e16 holding times.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.markov import factors, graphs, wide
from kermack.markov.dissection import sparse_order
from kermack.markov.fill import trace_fill
from kermack.progress import progress

_WORK_BETWEEN_INTERRUPTS = 2e9


def _in_panels(sources: np.ndarray, targets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Further links that make neighbours in a band share one list, so that they are eliminated as dense panels."""
    earlier = np.append(np.minimum(sources, targets), np.arange(size - 1))
    later = np.append(np.maximum(sources, targets), np.arange(1, size))
    width = int(np.clip((later - earlier).max(initial=0) // 6, 1, factors.PANEL))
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
        factors.scatter(*fill, plan.sources[inside], plan.targets[inside], rates[inside], self._values)
        exits = wide.totals(np.append(exits, rates[~inside]), np.append(plan.place, plan.sources[~inside]), size)
        self._cross_rates: dict[bool, np.ndarray] = {}
        self._pivots = np.empty(size, complex)
        widest, done = int(np.diff(fill.starts).max(initial=0)), 0
        with progress("Eliminating states", fill.starts[-1]) as report:
            while done < size:
                done = factors.eliminate(
                    *fill, self._values, exits, self._pivots, widest, done, _WORK_BETWEEN_INTERRUPTS
                )
                report(fill.starts[done])

    @classmethod
    def of(cls, rates: sparse.csr_array, exits: np.ndarray, order: np.ndarray | None = None) -> Elimination:
        """From doubles: a matrix with nothing on its diagonal and no stored zeros, and the rates of exit."""
        return cls(Plan(rates, order), wide.array(rates.data), wide.array(exits))

    def _solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        plan = self.plan
        outward, inward = self._values[::-1] if transposed else self._values
        starts, columns, moves = plan.arriving if transposed else plan.leaving
        if transposed not in self._cross_rates:
            self._cross_rates[transposed] = self.rates[moves]
        crossings = starts, columns, self._cross_rates[transposed]
        x = b[plan.order]
        factors.substitute(*plan.fill, outward, inward, self._pivots, plan.bounds, *crossings, not transposed, x)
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
            factors.reduce_right_side(*plan.fill, values, self._pivots, vector, 0, plan.size)
        return wide.quotient(wide.product(left, right), self._pivots)[plan.place]
