"""Where a chain ends up: its recurrent classes, their stationary distributions, and the chances of reaching them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.markov import graphs, wide
from kermack.markov.elimination import Elimination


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
        weights[others] = solver.occupancy(wide.array((anchors.astype(float) @ rates)[others]))
        sums = np.where(self.closed, wide.totals(weights, self.labels, len(self.closed)), 1)
        return wide.quotient(weights, sums[self.labels])

    @cached_property
    def _transient_solver(self) -> Elimination:
        transient = ~self.recurrent
        exits = graphs.flow_into(self._rates, self.recurrent)[transient]
        return Elimination.of(graphs.among(self._rates, transient), exits)

    def transient_time(self, start: np.ndarray) -> np.ndarray:
        """The mean time spent in each transient state, as wide numbers; 0 for a recurrent state."""
        spent = np.zeros(len(start), complex)
        spent[~self.recurrent] = self._transient_solver.occupancy(wide.array(start[~self.recurrent]))
        return spent

    def entry(self, start: np.ndarray) -> np.ndarray:
        """The distribution of the first recurrent state that the chain is in."""
        rates = self._rates
        flows = wide.product(self.transient_time(start)[graphs.origins(rates)], wide.array(rates.data))
        return np.where(self.recurrent, start + wide.doubles(wide.totals(flows, rates.indices, len(start))), 0)

    def occupancy(self, start: np.ndarray) -> np.ndarray:
        """The mean share of a long time that is spent in each state."""
        reached = self.closed if self.closed.sum() == 1 else np.bincount(self.labels, self.entry(start))
        return reached[self.labels] * wide.doubles(self.shares)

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
