"""The states that a model can reach, and the rates between them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from kermack.ensemble.arguments import check_count, check_positive
from kermack.errors import ModelError
from kermack.markov import extent
from kermack.markov.enumeration import enumerate_states
from kermack.markov.rules import Rules, compartment_states, reduce_model
from kermack.model.value import require_model

if TYPE_CHECKING:
    import pandas as pd

MOST_STATES = 5_000_000


@dataclass(frozen=True, eq=False)
class Space:
    """``states`` has a row of coordinates for each state. ``overflow`` is the rate of the events that caps block."""

    rules: Rules
    states: np.ndarray
    rates: sparse.csr_array
    overflow: np.ndarray
    first: int = 0

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def start(self) -> np.ndarray:
        """The distribution at time 0."""
        return (np.arange(self.size) == self.first).astype(float)

    @property
    def infected(self) -> np.ndarray:
        """The number infected in each state."""
        return self.states @ self.rules.infected

    def with_sink(self) -> sparse.csr_array:
        """The rates with one more state, the last, to which the blocked events lead."""
        rates = sparse.hstack([self.rates, sparse.csr_array(self.overflow[:, None])], format="csr")
        rates.resize(self.size + 1, self.size + 1)
        return rates

    def counts(self, name: str) -> np.ndarray | None:
        """A compartment's count in each state, unless the coordinates leave it open."""
        reading = self.rules.reading(compartment_states(self.rules.flat)[name])
        return None if reading is None else np.rint(self.states @ reading[0] + reading[1]).astype(np.int64)

    def table(self) -> pd.DataFrame:
        """The count at each level of each compartment, stages summed, for a space that leaves nothing out."""
        import pandas as pd

        return pd.DataFrame({state.label: self.counts(state.label) for state in self.rules.flat.states})

    def checked_step(self, dt: float | None) -> float | None:
        """``dt``, if the chances of the events in one step nowhere sum above 1."""
        if dt is None:
            return None
        dt, speeds = check_positive("dt", dt), self.rates.sum(axis=1)
        fastest = int(np.argmax(speeds))
        if dt * speeds[fastest] > 1 + 1e-12:
            scale = 10.0 ** (5 + math.ceil(math.log10(speeds[fastest])))
            raise ModelError(
                f"dt = {dt:g} is too long: at {self.rules.describe(self.states[fastest])} the chances of an event in "
                f"one step sum to {dt * speeds[fastest]:.6g}. The largest valid dt is "
                f"{math.floor(scale / speeds[fastest] * (1 + 1e-13)) / scale:.6g}."
            )
        return dt


def state_limit(max_states: int | None, default: int = MOST_STATES) -> int:
    return default if max_states is None else check_count("max_states", max_states, 1)


def explore(rules: Rules, max_states: int | None) -> Space:
    return Space(rules, *enumerate_states(rules, state_limit(max_states)))


def whole_space(model: object, cap: extent.CapOption, max_states: int | None) -> Space:
    """The space with every compartment, its states in increasing order."""
    flat = require_model(model)
    space = explore(extent.with_caps(reduce_model(flat, range(len(flat.states))), cap), max_states)
    # The infected sort first, so that state i of a one-dimensional chain has i cases.
    order = np.lexsort([*space.states.T[::-1], space.infected])
    rates = space.rates[order][:, order]
    rates.sort_indices()
    first = int(np.argmin(order))
    return replace(space, states=space.states[order], rates=rates, overflow=space.overflow[order], first=first)
