"""The disease-free conditions under which R0 is taken, and the number itself."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kermack.deterministic.analysis.thresholds import linear, schedule
from kermack.deterministic.analysis.thresholds.orbits import Orbit, find_orbit
from kermack.deterministic.analysis.thresholds.periodic import Periodic, periodic_number
from kermack.deterministic.analysis.thresholds.settling import Settled, settle
from kermack.deterministic.analysis.thresholds.structure import Structure, structure_of
from kermack.model.flat import Flat


class Baseline:
    """A model at its disease-free state, or on its disease-free ``orbit`` where rates or pulses repeat.

    ``cycles`` holds the periods of the rates, or None if they change without repeating. ``actions`` are those that
    could change R0, and ``pulses`` those of them that repeat for ever.
    """

    def __init__(self, structure: Structure, state: np.ndarray, parameter: np.ndarray) -> None:
        self.structure = structure
        state, self.parameter = schedule.opening(structure, state, parameter, cases_seen=False)
        self.start = structure.hand_back(state)
        rates = [*structure.background.roots, *structure.case_rates]
        self.cycles = schedule.periods(rates, self.parameter)
        self.actions = schedule.bearing_actions(structure, rates)
        self.pulses = [
            action
            for action in self.actions
            if action.kind == "every" and schedule.value_of(action.last, state, parameter) == np.inf
        ]
        gaps = {schedule.value_of(action.period, state, parameter) for action in self.pulses}
        self.orbit: Orbit | None = None
        if self.cycles is not None and (self.cycles or gaps):
            self.orbit = find_orbit(structure, self.start, self.parameter, self.cycles | gaps, self.pulses)
        if self.orbit:
            self.settled = Settled(self.orbit.mean_state(), self.orbit.growth)
        else:
            self.settled = settle(structure, self.start, self.parameter)

    @cached_property
    def slopes(self) -> linear.Slopes:
        """At the settled state and the rates of time 0."""
        return linear.linearise(self.structure, self.settled.state, self.parameter)

    @cached_property
    def periodic(self) -> Periodic | None:
        return periodic_number(self.structure, self.orbit, np.ones(len(self.start))) if self.orbit else None

    def number(self, spared: np.ndarray | None = None) -> float:
        """R0, or what it becomes when only the share ``spared`` of each state can be infected."""
        structure, state = self.structure, self.settled.state
        slopes = self.slopes
        if spared is not None:
            slopes = linear.linearise(structure, state * spared, self.parameter, totals=state)
        if linear.is_unbounded(structure, slopes):
            return np.inf
        if self.orbit and self.periodic:
            return float((self.periodic if spared is None else periodic_number(structure, self.orbit, spared)).value)
        return linear.reproduction_number(structure, slopes.per_case, self.parameter, self.settled.growth)


def r0_at(flat: Flat, state: ArrayLike, parameter: ArrayLike) -> float:
    """R0 for other initial states and parameters, as ``flat.resolve`` gives them. It warns of nothing."""
    return Baseline(structure_of(flat), np.array(state, dtype=float), np.array(parameter, dtype=float)).number()
