"""Times at round numbers: the 1-2-5 series, and grids of output times."""

from __future__ import annotations

import math

import numpy as np

from kermack.errors import LimitError
from kermack.validation import MOST_TIMES, check_positive


def round_down(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is at most ``value``, allowing for its rounding error."""
    power = math.floor(math.log10(value) + 1e-9)
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= value * (1 + 1e-8))


def round_step(until: float, points: int) -> float:
    """The longest round step that gives at least so many intervals."""
    return round_down(until / points)


def stepped_times(until: float, step: float) -> np.ndarray:
    """0, step, 2 step, ... and ``until`` itself, without the rounding noise of 0.30000000000000004."""
    count = until / check_positive("step", step)
    if count > MOST_TIMES:
        raise LimitError(f"That gives more than the limit of {MOST_TIMES:,} output times. Take a longer step.")
    times = np.arange(max(math.ceil(count * (1 - 1e-12)), 1)) * step
    decimals = 14 - math.floor(math.log10(until))
    return np.append(np.round(times, decimals) if 0 < decimals < 23 else times, until)
