"""The loop that takes a batch of runs from step to step.

``events`` and ``history`` are None for a model that needs neither, and Numba then compiles none of their code.
"""

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner
from kermack.ode import dop853, state as at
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
from kermack.ode.state import BREAK, DEGREE, EDGE, NOW, RUNNING, STOP, TARGET, VALUES, WIDTH, WORK, Code
from kermack.runtime.actions import BAD_VALUE, ENDLESS, SETTLED, apply_step, next_action, next_due, start_agenda
from kermack.runtime.discontinuities import holds, last_steady
from kermack.runtime.status import keep_going
from kermack.runtime.vary import Starts, start_run

FIRST_WIDTH = 0.1
# A step takes time in proportion to the size of its arrays.
_EFFORT_PER_CHECK = 30_000
_NODES = np.array(dop853.NODES)


@inner
def least_width(now: float) -> float:
    return 2e-15 * now + 1e-200


@inner
def next_width(width: float, error: float) -> float:
    """The step to try after one of this ``width`` and ``error``, which may be NaN."""
    return width * (min(0.8 / np.sqrt(np.sqrt(np.sqrt(error))), 8.0) if error < 1e7 else 0.1)


@inner
def _is_negligible(layout: at.Layout, s: np.ndarray) -> bool:
    """Whether the step changes next to nothing. The shortest step may then pass a corner that it cannot resolve."""
    size = moved = 0.0
    for i in range(layout.states):
        size += abs(s[VALUES + i])
        moved += abs(s[layout.polynomial + i * DEGREE])
    return s[at.ERROR] < np.inf and moved <= 1e-10 * max(size, 1.0)


@inner
def _attempt(code: Code, w: np.ndarray, s: np.ndarray, history: History | None) -> bool:
    """Try shorter and shorter steps until one is accurate enough. False if even the shortest fails."""
    now, least, ceiling = s[NOW], least_width(s[NOW]), np.inf
    if history is not None:
        for j in range(len(history.durations)):
            s[WIDTH] = min(s[WIDTH], history.durations[j])
    while True:
        s[TARGET] = min(now + max(s[WIDTH], least), s[STOP])
        width = s[TARGET] - now
        if width > 2 * least and not holds(code.calm, w, now, min(s[TARGET], s[EDGE])):
            s[WIDTH] = width / 2
            continue
        if history is not None:
            for stage in range(len(_NODES)):
                look_back(history, now + _NODES[stage] * width, s, code.layout.lags + stage * len(history.waits))
        call(code.step, w, s)
        s[WORK] += 1
        proposal = min(next_width(width, s[at.ERROR]), ceiling)
        if s[at.ERROR] <= 1:
            s[WIDTH] = max(proposal, s[WIDTH]) if s[TARGET] == s[STOP] else proposal
            return True
        if width <= 2 * least:
            return _is_negligible(code.layout, s)
        s[WIDTH] = ceiling = proposal


@inner
def _act(w: np.ndarray, s: np.ndarray, times: np.ndarray, states: int, events: Events, history: History | None) -> int:
    """Run the actions that are due. Gives how many, or a failure."""
    fired = 0
    while True:
        action = next_action(events.actions, events.agenda, w, times)
        if action < 0:
            return fired if action == SETTLED else action
        fired += 1
        for step in range(events.actions.steps[action], events.actions.steps[action + 1]):
            if not apply_step(events.actions, events.agenda, step, w, events.generator):
                return BAD_VALUE
            if history is not None:
                note_transfers(history, events.agenda, s)
            for i in range(states):
                s[VALUES + i] = w[STATE + i]


@inner
def _start_afresh(
    code: Code, w: np.ndarray, s: np.ndarray, times: np.ndarray, events: Events | None, history: History | None
) -> int:
    """At a stop or a crossing: run actions, choose sides, and find the next stop."""
    stop = end = times[len(times) - 1]
    if events is not None:
        fired = _act(w, s, times, code.layout.states, events, history)
        if fired < 0:
            return fired
        stop = min(stop, next_due(events.agenda))
        if history is not None:
            stop = min(stop, close_instant(history, times, fired > 0 or s[BREAK] != at.PLANNED))
            look_back(history, s[NOW], w, history.lagged_slot)
        if s[BREAK] == at.CROSSED and chatters(s, events, fired > 0, end):
            return ENDLESS if s[at.FIRINGS] > s[at.CROSSINGS] / 5 else at.CHATTER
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
    supplied: bool,
) -> int:
    """Fill ``out[run, cell, time]`` from where ``s`` stands, and say why it stopped. It can be called again to go on.

    With ``supplied``, another solver has put a step in ``s``, and only that one is taken.
    """
    layout, effort = code.layout, _EFFORT_PER_CHECK
    while s[at.ROW] < len(out):
        row, first = int(s[at.ROW]), not s[at.STARTED]
        effort += len(w) + len(s)
        if effort > _EFFORT_PER_CHECK and not supplied:
            effort = 0
            if not keep_going(control, row + s[at.COLUMN] / len(times)):
                return at.PAUSED
        if s[WORK] >= at.STEPS_PER_REVIEW and not supplied:
            return at.REVIEW
        if history is not None:  # noqa: SIM102 - Numba drops the branch only if the test stands alone
            if history.marks[FREE, 0] + 2 > len(history.spans):
                return at.FULL
        if first:
            start_run(w, base, starts, row, code.prepare)
            for i in range(at.STARTED, layout.length):
                s[i] = 0.0
            for i in range(layout.states):
                s[VALUES + i] = w[STATE + i]
            s[at.STARTED], s[WIDTH], s[BREAK], s[at.COLUMNS] = 1, FIRST_WIDTH, at.JUMPED, len(times)
            if events is not None:
                start_agenda(events.actions, events.agenda, w, times)
                for j in range(len(events.flips)):
                    events.flips[j, FLIPPED] = events.flips[j, HELD_UNTIL] = 0.0
        else:
            if not supplied and not _attempt(code, w, s, history):
                return at.STALLED
            reached = s[TARGET]
            s[BREAK] = at.JUMPED if reached > s[EDGE] else at.PLANNED if reached == s[STOP] else at.SMOOTH
            if events is not None:
                crossing = first_crossing(code, w, s, events, history) if len(events.flips) else np.inf
                if crossing <= reached:
                    reached, s[BREAK] = crossing, at.CROSSED
            s[at.LIMIT] = reached
            call(code.report, w, s, times, out[row])
            share = (reached - s[NOW]) / (s[TARGET] - s[NOW])
            # The states come from the code that the guards saw, so that a crossing is not rounded away.
            w[TIME] = reached
            call(code.place, w, s)
            for i in range(layout.states):
                s[VALUES + i] = w[STATE + i]
            for i in range(layout.states, layout.size):
                added = s[layout.polynomial + i * DEGREE]
                if share < 1:
                    added = at.change(s, layout.polynomial + i * DEGREE, share)
                s[VALUES + i] += added
                if i >= layout.first_count:
                    s[layout.pending + i - layout.first_count] += added
            if history is not None:
                s[WORK] += remember_step(history, layout, s, share) * len(history.pairs) // 200
            s[NOW] = reached
        w[TIME] = s[TARGET] = s[NOW]
        if history is not None:
            reset_matrices(history, layout, s)
            open_instant(history, layout, w, s, first)
            reconcile(history, layout, w, s)
            call(code.place, w, s)
            if not s[BREAK] and history.orders[history.marks[FREE, 0], 0] < np.inf:
                s[BREAK] = at.PLANNED
        status = _start_afresh(code, w, s, times, events, history) if s[BREAK] else RUNNING
        if status != RUNNING:
            return status
        call(code.faults, w)
        if w[code.faults_slot]:
            return at.BAD_RATE
        if times[int(s[at.COLUMN])] <= s[NOW]:
            s[at.LIMIT] = np.nextafter(s[NOW], np.inf)
            call(code.report, w, s, times, out[row])
        if s[at.COLUMN] == len(times):
            s[at.ROUGHEST] = max(s[at.ROUGHEST], s[at.DWELL])
            s[at.ROW], s[at.STARTED], s[at.COLUMN], s[WORK] = row + 1, 0, 0, 0
        if supplied:
            return RUNNING
    return at.FINISHED
