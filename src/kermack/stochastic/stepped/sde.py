"""Stochastic differential equations, in Itô's sense: each event moves by rate dt + √rate dW, and by any ``noise``.

A step is half a step of flow, the demographic noise of the whole step, and the other half (Strang splitting).
Environmental noise is part of the flow (see ``noise``), so a compartment whose flows vanish with it stays positive.

The boundary rule: an event's demographic noise is limited to the most that it could move in *either* direction.
The noise so keeps its mean of 0, totals are kept, and a compartment can reach exactly 0 but not pass it. With nobody
infected, the rates that need a case are 0, and so is their noise. Cases in many groups would split into ever smaller
parts without all reaching 0, so under demographic noise a total below ``_NOBODY`` is set to 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kermack.ensemble.jumps import WINDOW_INPUTS
from kermack.jit import borrowing, inner
from kermack.model import terms
from kermack.model.algebra import vanishes
from kermack.model.flat import Transition, stages_of
from kermack.model.terms import Term
from kermack.model.vacancy import guard_vacancies
from kermack.native.plan import STATE, TIME
from kermack.stochastic.stepped.course import (
    BAD_RATE,
    FINISHED,
    GOING,
    Course,
    Diary,
    Origin,
    act,
    begin,
    next_stop,
    report,
    step_end,
)
from kermack.stochastic.stepped.effects import Effects
from kermack.stochastic.stepped.flows import Flows, at_rest, flow_for, flow_terms, move, new_flows, work_out_flows
from kermack.stochastic.stepped.job import SteppedJob
from kermack.stochastic.stepped.noise import noisy_flows
from kermack.stochastic.stepped.samplers import normal

_NOBODY = 1e-12


def _catalysts_present(transition: Transition) -> Term:
    """Whether someone is in each source that the event needs but does not take, where the rate does not see to it."""
    taken = {state for state, change in transition.changes if change < 0}
    idle = (cell for cell, _ in transition.needs if taken.isdisjoint(stages_of(cell)))
    return terms.all_of(cell > 0 for cell in idle if not vanishes(transition.rate, [cell]))


@dataclass(frozen=True, eq=False)
class DiffusionJob(SteppedJob):
    demographic: bool
    whole: ClassVar[bool] = False

    def outputs(self) -> dict[str, list[Term]]:
        transitions = self.flat.transitions
        flows = [
            terms.where(_catalysts_present(each), terms.apply("max", each.rate, 0) + noise, 0)
            for each, noise in zip(transitions, noisy_flows(self.flat), strict=True)
        ]
        rates = [terms.where(_catalysts_present(each), each.rate, 0) for each in transitions]
        return {"flows": flow_terms(self.flat, guard_vacancies(self.flat, flows), guard_vacancies(self.flat, rates))}

    def run(self, course: Course, origin: Origin, diary: Diary | None) -> int:
        flat, slot = self.flat, self.program.slot
        flows = new_flows(flat, self.program, course.w)
        noises = course.w[slot["input"] + WINDOW_INPUTS : slot["flows"]]
        cases = STATE + np.flatnonzero(flat.infected & self.demographic)
        return _run(course, origin, diary, self.effects, flows, noises, self.demographic, cases)


@inner
def _shake(effects: Effects, flows: Flows, w: np.ndarray, generator: np.ndarray, h: float) -> None:
    """Add the demographic noise of a step of length ``h``."""
    for event in range(len(flows.rates)):
        room = np.inf
        for j in range(effects.starts[event], effects.starts[event + 1] - np.uint64(1)):
            room = min(room, w[effects.slots[j]] / abs(effects.amounts[j]))
        if flows.rates[event] > 0 and room > 0:
            move(effects, event, max(-room, min(room, math.sqrt(flows.rates[event] * h) * normal(generator))), w)


@inner
def _clear_traces(w: np.ndarray, cases: np.ndarray) -> None:
    total = 0.0
    for slot in cases:
        total += w[slot]
    if total < _NOBODY:
        for slot in cases:
            w[slot] = 0.0


@inner
def _step(course: Course, effects: Effects, flows: Flows, noises: np.ndarray, demographic: bool) -> int:
    w = course.w
    start = w[TIME]
    end = step_end(start, course.dt, next_stop(course))
    for p in range(len(noises)):
        noises[p] = normal(course.generator) / math.sqrt(end - start)
    # The flows that the last step left are only a hint, which saves working them out at every step.
    if not course.timed and at_rest(flows) and work_out_flows(flows, w) and at_rest(flows):
        w[TIME] = next_stop(course)
        return GOING
    if demographic:
        if not (flow_for(effects, flows, w, (start + end) / 2) and work_out_flows(flows, w)):
            return BAD_RATE
        _shake(effects, flows, w, course.generator, end - start)
    return GOING if flow_for(effects, flows, w, end) else BAD_RATE


@borrowing
def _run(
    course: Course,
    origin: Origin,
    diary: Diary | None,
    effects: Effects,
    flows: Flows,
    noises: np.ndarray,
    demographic: bool,
    cases: np.ndarray,
) -> int:
    for row in range(len(course.out)):
        begin(course, origin, diary, row)
        status = GOING
        while status == GOING:
            status = act(course, diary)
            if status == GOING:
                status = report(course, course.w[TIME])
            if status == GOING:
                status = _step(course, effects, flows, noises, demographic)
                _clear_traces(course.w, cases)
        if status != FINISHED:
            return status
    return FINISHED
