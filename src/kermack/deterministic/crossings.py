"""Finding where a guard leaves its side within a step, and choosing sides afresh: the kernels' side of ``switches``."""

from typing import NamedTuple

import numpy as np

from kermack.deterministic.history import History, look_back
from kermack.deterministic.layout import CROSSINGS, DWELL, EDGE, FIRINGS, LOOKED, NOW, SLIDING, TARGET, Code
from kermack.ensemble.actions import Actions, Agenda
from kermack.jit import borrowing
from kermack.native.calls import call
from kermack.native.plan import TIME

PARTS = 8
FLIPPED, HELD_UNTIL = range(2)
# Thresholds chatter when they are crossed more often than once in this share of the time so far.
_CHATTER = 1e-6
_DWELL = 1e-5
_GOLDEN = 0.3819660112501051


class Events(NamedTuple):
    """Actions, and guards as in ``Switches``. The grip is the last guard, and its side is always 1.
    The ``nearest`` levels of ``Stairs`` follow it in the output.

    ``margins[part, guard]`` is room for samples of a step, and ``flips[guard]`` holds two times."""

    actions: Actions
    agenda: Agenda
    generator: np.ndarray
    guards: int
    guards_slot: int
    sides_slot: int
    levels_slot: int
    levels: int
    in_rates: int
    patient: int
    margins: np.ndarray
    flips: np.ndarray


@borrowing
def _any_off(code: Code, w: np.ndarray, s: np.ndarray, events: Events, history: History | None, time: float) -> bool:
    """Work the guards out at a time within the step, and say whether any has left its side."""
    if history is not None:
        look_back(history, time, w, history.lagged_slot)
    w[TIME] = min(time, s[EDGE])
    call(code.place, w, s)
    call(events.guards, w)
    for j in range(len(events.flips)):
        guard, side = w[events.guards_slot + j], w[events.sides_slot + j]
        if side != SLIDING and events.flips[j, HELD_UNTIL] <= s[NOW] and (guard > 0) - (guard < 0) != side:
            return True
    return False


@borrowing
def first_crossing(code: Code, w: np.ndarray, s: np.ndarray, events: Events, history: History | None) -> float:
    """The first time in the step at which a guard is off its side, to the last bit; infinite if there is none.

    The step is sampled. Where a guard's samples have a dip that could reach 0 between them, a golden-section search
    follows the dip down, so a brief excursion is found too.
    """
    now, margins = s[NOW], events.margins
    gap, on, off = (s[TARGET] - now) / PARTS, now, np.inf
    for part in range(PARTS + 1):
        time = now + part * gap if part < PARTS else s[TARGET]
        if _any_off(code, w, s, events, history, time) and part > 0 and time > now and off == np.inf:
            on, off = time - gap, time
        for j in range(len(events.flips)):
            margins[part, j] = w[events.guards_slot + j] * w[events.sides_slot + j]
    for j in range(len(events.flips)):
        if w[events.sides_slot + j] == SLIDING or events.flips[j, HELD_UNTIL] > now:
            continue
        for part in range(PARTS + 1):
            before, after, middle = max(part - 1, 0), min(part + 1, PARTS), min(max(part, 1), PARTS - 1)
            bend = margins[middle - 1, j] - 2 * margins[middle, j] + margins[middle + 1, j]
            low, high, best, least = now + before * gap, now + after * gap, now + part * gap, margins[part, j]
            if low >= off or not 0 <= least < bend or least > min(margins[before, j], margins[after, j]):
                continue
            # Just after a crossing a guard is 0 but for rounding, and that jitter is no excursion.
            deep_enough = -1e-6 * bend if part == 0 and least < 1e-9 * bend else np.inf
            for _ in range(40):
                time = best + _GOLDEN * (high - best if high - best > best - low else low - best)
                crossed = _any_off(code, w, s, events, history, time)
                margin = w[events.guards_slot + j] * w[events.sides_slot + j]
                if crossed and margin < deep_enough:
                    if now < time < off:
                        on, off = now + before * gap, time
                    break
                if margin < least:
                    best, time, least = time, best, margin
                low, high = (low, time) if time > best else (time, high)
    for _ in range(60 if off < np.inf else 0):
        time = on + (off - on) / 2
        if not max(on, now) < time < off:
            break
        on, off = (on, time) if _any_off(code, w, s, events, history, time) else (time, off)
    return off


@borrowing
def choose_sides(w: np.ndarray, s: np.ndarray, events: Events) -> float:
    """Put each guard on the side where it is, or let it slide. Gives the time at which the next hold ends."""
    now, flips, grip = s[NOW], events.flips, len(events.flips) - 1
    release = np.inf

    call(events.guards, w)
    if events.levels:
        for j in range(events.levels):
            w[events.levels_slot + j] = w[events.guards_slot + grip + 1 + j]
        call(events.guards, w)
    for j in range(grip):
        guard, side = w[events.guards_slot + j], w[events.sides_slot + j]
        sign = (guard > 0) - (guard < 0)
        events.margins[0, j] = sign != side
        if flips[j, HELD_UNTIL] <= now or side == SLIDING:
            w[events.sides_slot + j] = sign
            if sign != side and sign != 0 and j < events.patient:
                flips[j, HELD_UNTIL] = now + s[DWELL] if now - flips[j, FLIPPED] < 10 * s[DWELL] else 0.0
                flips[j, FLIPPED] = now
        if flips[j, HELD_UNTIL] > now:
            release = min(release, flips[j, HELD_UNTIL])
    w[events.sides_slot + grip] = 1
    for j in range(events.in_rates):
        if events.margins[0, j]:
            side, w[events.sides_slot + j] = w[events.sides_slot + j], SLIDING
            call(events.guards, w)
            if not w[events.guards_slot + grip] > 0:
                w[events.sides_slot + j] = side
    return release


@borrowing
def chatters(s: np.ndarray, events: Events, fired: bool, end: float) -> bool:
    """Count a crossing, and say whether crossings come so fast that the run would never end.

    Switches in rates get one more chance: from then on each keeps its side for ``DWELL`` after a flip.
    """
    s[CROSSINGS] += 1
    s[FIRINGS] += fired
    if s[CROSSINGS] < 1000 + 10 * len(events.flips):
        return False
    scale = max(s[NOW], 1e-3 * end)
    pace = (s[NOW] - s[LOOKED]) / s[CROSSINGS] / scale
    if pace < _CHATTER and (s[FIRINGS] > s[CROSSINGS] / 5 or (s[DWELL] and pace * len(events.flips) < _CHATTER / 10)):
        return True
    if pace < _CHATTER or s[DWELL]:
        s[DWELL] = _DWELL * scale
    s[CROSSINGS], s[FIRINGS], s[LOOKED] = 0.0, 0.0, s[NOW]
    return False
