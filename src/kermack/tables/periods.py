"""The period that each row covers: which calendar numbers the weeks, and which of its days a date names.

ISO 8601 weeks run from Monday to Sunday, and the MMWR weeks of the CDC from Sunday to Saturday. In both, a week
belongs to the year that holds its fourth day. Days are ``datetime64[D]``.
"""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from kermack.tables.cells import header_words
from kermack.tables.dates import last_day_of_week

Edge = Literal["first", "last"]
Numbered = tuple[int, int]
"""A year, and the number of a week or month in it."""

# "From" names an edge only at either end of a header, and "last" only before a day: "last updated" names none.
_EDGE = r"{0}|^(?:{1})\b|\b(?:{1})$|\b{2}(?: da[yt]|$)"
_FIRST = re.compile(
    _EDGE.format(
        r"start|begin|commenc|anfang|d[ée]but|in[ií]cio|inizio|\bw/?[bc]\b|week of$", "from|von|vom|ab|desde", "first"
    )
)
_LAST = re.compile(
    _EDGE.format(
        r"(?:\b|week|wk|month|period|wochen|monats)end(?:s|ing|ed|e|date|datum)?\b|\b(?:fin|fim|fine|w/?e)\b",
        "to|until|bis|hasta",
        "last",
    )
)
_ILLNESS = re.compile(r"onset|s[yií][mn]p?t[oô]m|illness|erkrank")
_WEEK = r"week|\bwk|woche|semaine|semana|settimana|\b(?:kw|w/?[bce])\b"
_NAMES = {
    "mmwr-week": re.compile(rf"mmwr|^(?=.*\bcdc).*(?:{_WEEK})"),
    "week": re.compile(_WEEK),
    "month": re.compile(r"month|monat|maand|\b(?:mois|m[eê]se?)\b"),
}
_ISO = re.compile(r"\biso(?:\b|\d|w|y)|woche|\bkw|semaine|settimana")
# The weekday on which a week ends, with Monday as 0.
_LAST_WEEKDAY = {"week": 6, "mmwr-week": 5}


class Spans(NamedTuple):
    """The first and the last day that each row covers."""

    starts: np.ndarray
    ends: np.ndarray


def edge_named(header: str) -> Edge | None:
    """Which day of a period a header such as "week commencing" speaks of. The start of an illness is no such day."""
    words = header_words(header)
    first, last = bool(_FIRST.search(words)), bool(_LAST.search(words))
    of_illness = _ILLNESS.search(words) and not re.search(r"(?:week|month) (?:start|begin|commenc|end)", words)
    return None if first == last or of_illness else "first" if first else "last"


def period_named(header: str) -> str | None:
    """The kind of week or month that a header speaks of."""
    return next((period for period, pattern in _NAMES.items() if pattern.search(header_words(header))), None)


def names_iso_weeks(header: str) -> bool:
    """Whether a header says ISO, or is in a language whose countries have no other weeks."""
    return bool(_ISO.search(header_words(header)))


def nearness_to_onset(header: str) -> int:
    """2 if a header speaks of the onset of symptoms, 1 if only of symptoms, and otherwise 0."""
    words = header_words(header)
    return 1 + bool("onset" in words or _FIRST.search(words)) if _ILLNESS.search(words) else 0


def _has_week_53(year: int, calendar: str) -> bool:
    try:
        last_day_of_week(year, 53, calendar)
    except ValueError:
        return False
    return True


def calendar_by_gaps(weeks: Collection[Numbered]) -> str | None:
    """The calendar that has all these weeks, or in which fewer years lack just their week 53. None if both do."""

    def faults(calendar: str) -> tuple[int, int]:
        absent = [(year, 53) in weeks for year in {year for year, _ in weeks} if not _has_week_53(year, calendar)]
        passed = [year for year, week in weeks if week == 52 and (year + 1, 1) in weeks and (year, 53) not in weeks]
        return sum(absent), sum(_has_week_53(year, calendar) for year in passed)

    iso, cdc = faults("week"), faults("mmwr-week")
    return None if iso == cdc else "week" if iso < cdc else "mmwr-week"


def turn_years(rows: list[Numbered], per_year: int) -> list[Numbered]:
    """Rows whose year fails to turn where their count starts again, with the years that put them in order.

    That happens beside the year of a season, and where the calendar year of a day stands beside its ISO week. Rows
    that would still be out of order, or whose count comes round again as a second group's does, stay as they are.
    """
    steps = np.diff([number for _, number in rows])
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    given = rows[::direction]
    mended = list(given)
    for k, ((year, before), (same, after)) in enumerate(pairwise(given), 1):
        if year != same or before < per_year - 1 or after > 2:
            continue
        first, last = k - 1, k
        while first and given[first - 1][0] == year and given[first - 1] < given[first]:
            first -= 1
        while last + 1 < len(given) and given[last + 1][0] == year and given[last] < given[last + 1]:
            last += 1
            if given[last] in given[first:k]:
                return rows
        # The last week of a year may reach into January, and be given January's year.
        into_january = per_year == 52 and first == k - 1 and (last > k or given[first - 1 : first] == [(year - 1, 52)])
        for row in [first] if into_january else range(k, last + 1):
            mended[row] = (year + (-1 if into_january else 1), given[row][1])
    return mended[::direction] if mended == sorted(mended) else rows


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days.astype(int) + 3) % 7


def _month_end(months: np.ndarray) -> np.ndarray:
    return (months + 1).astype("datetime64[D]") - 1


def containing(days: np.ndarray, period: str) -> Spans:
    """The day, week or month in which each day lies."""
    if period == "day":
        return Spans(days, days)
    if period == "month":
        months = days.astype("datetime64[M]")
        return Spans(months.astype("datetime64[D]"), _month_end(months))
    ends = days + (_LAST_WEEKDAY[period] - _weekday(days)) % 7
    return Spans(ends - 6, ends)


def edge_shown(days: np.ndarray, period: str, is_settled: bool) -> Edge | None:
    """Whether the days all begin or all end their periods.

    Unless the calendar ``is_settled``, a Sunday may do either, and a Saturday ends a week.
    """
    if period == "week" and not is_settled:
        weekdays = set(_weekday(days).tolist())
        return "first" if weekdays == {0} else "last" if weekdays == {5} else None
    starts, ends = containing(days, period)
    return "last" if np.all(days == ends) else "first" if np.all(days == starts) else None


def _lengths(steps: np.ndarray, period_length: int | None) -> tuple[np.ndarray, int]:
    """How much of each step between rows is one row's, and a row's usual length. A multiple of that skips rows."""
    if not steps.size:
        return steps, period_length or 1
    least = int(steps.min())
    usual = least if np.all(steps % least == 0) else period_length or int(np.sort(steps)[(len(steps) - 1) // 2])
    return np.where(steps % usual, steps, usual), usual


def spans_from_edge(days: np.ndarray, edge: Edge, period: str | None) -> Spans | None:
    """The periods that begin or end on these distinct, sorted days. None if the rows are too close for ``period``.

    Rows that are all two or three periods apart, as quarters named by a month are, cover that many.
    """
    months = days.astype("datetime64[M]")
    whole = containing(days, "month")
    by_months = np.all(days == (whole.starts if edge == "first" else whole.ends)) and (
        period == "month" or (period is None and len(days) > 1)
    )
    marks, length = (months, 1) if by_months else (days, {None: None, "month": 30}.get(period, 7))
    steps = np.diff(marks).astype(int)
    if length and steps.size and steps.max() < 0.9 * length:
        return None
    covered, usual = _lengths(steps, length)
    if edge == "first":
        starts, ends = marks, marks + np.append(covered, usual) - 1
    else:
        starts, ends = marks - np.append(usual, covered) + 1, marks
    return Spans(starts.astype("datetime64[D]"), _month_end(ends) if by_months else ends)


def skipped_ends(spans: Spans) -> np.ndarray:
    """The last days of the periods that lie between the sorted rows, and have no row of their own."""
    starts, ends = spans
    monthly = edge_shown(starts, "month", True) == "first" and edge_shown(ends, "month", True) == "last"
    found = [ends[:0]]
    for k in np.flatnonzero(starts[1:] > ends[:-1] + 1) + 1:
        unit = "datetime64[M]" if monthly else "datetime64[D]"
        before, start, end = np.array([ends[k - 1], starts[k], ends[k]]).astype(unit)
        marks = np.arange(start - 1, before, -(end - start + 1))
        found.append(_month_end(marks) if monthly else marks)
    return np.concatenate(found)


def at_period_ends(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    """The times and one column of a table of ``read_cases``, so that each row covers the time since the one before.

    Each row stands at its last day, and the rows of a merged cell become one. A period that is skipped gets an empty
    row, which ``attrs["skipped"]`` lists. pandas copies ``attrs`` in depth at every step, so the lists with an entry
    for each row stay behind: ``lines`` is dropped, and ``starts`` and ``ends`` keep only the first row's.
    """
    name, attrs = frame.columns[0], {key: value for key, value in frame.attrs.items() if key != "lines"}
    times, values = frame[name].to_numpy(), pd.Series(frame[column].array)
    merged = np.isin(times.astype(str), attrs["_merged"].get(column, [])) & values.isna().to_numpy()
    skipped = times[:0]
    if attrs["ends"] is not None:
        spans = Spans(*(np.array(attrs[key], "datetime64[D]") for key in ("starts", "ends")))
        times, skipped = spans.ends.astype("datetime64[us]"), np.sort(skipped_ends(spans))
        attrs.update(skipped=skipped.astype(str).tolist(), starts=attrs["starts"][:1], ends=attrs["ends"][:1])
    elif merged[0] and times.dtype.kind == "M":
        attrs["starts"] = [str(times[0] - (times[1] - times[0]) + np.timedelta64(1, "D"))]
    rows = values.set_axis(times).reindex(np.union1d(times[~merged], skipped.astype(times.dtype)))
    table = pd.DataFrame({name: rows.index, column: rows.array})
    table.attrs = attrs
    return table


def pool_daily_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Daily counts in which one row in each week or month holds its total, and the rest are empty or 0.

    Returns which rows to keep so that each covers the time since the one before, and the values, in which a total
    that stood on the first day of its period stands on the last. Other stretches of the series stay as they are.
    """
    keep, values = np.ones(len(values), bool), values.copy()
    # Among empty cells a 0 is a report. Zeros pad only totals so large that they would not fall on one day by chance.
    padded = np.sum(values == 0) > np.sum(np.isnan(values))
    reports = np.flatnonzero(np.abs(values) > 0 if padded else ~np.isnan(values))
    steps = np.diff(reports)
    whole = (steps % 7 == 0) | ((steps >= 28) & (steps <= 31))
    for first, last in np.flatnonzero(np.diff(np.r_[False, whole, False])).reshape(-1, 2):
        rows, apart = reports[first : last + 1], steps[first:last]
        alone = len(rows) == len(reports)
        if len(apart) < (2 if alone else 3) or (padded and values[rows].sum() < 2 * len(rows)):
            continue
        usual = int(apart.min())
        longest = max(usual, 31) if usual >= 28 else usual
        lengths = np.where(apart < 1.5 * usual, apart, usual)
        after = len(values) - 1 - rows[-1]
        if alone and rows[0] == 0 and usual - 1 <= after < longest:
            moved = rows + np.append(lengths, after + 1) - 1
            totals, values[rows] = values[rows], 0 if padded else np.nan
            values[moved], rows, lengths = totals, moved, np.append(lengths[1:], after + 1)
        for before, row, length in zip(rows, rows[1:], lengths, strict=False):
            keep[before + 1 : row] = np.arange(row - before - 1, 0, -1) % length == 0
        if first == 0:
            keep[: rows[0]] = np.arange(rows[0], 0, -1) % longest == 0
        if last == len(steps):
            keep[rows[-1] + 1 :] = np.arange(1, len(values) - rows[-1]) % longest == 0
    return keep, values


def repeats_weekly(values: np.ndarray) -> bool:
    """Whether daily rows change their value only from one week to the next, as when a total is copied to each day."""
    changes = np.flatnonzero(np.diff(values) != 0)
    return len(changes) >= 3 and bool(np.all(np.diff(changes) % 7 == 0))
