"""The disease-free conditions under which R0 is taken, and the number itself."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kermack.analysis.thresholds import next_generation
from kermack.analysis.thresholds.disease_free import Orbit, Settled, find_orbit, settle
from kermack.analysis.thresholds.floquet import Periodic, periodic_number
from kermack.analysis.thresholds.structure import Structure, bearing_actions, opening, structure_of
from kermack.model import timeline
from kermack.model.flat import Flat


class Baseline:
    """A model at its disease-free state, or on its disease-free ``orbit`` where rates or pulses repeat.

    ``cycles`` holds the periods of the rates, or None if they change without repeating. ``actions`` are those that
    could change R0, and ``pulses`` those of them that repeat for ever.
    """

    def __init__(self, structure: Structure, state: np.ndarray, parameter: np.ndarray) -> None:
        self.structure = structure
        state, self.parameter = opening(structure, state, parameter, cases_seen=False)
        self.start = structure.hand_back(state)
        rates = [*structure.background.roots, *structure.case_rates]
        self.cycles = timeline.periods(rates, self.parameter)
        self.actions = bearing_actions(structure, rates)
        self.pulses = [
            action
            for action in self.actions
            if action.kind == "every" and timeline.value_of(action.last, state, parameter) == np.inf
        ]
        gaps = {timeline.value_of(action.period, state, parameter) for action in self.pulses}
        self.orbit: Orbit | None = None
        if self.cycles is not None and (self.cycles or gaps):
            self.orbit = find_orbit(structure, self.start, self.parameter, self.cycles | gaps, self.pulses)
        if self.orbit:
            self.settled = Settled(self.orbit.mean_state(), self.orbit.growth)
        else:
            self.settled = settle(structure, self.start, self.parameter)

    @cached_property
    def slopes(self) -> next_generation.Slopes:
        """At the settled state and the rates of time 0."""
        return next_generation.linearise(self.structure, self.settled.state, self.parameter)

    @cached_property
    def periodic(self) -> Periodic | None:
        return periodic_number(self.structure, self.orbit, np.ones(len(self.start))) if self.orbit else None

    def number(self, spared: np.ndarray | None = None) -> float:
        """R0, or what it becomes when only the share ``spared`` of each state can be infected."""
        structure, state = self.structure, self.settled.state
        slopes = self.slopes
        if spared is not None:
            slopes = next_generation.linearise(structure, state * spared, self.parameter, totals=state)
        if next_generation.is_unbounded(structure, slopes):
            return np.inf
        if self.orbit and self.periodic:
            return float((self.periodic if spared is None else periodic_number(structure, self.orbit, spared)).value)
        return next_generation.reproduction_number(structure, slopes.per_case, self.parameter, self.settled.growth)


def r0_at(flat: Flat, state: ArrayLike, parameter: ArrayLike) -> float:
    """R0 for other initial states and parameters, as ``flat.resolve`` gives them. It warns of nothing."""
    return Baseline(structure_of(flat), np.array(state, dtype=float), np.array(parameter, dtype=float)).number()
