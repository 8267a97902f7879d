"""Whether a sequence of states repeats, and after how many steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

LONGEST = 32  # steps in the longest cycle that is told from irregular motion
_REPEATS = 1e-5


@dataclass(frozen=True)
class Recurrence:
    """States recur after ``steps``, to within ``error``; it has ``settled`` if no more waiting would change that."""

    steps: int
    error: float
    settled: bool


def recurrence(states: np.ndarray, amplitude: float) -> Recurrence:
    """The least k for which the rows of ``states`` repeat, as a share of the ``amplitude`` of the whole motion.

    A sequence that approaches a fixed point from alternate sides repeats far better after two steps than after one.
    So k has settled only when it repeats and every shorter step is a thousand times further from repeating.
    """
    steps = range(1, min(LONGEST, len(states) // 2) + 1)
    errors = np.array([np.abs(states[k:] - states[:-k]).max() for k in steps]) / amplitude
    best = int(np.argmax(errors <= max(_REPEATS, 1.5 * errors.min())))
    distinct = errors[:best].min(initial=np.inf) > 1e3 * errors[best]
    return Recurrence(best + 1, float(errors[best]), bool(errors[best] <= _REPEATS and distinct))


def returns(times: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and states at which the first column of ``path`` that moves rises through the middle of its range."""
    from scipy.interpolate import CubicSpline

    ranges = np.ptp(path, axis=0)
    moving = path[:, np.argmax(ranges > 1e-3 * ranges.max())]
    level, signal = (moving.min() + moving.max()) / 2, CubicSpline(times, moving)
    # The spline's own root finder invents roots where the path is level, so each rise between samples is bisected.
    rises = np.flatnonzero((moving[:-1] < level) & (moving[1:] >= level))
    before, crossings = times[rises], times[rises + 1]
    for _ in range(50):
        middle = (before + crossings) / 2
        below = signal(middle) < level
        before, crossings = np.where(below, middle, before), np.where(below, crossings, middle)
    return crossings, CubicSpline(times, path)(crossings)
