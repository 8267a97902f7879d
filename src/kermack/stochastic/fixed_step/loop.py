"""The part of a stepped job that is the same for every method: compiling, starting a batch, and explaining failures.

What the stepped methods share within a run: the grid of steps, actions, outputs and outcomes.

A kernel calls ``begin``, and then ``act``, ``report`` and a step of its own in turn, while they give ``GOING``.
Steps end at the multiples of dt, and also at each stop: an action, a jump in time or, for most methods, an output.

What each transition does to the workspace, as arrays.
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
    BAD_VALUE,
    ENDLESS,
    FIRST_FREE,
    LOGGED,
    SETTLED,
    Actions,
    Agenda,
    action_error,
    action_outputs,
    action_tables,
    new_agenda,
    next_due,
    settle,
    start_agenda,
)
from kermack.runtime.discontinuities import Window, jump_finder, jump_outputs, last_steady
from kermack.runtime.recording import Recorder, record
from kermack.runtime.rng import key_of, start_stream
from kermack.runtime.status import keep_going, rate_error, situation
from kermack.runtime.vary import Starts, Variation, start_run
from kermack.stochastic.state import RandomJob

GOING = SETTLED
FINISHED, STOPPED, BAD_RATE, TOO_MANY, TOO_LONG, NO_ROOM, UNENDING = range(FIRST_FREE, FIRST_FREE - 7, -1)
# A run with no horizon, which is any from NEVER up, may take this many steps.
NEVER, MOST_STEPS = 1e300, 50_000_000
MOST_PEOPLE = 2.0**53
OUTCOMES = 5
_FINAL_SIZE, _PEAK, _PEAK_TIME, _DURATION, _ENDED = range(OUTCOMES)
# Course.marks: the row being filled, its next output, the next action or jump, the next jump, and the steps taken.
ROW, COLUMN, BREAK, _JUMP, _STEPS = range(5)
MARKS = 5
_LOOK_AHEAD = 1024  # steps


class Course(NamedTuple):
    """A batch of runs. For ``outcomes`` the one recorded cell is the number infected, and ``out`` is (runs, 5, 1).

    ``watching`` says that the model has a ``when``, whose condition is looked at after every step, and
    ``timed`` that a rate or a condition reads the time.
    """

    w: np.ndarray
    generator: np.ndarray
    marks: np.ndarray
    out: np.ndarray
    control: np.ndarray
    times: np.ndarray
    dt: float
    outcomes: bool
    watching: bool
    timed: bool
    recorder: Recorder


class Origin(NamedTuple):
    """What a run starts from. ``first`` is the number of the batch's first run."""

    base: np.ndarray
    starts: Starts
    key: np.ndarray
    first: int
    prepare: int


class Diary(NamedTuple):
    """A model's actions and jumps in time. Kernels take None where it has neither, and then compile sooner."""

    actions: Actions
    agenda: Agenda
    jumps: Window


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
def next_stop(course: Course) -> float:
    return min(course.marks[BREAK], course.times[int(course.marks[COLUMN])])


@borrowing
def begin(course: Course, origin: Origin, diary: Diary | None, row: int) -> None:
    """Set a run at time 0, before its first actions."""
    start_run(course.w, origin.base, origin.starts, row, origin.prepare)
    start_stream(course.generator, origin.key, origin.first + row)
    for mark in range(MARKS):
        course.marks[mark] = 0
    course.marks[ROW] = row
    if diary is None:
        course.marks[BREAK] = np.inf
    else:
        start_agenda(diary.actions, diary.agenda, course.w, course.times)
    if course.outcomes:
        course.out[row, _PEAK, 0] = -1


@inner
def actions_due(course: Course) -> bool:
    return course.watching or course.w[TIME] >= course.marks[BREAK]


@borrowing
def plan_ahead(course: Course, diary: Diary) -> None:
    """Find the next action or jump, once the actions of this instant have run."""
    now, marks, notes = course.w[TIME], course.marks, diary.agenda.notes
    if diary.jumps.address == 0:
        marks[_JUMP] = np.inf
    elif now >= marks[_JUMP] or notes[LOGGED] >= 0:  # an action may have moved the jumps
        far = (steps_done(now, course.dt) + _LOOK_AHEAD) * course.dt
        marks[_JUMP] = min(np.nextafter(last_steady(diary.jumps, course.w, now, far), np.inf), far)
    notes[LOGGED] = -1
    marks[BREAK] = min(next_due(diary.agenda), marks[_JUMP])


@inner
def _follow_outbreak(course: Course, row: int, limit: float) -> bool:
    """Bring the outcomes up to date, and say whether they are final. The first count slot holds the infections."""
    w, out, until = course.w, course.out, course.times[0]
    call(course.recorder.address, w)
    infected, time = w[course.recorder.slot], min(w[TIME], until)
    if infected > out[row, _PEAK, 0]:
        out[row, _PEAK, 0], out[row, _PEAK_TIME, 0] = infected, time
    out[row, _FINAL_SIZE, 0] = w[course.recorder.count_slot]
    out[row, _DURATION, 0] = until if infected > 0 else time
    out[row, _ENDED, 0] = infected <= 0
    return infected <= 0 or until <= limit


@inner
def report(course: Course, limit: float) -> int:
    """Show the present state at each output time up to ``limit``. Gives ``GOING`` unless the run is over."""
    w, times, row, column = course.w, course.times, int(course.marks[ROW]), int(course.marks[COLUMN])
    now = w[TIME]
    if course.outcomes:
        if _follow_outbreak(course, row, limit):
            return FINISHED
        course.marks[_STEPS] += 1
        if times[0] >= NEVER and course.marks[_STEPS] > MOST_STEPS:
            return UNENDING
    else:
        while times[column] <= limit:
            w[TIME] = times[column]
            record(course.recorder, w, course.out, row, column)
            column += 1
            if column == len(times):
                return FINISHED
        w[TIME], course.marks[COLUMN] = now, column
    return GOING if keep_going(course.control, row + now / times[len(times) - 1]) else STOPPED


@inner
def act(course: Course, diary: Diary | None) -> int:
    """Run the actions that are due at ``w[TIME]``."""
    status = GOING
    if diary is not None:  # noqa: SIM102 (Numba prunes only a plain test)
        if actions_due(course):
            status = settle(diary.actions, diary.agenda, course.w, course.times, course.generator)
            plan_ahead(course, diary)
    return status


class Effects(NamedTuple):
    """Transition e adds ``amounts[j]`` to the slot ``slots[j]``, for j from ``starts[e]`` to ``starts[e + 1]``.

    The last of these is its tally: 1 for its event's count or, for outcomes, its new infections.
    """

    starts: np.ndarray
    slots: np.ndarray
    amounts: np.ndarray


def offsets(lists: Iterable[Sequence[object]]) -> np.ndarray:
    """Where each list starts, and the last ends, once they are joined."""
    return np.cumsum([0, *map(len, lists)]).astype(np.uint64)


def effects_of(transitions: Iterable[Transition], count_slot: int, *, outcomes: bool) -> Effects:
    rows = []
    for each in transitions:
        tally = (0, each.infections) if outcomes or each.counter < 0 else (each.counter, 1)
        rows.append([*((STATE + state, change) for state, change in each.changes), (count_slot + tally[0], tally[1])])
    slots = np.array([slot for row in rows for slot, _ in row], dtype=np.uint64)
    return Effects(offsets(rows), slots, np.array([amount for row in rows for _, amount in row], dtype=float))


@inner
def fire(effects: Effects, transition: int, times: float, w: np.ndarray) -> None:
    for j in range(effects.starts[np.uint64(transition)], effects.starts[np.uint64(transition + 1)]):
        w[effects.slots[j]] += times * effects.amounts[j]


def time_readers(flat: Flat) -> list[Term]:
    """All that can change what happens as time passes: rates, conditions and the sizes of noises."""
    rates, conditions = [each.rate for each in flat.transitions], [each.condition for each in flat.actions]
    return [*rates, *conditions, *(sigma for _, sigma in flat.noises)]


@dataclass(frozen=True, eq=False)
class SteppedJob(RandomJob, ABC):
    """Runs of a model in steps of ``dt``."""

    dt: float
    whole: ClassVar[bool] = True

    @abstractmethod
    def outputs(self) -> dict[str, list[Term]]:
        """What the method's kernel needs worked out."""

    @abstractmethod
    def run(self, course: Course, origin: Origin, diary: Diary | None) -> int:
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
        run = base.copy(), np.zeros(4, np.uint64), np.zeros(MARKS)
        watching = "when" in flat.features
        timed = any(term.reads_time for term in time_readers(flat))
        course = Course(*run, out, control, self.times, self.dt, recording is None, watching, timed, recorder)
        origin = Origin(base, variation.starts(flat, len(out)), key_of(self.seed)[0], first, program.address["prepare"])
        diary, jumps = None, jump_finder(program)
        if flat.actions or jumps.address:
            diary = Diary(action_tables(flat, program, whole=self.whole), new_agenda(flat), jumps)
        status = self.run(course, origin, diary)
        if status not in (FINISHED, STOPPED):
            raise self.failure(status, course.w, diary, f" in run {first + int(course.marks[ROW])}")

    def failure(self, status: int, w: np.ndarray, diary: Diary | None, run: str) -> Exception:
        if diary is not None and status in (ENDLESS, BAD_VALUE):
            return action_error(self.flat, status, diary.agenda, w, run)
        if status == UNENDING:
            return LimitError(
                f"The outbreak is still going after the limit of {MOST_STEPS:,} steps, {situation(self.flat, w, run)}. "
                "It may never end: give a finite until."
            )
        if status == TOO_MANY:
            return LimitError(
                f"A count passes 2^53 = 9.007e15, the limit on whole numbers, {situation(self.flat, w, run)}. "
                "Look for growth without bound, or use a shorter horizon or km.solve."
            )
        return rate_error(self.flat, w, run, whole=self.whole)
