"""Units of time, and the one conversion between calendar dates and model time.

Every unit has a fixed length: a year is 365.25 days (the Julian year), and a month a twelfth of that. Rates need a
clock that runs evenly, so the first of a month is seldom a whole number of months from the start. A date stands for
the midnight that opens it. The calendar is the proleptic Gregorian one, with no time zones and no summer time.
"""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import ModelError
from kermack.validation import check_positive, check_times

DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "fortnight": 14.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
HOW_TO_DATE = "Give the date of time 0 in the model, with a line such as: start 2020-01-29"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_FIRST, _LAST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31", "s")
_NANOSECOND_RANGE = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")

# A time in the model's unit, or a date. A pandas Timestamp is a ``datetime.date`` too.
Time: TypeAlias = float | str | datetime.date | np.datetime64
Times: TypeAlias = ArrayLike | Sequence[Time]


def known_unit(word: str | None) -> str | None:
    """The unit of time that a model's ``unit`` or a header such as "Weeks" or "day since onset" names."""
    found = re.fullmatch(r"([a-z]+?)s?(?:[ _](?:since|after|from|number|no)(?:[ _].*)?)?", (word or "").strip().lower())
    return found[1] if found and found[1] in DAYS else None


def is_date(value: object) -> bool:
    """Whether a value is meant as a date: an object of that kind, or text that is shaped like one, however written."""
    if isinstance(value, str):
        return bool(re.search(r"\d([-/.])\d+\1\d|\b[12]\d{3}[-/ ]\w|[a-z,] [12]\d{3}\b", value))
    return isinstance(value, datetime.date | np.datetime64)


def read_date(value: object) -> np.datetime64:
    """A date from ISO 8601 text, ``datetime``, NumPy or pandas. One with a time zone is taken as its clock shows."""
    if isinstance(value, str):
        if not _ISO.fullmatch(text := value.strip()):
            raise ModelError(f"Cannot read {text[:40]!r} as a date. Write it as 2020-03-23, or 2020-03-23T14:30.")
        try:
            value = datetime.datetime.fromisoformat(text)
        except ValueError:
            raise ModelError(f"There is no date {text} in the calendar. The order is year-month-day.") from None
    if not isinstance(value, datetime.date | np.datetime64) or value != value:
        raise ModelError(f"{value!r:.60} is not a date. Give one such as '2020-03-23'.")
    naive: Any = value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value
    return np.datetime64(naive, "us")


def write_dates(dates: Any) -> np.ndarray:
    """ISO 8601 text, with no more of the time of day than any of the dates needs."""
    exact = (unit for unit in "Dms" if ((dates.astype(f"datetime64[{unit}]") == dates) | np.isnat(dates)).all())
    unit: Any = next(exact, "us")
    return np.datetime_as_string(dates, unit)


def write_date(date: np.datetime64) -> str:
    return str(write_dates(date))


@dataclass(frozen=True)
class Calendar:
    """``start`` is the date of time 0, and ``unit`` one of ``DAYS``."""

    start: np.datetime64
    unit: str

    @property
    def _seconds(self) -> int:
        return round(DAYS[self.unit] * 86400)

    def to_time(self, dates: Any) -> Any:
        """Model times. A ratio of whole numbers is rounded once, so 44 days in weeks are exactly ``44 / 7``."""
        return (np.asarray(dates, "datetime64[us]") - self.start) / np.timedelta64(self._seconds, "s")

    def to_date(self, times: Any) -> Any:
        """Dates to the nearest second from the start, and NaT beyond the years 1 to 9999."""
        seconds = np.rint(np.asarray(times, float) * self._seconds)
        first, last = ((end - self.start) / np.timedelta64(1, "s") for end in (_FIRST, _LAST))
        return self.start + np.where((seconds >= first) & (seconds <= last), seconds, np.nan).astype("timedelta64[s]")

    def coordinate(self, times: np.ndarray) -> np.ndarray:
        """The ``date`` of a result. Outside the years 1678 to 2261 it is text, since xarray could not reopen dates."""
        dates = self.to_date(times)
        if ((dates >= _NANOSECOND_RANGE[0]) & (dates < _NANOSECOND_RANGE[1])).all():
            return dates.astype("datetime64[ns]")
        return write_dates(dates)

    def describe(self, time: float) -> str:
        """The date of a time for a sentence: its day, or its minute where the unit is shorter than a day."""
        date = self.to_date(time)
        if np.isnat(date):
            return f"time {time:.10g}"
        return write_date(date.astype("datetime64[D]" if DAYS[self.unit] >= 1 else "datetime64[m]")).replace("T", " ")


def date_coordinate(calendar: Calendar | None, times: np.ndarray) -> dict[str, Any]:
    """The coordinate ``date`` along ``time``, where there is a calendar."""
    return {} if calendar is None else {"date": ("time", calendar.coordinate(times))}


def describe_time(time: float, calendar: Calendar | None) -> str:
    """``time 44``, with its date where there is one: ``2020-03-13 (time 44)``."""
    plain = f"time {time:.6g}"
    return plain if calendar is None or np.isnat(calendar.to_date(time)) else f"{calendar.describe(time)} ({plain})"


def model_times(name: str, given: Any, calendar: Calendar | None) -> Any:
    """The argument ``name`` with its dates turned into model times. Without dates it is returned as it came."""
    if isinstance(given, range):
        return given
    try:
        array = np.asarray(given)
    except ValueError:
        return given
    if array.dtype.kind in "UO":
        array = np.asarray(given, object)  # numbers among text stay numbers
        if not any(map(is_date, array.flat)):
            return given
    elif array.dtype.kind != "M":
        return given
    if calendar is None:
        raise ModelError(f"{name} has a date, but the model has no start. {HOW_TO_DATE}")
    try:
        if array.dtype.kind == "M" and not np.isnat(array).any():
            return calendar.to_time(array)
        times = [calendar.to_time(read_date(x)) if isinstance(x, str) or is_date(x) else x for x in array.flat]
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
    return np.reshape(times, array.shape)[()]


def _refuse_before_start(name: str, time: float, calendar: Calendar | None, *, or_at: bool) -> None:
    if calendar is not None and math.isfinite(time) and (time <= 0 if or_at else time < 0):
        raise ModelError(
            f"{name} must come after the model's start, {write_date(calendar.start)}, but has "
            f"{describe_time(time, calendar)}. Give a later date, or start the model earlier."
        )


def read_output_times(times: Any, calendar: Calendar | None) -> np.ndarray:
    """Output times, given as numbers or dates, as checked model times."""
    converted = model_times("times", times, calendar)
    if converted is not times and converted.dtype.kind == "f":
        _refuse_before_start("times", converted.min(initial=0), calendar, or_at=False)
    return check_times(converted)


def read_until(until: Any, calendar: Calendar | None, name: str = "until", *, infinite: bool = False) -> float:
    """A horizon, given as a number or a date, as a checked model time."""
    converted = model_times(name, until, calendar)
    if converted is not until and np.ndim(converted) == 0:
        _refuse_before_start(name, converted := float(converted), calendar, or_at=True)
    return check_positive(name, converted, infinite=infinite)
