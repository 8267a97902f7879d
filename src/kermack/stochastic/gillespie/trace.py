"""Replaying an engine's trace into one run's outputs or outcomes, and restarting the run after a stop.

A trace holds times (``when``) and transitions (``which``). The transition one past the last is a proposal that thinning
rejected. A time with its sign bit set asks for a stop at that time, because a condition may have turned or a rate is
not valid. In a ``packed`` trace the times never fall, and byte k of each transition is replaced by the count of
transition k so far, so that a stretch of steps is counted without reading it.

Between blocks a run is its workspace, its ``firings`` (how often each transition has fired since the workspace was last
brought up to date) and its ``run_state``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME, WINDOW_END, WINDOW_START
from kermack.jit import borrowing, inner
from kermack.runtime.actions import TRUTH, Actions, ScheduleState, next_due
from kermack.runtime.recording import Recorder, record
from kermack.runtime.status import (
    AT_STOP,
    BAD_RATE,
    DURATION,
    ENDED,
    FINAL_SIZE,
    FINISHED,
    PEAK,
    PEAK_TIME,
    RUNNING,
    TOO_MANY_EVENTS,
    UNBOUNDED,
)
from kermack.runtime.tracking import track

# The entries of ``run_state``.
(
    ROW,  # of the output
    STOP,  # the next time that no step may pass: an action, or the end of the window
    _OUTPUT,  # the next output time's column
    _STEPS,
    _REJECTED,  # proposals since the window was chosen
    _WINDOW,  # the length to try for the next window
    _NO_WINDOW,  # the restarts in a row that found none
    _CASES,
    _CARRIERS,
    _SIZE,
    _PEAK,
    _PEAK_TIME,
    RUN_STATE_SIZE,
) = range(13)

CASES, CARRIERS = range(2)  # the columns of ReplayRules.gain

_WASTE = 32.0  # rejections to be expected in one window, at most
_MOST_WITHOUT_WINDOW = 100_000
_RESTART_STEPS = 16  # what a restart counts for against the limit on events


class ReplayRules(NamedTuple):
    """What the replay knows of a model. Rows ``first[k]`` to ``first[k + 1]`` of ``changes`` are transition k's
    (slot, change) pairs, its count included. For outcomes, ``gain[k]`` is its change in the cases and in the
    carriers, and ``members`` has a row (slot, 1 if a case) for each carrier."""

    rates: int
    rates_slot: int
    envelope: int  # 0 where nothing depends on time
    envelope_slot: int
    prepare: int
    truths_slot: int
    outcomes: bool
    most_events: float
    first: np.ndarray
    changes: np.ndarray
    gain: np.ndarray
    members: np.ndarray
    recorder: Recorder
    timeless: bool  # whether nothing that is recorded reads the time
    packed: bool = False


@inner
def reset_run_state(run_state: np.ndarray, firings: np.ndarray, row: int) -> None:
    for i in range(RUN_STATE_SIZE):
        run_state[i] = 0.0
    for k in range(len(firings)):
        firings[k] = 0
    run_state[ROW], run_state[_WINDOW] = row, 1.0


@inner
def _apply_firings(rules: ReplayRules, w: np.ndarray, run_state: np.ndarray, firings: np.ndarray) -> None:
    """Bring the workspace up to date with the transitions counted in ``firings``."""
    transitions = len(firings) - 1
    for k in range(transitions):
        count = firings[k]
        firings[k] = 0
        for j in range(rules.first[k], rules.first[k + 1]):
            row = np.uint64(j)
            w[np.uint64(rules.changes[row, 0])] += count * rules.changes[row, 1]
    run_state[_REJECTED] += firings[transitions]
    firings[transitions] = 0


@inner
def _write_outcomes(run_state: np.ndarray, out: np.ndarray, time: float) -> int:
    row = int(run_state[ROW])
    out[row, FINAL_SIZE, 0] = run_state[_SIZE]
    out[row, PEAK, 0], out[row, PEAK_TIME, 0] = run_state[_PEAK], run_state[_PEAK_TIME]
    out[row, DURATION, 0], out[row, ENDED, 0] = time, run_state[_CARRIERS] == 0
    return FINISHED


@inner
def _bits(time: float) -> np.uint64:
    """Times compare as their bits do, and one with its sign set then comes after every other."""
    return np.float64(time).view(np.uint64)


@inner
def _count(firings: np.ndarray, when: np.ndarray, which: np.ndarray, lane: int, step: int, limit: float) -> int:
    """Count steps from ``step`` up to the time ``limit``, and give the first that is left."""
    last = _bits(limit)
    while step < len(when) and _bits(when[np.uint64(step), lane]) <= last:
        firings[np.uint64(which[np.uint64(step), lane])] += 1
        step += 1
    return step


@inner
def _count_packed(firings: np.ndarray, when: np.ndarray, which: np.ndarray, lane: int, step: int, limit: float) -> int:
    """As ``_count``, by a binary search in a trace whose length is a power of 2."""
    last, end = _bits(limit), len(when)
    if _bits(when[end - 1, lane]) > last:
        end, half = 0, end >> 1
        while half:
            end += half * int(_bits(when[np.uint64(end + half - 1), lane]) <= last)
            half >>= 1
    counts = (which[end - 1, lane] if end else 0) - (which[step - 1, lane] if step else 0)
    for k in range(len(firings)):
        firings[k] += (counts >> (8 * k)) & 255
    return end


@borrowing
def _apply_tracked(
    rules: ReplayRules,
    w: np.ndarray,
    firings: np.ndarray,
    when: np.ndarray,
    which: np.ndarray,
    lane: int,
    limit: float,
) -> int:
    """As ``_count`` from step 0, but changing the workspace at each step, after tracking the state that ends there."""
    last, step = _bits(limit), 0
    while step < len(when) and _bits(when[step, lane]) <= last:
        k = which[step, lane]
        if k == len(firings) - 1:
            firings[k] += 1
        else:
            track(rules.recorder.tracker, w, when[step, lane])
            for j in range(rules.first[k], rules.first[k + 1]):
                w[rules.changes[j, 0]] += rules.changes[j, 1]
        step += 1
    if step < len(when):
        track(rules.recorder.tracker, w, min(abs(when[step, lane]), limit))
    return step


@inner
def _count_outbreak(
    gain: np.ndarray,
    run_state: np.ndarray,
    firings: np.ndarray,
    when: np.ndarray,
    which: np.ndarray,
    lane: int,
    limit: float,
) -> int:
    """As ``_count`` from step 0, following the size and the peak, and ending after the last carrier has gone."""
    cases, carriers = np.int64(run_state[_CASES]), np.int64(run_state[_CARRIERS])
    size, peak = np.int64(run_state[_SIZE]), np.int64(run_state[_PEAK])
    last, step, peak_step = _bits(limit), 0, -1
    while step < len(when) and carriers > 0 and _bits(when[np.uint64(step), lane]) <= last:
        k = np.uint64(which[np.uint64(step), lane])
        firings[k] += 1
        rise = gain[k, CASES]
        cases += rise
        carriers += gain[k, CARRIERS]
        size += max(rise, 0)
        peak_step = step if cases > peak else peak_step
        peak = max(peak, cases)
        step += 1
    run_state[_CASES], run_state[_CARRIERS], run_state[_SIZE], run_state[_PEAK] = cases, carriers, size, peak
    if peak_step >= 0:
        run_state[_PEAK_TIME] = when[peak_step, lane]
    return step


@inner
def _repeat_output(out: np.ndarray, row: int, output: int, times: np.ndarray, until: float) -> int:
    """Copy the last output to all the times before ``until``, and give the next."""
    end = output
    while end < len(times) and times[np.uint64(end)] < until:
        end += 1
    for cell in range(out.shape[1]):
        value = out[row, cell, output - 1]
        for column in range(output, end):
            out[row, cell, np.uint64(column)] = value
    return end


@inner
def replay(
    rules: ReplayRules,
    actions: Actions | None,
    w: np.ndarray,
    run_state: np.ndarray,
    firings: np.ndarray,
    when: np.ndarray,
    which: np.ndarray,
    lane: int,
    times: np.ndarray,
    out: np.ndarray,
) -> int:
    """Replay one lane of a trace. On ``AT_STOP``, ``w`` stands at the time at which actions must be settled.

    ``actions`` is None for plain runs (see ``direct_simd``), and the code for tracking is then not compiled.
    """
    stop, output, step = run_state[STOP], int(run_state[_OUTPUT]), 0
    status = RUNNING
    while status == RUNNING:
        limit = min(stop, times[output])
        if rules.outcomes:
            step = _count_outbreak(rules.gain, run_state, firings, when, which, lane, limit)
            if run_state[_CARRIERS] == 0:
                return _write_outcomes(run_state, out, when[step - 1, lane])
        elif rules.packed:
            step = _count_packed(firings, when, which, lane, step, limit)
        elif actions is None:
            step = _count(firings, when, which, lane, step, limit)
        elif rules.recorder.tracker.address:  # there is one output, so the loop turns once unless the run ends
            step = _apply_tracked(rules, w, firings, when, which, lane, limit)
        else:
            step = _count(firings, when, which, lane, step, limit)
        if step == len(when):
            break
        _apply_firings(rules, w, run_state, firings)
        reached = min(abs(when[step, lane]), stop)
        first = output
        while times[output] < reached:
            if rules.outcomes:
                return _write_outcomes(run_state, out, times[0])
            w[TIME] = times[output]
            record(rules.recorder, w, out, int(run_state[ROW]), output)
            output += 1
            if rules.timeless and output == first + 2:  # the second output since an event has no counts left in it
                output = _repeat_output(out, int(run_state[ROW]), output, times, reached)
            if output == len(times):
                return FINISHED
        if _bits(when[step, lane]) > _bits(stop):
            w[TIME], status = reached, AT_STOP
    run_state[_OUTPUT] = output
    run_state[_STEPS] += step
    over_limit = run_state[_STEPS] > rules.most_events
    if status == RUNNING and (over_limit or run_state[_REJECTED] + firings[len(firings) - 1] > 3 * _WASTE):
        _apply_firings(rules, w, run_state, firings)
        w[TIME], status = when[step - 1, lane], AT_STOP
    return TOO_MANY_EVENTS if over_limit else status


@borrowing
def _choose_window(rules: ReplayRules, w: np.ndarray, run_state: np.ndarray, due: float) -> bool:
    """Set a window from now in which bounds are tight and no condition turns; False if none is wider than rounding."""
    now = w[TIME]
    least = np.nextafter(now, np.inf) - now
    w[WINDOW_START] = now
    while True:
        span = max(min(run_state[_WINDOW], due - now), least)
        w[WINDOW_END] = run_state[STOP] = min(now + span, due)
        call(rules.prepare, w)
        call(rules.envelope, w)
        high, low, alarm = w[rules.envelope_slot], w[rules.envelope_slot + 1], w[rules.envelope_slot + 2]
        waste = (high - low) * span
        if alarm == 0 and (waste <= _WASTE or (span == least and waste < np.inf)):
            if waste < _WASTE / 4:
                run_state[_WINDOW] = min(max(run_state[_WINDOW], 2 * span), 1e300)
            return True
        if span == least:
            return False
        run_state[_WINDOW] = span / 2


@inner
def count_members(rules: ReplayRules, w: np.ndarray) -> tuple[float, float]:
    """The cases and the carriers."""
    cases = carriers = 0.0
    for row in range(len(rules.members)):
        carriers += w[rules.members[row, 0]]
        cases += w[rules.members[row, 0]] * rules.members[row, 1]
    return cases, carriers


@inner
def restart_plain(rules: ReplayRules, w: np.ndarray, run_state: np.ndarray, out: np.ndarray) -> int:
    """Make a run ready for an engine, if it has no actions and its rates do not read the time."""
    if rules.outcomes:
        cases, carriers = count_members(rules, w)
        run_state[_CASES], run_state[_CARRIERS] = cases, carriers
        if cases > run_state[_PEAK]:
            run_state[_PEAK], run_state[_PEAK_TIME] = cases, w[TIME]
        if carriers == 0:
            return _write_outcomes(run_state, out, w[TIME])
    call(rules.prepare, w)
    call(rules.rates, w)
    total = 0.0
    for k in range(len(rules.first) - 1):
        rate = w[rules.rates_slot + k]
        total += rate if rate >= 0 else np.nan
    if not total < np.inf:
        return BAD_RATE
    run_state[STOP], run_state[_REJECTED] = np.inf, 0.0
    if w[TIME] > 0:
        run_state[_STEPS] += _RESTART_STEPS
    return RUNNING


@borrowing
def restart(
    rules: ReplayRules,
    schedule: ScheduleState,
    w: np.ndarray,
    run_state: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> int:
    """Make a run whose actions are settled ready for an engine. ``AT_STOP`` asks for another settling first."""
    status = restart_plain(rules, w, run_state, out)
    if status != RUNNING:
        return status
    for action in range(len(schedule.timing)):
        w[rules.truths_slot + action] = schedule.timing[action, TRUTH]
    run_state[STOP] = next_due(schedule)
    if not rules.envelope or _choose_window(rules, w, run_state, run_state[STOP]):
        run_state[_NO_WINDOW] = 0
        return RUNNING
    # Nothing can happen between neighbouring doubles, so the run steps across. Doing so for long is a failure.
    run_state[_NO_WINDOW] += 1
    if run_state[_NO_WINDOW] > _MOST_WITHOUT_WINDOW:
        return UNBOUNDED
    if times[int(run_state[_OUTPUT])] == w[TIME]:
        if rules.outcomes:
            return _write_outcomes(run_state, out, times[0])
        if rules.recorder.tracker.address:
            track(rules.recorder.tracker, w, w[TIME])
        record(rules.recorder, w, out, int(run_state[ROW]), int(run_state[_OUTPUT]))
        run_state[_OUTPUT] += 1
    w[TIME] = run_state[STOP]
    return FINISHED if run_state[_OUTPUT] == len(times) else AT_STOP
