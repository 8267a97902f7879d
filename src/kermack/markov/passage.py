"""Whether a chain enters a set of states, and how soon on average, from every start."""

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.markov import graphs, wide
from kermack.markov.elimination import Elimination


class Passage:
    """The passage into ``targets`` from every state, for rates with an empty diagonal.

    In discrete time the rates are the chances of moving in a step, over its length ``dt``. The ``open`` states are
    those outside the targets that lead to them, and vectors of wide numbers run over these alone.
    """

    def __init__(self, rates: sparse.csr_array, targets: np.ndarray, dt: float | None = None) -> None:
        rates = graphs.without_moves_from(rates, targets)
        leading = graphs.upstream(rates, targets)
        self.targets, self.dt, self.open = targets, dt, leading & ~targets
        self.certain = np.ones(len(targets), bool) if leading.all() else ~graphs.upstream(rates, ~leading)
        self.rates = graphs.among(rates, self.open)
        self.arrivals = graphs.flow_into(rates, targets)[self.open]
        self.exits = self.arrivals + graphs.flow_into(rates, ~leading)[self.open]

    @cached_property
    def solver(self) -> Elimination:
        return Elimination.of(self.rates, self.exits)

    @cached_property
    def chances(self) -> np.ndarray:
        """The chance of arriving, from each open state."""
        certain = self.certain[self.open]
        if certain.all():
            return np.ones(len(certain), complex)
        return np.where(certain, 1, self.solver.expected(wide.array(self.arrivals)))

    @cached_property
    def means(self) -> np.ndarray:
        """E[T; T < ∞] from each open state."""
        return self.solver.expected(self.chances)

    def probabilities(self) -> np.ndarray:
        result = self.targets.astype(float)
        result[self.open] = np.minimum(wide.doubles(self.chances), 1)
        return result

    def mean_times(self, log10: bool = False) -> np.ndarray:
        """The mean time from every state: infinite where arrival is not certain."""
        result = np.full(len(self.targets), -np.inf if log10 else 0.0)
        if (self.certain & self.open).any():
            result[self.open] = wide.log10(self.means) if log10 else wide.doubles(self.means)
        return np.where(self.certain, result, np.inf)
