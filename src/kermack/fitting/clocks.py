"""From the times of a file to the time of a model, and back."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import DataError, ModelError, listing
from kermack.tables.dates import read_dates
from kermack.tables.units import DAYS, known_unit

_DAY = np.timedelta64(86_400_000_000, "us")


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def show(moment: Any) -> str:
    """A time or date for a sentence."""
    if isinstance(moment, np.datetime64):
        return str(moment.astype("datetime64[m]")).removesuffix("T00:00").replace("T", " ")
    return f"{moment:.10g}"


@dataclass(frozen=True)
class Clock:
    """Model time is (the data's time − ``origin``) / ``scale``, with dates counted in days.

    ``name`` is the header of the times, and ``start`` the date of time 0 where that is known.
    """

    name: str
    origin: Any
    scale: float
    start: np.datetime64 | None = None

    @property
    def dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    def to_model(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / (_DAY if self.dated else 1.0) / self.scale

    def to_data(self, times: Any) -> Any:
        passed = np.asarray(times) * self.scale
        return self.origin + (np.rint(passed * 86400).astype("timedelta64[s]") if self.dated else passed)

    def stamped(self, times: np.ndarray) -> dict[str, Any]:
        """The columns of a table that give model times, with the data's own times beside them where they differ."""
        if self.dated:
            return {"time": times, "date": self.to_data(times)}
        return (
            {"time": times}
            if (self.origin, self.scale) == (0, 1)
            else {"time": times, "data_time": self.to_data(times)}
        )


def _monthly(times: np.ndarray) -> pd.DateOffset | None:
    """One calendar month, if that is how far apart the rows mostly are."""
    if not is_dated(times) or len(times) < 2 or not 28 <= np.median(np.diff(times) / _DAY) <= 31:
        return None
    index = pd.DatetimeIndex(times)
    if index.is_month_end.all():
        return pd.offsets.MonthEnd()
    return pd.DateOffset(months=1) if index.day.nunique() == 1 else None


def _usual_step(times: np.ndarray) -> Any:
    if len(times) < 2:
        return _DAY if is_dated(times) else 1.0
    return np.sort(np.diff(times))[(len(times) - 2) // 2]


def stepped(times: np.ndarray, moment: Any, steps: int) -> Any:
    """``moment`` moved by so many reporting intervals: calendar months, or else the median step between ``times``."""
    if month := _monthly(times):
        return (pd.Timestamp(moment) + steps * month).to_datetime64().astype(times.dtype)
    return moment + steps * _usual_step(times)


def _read_start(start: Any, dayfirst: bool | None, period: str | None) -> np.datetime64 | float:
    def place(_: str) -> str:
        return "start= / --start"

    if isinstance(start, str) and not re.fullmatch(r"(?:1[6-9]|20)\d{6}", start := start.strip()):
        with suppress(ValueError):
            start = float(start)
    if isinstance(start, numbers.Real) and not isinstance(start, bool) and math.isfinite(start):
        return float(start)
    if isinstance(start, str) and start:
        return np.datetime64(read_dates([start], place, dayfirst=dayfirst, period=period).moments[start], "us")
    if isinstance(start, datetime.date | np.datetime64) and not pd.isna(start):
        return pd.Timestamp(start).tz_localize(None).to_datetime64().astype("datetime64[us]")
    raise ModelError(f"start is the date of model time 0, such as '2020-03-01', or a time in the data, not {start!r}.")


def _scale(unit: str | None, name: str, dated: bool, notes: list[str]) -> float:
    ours, theirs = known_unit(unit), "day" if dated else known_unit(name)
    if dated and unit is None:
        notes.append("The model states no unit, so its rates are taken to be per day. If not, add a line: unit week.")
    elif dated and ours is None:
        raise DataError(
            f"The data have dates, but the model's unit, '{unit}', has no length in days. "
            f"Give the times as numbers, or use one of the units {listing(DAYS)}."
        )
    if ours is None or theirs is None or ours == theirs:
        return 1.0
    if not dated:
        notes.append(
            f"The times in '{name}' are taken as {theirs}s and converted to the model's unit, the {ours}. "
            "If they are in that unit already, call the column 'time'."
        )
    return DAYS[ours] / DAYS[theirs]


def set_clock(
    unit: str | None,
    frame: pd.DataFrame,
    start: Any,
    *,
    early: bool,
    conditional: bool,
    dayfirst: bool | None,
    notes: list[str],
) -> Clock:
    """Choose time 0 for the rows of ``frame``, whose first column is the time, and add to ``notes`` what was chosen.

    ``early`` says that the first row counts events that came before it. A ``conditional`` likelihood takes the first
    row as given, and needs no time before it.
    """
    name, times = str(frame.columns[0]), times_of(frame)
    dated, first = is_dated(times), times[0]
    scale = _scale(unit, name, dated, notes)
    given = None if start is None else _read_start(start, dayfirst, frame.attrs.get("period"))
    if dated and isinstance(given, float):
        raise DataError(f"The data have dates, so start must be a date too, such as '{show(first)}', not {start!r}.")
    if isinstance(given, np.datetime64) and not dated:
        notes.append(f"Time 0 is {show(given)}, at {name} 0.")
        return Clock(name, 0.0, scale, given)
    calendar = dated or (known_unit(name) == "year" and first > 1000)
    if given is not None:
        origin, reason = given, "as given"
    elif calendar and conditional:
        origin, reason = first, "the first row"
    elif calendar or (early and first <= 0):
        origin = stepped(times, first, -1)
        reason = f"so the model starts one reporting interval before the first row ({show(first)})"
    elif first < 0:
        origin, reason = first, "the first row"
    else:
        if len(times) > 1 and first > times[-1] - first:
            notes.append(f"The model starts at {name} 0, long before the first row. To start it later, give start.")
        return Clock(name, 0.0, scale)
    notes.append(f"Time 0 is {'' if dated else name + ' '}{show(origin)}, {reason}.")
    return Clock(name, origin, scale, origin if isinstance(origin, np.datetime64) else None)


def times_of(frame: pd.DataFrame) -> np.ndarray:
    times = frame.iloc[:, 0].to_numpy()
    return times.astype("datetime64[us]" if is_dated(times) else float)
