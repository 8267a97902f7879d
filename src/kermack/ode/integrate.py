"""The integration loop: adaptive step-size control, stops and restarts, for a batch of runs.

``events``, ``history`` and ``peaks`` are None where they are not needed, and Numba then compiles none of their code.
"""

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner
from kermack.ode import dop853
from kermack.ode.delays import (
    FREE,
    History,
    close_instant,
    look_back,
    note_transfers,
    open_instant,
    reconcile,
    remember_step,
    reset_matrices,
)
from kermack.ode.events import FLIPPED, HELD_UNTIL, Events, chatters, choose_sides, first_crossing
from kermack.ode.peaks import Peaks, follow_peaks
from kermack.ode.state import (
    BREAK,
    COLUMN,
    COLUMNS,
    CROSSED,
    CROSSINGS,
    DEGREE,
    DWELL,
    EDGE,
    ERROR,
    FIRINGS,
    JUMPED,
    LIMIT,
    LONGEST_DWELL,
    LOOKED,
    NOW,
    PLANNED,
    RESUMED,
    ROW,
    SMOOTH,
    STARTED,
    STEP_SIZE,
    STEPS_PER_REVIEW,
    STOP,
    TARGET,
    VALUES,
    WORK,
    Code,
    Layout,
    change,
)
from kermack.runtime.actions import FIRED, ScheduleState, next_due, resume_schedule, settle_with, start_schedule
from kermack.runtime.discontinuities import holds, last_steady
from kermack.runtime.status import (
    BAD_RATE,
    CHATTER,
    ENDLESS,
    FINISHED,
    INTERRUPTED,
    NO_ROOM,
    REVIEW,
    RUNNING,
    STALLED,
    keep_going,
)
from kermack.runtime.vary import Starts, start_run

FIRST_STEP_SIZE = 0.1
# A step takes time in proportion to the size of its arrays.
_EFFORT_PER_CHECK = 30_000
_NODES = np.array(dop853.NODES)


@inner
def least_step_size(now: float) -> float:
    return 2e-15 * now + 1e-200


@inner
def next_step_size(h: float, error: float) -> float:
    """The step to try after one of the size ``h`` with this ``error``, which may be NaN."""
    return h * (min(0.8 / np.sqrt(np.sqrt(np.sqrt(error))), 8.0) if error < 1e7 else 0.1)


@inner
def _is_negligible(layout: Layout, s: np.ndarray) -> bool:
    """Whether the step changes next to nothing. The shortest step may then pass a corner that it cannot resolve."""
    size = moved = 0.0
    for i in range(layout.states):
        size += abs(s[VALUES + i])
        moved += abs(s[layout.polynomial + i * DEGREE])
    return s[ERROR] < np.inf and moved <= 1e-10 * max(size, 1.0)


@inner
def _attempt(code: Code, w: np.ndarray, s: np.ndarray, history: History | None) -> bool:
    """Try shorter and shorter steps until one is accurate enough. False if even the shortest fails."""
    now, least, ceiling = s[NOW], least_step_size(s[NOW]), np.inf
    if history is not None:
        for j in range(len(history.durations)):
            s[STEP_SIZE] = min(s[STEP_SIZE], history.durations[j])
    while True:
        s[TARGET] = min(now + max(s[STEP_SIZE], least), s[STOP])
        h = s[TARGET] - now
        if h > 2 * least and not holds(code.resolvable, w, now, min(s[TARGET], s[EDGE])):
            s[STEP_SIZE] = h / 2
            continue
        if history is not None:
            for stage in range(len(_NODES)):
                look_back(history, now + _NODES[stage] * h, s, code.layout.lags + stage * len(history.waits))
        call(code.step, w, s)
        s[WORK] += 1
        proposal = min(next_step_size(h, s[ERROR]), ceiling)
        if s[ERROR] <= 1:
            s[STEP_SIZE] = max(proposal, s[STEP_SIZE]) if s[TARGET] == s[STOP] else proposal
            return True
        if h <= 2 * least:
            return _is_negligible(code.layout, s)
        s[STEP_SIZE] = ceiling = proposal


@inner
def _follow_action(schedule: ScheduleState, w: np.ndarray, s: np.ndarray, states: int, history: History | None) -> int:
    """Bring the history and the integrator's states up to date with one step of an action."""
    if history is not None:
        note_transfers(history, schedule, s)
    for i in range(states):
        s[VALUES + i] = w[STATE + i]
    return RUNNING


_settle = settle_with(_follow_action)


@inner
def _start_afresh(
    code: Code, w: np.ndarray, s: np.ndarray, times: np.ndarray, events: Events | None, history: History | None
) -> int:
    """At a stop or a crossing: run actions, choose sides, and find the next stop."""
    stop = end = times[len(times) - 1]
    if events is not None:
        schedule = events.schedule
        status = _settle(
            events.actions, schedule, w, times, events.generator, schedule, w, s, code.layout.states, history
        )
        if status != RUNNING:
            return status
        fired = schedule.log[FIRED] > 0
        stop = min(stop, next_due(schedule))
        if history is not None:
            stop = min(stop, close_instant(history, times, fired or s[BREAK] != PLANNED))
            look_back(history, s[NOW], w, history.lagged_slot)
        if s[BREAK] == CROSSED and chatters(s, events, fired, end):
            return ENDLESS if s[FIRINGS] > s[CROSSINGS] / 5 else CHATTER
        if len(events.flips):
            stop = min(stop, choose_sides(w, s, events))
    s[EDGE] = last_steady(code.jumps, w, s[NOW], end)
    s[STOP] = min(stop, np.nextafter(s[EDGE], np.inf))
    return RUNNING


@borrowing
def advance(
    code: Code,
    w: np.ndarray,
    s: np.ndarray,
    base: np.ndarray,
    starts: Starts,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    events: Events | None,
    history: History | None,
    peaks: Peaks | None,
    supplied: bool,
) -> int:
    """Fill ``out[run, cell, time]`` from where ``s`` stands, and say why it stopped. It can be called again to go on.

    With ``supplied``, another solver has put a step in ``s``, and only that one is taken.
    """
    layout, effort = code.layout, _EFFORT_PER_CHECK
    while s[ROW] < len(out):
        row, first = int(s[ROW]), not s[STARTED]
        effort += len(w) + len(s)
        if effort > _EFFORT_PER_CHECK and not supplied:
            effort = 0
            if not keep_going(control, row + s[COLUMN] / len(times)):
                return INTERRUPTED
        if s[WORK] >= STEPS_PER_REVIEW and not supplied:
            return REVIEW
        if history is not None:  # noqa: SIM102 - Numba drops the branch only if the test stands alone
            if history.marks[FREE, 0] + 2 > len(history.spans):
                return NO_ROOM
        if first:
            start_run(w, base, starts, row, code.prepare)
            for i in range(STARTED, layout.length):
                s[i] = 0.0
            for i in range(layout.states):
                s[VALUES + i] = w[STATE + i]
            for k in range(layout.size - layout.first_count):
                s[VALUES + layout.first_count + k] = w[code.total_slot + k]
            s[NOW] = s[LOOKED] = w[TIME]
            s[STARTED], s[STEP_SIZE], s[BREAK], s[COLUMNS] = 1, FIRST_STEP_SIZE, JUMPED, len(times)
            if events is not None:
                if s[RESUMED]:
                    resume_schedule(events.schedule, times)
                else:
                    start_schedule(events.actions, events.schedule, w, times)
                for j in range(len(events.flips)):
                    events.flips[j, FLIPPED] = events.flips[j, HELD_UNTIL] = 0.0
        else:
            if not supplied and not _attempt(code, w, s, history):
                return STALLED
            reached = s[TARGET]
            s[BREAK] = JUMPED if reached > s[EDGE] else PLANNED if reached == s[STOP] else SMOOTH
            if events is not None:
                crossing = first_crossing(code, w, s, events, history) if len(events.flips) else np.inf
                if crossing <= reached:
                    reached, s[BREAK] = crossing, CROSSED
            if peaks is not None:
                follow_peaks(code, w, s, peaks, reached)
            s[LIMIT] = reached
            call(code.report, w, s, times, out[row])
            share = (reached - s[NOW]) / (s[TARGET] - s[NOW])
            # The states come from the code that the guards saw, so that a crossing is not rounded away.
            w[TIME] = reached
            call(code.interpolate, w, s)
            for i in range(layout.states):
                s[VALUES + i] = w[STATE + i]
            for i in range(layout.states, layout.size):
                added = s[layout.polynomial + i * DEGREE]
                if share < 1:
                    added = change(s, layout.polynomial + i * DEGREE, share)
                s[VALUES + i] += added
                if i >= layout.first_count:
                    s[layout.pending + i - layout.first_count] += added
            if history is not None:
                s[WORK] += remember_step(history, layout, s, share) * len(history.pairs) // 200
            s[NOW] = reached
        w[TIME] = s[TARGET] = s[NOW]
        if history is not None:
            reset_matrices(history, layout, s)
            open_instant(history, layout, w, s, first and not s[RESUMED])
            reconcile(history, layout, w, s)
            call(code.interpolate, w, s)
            if not s[BREAK] and history.orders[history.marks[FREE, 0], 0] < np.inf:
                s[BREAK] = PLANNED
        status = _start_afresh(code, w, s, times, events, history) if s[BREAK] else RUNNING
        if status != RUNNING:
            return status
        call(code.faults, w)
        if w[code.faults_slot]:
            return BAD_RATE
        if times[int(s[COLUMN])] <= s[NOW]:
            if peaks is not None:
                follow_peaks(code, w, s, peaks, s[NOW])
            s[LIMIT] = np.nextafter(s[NOW], np.inf)
            call(code.report, w, s, times, out[row])
        if s[COLUMN] == len(times):
            s[LONGEST_DWELL] = max(s[LONGEST_DWELL], s[DWELL])
            s[ROW], s[STARTED], s[COLUMN], s[WORK] = row + 1, 0, 0, 0
        if supplied:
            return RUNNING
    return FINISHED
