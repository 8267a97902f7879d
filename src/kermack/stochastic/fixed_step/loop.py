"""What the fixed-step methods share: the grid of steps, actions, outputs and outcomes, and the job around them.

A kernel calls ``begin``, and then ``act``, ``report`` and a step of its own in turn, while they give ``RUNNING``.
Steps end at the multiples of dt, and also at each stop: an action, a jump in time or, for most methods, an output.
``FixedStepJob`` compiles the model, starts the kernel on a batch, and explains a failure.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from kermack.codegen.program import Program, call, compile_program
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import LimitError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.jit import borrowing, inner
from kermack.model.flat import Flat, Transition
from kermack.runtime.actions import (
    LOGGED,
    Actions,
    ScheduleState,
    action_error,
    action_outputs,
    action_tables,
    new_schedule,
    next_due,
    settle,
    start_schedule,
)
from kermack.runtime.discontinuities import Window, jump_finder, jump_outputs, last_steady
from kermack.runtime.recording import Recorder, record
from kermack.runtime.rng import key_of, start_stream
from kermack.runtime.status import (
    ACTION_FAILURES,
    DURATION,
    ENDED,
    FINAL_SIZE,
    FINISHED,
    INTERRUPTED,
    NEVER,
    PEAK,
    PEAK_TIME,
    RUNNING,
    TOO_MANY_PEOPLE,
    TOO_MANY_STEPS,
    keep_going,
    rate_error,
    situation,
)
from kermack.runtime.vary import Starts, Variation, start_run
from kermack.stochastic.state import RandomJob

_MOST_STEPS = 50_000_000  # in a run with no horizon
MOST_PEOPLE = 2.0**53
# RunContext.cursor: the row being filled, its next output, the next action or jump, the next jump, and the steps taken.
_ROW, _COLUMN, BREAK, _JUMP, _STEPS, _CURSOR_SIZE = range(6)
_LOOK_AHEAD = 1024  # steps


class RunContext(NamedTuple):
    """A batch of runs. For ``outcomes`` the one recorded cell is the number infected, and ``out`` is (runs, 5, 1).

    ``watching`` says that the model has a ``when``, whose condition is looked at after every step, and
    ``timed`` that a rate or a condition reads the time.
    """

    w: np.ndarray
    generator: np.ndarray
    cursor: np.ndarray
    out: np.ndarray
    control: np.ndarray
    times: np.ndarray
    dt: float
    outcomes: bool
    watching: bool
    timed: bool
    recorder: Recorder


class InitialState(NamedTuple):
    """What a run starts from. ``first`` is the number of the batch's first run."""

    base: np.ndarray
    starts: Starts
    key: np.ndarray
    first: int
    prepare: int


class Stops(NamedTuple):
    """A model's actions and jumps in time. Kernels take None where it has neither, and then compile sooner."""

    actions: Actions
    schedule: ScheduleState
    jumps: Window


class Effects(NamedTuple):
    """Transition e adds ``amounts[j]`` to the slot ``slots[j]``, for j from ``starts[e]`` to ``starts[e + 1]``.

    The last of these goes to a count slot: 1 for its event or, for outcomes, its new infections.
    """

    starts: np.ndarray
    slots: np.ndarray
    amounts: np.ndarray


@inner
def slack(time: float, dt: float) -> float:
    """How far rounding may have set a time apart from the multiple of dt that it stands for."""
    return 1e-9 * dt + 4e-15 * time


@inner
def steps_done(time: float, dt: float) -> float:
    return np.floor((time + slack(time, dt)) / dt)


@inner
def step_end(time: float, dt: float, stop: float) -> float:
    """The next multiple of dt, or ``stop`` if that comes no later."""
    end = (steps_done(time, dt) + 1) * dt
    return end if end + slack(end, dt) < stop else stop


@inner
def next_stop(context: RunContext) -> float:
    return min(context.cursor[BREAK], context.times[int(context.cursor[_COLUMN])])


@borrowing
def begin(context: RunContext, initial: InitialState, stops: Stops | None, row: int) -> None:
    """Set a run at time 0, before its first actions."""
    start_run(context.w, initial.base, initial.starts, row, initial.prepare)
    start_stream(context.generator, initial.key, initial.first + row)
    for i in range(_CURSOR_SIZE):
        context.cursor[i] = 0
    context.cursor[_ROW] = row
    if stops is None:
        context.cursor[BREAK] = np.inf
    else:
        start_schedule(stops.actions, stops.schedule, context.w, context.times)
    if context.outcomes:
        context.out[row, PEAK, 0] = -1


@inner
def actions_due(context: RunContext) -> bool:
    return context.watching or context.w[TIME] >= context.cursor[BREAK]


@borrowing
def plan_ahead(context: RunContext, stops: Stops) -> None:
    """Find the next action or jump, once the actions of this instant have run."""
    now, cursor, log = context.w[TIME], context.cursor, stops.schedule.log
    if stops.jumps.address == 0:
        cursor[_JUMP] = np.inf
    elif now >= cursor[_JUMP] or log[LOGGED] >= 0:  # an action may have moved the jumps
        far = (steps_done(now, context.dt) + _LOOK_AHEAD) * context.dt
        cursor[_JUMP] = min(np.nextafter(last_steady(stops.jumps, context.w, now, far), np.inf), far)
    log[LOGGED] = -1
    cursor[BREAK] = min(next_due(stops.schedule), cursor[_JUMP])


@inner
def _follow_outbreak(context: RunContext, row: int, limit: float) -> bool:
    """Bring the outcomes up to date, and say whether they are final. The first count slot holds the infections."""
    w, out, until = context.w, context.out, context.times[0]
    call(context.recorder.address, w)
    infected, time = w[context.recorder.slot], min(w[TIME], until)
    if infected > out[row, PEAK, 0]:
        out[row, PEAK, 0], out[row, PEAK_TIME, 0] = infected, time
    out[row, FINAL_SIZE, 0] = w[context.recorder.count_slot]
    out[row, DURATION, 0] = until if infected > 0 else time
    out[row, ENDED, 0] = infected <= 0
    return infected <= 0 or until <= limit


@inner
def report(context: RunContext, limit: float) -> int:
    """Show the present state at each output time up to ``limit``. Gives ``RUNNING`` unless the run is over."""
    w, times, row, column = context.w, context.times, int(context.cursor[_ROW]), int(context.cursor[_COLUMN])
    now = w[TIME]
    if context.outcomes:
        if _follow_outbreak(context, row, limit):
            return FINISHED
        context.cursor[_STEPS] += 1
        if times[0] >= NEVER and context.cursor[_STEPS] > _MOST_STEPS:
            return TOO_MANY_STEPS
    else:
        while times[column] <= limit:
            w[TIME] = times[column]
            record(context.recorder, w, context.out, row, column)
            column += 1
            if column == len(times):
                return FINISHED
        w[TIME], context.cursor[_COLUMN] = now, column
    return RUNNING if keep_going(context.control, row + now / times[len(times) - 1]) else INTERRUPTED


@inner
def act(context: RunContext, stops: Stops | None) -> int:
    """Run the actions that are due at ``w[TIME]``."""
    status = RUNNING
    if stops is not None:  # noqa: SIM102 (Numba prunes only a plain test)
        if actions_due(context):
            status = settle(stops.actions, stops.schedule, context.w, context.times, context.generator)
            plan_ahead(context, stops)
    return status


def _offsets(lists: Iterable[Sequence[object]]) -> np.ndarray:
    """Where each list starts, and the last ends, once they are joined."""
    return np.cumsum([0, *map(len, lists)]).astype(np.uint64)


def effects_of(transitions: Iterable[Transition], count_slot: int, *, outcomes: bool) -> Effects:
    rows = []
    for each in transitions:
        counted = (0, each.infections) if outcomes or each.counter < 0 else (each.counter, 1)
        rows.append(
            [*((STATE + state, change) for state, change in each.changes), (count_slot + counted[0], counted[1])]
        )
    slots = np.array([slot for row in rows for slot, _ in row], dtype=np.uint64)
    return Effects(_offsets(rows), slots, np.array([amount for row in rows for _, amount in row], dtype=float))


@inner
def fire(effects: Effects, transition: int, times: float, w: np.ndarray) -> None:
    for j in range(effects.starts[np.uint64(transition)], effects.starts[np.uint64(transition + 1)]):
        w[effects.slots[j]] += times * effects.amounts[j]


def time_readers(flat: Flat) -> list[Term]:
    """All that can change what happens as time passes: rates, conditions and the sizes of noises."""
    rates, conditions = [each.rate for each in flat.transitions], [each.condition for each in flat.actions]
    return [*rates, *conditions, *(sigma for _, sigma in flat.noises)]


@dataclass(frozen=True, eq=False)
class FixedStepJob(RandomJob, ABC):
    """Runs of a model in steps of ``dt``."""

    dt: float
    whole: ClassVar[bool] = True

    @abstractmethod
    def outputs(self) -> dict[str, list[Term]]:
        """What the method's kernel needs worked out."""

    @abstractmethod
    def run(self, context: RunContext, initial: InitialState, stops: Stops | None) -> int:
        """Run the batch, and give the status of its last run."""

    @property
    def flat(self) -> Flat:
        return self.model.flat

    @cached_property
    def program(self) -> Program:
        flat = self.flat
        infected = terms.add_up(map(terms.state, np.flatnonzero(flat.infected).tolist()))
        cells = [infected] if self.recording is None else self.recording.cells(flat)
        shared = {"cells": cells, **action_outputs(flat), **jump_outputs(time_readers(flat))}
        return compile_program(flat, {**self.outputs(), **shared})

    @cached_property
    def effects(self) -> Effects:
        return self.effects_of(self.flat.transitions)

    def effects_of(self, transitions: Iterable[Transition]) -> Effects:
        return effects_of(transitions, self.program.slot["count"], outcomes=self.recording is None)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        flat, program, recording = self.flat, self.program, self.recording
        base = program.workspace(flat)
        if recording is None:
            # A model without events has no counts. Slot 1, the unused start of the window, then reads as 0.
            count = program.slot["count"] if flat.counters else 1
            recorder, out = Recorder(program.address["cells"], program.slot["cells"], 0, count, 0), out[:, :, None]
        else:
            recorder = recording.recorder(flat, program)
        run = base.copy(), np.zeros(4, np.uint64), np.zeros(_CURSOR_SIZE)
        watching = "when" in flat.features
        timed = any(term.reads_time for term in time_readers(flat))
        context = RunContext(*run, out, control, self.times, self.dt, recording is None, watching, timed, recorder)
        initial = InitialState(
            base, variation.starts(flat, len(out)), key_of(self.seed)[0], first, program.address["prepare"]
        )
        stops, jumps = None, jump_finder(program)
        if flat.actions or jumps.address:
            stops = Stops(action_tables(flat, program, whole=self.whole), new_schedule(flat), jumps)
        status = self.run(context, initial, stops)
        if status < 0:
            raise self.failure(status, context.w, stops, f" in run {first + int(context.cursor[_ROW])}")

    def failure(self, status: int, w: np.ndarray, stops: Stops | None, run: str) -> Exception:
        if stops is not None and status in ACTION_FAILURES:
            return action_error(self.flat, status, stops.schedule, w, run)
        if status == TOO_MANY_STEPS:
            return LimitError(
                f"The outbreak is still going after the limit of {_MOST_STEPS:,} steps, "
                f"{situation(self.flat, w, run)}. It may never end: give a finite until."
            )
        if status == TOO_MANY_PEOPLE:
            return LimitError(
                f"A count passes 2^53 = 9.007e15, the limit on whole numbers, {situation(self.flat, w, run)}. "
                "Look for growth without bound, or use a shorter horizon or km.solve."
            )
        return rate_error(self.flat, w, run, whole=self.whole)
