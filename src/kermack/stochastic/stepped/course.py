"""What the stepped methods share within a run: the grid of steps, actions, outputs and outcomes.

A kernel calls ``begin``, and then ``act``, ``report`` and a step of its own in turn, while they give ``GOING``.
Steps end at the multiples of dt, and also at each stop: an action, a jump in time or, for most methods, an output.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.ensemble.actions import FIRST_FREE, LOGGED, SETTLED, Actions, Agenda, next_due, settle, start_agenda
from kermack.ensemble.control import keep_going
from kermack.ensemble.jumps import Window, last_steady
from kermack.ensemble.results import Recorder, record
from kermack.ensemble.variation import Starts, start_run
from kermack.jit import borrowing, inner
from kermack.native.calls import call
from kermack.native.plan import TIME
from kermack.native.random import start_stream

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
