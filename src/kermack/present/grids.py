"""Output times at round numbers."""

import math

import numpy as np

from kermack.ensemble.arguments import MOST_TIMES, check_positive
from kermack.errors import LimitError


def round_step(until: float, points: int) -> float:
    """The largest step of 1, 2 or 5 times a power of ten that gives at least so many intervals."""
    power = 10.0 ** math.floor(math.log10(until / points) + 1e-9)
    return power * max(factor for factor in (1, 2, 5) if factor * power <= until / points * (1 + 1e-8))


def stepped_times(until: float, step: float) -> np.ndarray:
    """0, step, 2 step, ... and ``until`` itself, without the rounding noise of 0.30000000000000004."""
    count = until / check_positive("step", step)
    if count > MOST_TIMES:
        raise LimitError(f"That gives more than the limit of {MOST_TIMES:,} output times. Take a longer step.")
    times = np.arange(max(math.ceil(count * (1 - 1e-12)), 1)) * step
    decimals = 14 - math.floor(math.log10(until))
    return np.append(np.round(times, decimals) if 0 < decimals < 23 else times, until)
