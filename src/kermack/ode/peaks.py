"""The greatest value of some terms along a solution, and its time, from the dense output of each step.

A step is sampled evenly. Where the samples bend so that a new peak could lie between them, a golden-section search
(Kiefer 1953) finds it. No derivative is needed, so a peak at a corner or an action is found as a smooth one is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME
from kermack.jit import borrowing, inner
from kermack.ode.state import EDGE, NOW, Code
from kermack.runtime.tracking import raise_peak

PARTS = 4
GOLDEN = 0.3819660112501051
_NARROWINGS = 36  # past these, rounding hides which of two values near a smooth peak is the greater


class Peaks(NamedTuple):
    """The output ``watched`` has the terms. From the slot ``found``, each one's peak is followed by its time.

    ``samples[part, term]`` is room for those of a step."""

    address: int
    slot: int
    found: int
    samples: np.ndarray


@inner
def sample_time(now: float, end: float, part: int) -> float:
    return now + (end - now) * part / PARTS if part < PARTS else end


@inner
def _may_hide_peak(samples: np.ndarray, j: int, part: int, peak: float) -> bool:
    """Whether a value above ``peak`` could lie next to this sample."""
    middle, value = min(max(part, 1), PARTS - 1), samples[part, j]
    bend = 2 * samples[middle, j] - samples[middle - 1, j] - samples[middle + 1, j]
    if part != middle:  # at an end of the step, a parabola would turn only where the last rise is below bend / 2
        return 0 <= value - samples[middle, j] < 2 * bend and value + bend > peak
    return value >= max(samples[part - 1, j], samples[part + 1, j]) and value + bend > peak


@inner
def take_samples(peaks: Peaks, w: np.ndarray, now: float, end: float) -> bool:
    """Raise the peaks to the samples, and say whether ``search_between`` could raise them further."""
    hidden = False
    for j in range(peaks.samples.shape[1]):
        for part in range(PARTS + 1):
            raise_peak(w, peaks.found + 2 * j, peaks.samples[part, j], sample_time(now, end, part))
        for part in range(PARTS + 1):
            hidden |= _may_hide_peak(peaks.samples, j, part, w[peaks.found + 2 * j])
    return hidden


@inner
def _look(code: Code, w: np.ndarray, s: np.ndarray, peaks: Peaks, time: float) -> None:
    w[TIME] = min(time, s[EDGE])
    call(code.interpolate, w, s)
    call(peaks.address, w)


@borrowing
def search_between(code: Code, w: np.ndarray, s: np.ndarray, peaks: Peaks, end: float) -> None:
    now = s[NOW]
    for j in range(peaks.samples.shape[1]):
        for part in range(PARTS + 1):
            if not _may_hide_peak(peaks.samples, j, part, w[peaks.found + 2 * j]):
                continue
            low, high = sample_time(now, end, max(part - 1, 0)), sample_time(now, end, part + 1)
            best, greatest = sample_time(now, end, part), peaks.samples[part, j]
            for _ in range(_NARROWINGS):
                time = best + GOLDEN * (high - best if high - best > best - low else low - best)
                _look(code, w, s, peaks, time)
                if w[peaks.slot + j] > greatest:
                    best, time, greatest = time, best, w[peaks.slot + j]
                low, high = (low, time) if time > best else (time, high)
            raise_peak(w, peaks.found + 2 * j, greatest, best)


@borrowing
def follow_peaks(code: Code, w: np.ndarray, s: np.ndarray, peaks: Peaks, end: float) -> None:
    """Raise the peaks to those of the step in ``s``, up to the time ``end``."""
    for part in range(PARTS + 1):
        _look(code, w, s, peaks, sample_time(s[NOW], end, part))
        for j in range(peaks.samples.shape[1]):
            peaks.samples[part, j] = w[peaks.slot + j]
    if take_samples(peaks, w, s[NOW], end):
        search_between(code, w, s, peaks, end)
