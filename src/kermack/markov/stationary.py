"""Stationary and quasi-stationary distributions, and the probabilities of absorption into each recurrent class.

A stationary distribution is the mean time in each state over one regeneration cycle, found by GTH elimination.

The quasi-stationary distribution (Darroch and Seneta 1967) is the left Perron vector of the transient states: their
slowest mode. Inverse iteration finds it with subtraction-free solves alone. Where two modes decay at nearly the same
rate, the matrix is shifted as in Noda's iteration, in the scaled form that keeps it a chain (Alfa, Xue and Ye 2002).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.errors import NumericalError, UnsupportedError
from kermack.markov import extended_range, graphs
from kermack.markov.first_passage import FirstPassage
from kermack.markov.gth import GTHSolver

_TOLERANCE = 1e-11
_MOST_ITERATIONS = 60
_MOST_SHIFTS = 40


class ErgodicDecomposition:
    """A chain's transient states and recurrent classes, for rates with an empty diagonal.

    Communicating classes are numbered in the order of their first states.
    """

    def __init__(self, rates: sparse.csr_array) -> None:
        self._rates = rates
        labels = graphs.classes(rates)
        self.labels = np.argsort(np.argsort(graphs.representatives(labels)))[labels]
        self.closed = graphs.closed(rates, self.labels)
        self.recurrent = self.closed[self.labels]

    @cached_property
    def stationary(self) -> np.ndarray:
        """Each state's stationary probability within its class, as extended-range floats; 0 for a transient state.

        It is in proportion to the time spent there between two visits to the first state of the class.
        """
        rates, size = self._rates, len(self.labels)
        references = np.zeros(size, bool)
        references[graphs.representatives(self.labels)[self.closed]] = True
        others = self.recurrent & ~references
        weights = references.astype(complex)
        solver = GTHSolver.of(graphs.submatrix(rates, others), graphs.flow_into(rates, references)[others])
        weights[others] = solver.occupancy(extended_range.array((references.astype(float) @ rates)[others]))
        sums = np.where(self.closed, extended_range.totals(weights, self.labels, len(self.closed)), 1)
        return extended_range.quotient(weights, sums[self.labels])

    @cached_property
    def _transient_solver(self) -> GTHSolver:
        transient = ~self.recurrent
        exits = graphs.flow_into(self._rates, self.recurrent)[transient]
        return GTHSolver.of(graphs.submatrix(self._rates, transient), exits)

    def transient_time(self, start: np.ndarray) -> np.ndarray:
        """The mean time spent in each transient state, as extended-range floats; 0 for a recurrent state."""
        spent = np.zeros(len(start), complex)
        spent[~self.recurrent] = self._transient_solver.occupancy(extended_range.array(start[~self.recurrent]))
        return spent

    def entry(self, start: np.ndarray) -> np.ndarray:
        """The distribution of the first recurrent state that the chain is in."""
        rates = self._rates
        flows = extended_range.product(
            self.transient_time(start)[graphs.entry_rows(rates)], extended_range.array(rates.data)
        )
        return np.where(
            self.recurrent, start + extended_range.doubles(extended_range.totals(flows, rates.indices, len(start))), 0
        )

    def occupancy(self, start: np.ndarray) -> np.ndarray:
        """The mean share of a long time that is spent in each state."""
        reached = self.closed if self.closed.sum() == 1 else np.bincount(self.labels, self.entry(start))
        return reached[self.labels] * extended_range.doubles(self.stationary)

    def phase_imbalance(
        self, start: np.ndarray, matrix: sparse.csr_array, periods: np.ndarray, phases: np.ndarray
    ) -> np.ndarray:
        """For each class of a chain in discrete time, how far the mass that ends there is from even over its cycle.

        The chain is paired with a clock that counts steps modulo the period, for the phase at which mass arrives.
        """
        result = np.zeros(len(periods))
        for period in np.unique(periods[self.closed & (periods > 1)]).tolist():
            arrived = np.zeros((period, len(start)))
            arrived[0] = start
            if start[~self.recurrent].any():
                clock = sparse.csr_array((np.ones(period), (np.arange(period), (np.arange(period) + 1) % period)))
                timed = sparse.kron(clock, graphs.made_absorbing(matrix, self.recurrent), format="csr")
                timed.eliminate_zeros()
                arrived = ErgodicDecomposition(sparse.csr_array(timed)).entry(arrived.ravel()).reshape(period, -1)
            ticks, states = np.nonzero(arrived * (self.recurrent & (periods[self.labels] == period)))
            mass = np.zeros((len(periods), period))
            np.add.at(mass, (self.labels[states], (phases[states] - ticks) % period), arrived[ticks, states])
            result += np.ptp(mass, axis=1)
        return result


def _inverse_iteration(solver: GTHSolver, left: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """Inverse iteration on ``left``, and whether each entry of ``left / scale`` that a double holds has converged."""
    shape, change = np.zeros(len(left)), np.inf
    for _ in range(_MOST_ITERATIONS):
        left = solver.occupancy(left)
        before, shape = shape, extended_range.normalised(extended_range.quotient(left, scale))
        earlier, change = change, float(np.max(np.abs(shape - before) / (shape + 1e-280)))
        if change < 1e-14 or (earlier < 1e-6 and change < _TOLERANCE * (1 - change / earlier)):
            return left, True
    return left, False


def _perron_vector(rates: sparse.csr_array, solver: GTHSolver, first_guess: np.ndarray) -> np.ndarray:
    """The left Perron vector, in extended range and any scale, where the slowest class leads to all other states."""
    symbolic = solver.symbolic
    left, scale = extended_range.array(first_guess), np.ones(symbolic.size, complex)
    for _ in range(_MOST_SHIFTS):
        left, converged = _inverse_iteration(solver, left, scale)
        if converged:
            return extended_range.quotient(left, scale)
        right = np.ones(symbolic.size, complex)
        for _ in range(_MOST_ITERATIONS // 3):
            image, right = right, solver.expected(right)
        # A · right = image, so in the scale of `right` the exits are image / right, and each can spare the least.
        exits = extended_range.quotient(image, right)
        least = exits[[np.argmin(extended_range.log10(exits))]]
        exits = extended_range.product(
            exits, extended_range.array(1 - 0.999 * np.minimum(1 / extended_range.ratio(exits, least), 1))
        )
        scaling = extended_range.quotient(right[rates.indices], right[graphs.entry_rows(rates)])
        solver = GTHSolver(symbolic, extended_range.product(solver.rates, scaling), exits)
        left, scale = extended_range.product(left, right), extended_range.product(scale, right)
    raise NumericalError("The quasi-stationary distribution did not settle. Follow km.exact.distribution over time.")


def _perron_vector_among(
    rates: sparse.csr_array, exits: np.ndarray, kept: np.ndarray, first_guess: np.ndarray
) -> np.ndarray:
    rates = graphs.submatrix(rates, kept)
    return _perron_vector(rates, GTHSolver.of(rates, exits[kept]), first_guess[kept])


def _slowest_classes(rates: sparse.csr_array, exits: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    """log₁₀ of the decay rate of each class, taken alone, that may be the slowest."""
    rows, count = graphs.entry_rows(rates), labels.max() + 1
    inside = labels[rows] == labels[rates.indices]
    leaving = exits + np.bincount(rows[~inside], rates.data[~inside], minlength=len(labels))
    blocks = sparse.csr_array((rates.data[inside], (rows[inside], rates.indices[inside])), shape=rates.shape)
    solver, right = GTHSolver.of(blocks, leaving), np.ones(len(labels), complex)
    for _ in range(_MOST_ITERATIONS):
        image, right = right, solver.expected(right)
        # Each class's rate lies between the least and the greatest of these (Collatz and Wielandt).
        bounds = extended_range.log10(extended_range.quotient(image, right))
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, labels, bounds)
        np.maximum.at(high, labels, bounds)
        candidates = np.flatnonzero(low <= high.min() + _TOLERANCE)
        if len(candidates) == 1 or np.all(high[candidates] - low[candidates] < _TOLERANCE):
            return dict(zip(candidates.tolist(), low[candidates].tolist(), strict=True))
    found = {}
    for label in candidates.tolist():
        members = labels == label
        mode = _perron_vector_among(blocks, leaving, members, leaving)
        outflow = extended_range.dot(mode, extended_range.array(leaving[members]))
        found[label] = float(extended_range.log10(extended_range.quotient(outflow, extended_range.total(mode)))[0])
    return found


def quasi_stationary(passage: FirstPassage) -> np.ndarray:
    """The limit of the state's distribution given no exit, for a chain whose states can all be reached and left.

    With several classes, it lives on the slowest class and on what that leads to. Among equally slow classes in a
    row, such as the stages of an Erlang delay, the last one wins.
    """
    rates, exits = passage.rates, passage.exits
    labels = graphs.classes(rates)
    if labels.max() == 0:
        return extended_range.normalised(_perron_vector(rates, passage.solver, exits))
    decay_rates = _slowest_classes(rates, exits, labels)
    least = min(decay_rates.values())
    slowest = np.isin(
        labels, [label for label, decay_rate in decay_rates.items() if decay_rate <= least + 2 * _TOLERANCE]
    )
    last = labels == labels[slowest].max()
    if not graphs.can_reach(rates, last)[slowest].all():
        raise UnsupportedError(
            "The model has no single quasi-stationary distribution: separate sets of states die out equally slowly. "
            "km.exact.distribution gives the distribution at any time."
        )
    kept = graphs.reachable_from(rates, last)
    result = np.zeros(len(labels))
    result[kept] = extended_range.normalised(_perron_vector_among(rates, exits, kept, last))
    return result
