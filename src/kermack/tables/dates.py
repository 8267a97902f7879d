"""Dates, weeks and months, read a whole column at a time.

General parsers judge each cell alone, so that 01/02 and 13/02 land in different months, and they know neither
weeks nor other languages' months. Here one order must fit the whole column.
"""

import calendar
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import NamedTuple

from kermack.errors import DataError
from kermack.tables.options import advice

_ORDER_OPTIONS = "dayfirst=True / --day-first, or dayfirst=False / --month-first"
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:^|T|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(?:Z|UTC|GMT)? ?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^(?:mo|di|mi|do|fr|sa|so)(?:\w*tag|ttwoch)?\.?,? ")
_WEEK = r"(?:w|wk|week|kw|cw|s|se|ew)[ .]?(?P<b>\d\d?)"
_YEAR = r"(?P<y>[12]\d{3})"
_FORMS = [
    (form, re.compile(pattern))
    for form, pattern in (
        ("ymd", rf"{_YEAR}(?P<s>[-/.]) ?(?P<a>\d\d?)(?P=s) ?(?P<b>\d\d?)\.?"),
        ("ymd", rf"{_YEAR}(?P<a>\d\d)(?P<b>\d\d)"),
        ("ymd", rf"{_YEAR} ?[年년] ?(?P<a>\d\d?) ?[月월] ?(?P<b>\d\d?) ?[日일]"),
        ("dotted", r"(?P<a>\d\d?)\. ?(?P<b>\d\d?)\. ?(?P<y>\d{4}|\d\d)"),
        ("either", r"(?P<a>\d\d?)(?P<s>[-/])(?P<b>\d\d?)(?P=s)(?P<y>\d{4}|\d\d)"),
        ("ymd", r"(?P<b>\d\d?)(?:st|nd|rd|th|er)?\W*(?:de |of )?(?P<a>[a-z]{3,})\W*(?:de )?(?P<y>\d{4}|\d\d)"),
        ("ymd", r"(?P<a>[a-z]{3,})\W*(?P<b>\d\d?)(?:st|nd|rd|th)?\W+(?P<y>\d{4}|\d\d)"),
        ("ymd", rf"{_YEAR}\W(?P<a>[a-z]{{3,}})\W+(?P<b>\d\d?)"),
        ("week", rf"{_YEAR}[-_/ ]?{_WEEK}"),
        ("week", rf"{_WEEK}[-/, ]+{_YEAR}"),
        ("weekday", rf"{_YEAR}-?w(?P<b>\d\d)-?(?P<a>[1-7])"),
        ("month", rf"(?P<a>[a-z]{{3,}})\W*{_YEAR}"),
        ("month", rf"{_YEAR}\W*(?P<a>[a-z]{{3,}})"),
        ("month", rf"{_YEAR}-?m(?P<a>\d\d?)"),
        ("dashed", rf"{_YEAR}[-/_](?P<b>\d\d?)"),
        ("dashed", rf"(?P<b>\d\d?)[-/]{_YEAR}"),
        ("packed", rf"{_YEAR}\.?(?P<b>\d\d)"),
    )
]
_RANGE = re.compile(r"/| ?[–—] ?| (?:-|to|bis|au|al?) ", re.IGNORECASE)
_PERIOD_FORMS = ("week", "month", "dashed", "packed")


class _Parts(NamedTuple):
    form: str
    year: str
    a: int
    b: int
    clock: timedelta
    offset: timedelta | None


@dataclass
class Dates:
    """The moment of each distinct cell, the period that the cells name, if any, and what had to be assumed."""

    moments: dict[str, datetime]
    period: str | None = None
    notices: list[str] = field(default_factory=list)


def _plain(text: str) -> str:
    bare = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    return " ".join(unicodedata.normalize("NFC", bare).casefold().split())


def month_number(word: str) -> int | None:
    """The number of a month from its name, or from the first three or more letters of it."""
    stem = _plain(word).rstrip(".")
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {stem}" in f" {names}"]
    return found[0] if len(found) == 1 and len(stem) >= 3 else None


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day alone."""
    return bool(_CLOCK.match(cell))


def _split(cell: str) -> _Parts | None:
    if len(cell) > 60:
        return None
    text, clock, offset = _WEEKDAY.sub("", _plain(cell)), timedelta(), None
    if found := _CLOCK.search(text):
        hour, minute, second = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
        if hour > (12 if found[4] else 24) or minute > 59 or second >= 61:
            return None
        if found[4]:
            hour = hour % 12 + 12 * (found[4] == "p")
        text, clock = text[: found.start()], timedelta(hours=hour, minutes=minute, seconds=second)
        if found[5]:
            offset = int(found[5] + "1") * timedelta(hours=int(found[6]), minutes=int(found[7] or 0))
    for form, pattern in _FORMS:
        if found := pattern.fullmatch(text):
            first, last = found.groupdict().get("a", "0"), found.groupdict().get("b", "0")
            a = int(first) if first.isdecimal() else month_number(first)
            if a is not None:
                return _Parts(form, found["y"], a, int(last), clock, offset)
    return None


def without_clock(cell: str) -> str:
    """A date without its time of day."""
    return _CLOCK.sub("", cell) if ":" in cell else cell


def split_range(cell: str) -> tuple[str, str] | None:
    """The first and last date of a cell such as 2021-01-04/2021-01-10 or "4 Jan 2021 to 10 Jan 2021"."""
    for found in _RANGE.finditer(cell) if 15 < len(cell) < 60 else ():
        halves = cell[: found.start()], cell[found.end() :]
        if all((parts := _split(half)) and parts.form not in _PERIOD_FORMS for half in halves):
            return halves
    return None


def looks_like_date(cell: str) -> bool:
    """Whether the cell has the form of a date, week, month or range of dates. Packed forms such as 202053 count."""
    return _split(cell) is not None or split_range(cell) is not None


def read_dates(
    cells: Sequence[str],
    place: Callable[[str], str],
    *,
    dayfirst: bool | None = None,
    period: str | None = None,
) -> Dates:
    """Read a column of dates. A week or month is given as its last day, where the interval of its count ends.

    ``place`` names where a cell stands, for messages.
    """
    parts = {}
    for cell in dict.fromkeys(cells):
        if (split := _split(cell)) is None:
            raise DataError(
                f"{place(cell)}: {cell[:60]!r} is not a date. Write dates with their year, as in 2020-03-31, "
                "or weeks as in 2020-W14."
            )
        parts[cell] = split
    dates = Dates({}, _period(parts, place, period))
    if dayfirst is None:
        dayfirst = _day_comes_first(parts, place)
    # Offsets matter only between times of day: a daily series keeps its midnights when summer time begins.
    to_utc = len({each.offset for each in parts.values()}) > 1 and len({each.clock for each in parts.values()}) > 1
    for cell, each in parts.items():
        try:
            day = _day(each, dayfirst, dates.period or (period if each.form == "weekday" else None))
            moment = datetime(day.year, day.month, day.day) + each.clock
            dates.moments[cell] = moment - each.offset if to_utc and each.offset else moment
        except (ValueError, OverflowError):
            raise DataError(f"{place(cell)}: {_impossible(cell, each, dayfirst, dates.period)}") from None
    if short := next((cell for cell, each in parts.items() if len(each.year) == 2), None):
        dates.notices.append(
            f"{place(short)}: the year has two digits, so {short!r} was read as {dates.moments[short].date()}. "
            "If that is wrong, write the years in full."
        )
    return dates


def numbered_periods(
    cells: Sequence[str], place: Callable[[str], str], period: str | None
) -> tuple[str | None, dict[str, tuple[int, int]]]:
    """The kind of week or month that the cells name, if they do, and the year and number in each of them."""
    if not cells or (first := _split(cells[0])) is None or first.form not in _PERIOD_FORMS:
        return None, {}
    parts = {cell: split for cell in dict.fromkeys(cells) if (split := _split(cell))}
    return _period(parts, place, period), {cell: (int(each.year), each.a or each.b) for cell, each in parts.items()}


def last_day_of_week(year: int, week: int, calendar: str | None) -> date:
    """The Saturday of an "mmwr-week", or else the Sunday of an ISO week. ValueError if the year has no such week."""
    if calendar != "mmwr-week":
        return date.fromisocalendar(year, week, 7)
    # A week belongs to the year that holds its Wednesday.
    wednesday = date(year, 1, 1) + timedelta((2 - date(year, 1, 1).weekday()) % 7 + 7 * (week - 1))
    if wednesday.year != year:
        raise ValueError
    return wednesday + timedelta(3)


def _period(parts: dict[str, _Parts], place: Callable[[str], str], given: str | None) -> str | None:
    cell_of = {each.form: cell for cell, each in reversed(parts.items())}
    periods = [form for form in _PERIOD_FORMS if form in cell_of]
    if not periods:
        return None
    others = [form for form in cell_of if form not in periods] or (
        ["month"] if periods[:2] == ["week", "month"] else []
    )
    if others:
        cell = cell_of[periods[0]]
        raise DataError(f"{place(cell)}: {cell!r} and {cell_of[others[0]]!r} are different kinds of time. Use one.")
    if periods[0] == "month":
        return "month"
    if periods[0] == "week":
        return given if given == "mmwr-week" else "week"
    if given and given != "day":
        return given
    if any(each.b > 12 for each in parts.values()):
        return "week"
    if periods == ["dashed"]:
        return "month"
    raise DataError(
        f"{place(cell_of['packed'])}: {cell_of['packed']!r} could be a week or a month. "
        + advice("period", 'Say which with period="week" / --period week, or period="month" / --period month.')
    )


def _day_comes_first(parts: dict[str, _Parts], place: Callable[[str], str]) -> bool:
    unsure = {cell: each for cell, each in parts.items() if each.form in ("either", "dotted") and each.a != each.b}
    day_first = next((cell for cell, each in unsure.items() if each.a > 12), None)
    month_first = next((cell for cell, each in unsure.items() if each.b > 12), None)
    if day_first and month_first and day_first != month_first:
        raise DataError(
            f"{place(month_first)}: {month_first!r} has the month first, but {day_first!r} has the day first. "
            "Write all dates in one order, best as in 2020-03-31."
        )
    if day_first or month_first:
        return bool(day_first)
    # Where dates are written with dots, the day comes first.
    if cell := next((cell for cell, each in unsure.items() if each.form == "either"), None):
        raise DataError(
            f"{place(cell)}: the date {cell!r} is ambiguous, since every date fits with the day first and with the "
            "month first. " + advice("dayfirst", f"Say which with {_ORDER_OPTIONS}.")
        )
    return True


def _day(parts: _Parts, dayfirst: bool, period: str | None) -> date:
    year = int(parts.year)
    if len(parts.year) == 2:
        year += 2000 if year < 50 else 1900
    if period == "month" and parts.form != "weekday":
        month = parts.a or parts.b
        return date(year, month, calendar.monthrange(year, month)[1])
    if parts.form == "weekday":
        return last_day_of_week(year, parts.b, period) - timedelta(7 - parts.a)
    if period:
        return last_day_of_week(year, parts.b, period)
    if dayfirst and parts.form != "ymd":
        return date(year, parts.b, parts.a)
    return date(year, parts.a, parts.b)


def _impossible(cell: str, parts: _Parts, dayfirst: bool, period: str | None) -> str:
    if period == "week":
        return f"{parts.year} has no ISO week {parts.b}. " + advice(
            "period",
            "Correct it, or if these are the Sunday-to-Saturday weeks of the CDC, "
            'give period="mmwr-week" / --period mmwr-week.',
        )
    if parts.form in ("either", "dotted"):
        fix = advice("dayfirst", f"Correct it, or set the order with {_ORDER_OPTIONS}.")
        return f"{cell!r} is not a date with the {'day' if dayfirst else 'month'} first. {fix}"
    return f"there is no {period or 'date'} {cell!r} in the calendar. Correct it."
