"""Checks of the arguments that every method takes."""

import math
import numbers
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from kermack.errors import LimitError, ModelError, suggest

MOST_TIMES = 100_000_000


def check_times(times: Any) -> np.ndarray:
    """The output times as a new array of increasing, finite numbers from 0."""
    if isinstance(times, range) and (times.stop - times.start) // times.step > MOST_TIMES:
        raise LimitError(f"times holds more than the limit of {MOST_TIMES:,} points. Ask for fewer.")
    example = "such as np.linspace(0, 100, 101)"
    try:
        array = np.asarray(times)
        if array.dtype.kind not in "iufO":
            raise TypeError
        array = array.astype(float, order="C")
    except (TypeError, ValueError):
        raise ModelError(f"times must be a sequence of numbers in the model's unit, {example}.") from None
    if array.ndim != 1 or not array.size:
        raise ModelError(f"times must be a sequence of one or more output times, {example}, not {times!r:.60}.")
    if not np.isfinite(array).all() or array[0] < 0:
        raise ModelError("times must be finite and not negative: a model starts at time 0.")
    if (falls := array[1:] <= array[:-1]).any():
        i = int(falls.argmax())
        raise ModelError(f"times must increase, but {array[i + 1]:g} follows {array[i]:g}. Sort them and drop repeats.")
    return array


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, numbers.Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or not least <= value <= most:
        span = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise ModelError(f"{name} must be a whole number, {span}, not {value!r:.80}.")
    return int(value)


def check_positive(name: str, value: Any, *, infinite: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not float(value) > 0 or (math.isinf(value) and not infinite):
        raise ModelError(f"{name} must be a {'' if infinite else 'finite '}number above 0, not {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ModelError(f"{name} cannot be {value!r}. {suggest(value, known)}")
    return value


def check_threads(threads: Any) -> int:
    """The number of threads; by default, every core that this process may use."""
    if threads is not None:
        return check_count("threads", threads)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
