"""What the thresholds need to know of a model's form, worked out once for all parameter values."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from kermack.deterministic.analysis.jacobians import Jacobian
from kermack.deterministic.analysis.thresholds.carriers import find_carriers, find_origins, shadow_totals
from kermack.deterministic.analysis.thresholds.stays import Stays
from kermack.errors import listing
from kermack.model import terms
from kermack.model.flat import Flat


class Structure:
    """A model split into the transitions that change the carriers (``rows``) and those that do not (``quiet``).

    ``changes`` is (transitions, states), and ``moves`` its part for ``rows`` and ``carriers``. ``gains`` is the part of
    ``moves`` that is new infection. In ``rates`` the end of a fixed wait has the stand-in share × state, which
    ``Stays`` turns into a flow.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.rates = [each.rate for each in flat.transitions]
        for wait in flat.waits:
            for row, share in zip(wait.transitions, wait.shares, strict=True):
                self.rates[row] = share * terms.state(wait.state)
        self.changes = np.zeros((len(self.rates), len(flat.states)))
        for row, transition in enumerate(flat.transitions):
            for state, change in transition.changes:
                self.changes[row, state] = change
        self.carrier = find_carriers(flat, self.rates, self.changes)
        self.carriers = np.flatnonzero(self.carrier)
        touches = self.changes[:, self.carrier].any(axis=1)
        self.rows, self.quiet = np.flatnonzero(touches), np.flatnonzero(~touches)
        self.moves = self.changes[np.ix_(self.rows, self.carriers)]
        self.infection = np.array([flat.transitions[row].infections > 0 for row in self.rows], dtype=bool)
        self.gains = np.maximum(self.moves, 0) * self.infection[:, None]
        self.origins = find_origins(flat, self.carrier)
        self.susceptible = np.zeros(len(flat.states), dtype=bool)
        self.susceptible[[source for sources in self.origins.values() for source in sources]] = True
        self.people = np.array([state.compartment for state in flat.states]) & ~self.carrier
        # A state that no rate reads, such as the dead, may grow for ever and has no say in what settles.
        self.read = np.zeros(len(flat.states), dtype=bool)
        self.read[terms.leaves(self.rates, "state")] = True
        self.free = self.people & self.read
        split = shadow_totals([self.rates[row] for row in self.rows], self.carrier, self.susceptible)
        self.spread = Jacobian(split, [terms.state(i) for i in self.carriers.tolist()])
        self.stays = Stays(flat, self.rows, self.carriers)

    @cached_property
    def case_rates(self) -> list[terms.Term]:
        """The rates of the ``rows`` that the cases have a part in; the rest are pure imports."""
        cases = set(self.spread.by)
        reads = terms.rewrite(self.spread.roots, lambda term, args: term in cases or any(args))
        return [rate for rate, read in zip(self.spread.roots, reads, strict=True) if read]

    @cached_property
    def background(self) -> Jacobian:
        """The rates of the ``quiet`` transitions, by every state."""
        return Jacobian([self.rates[row] for row in self.quiet], [terms.state(i) for i in range(len(self.carrier))])

    @cached_property
    def background_stays(self) -> Stays:
        return Stays(self.flat, self.quiet, np.arange(len(self.carrier)), among=self.people)

    def hand_back(self, state: np.ndarray) -> np.ndarray:
        """The state with its cases returned to where they were infected from, in proportion to the sizes there."""
        result = np.where(self.carrier, 0.0, state)
        for case in np.flatnonzero(self.carrier & (state != 0)).tolist():
            if sources := self.origins[case]:
                sizes = state[sources] if state[sources].any() else np.arange(len(sources)) == 0
                result[sources] += state[case] * (sizes / sizes.sum())
        return result

    def events(self, chosen: np.ndarray) -> str:
        """The names of the events among ``rows`` that a mask picks, for a message."""
        return listing(dict.fromkeys(f"'{self.flat.transitions[row].name}'" for row in self.rows[chosen]), 4)

    def labels(self, chosen: np.ndarray) -> str:
        """The labels of the states that a mask picks, for a message."""
        return listing(dict.fromkeys(self.flat.states[i].label for i in np.flatnonzero(chosen)), 6)


structure_of = lru_cache(maxsize=4)(Structure)
