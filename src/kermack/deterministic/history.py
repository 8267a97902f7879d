"""Who is part of the way through a fixed wait: the kernels' side of ``waits``.

There is a record for each step, and one of no width for each instant at which the equations start afresh. For each
wait, a record holds the polynomial of those who entered during it and are still there now, and last their number.
An instant's people leave as a lump one wait later. That time is a stop, for the jump that the instant passes on.
"""

from typing import NamedTuple

import numpy as np

from kermack.deterministic.layout import DEGREE, NOW, TARGET, VALUES, Layout, change
from kermack.ensemble.actions import AMOUNT, CARRIED, FROM, LOGGED, TO, Agenda
from kermack.jit import borrowing, inner
from kermack.native.calls import call

HELD = DEGREE
START, SPAN = range(2)
# The rows of History.marks: the oldest record with someone in it, the next instant, and (in column 0) the next free.
OLDEST, INSTANT, FREE = range(3)
# 0.1 + 0.2 is not 0.3 in doubles. A wait ends up to this much early, so that an output at its end comes after it.
_EARLY = 1e-13
_ROUNDING = 1e-12


class History(NamedTuple):
    """``orders[record, wait]`` is the order of the lowest derivative that jumps at an instant: 1 for the flow itself.
    Beyond ``smooth`` a step no longer notices. ``waits`` has each wait's state and counter, and ``pairs`` is P's."""

    cohorts: np.ndarray
    spans: np.ndarray
    orders: np.ndarray
    marks: np.ndarray
    spare: np.ndarray
    durations: np.ndarray
    waits: np.ndarray
    pairs: np.ndarray
    feeds: np.ndarray
    smooth: int
    lagged_slot: int
    find_durations: int
    durations_slot: int
    release: int
    release_slot: int


@inner
def _oldest(history: History) -> int:
    oldest = history.marks[FREE, 0]
    for j in range(len(history.waits)):
        oldest = min(oldest, history.marks[OLDEST, j])
    return oldest


@inner
def _record_at(history: History, j: int, time: float) -> tuple[int, float]:
    """The record that leaves wait j at ``time``, and the share of its step; -1 if nobody has waited so long."""
    record, entered = history.marks[OLDEST, j], time - history.durations[j]
    if record >= history.marks[INSTANT, j]:
        return -1, 0.0
    while record + 1 < history.marks[INSTANT, j] and history.spans[record + 1, START] <= entered:
        record += 1
    return record, min(max((entered - history.spans[record, START]) / history.spans[record, SPAN], 0.0), 1.0)


@borrowing
def look_back(history: History, time: float, target: np.ndarray, first: int) -> None:
    """Write each wait's ``lagged`` at ``time`` to ``target``, from ``first`` on."""
    for j in range(len(history.waits)):
        record, share = _record_at(history, j, time)
        value = slope = 0.0
        if record >= 0:
            for power in range(DEGREE - 1, -1, -1):
                value += history.cohorts[record, j, power]
                slope = slope * (1 - share) - value if power % 2 else slope * share + value
                value *= 1 - share if power % 2 else share
            slope /= history.spans[record, SPAN]
        target[first + j] = max(slope, 0.0)


@borrowing
def _release(history: History, layout: Layout, w: np.ndarray, s: np.ndarray) -> None:
    """Let the numbers in the workspace's ``lagged`` end their waits."""
    call(history.release, w)
    for i in range(layout.drifts, layout.states):
        s[VALUES + i] = max(s[VALUES + i] + w[history.release_slot + i], 0.0)
    for j in range(len(history.waits)):
        s[layout.pending + history.waits[j, 1]] += w[history.lagged_slot + j]
        s[VALUES + layout.first_count + history.waits[j, 1]] += w[history.lagged_slot + j]


@borrowing
def open_instant(history: History, layout: Layout, w: np.ndarray, s: np.ndarray, first: bool) -> None:
    """Let the lumps that are due leave, and draft the record of this instant. ``first`` is for time 0."""
    marks, waits, now = history.marks, len(history.waits), s[NOW]
    if first:
        call(history.find_durations, w)
        for j in range(waits):
            history.durations[j] = w[history.durations_slot + j]
            marks[OLDEST, j] = marks[INSTANT, j] = marks[FREE, j] = 0
    draft = marks[FREE, 0]
    history.spans[draft, START], history.spans[draft, SPAN] = now, 0.0
    for j in range(waits):
        history.orders[draft, j] = np.inf
    for j in range(waits):
        lump = 0.0
        while marks[INSTANT, j] < draft:
            record = marks[INSTANT, j]
            if history.spans[record, START] + history.durations[j] > now * (1 + 1.1 * _EARLY):
                break
            lump += history.cohorts[record, j, HELD]
            order = 0.0 if lump > 0 else history.orders[record, j]
            for i in range(waits):
                history.orders[draft, i] = min(history.orders[draft, i], max(order + 1 - history.feeds[j, i], 1.0))
            marks[OLDEST, j] = marks[INSTANT, j] = record + 1
            while marks[INSTANT, j] < draft and history.spans[marks[INSTANT, j], SPAN] > 0:
                marks[INSTANT, j] += 1
        w[history.lagged_slot + j] = lump
    _release(history, layout, w, s)
    for j in range(waits):
        for power in range(DEGREE):
            history.cohorts[draft, j, power] = 0.0
        arrived = s[VALUES + history.waits[j, 0]] if first else w[history.release_slot + layout.states + j]
        history.cohorts[draft, j, HELD] = arrived


@borrowing
def reconcile(history: History, layout: Layout, w: np.ndarray, s: np.ndarray) -> None:
    """Make each waiting state the sum of its records, and let the difference, a step's error, end its wait.

    Left alone, that error would stay in the state for ever, and could keep an infection alive through any trough.
    """
    for j in range(len(history.waits)):
        record, share = _record_at(history, j, s[NOW])
        present, held, leaving = s[VALUES + history.waits[j, 0]], 0.0, False
        if record >= 0:
            history.marks[OLDEST, j] = record
            held, leaving = -change(history.cohorts[record, j], 0, share), history.cohorts[record, j, HELD] > 0
        for later in range(history.marks[OLDEST, j], history.marks[FREE, 0] + 1):
            held += history.cohorts[later, j, HELD]
            for power in range(0 if present > 0 else DEGREE + 1):  # some other event has taken everyone
                history.cohorts[later, j, power] = 0.0
        error = present - max(held, 0.0)
        matters = present > 0 and (leaving or held <= 0) and abs(error) > _ROUNDING * present
        w[history.lagged_slot + j] = error if matters else 0.0
    _release(history, layout, w, s)


@borrowing
def note_transfers(history: History, agenda: Agenda, s: np.ndarray) -> None:
    """Follow one step of an action, while ``s`` still holds the states before it. It takes evenly from all records."""
    draft = history.marks[FREE, 0]
    for record in range(_oldest(history), draft + 1):
        for j in range(len(history.waits)):
            for power in range(DEGREE + 1):
                history.spare[j, power] = history.cohorts[record, j, power]
        for row in range(int(agenda.notes[LOGGED])):
            source = target = -1
            for j in range(len(history.waits)):
                source = j if history.waits[j, 0] == agenda.transfers[row, FROM] else source
                target = j if history.waits[j, 0] == agenda.transfers[row, TO] else target
            amount, carried = agenda.transfers[row, AMOUNT], agenda.transfers[row, CARRIED]
            if source >= 0 and amount > 0:
                for power in range(DEGREE + 1):
                    moved = history.spare[source, power] * (amount / s[VALUES + history.waits[source, 0]])
                    history.cohorts[record, source, power] -= moved
                    if carried:
                        history.cohorts[record, target, power] += moved
            if target >= 0 and not carried and record == draft:
                history.cohorts[record, target, HELD] += amount


@borrowing
def close_instant(history: History, times: np.ndarray, sharp: bool) -> float:
    """Keep the draft if it matters, and give the next time at which an instant's wait ends. ``sharp``: rates jumped."""
    marks, matters, due = history.marks, False, np.inf
    draft = marks[FREE, 0]
    for j in range(len(history.waits)):
        if sharp:
            history.orders[draft, j] = 1.0
        matters |= history.orders[draft, j] <= history.smooth or history.cohorts[draft, j, HELD] > 0
    marks[FREE, 0] += matters
    for j in range(len(history.waits)):
        if marks[INSTANT, j] < marks[FREE, 0]:
            due = min(due, history.spans[marks[INSTANT, j], START] + history.durations[j])
    low, high = 0, len(times) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] < due * (1 - _EARLY) else (low, middle)
    return min(due, times[low])


@borrowing
def remember_step(history: History, layout: Layout, s: np.ndarray, share: float) -> int:
    """Record the step, which was taken as far as ``share``, and carry all records to its end. Gives their number."""
    marks, waits, record = history.marks, len(history.waits), history.marks[FREE, 0]
    oldest = _oldest(history)
    history.spans[record, START], history.spans[record, SPAN] = s[NOW], s[TARGET] - s[NOW]
    for j in range(waits):
        first = layout.polynomial + (layout.read + j) * DEGREE
        for power in range(DEGREE):
            history.cohorts[record, j, power] = s[first + power]
        history.cohorts[record, j, HELD] = change(s, first, share)
        marks[INSTANT, j] += marks[INSTANT, j] == record
    marks[FREE, 0] += 1
    survival, altered = VALUES + layout.states, False
    for pair in range(len(history.pairs)):
        altered |= s[survival + pair] != (history.pairs[pair, 0] == history.pairs[pair, 1])
    for earlier in range(oldest if altered else record + 1, record + 1):
        for j in range(waits):
            for power in range(DEGREE + 1):
                history.spare[j, power], history.cohorts[earlier, j, power] = history.cohorts[earlier, j, power], 0.0
        for pair in range(len(history.pairs)):
            to, source = history.pairs[pair, 0], history.pairs[pair, 1]
            for power in range(DEGREE + 1):
                history.cohorts[earlier, to, power] += s[survival + pair] * history.spare[source, power]
    return record - oldest


@borrowing
def reset_matrices(history: History, layout: Layout, s: np.ndarray) -> None:
    pairs = len(history.pairs)
    for pair in range(pairs):
        entry = 1.0 if history.pairs[pair, 0] == history.pairs[pair, 1] else 0.0
        s[VALUES + layout.states + pair] = s[VALUES + layout.states + pairs + pair] = entry


def with_room(history: History) -> History:
    """The history without the records that have left, in arrays with as much room again."""
    oldest, free = history.marks[OLDEST].min(), history.marks[FREE, 0]
    history.marks[:] -= oldest
    room = max(len(history.spans), 2 * (free - oldest))

    def moved(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array[oldest:free], np.zeros((room - (free - oldest), *array.shape[1:]))])

    return history._replace(cohorts=moved(history.cohorts), spans=moved(history.spans), orders=moved(history.orders))
