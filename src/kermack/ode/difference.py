"""``method="discrete"``: the difference equations x(t + dt) = x(t) + dt × (flows in − flows out at t), or Euler's map.

As in the ``dtmc`` chain, of which these are the mean-field twin, a step also ends at an action or a stated jump in
time, and an output between two steps shows the state after the earlier one. Rates that do not vanish with their source
take no more in a step than it holds.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call, compile_program
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import ModelError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.jit import borrowing
from kermack.model import Model
from kermack.model.equations import counter_rates, flows, made_safe, safe_rates
from kermack.model.flat import Flat
from kermack.ode.rates import drains, drift_error, rates_fail, safe_drifts, with_rates
from kermack.ode.resuming import run_by_run, run_state
from kermack.runtime.actions import (
    Actions,
    ScheduleState,
    action_error,
    action_outputs,
    action_tables,
    new_schedule,
    next_due,
    resume_schedule,
    settle,
    start_schedule,
)
from kermack.runtime.checkpoint import RunStates
from kermack.runtime.discontinuities import Window, jump_finder, jump_outputs, last_steady
from kermack.runtime.recording import Recorder, Recording, record
from kermack.runtime.resumption import Resumption
from kermack.runtime.status import (
    BAD_RATE,
    DONE,
    FINISHED,
    INTERRUPTED,
    RUNNING,
    STEP_TOO_LONG,
    keep_going,
    rate_error,
    situation,
)
from kermack.runtime.tracking import track, track_before_actions
from kermack.runtime.vary import Starts, Variation, start_run

_SLACK = 1e-12


class _Map(NamedTuple):
    """The output ``flows`` holds a fault, each state's gain, each state's loss, and each counter's rate."""

    flows: int
    slot: int
    drifts: int
    states: int
    dt: float
    jumps: Window
    recorder: Recorder


@borrowing
def _step(rule: _Map, w: np.ndarray, h: float) -> bool:
    gains, losses = rule.slot + 1, rule.slot + 1 + rule.states
    for i in range(rule.drifts, rule.states):
        if h * w[losses + i] > w[STATE + i] * (1 + _SLACK):
            return False
    for i in range(rule.states):
        kept = w[STATE + i] - h * w[losses + i]
        w[STATE + i] = (kept if i < rule.drifts else max(kept, 0.0)) + h * w[gains + i]
    for k in range(rule.recorder.counts):
        w[rule.recorder.count_slot + k] += h * w[losses + rule.states + k]
    return True


@borrowing
def _iterate(
    rule: _Map,
    w: np.ndarray,
    base: np.ndarray,
    starts: Starts,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    actions: Actions,
    schedule: ScheduleState,
    generator: np.ndarray,
    resumed: bool,
) -> int:
    """Fill ``out``. The last run's time is left in the workspace, and is that of the end of its last step."""
    dt, last = rule.dt, times[len(times) - 1]
    for row in range(len(out)):
        start_run(w, base, starts, row, actions.prepare)
        if resumed:
            resume_schedule(schedule, times)
        else:
            start_schedule(actions, schedule, w, times)
        now, edge, done, column = w[TIME], -1.0, int(w[TIME] / dt * (1 + _SLACK)), 0
        while column < len(times):
            if not keep_going(control, row + column / len(times)):
                return INTERRUPTED
            w[TIME] = now
            track_before_actions(rule.recorder.tracker, w)
            status = settle(actions, schedule, w, times, generator)
            if status != RUNNING:
                return status
            grid = (done + 1) * dt
            if len(schedule.timing) or now > edge:
                edge = last_steady(rule.jumps, w, now, grid + dt if len(schedule.timing) else last + dt)
            stop = min(next_due(schedule), np.nextafter(edge, np.inf))
            whole, end = stop >= grid * (1 - _SLACK), stop if stop <= grid * (1 + _SLACK) else grid
            if rule.recorder.tracker.address:
                track(rule.recorder.tracker, w, end)
            while column < len(times) and times[column] < end * (1 - _SLACK):
                w[TIME] = times[column]
                record(rule.recorder, w, out, row, column)
                column += 1
            w[TIME] = now
            if column < len(times):
                call(rule.flows, w)
                if w[rule.slot]:
                    return BAD_RATE
                if not _step(rule, w, dt if whole and now <= done * dt * (1 + _SLACK) else end - now):
                    return STEP_TOO_LONG
            now, done = end, done + whole
    return FINISHED


def _capped_rates(flat: Flat, rates: list[Term], dt: float) -> list[Term]:
    """The rates, with those that would go on taking from an empty state scaled down to what its other exits leave."""
    exits: dict[int, dict[int, int]] = defaultdict(dict)
    for k, each in enumerate(flat.transitions):
        for state, change in each.changes:
            exits[state][k] = max(-change, 0)
    rates = list(rates)
    for state, takers in drains(flat).items():
        demand = terms.add_up(exits[state][k] * rates[k] for k in takers)
        others = terms.add_up(size * rates[k] for k, size in exits[state].items() if k not in takers)
        spare = terms.apply("max", terms.state(state) / dt - others, 0)
        for k in takers:
            rates[k] = terms.where(demand > spare, spare * (rates[k] / demand), rates[k])
    return rates


@dataclass(frozen=True)
class DifferenceEquations:
    """The job. ``numbered`` says whether messages name a run."""

    model: Model
    times: np.ndarray
    recording: Recording
    dt: float
    numbered: bool
    resumption: Resumption | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.recording.cells(self.model.flat)), len(self.times)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        if self.resumption is None:
            self._compiled()(out, first, variation.starts(self.model.flat, len(out)), control, [])
        else:
            self.fill_resumable(out, first, variation, control)

    def fill_resumable(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> RunStates:
        iterate = self._compiled()

        def solve_one(row: int, start: Starts | RunStates, parameters: list[int]) -> RunStates | None:
            return iterate(out[row : row + 1], first + row, start, control, parameters)

        return run_by_run(self.model.flat, range(first, first + len(out)), variation, self.resumption, solve_one)

    def _compiled(self) -> Callable[[np.ndarray, int, Starts | RunStates, np.ndarray, list[int]], RunStates | None]:
        """A function that fills a batch, and gives the end of its last run unless it was interrupted."""
        flat = self.model.flat
        rates, drifts = safe_rates(flat), safe_drifts(flat)
        taken = _capped_rates(flat, rates, self.dt)
        gains, losses = flows(flat, taken)
        for (state, _), drift in zip(flat.drifts, drifts, strict=True):
            gains[state] = drift
        fault = rates_fail(rates, drifts, terms.number(_SLACK))
        outputs = {
            "flows": [fault, *gains, *losses, *counter_rates(flat, taken)],
            **self.recording.outputs(flat),
            "cells": made_safe(flat, self.recording.cells(flat)),
            **jump_outputs([*rates, *drifts]),
            **action_outputs(flat),
        }
        program = compile_program(flat, outputs)
        slot, states, recorder = program.slot["flows"], len(flat.states), self.recording.recorder(flat, program)
        rule = _Map(program.address["flows"], slot, len(drifts), states, self.dt, jump_finder(program), recorder)
        base, schedule = program.workspace(flat), new_schedule(flat)
        w, actions, generator = base.copy(), action_tables(flat, program, whole=False), np.ones(4, np.uint64)

        def iterate(
            out: np.ndarray, first: int, start: Starts | RunStates, control: np.ndarray, parameters: list[int]
        ) -> RunStates | None:
            resumed = isinstance(start, RunStates)
            if isinstance(start, RunStates):
                schedule.timing[:], start = start.timing[0], start.starts(flat)
            status = _iterate(rule, w, base, start, self.times, out, control, actions, schedule, generator, resumed)
            if status >= 0:
                return run_state(flat, w, parameters, schedule, {}) if status == FINISHED else None
            run = f" in run {first + int(control[DONE])}" if self.numbered else ""
            if status == STEP_TOO_LONG:
                raise self._too_long(flat, w, w[slot + 1 + states :][:states], run)
            if status == BAD_RATE:
                raise drift_error(flat, w, run) or rate_error(with_rates(flat, rates), w, run, whole=False)
            raise action_error(flat, status, schedule, w, run)

        return iterate

    def _too_long(self, flat: Flat, w: np.ndarray, losses: np.ndarray, run: str) -> ModelError:
        held = w[STATE : STATE + len(losses)]
        lasts = np.divide(held, losses, out=np.full(len(losses), np.inf), where=losses > 0)
        worst = int(lasts.argmin())
        advice = "No dt is short enough: make the rates that take from it proportional to it."
        if lasts[worst] > 1e-300:
            scale = 10.0 ** (5 - math.floor(math.log10(lasts[worst])))
            longest = math.floor(lasts[worst] * (1 + _SLACK) * scale) / scale
            advice = f"The largest valid dt in that state is {longest:.6g}, and later states may need less."
        return ModelError(
            f"dt = {self.dt:g} is too long: {situation(flat, w, run)}, a step takes {self.dt * losses[worst]:.6g} from "
            f"{flat.states[worst].label}, more than it holds. {advice} Leave out method='discrete' for the "
            "differential equations."
        )
