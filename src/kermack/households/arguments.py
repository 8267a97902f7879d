"""Checks of the arguments that users give."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from kermack.errors import ModelError, suggest


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def probability(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 <= value <= 1):
        raise ModelError(f"{name} is a probability, so it must be a number from 0 to 1, not {value!r}.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not (_is_number(value) and (0 < value < math.inf or (or_zero and value == 0))):
        raise ModelError(f"{name} must be a finite number {'from 0 up' if or_zero else 'above 0'}, not {value!r}.")
    return float(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def sequence(name: str, values: Any, example: str) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable) or not getattr(values, "ndim", 1):
        raise ModelError(f"{name} must be a list such as {example}, not {values!r}.")
    return list(values)


def choice(what: str, value: Any, known: Collection[str]) -> str:
    """The one of ``known`` that is meant, in any letter case and with any kind of dash."""
    name = "-".join(str(value).casefold().replace("_", " ").replace("–", " ").split())
    if name not in known:
        raise ModelError(f"There is no {what} {value!r}. {suggest(value, known)}")
    return name
