"""Where a chain ends up: its recurrent classes, their stationary distributions, and the chances of reaching them.

The quasi-stationary distribution: the slowest left mode of a chain that is sure to be left.

Inverse iteration needs only subtraction-free solves. Where two modes decay at nearly the same rate, the matrix is
shifted as in Noda's iteration, in the scaled form that keeps it a chain (Alfa, Xue and Ye 2002).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.errors import NumericalError, UnsupportedError
from kermack.markov import extended_range, graphs
from kermack.markov.first_passage import Passage
from kermack.markov.gth import Elimination


class LongRun:
    """For rates with an empty diagonal. Classes are numbered in the order of their first states."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self._rates = rates
        labels = graphs.classes(rates)
        self.labels = np.argsort(np.argsort(graphs.first_members(labels)))[labels]
        self.closed = graphs.closed(rates, self.labels)
        self.recurrent = self.closed[self.labels]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each state's stationary probability within its class, as wide numbers; 0 for a transient state.

        It is in proportion to the time spent there between two visits to the first state of the class.
        """
        rates, size = self._rates, len(self.labels)
        anchors = np.zeros(size, bool)
        anchors[graphs.first_members(self.labels)[self.closed]] = True
        others = self.recurrent & ~anchors
        weights = anchors.astype(complex)
        solver = Elimination.of(graphs.among(rates, others), graphs.flow_into(rates, anchors)[others])
        weights[others] = solver.occupancy(extended_range.array((anchors.astype(float) @ rates)[others]))
        sums = np.where(self.closed, extended_range.totals(weights, self.labels, len(self.closed)), 1)
        return extended_range.quotient(weights, sums[self.labels])

    @cached_property
    def _transient_solver(self) -> Elimination:
        transient = ~self.recurrent
        exits = graphs.flow_into(self._rates, self.recurrent)[transient]
        return Elimination.of(graphs.among(self._rates, transient), exits)

    def transient_time(self, start: np.ndarray) -> np.ndarray:
        """The mean time spent in each transient state, as wide numbers; 0 for a recurrent state."""
        spent = np.zeros(len(start), complex)
        spent[~self.recurrent] = self._transient_solver.occupancy(extended_range.array(start[~self.recurrent]))
        return spent

    def entry(self, start: np.ndarray) -> np.ndarray:
        """The distribution of the first recurrent state that the chain is in."""
        rates = self._rates
        flows = extended_range.product(
            self.transient_time(start)[graphs.origins(rates)], extended_range.array(rates.data)
        )
        return np.where(
            self.recurrent, start + extended_range.doubles(extended_range.totals(flows, rates.indices, len(start))), 0
        )

    def occupancy(self, start: np.ndarray) -> np.ndarray:
        """The mean share of a long time that is spent in each state."""
        reached = self.closed if self.closed.sum() == 1 else np.bincount(self.labels, self.entry(start))
        return reached[self.labels] * extended_range.doubles(self.shares)

    def swing(self, start: np.ndarray, matrix: sparse.csr_array, periods: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """For each class of a chain in discrete time, how far the mass that ends there is from even over its cycle.

        The chain is paired with a clock that counts steps modulo the period, for the phase at which mass arrives.
        """
        result = np.zeros(len(periods))
        for period in np.unique(periods[self.closed & (periods > 1)]).tolist():
            arrived = np.zeros((period, len(start)))
            arrived[0] = start
            if start[~self.recurrent].any():
                clock = sparse.csr_array((np.ones(period), (np.arange(period), (np.arange(period) + 1) % period)))
                timed = sparse.kron(clock, graphs.without_moves_from(matrix, self.recurrent), format="csr")
                timed.eliminate_zeros()
                arrived = LongRun(sparse.csr_array(timed)).entry(arrived.ravel()).reshape(period, -1)
            ticks, states = np.nonzero(arrived * (self.recurrent & (periods[self.labels] == period)))
            mass = np.zeros((len(periods), period))
            np.add.at(mass, (self.labels[states], (phases[states] - ticks) % period), arrived[ticks, states])
            result += np.ptp(mass, axis=1)
        return result


_TOLERANCE = 1e-11
_SWEEPS = 60
_SHIFTS = 40


def _ratios(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return extended_range.doubles(extended_range.quotient(a, b))


def _iterate(solver: Elimination, left: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """Inverse iteration on ``left``, and whether ``left / scale`` has settled in every entry that a double can hold."""
    shape, change = np.zeros(len(left)), np.inf
    for _ in range(_SWEEPS):
        left = solver.occupancy(left)
        before, shape = shape, extended_range.shares(extended_range.quotient(left, scale))
        earlier, change = change, float(np.max(np.abs(shape - before) / (shape + 1e-280)))
        if change < 1e-14 or (earlier < 1e-6 and change < _TOLERANCE * (1 - change / earlier)):
            return left, True
    return left, False


def _slowest_mode(rates: sparse.csr_array, solver: Elimination, first_guess: np.ndarray) -> np.ndarray:
    """The mode as wide numbers in any scale, for a chain whose slowest class leads to all its other states."""
    plan = solver.plan
    left, scale = extended_range.array(first_guess), np.ones(plan.size, complex)
    for _ in range(_SHIFTS):
        left, settled = _iterate(solver, left, scale)
        if settled:
            return extended_range.quotient(left, scale)
        right = np.ones(plan.size, complex)
        for _ in range(_SWEEPS // 3):
            image, right = right, solver.expected(right)
        # A · right = image, so in the scale of `right` the exits are image / right, and each can spare the least.
        exits = extended_range.quotient(image, right)
        least = exits[[np.argmin(extended_range.log10(exits))]]
        exits = extended_range.product(
            exits, extended_range.array(1 - 0.999 * np.minimum(1 / _ratios(exits, least), 1))
        )
        tilt = extended_range.quotient(right[rates.indices], right[graphs.origins(rates)])
        solver = Elimination(plan, extended_range.product(solver.rates, tilt), exits)
        left, scale = extended_range.product(left, right), extended_range.product(scale, right)
    raise NumericalError("The quasi-stationary distribution did not settle. Follow km.exact.distribution over time.")


def _mode_among(rates: sparse.csr_array, exits: np.ndarray, kept: np.ndarray, first_guess: np.ndarray) -> np.ndarray:
    rates = graphs.among(rates, kept)
    return _slowest_mode(rates, Elimination.of(rates, exits[kept]), first_guess[kept])


def _slowest_classes(rates: sparse.csr_array, exits: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    """log₁₀ of the decay rate of each class, taken alone, that may be the slowest."""
    rows, count = graphs.origins(rates), labels.max() + 1
    inside = labels[rows] == labels[rates.indices]
    leaving = exits + np.bincount(rows[~inside], rates.data[~inside], minlength=len(labels))
    blocks = sparse.csr_array((rates.data[inside], (rows[inside], rates.indices[inside])), shape=rates.shape)
    solver, right = Elimination.of(blocks, leaving), np.ones(len(labels), complex)
    for _ in range(_SWEEPS):
        image, right = right, solver.expected(right)
        # Each class's rate lies between the least and the greatest of these (Collatz and Wielandt).
        bounds = extended_range.log10(extended_range.quotient(image, right))
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, labels, bounds)
        np.maximum.at(high, labels, bounds)
        rivals = np.flatnonzero(low <= high.min() + _TOLERANCE)
        if len(rivals) == 1 or np.all(high[rivals] - low[rivals] < _TOLERANCE):
            return dict(zip(rivals.tolist(), low[rivals].tolist(), strict=True))
    found = {}
    for label in rivals.tolist():
        members = labels == label
        mode = _mode_among(blocks, leaving, members, leaving)
        found[label] = float(
            extended_range.log10(
                extended_range.quotient(
                    extended_range.dot(mode, extended_range.array(leaving[members])), extended_range.total(mode)
                )
            )[0]
        )
    return found


def quasi_stationary(passage: Passage) -> np.ndarray:
    """The limit of the state's distribution given no exit, for a chain whose states can all be reached and left.

    With several classes, it lives on the slowest class and on what that leads to. Among equally slow classes in a
    row, such as the stages of a wait, the last one wins.
    """
    rates, exits = passage.rates, passage.exits
    labels = graphs.classes(rates)
    if labels.max() == 0:
        return extended_range.shares(_slowest_mode(rates, passage.solver, exits))
    speeds = _slowest_classes(rates, exits, labels)
    least = min(speeds.values())
    slowest = np.isin(labels, [label for label, speed in speeds.items() if speed <= least + 2 * _TOLERANCE])
    last = labels == labels[slowest].max()
    if not graphs.upstream(rates, last)[slowest].all():
        raise UnsupportedError(
            "The model has no single quasi-stationary distribution: separate sets of states die out equally slowly. "
            "km.exact.distribution gives the distribution at any time."
        )
    kept = graphs.downstream(rates, last)
    result = np.zeros(len(labels))
    result[kept] = extended_range.shares(_mode_among(rates, exits, kept, last))
    return result
