"""The books of one run: replaying a trace into outputs or outcomes, and restarting after a stop.

A trace holds times and transitions. The transition one past the last is a proposal that thinning rejected. A time
with its sign bit set asks the ledger to look at the run at that time, because a condition may have turned or a rate
is not valid. In a ``packed`` trace the times never fall, and byte k of each transition is replaced by the count of
transition k so far, so that a stretch of steps is counted without reading it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME, WINDOW_END, WINDOW_START
from kermack.jit import borrowing, inner
from kermack.runtime.actions import FIRST_FREE, TRUTH, Agenda, next_due
from kermack.runtime.recording import Recorder, record

RUNNING, STOPPED, FINISHED = 0, 1, 2
BAD_RATE, UNBOUNDED, TOO_MANY_EVENTS, NO_ROOM = range(FIRST_FREE, FIRST_FREE - 4, -1)
OUTCOMES = ("final_size", "peak", "peak_time", "duration", "ended")
# The entries of a run's book.
ROW, STOP, _OUTPUT, _STEPS, _REJECTED, _WIDTH, _CRAWLED, _INFECTED, _SIZE, _PEAK, _PEAK_TIME, BOOK = range(12)

_WASTE = 32.0  # rejections to be expected in one window, at most
_RESTART_STEPS = 16  # what a restart counts for against the limit on events


class Rules(NamedTuple):
    """What the ledger knows of a model. Rows ``first[k]`` to ``first[k + 1]`` of ``changes`` are transition k's
    (slot, change) pairs, its count included. ``gain`` is its change in the number infected."""

    rates: int
    rates_slot: int
    spread: int  # 0 where nothing depends on time
    spread_slot: int
    prepare: int
    truths_slot: int
    outcomes: bool
    most_events: float
    first: np.ndarray
    changes: np.ndarray
    gain: np.ndarray
    infected_slots: np.ndarray
    recorder: Recorder
    timeless: bool  # whether nothing that is recorded reads the time
    packed: bool = False


@inner
def open_book(book: np.ndarray, tally: np.ndarray, row: int) -> None:
    for i in range(BOOK):
        book[i] = 0.0
    for k in range(len(tally)):
        tally[k] = 0
    book[ROW], book[_WIDTH] = row, 1.0


@inner
def _post(rules: Rules, w: np.ndarray, book: np.ndarray, tally: np.ndarray) -> None:
    """Bring the workspace up to date with the transitions counted in ``tally``."""
    transitions = len(tally) - 1
    for k in range(transitions):
        count = tally[k]
        tally[k] = 0
        for j in range(rules.first[k], rules.first[k + 1]):
            row = np.uint64(j)
            w[np.uint64(rules.changes[row, 0])] += count * rules.changes[row, 1]
    book[_REJECTED] += tally[transitions]
    tally[transitions] = 0


@inner
def _close(book: np.ndarray, out: np.ndarray, time: float) -> int:
    row = int(book[ROW])
    out[row, 0, 0], out[row, 1, 0], out[row, 2, 0] = book[_SIZE], book[_PEAK], book[_PEAK_TIME]
    out[row, 3, 0], out[row, 4, 0] = time, book[_INFECTED] == 0
    return FINISHED


@inner
def _bits(time: float) -> np.uint64:
    """Times compare as their bits do, and one with its sign set then comes after every other."""
    return np.float64(time).view(np.uint64)


@inner
def _count(tally: np.ndarray, when: np.ndarray, which: np.ndarray, lane: int, step: int, limit: float) -> int:
    """Count steps from ``step`` up to the time ``limit``, and give the first that is left."""
    last = _bits(limit)
    while step < len(when) and _bits(when[np.uint64(step), lane]) <= last:
        tally[np.uint64(which[np.uint64(step), lane])] += 1
        step += 1
    return step


@inner
def _count_packed(tally: np.ndarray, when: np.ndarray, which: np.ndarray, lane: int, step: int, limit: float) -> int:
    """As ``_count``, by a binary search in a trace whose length is a power of 2."""
    last, end = _bits(limit), len(when)
    if _bits(when[end - 1, lane]) > last:
        end, half = 0, end >> 1
        while half:
            end += half * int(_bits(when[np.uint64(end + half - 1), lane]) <= last)
            half >>= 1
    counts = (which[end - 1, lane] if end else 0) - (which[step - 1, lane] if step else 0)
    for k in range(len(tally)):
        tally[k] += (counts >> (8 * k)) & 255
    return end


@inner
def _follow(
    gain: np.ndarray, book: np.ndarray, tally: np.ndarray, when: np.ndarray, which: np.ndarray, lane: int, limit: float
) -> int:
    """As ``_count`` from step 0, following the size and the peak, and ending after the last case has gone."""
    infected, size, peak = np.int64(book[_INFECTED]), np.int64(book[_SIZE]), np.int64(book[_PEAK])
    last, step, peak_step = _bits(limit), 0, -1
    while step < len(when) and infected > 0 and _bits(when[np.uint64(step), lane]) <= last:
        k = np.uint64(which[np.uint64(step), lane])
        tally[k] += 1
        infected += gain[k]
        size += max(gain[k], 0)
        peak_step = step if infected > peak else peak_step
        peak = max(peak, infected)
        step += 1
    book[_INFECTED], book[_SIZE], book[_PEAK] = infected, size, peak
    if peak_step >= 0:
        book[_PEAK_TIME] = when[peak_step, lane]
    return step


@inner
def _repeat(out: np.ndarray, row: int, output: int, times: np.ndarray, until: float) -> int:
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
    rules: Rules,
    w: np.ndarray,
    book: np.ndarray,
    tally: np.ndarray,
    when: np.ndarray,
    which: np.ndarray,
    lane: int,
    times: np.ndarray,
    out: np.ndarray,
) -> int:
    """Enter one lane of a trace. On ``STOPPED``, ``w`` stands at the time at which actions must be settled."""
    stop, output, step = book[STOP], int(book[_OUTPUT]), 0
    status = RUNNING
    while status == RUNNING:
        limit = min(stop, times[output])
        if rules.outcomes:
            step = _follow(rules.gain, book, tally, when, which, lane, limit)
            if book[_INFECTED] == 0:
                return _close(book, out, when[step - 1, lane])
        elif rules.packed:
            step = _count_packed(tally, when, which, lane, step, limit)
        else:
            step = _count(tally, when, which, lane, step, limit)
        if step == len(when):
            break
        _post(rules, w, book, tally)
        reached = min(abs(when[step, lane]), stop)
        first = output
        while times[output] < reached:
            if rules.outcomes:
                return _close(book, out, times[0])
            w[TIME] = times[output]
            record(rules.recorder, w, out, int(book[ROW]), output)
            output += 1
            if rules.timeless and output == first + 2:  # the second output since an event has no counts left in it
                output = _repeat(out, int(book[ROW]), output, times, reached)
            if output == len(times):
                return FINISHED
        if _bits(when[step, lane]) > _bits(stop):
            w[TIME], status = reached, STOPPED
    book[_OUTPUT] = output
    book[_STEPS] += step
    tired = book[_STEPS] > rules.most_events
    if status == RUNNING and (tired or book[_REJECTED] + tally[len(tally) - 1] > 3 * _WASTE):
        _post(rules, w, book, tally)
        w[TIME], status = when[step - 1, lane], STOPPED
    return TOO_MANY_EVENTS if tired else status


@borrowing
def _choose_window(rules: Rules, w: np.ndarray, book: np.ndarray, due: float) -> bool:
    """Set a window from now in which bounds are tight and no condition turns; False if none is wider than rounding."""
    now = w[TIME]
    least = np.nextafter(now, np.inf) - now
    w[WINDOW_START] = now
    while True:
        width = max(min(book[_WIDTH], due - now), least)
        w[WINDOW_END] = book[STOP] = min(now + width, due)
        call(rules.prepare, w)
        call(rules.spread, w)
        high, low, alarm = w[rules.spread_slot], w[rules.spread_slot + 1], w[rules.spread_slot + 2]
        waste = (high - low) * width
        if alarm == 0 and (waste <= _WASTE or (width == least and waste < np.inf)):
            if waste < _WASTE / 4:
                book[_WIDTH] = min(max(book[_WIDTH], 2 * width), 1e300)
            return True
        if width == least:
            return False
        book[_WIDTH] = width / 2


@borrowing
def resume(rules: Rules, agenda: Agenda, w: np.ndarray, book: np.ndarray, times: np.ndarray, out: np.ndarray) -> int:
    """Make a run whose actions are settled ready for an engine. ``STOPPED`` asks for another settling first."""
    if rules.outcomes:
        infected = 0.0
        for slot in rules.infected_slots:
            infected += w[slot]
        book[_INFECTED] = infected
        if infected > book[_PEAK]:
            book[_PEAK], book[_PEAK_TIME] = infected, w[TIME]
        if infected == 0:
            return _close(book, out, w[TIME])
    call(rules.prepare, w)
    call(rules.rates, w)
    total = 0.0
    for k in range(len(rules.first) - 1):
        rate = w[rules.rates_slot + k]
        total += rate if rate >= 0 else np.nan
    if not total < np.inf:
        return BAD_RATE
    for action in range(len(agenda.timing)):
        w[rules.truths_slot + action] = agenda.timing[action, TRUTH]
    book[STOP], book[_REJECTED] = next_due(agenda), 0.0
    if w[TIME] > 0:
        book[_STEPS] += _RESTART_STEPS
    if not rules.spread or _choose_window(rules, w, book, book[STOP]):
        book[_CRAWLED] = 0
        return RUNNING
    # Nothing can happen between neighbouring doubles, so the run steps across. Doing so for long is a failure.
    book[_CRAWLED] += 1
    if book[_CRAWLED] > 100_000:
        return UNBOUNDED
    if times[int(book[_OUTPUT])] == w[TIME]:
        if rules.outcomes:
            return _close(book, out, times[0])
        record(rules.recorder, w, out, int(book[ROW]), int(book[_OUTPUT]))
        book[_OUTPUT] += 1
    w[TIME] = book[STOP]
    return FINISHED if book[_OUTPUT] == len(times) else STOPPED
