"""The early growth rate (Malthusian parameter) and the doubling time.

They ask whether this outbreak takes off, so the few cases are put in the starting state, which unlike for R0 is not
left to reach its disease-free equilibrium.
"""

from __future__ import annotations

import math
from functools import cached_property

from kermack.analysis.thresholds import next_generation
from kermack.analysis.thresholds.r0_caveats import action_names, notes_on_linearity
from kermack.analysis.thresholds.structure import after_initial_actions, relevant_actions, structure_of
from kermack.model import Model, timeline
from kermack.model.equations import value_of
from kermack.model.flat import Flat
from kermack.model.model import require_infected
from kermack.notes import Note, warn_of


class Onset:
    """A model just after the actions of time 0. ``cases`` are its carriers, which ``state`` has handed back.

    ``cycles`` holds the periods of the cases' rates, or None if they change without repeating. ``actions`` are those
    still to come that could change them.
    """

    def __init__(self, flat: Flat) -> None:
        self.structure = structure = structure_of(flat)
        start, self.parameter = after_initial_actions(
            structure, flat.initial_state, flat.parameter_values, cases_seen=True
        )
        self.cases, self.state = start[structure.carriers], structure.hand_back(start)
        self.linear = next_generation.linearise(structure, self.state, self.parameter)
        self.cycles = timeline.periods(structure.case_rates, self.parameter)
        self.actions = [
            action
            for action in relevant_actions(structure, structure.case_rates)
            if action.kind != "at" or value_of(action.first, start, self.parameter) > 0
        ]

    @cached_property
    def number(self) -> float:
        """The effective reproduction number, for the number infected."""
        if next_generation.is_unbounded(self.structure, self.linear):
            return math.inf
        return next_generation.reproduction_number(self.structure, self.linear.per_case, self.parameter)

    @cached_property
    def growth_rate(self) -> float:
        if next_generation.is_unbounded(self.structure, self.linear):
            return math.inf
        return next_generation.malthusian_parameter(self.structure, self.linear.per_case, self.parameter)

    @property
    def doubling_time(self) -> float:
        return math.log(2) / self.growth_rate if self.growth_rate > 0 else math.inf

    @property
    def notes(self) -> list[Note]:
        notes = list(notes_on_linearity(self.structure, self.linear, self.state, self.parameter, "The growth rate"))
        if self.cycles != set():
            notes.append(Note("starting-rates", "The growth rate is given at the rates of time 0, which then change."))
        if self.actions:
            text = f"The growth rate is that at the start, before {action_names(self.actions)}."
            notes.append(Note("actions", text, caution=False))
        return notes


def growth_rate(model: Model) -> float:
    """The exponential rate at which the first cases grow, per unit of time; negative if they die away.

    It is the leading eigenvalue of F − V, or with fixed delays the real root of the characteristic equation, at the
    starting state with its cases handed back: β − γ in a plain SIR. It is for numbers, also in a growing population.
    """
    onset = Onset(require_infected(model, "The growth rate"))
    rate = onset.growth_rate
    warn_of(onset.notes)
    return rate


def doubling_time(model: Model) -> float:
    """The time in which the first cases double, ln 2 / ``growth_rate``; infinite if they do not grow."""
    onset = Onset(require_infected(model, "The doubling time"))
    time = onset.doubling_time
    warn_of(onset.notes)
    return time
