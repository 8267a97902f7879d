"""Finding, reading and checking the time of each row of a series."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from kermack.errors import DataError, listing
from kermack.tables.cells import fold, is_number, kind
from kermack.tables.dates import is_clock, looks_like_date, month_number, read_dates
from kermack.tables.grid import Grid
from kermack.tables.numbers import Numbers, narrow
from kermack.tables.options import advice

_WORDS = {
    "date": r"dates?|\w*datum|fecha|datetime|timestamp|daterep",
    "time": r"time|times|t|zeit|uhrzeit|temps|tiempo|tempo",
    "day": r"days?|tage?|jours?|d[ií]as?|giorn[oi]|dag",
    "week": r"(?:iso|epi|year|mmwr)?(?:weeks?|wk)|\w*woche|kw|semaine|semana|settimana|yrwk",
    "month": r"(?:year)?months?|\w*monat|mois|m[eê]s|mese|maand",
    "year": r"(?:iso|epi|mmwr)?(?:years?|yr)|\w*jahr|ann[ée]e|a[ñn]o|anno|jaar",
    "other": r"hours?|steps?|period|generation",
}
PACKED = re.compile(r"(?:1[6-9]|20)\d\d(?:0[1-9]|[1-4]\d|5[0-3])(?:[0-3]\d)?")
# A header such as "cases per day" or "7-day mean" names a count, not a time.
_MEASURE = re.compile(r"\b(?:per|pro|par|por|cases|deaths|mean|average|avg|rate|incidence|count|\d+)\b")


@dataclass
class Times:
    """The time of each row, NaN or NaT where it is missing, and the columns that gave it, the main one first."""

    values: np.ndarray
    columns: list[int]
    period: str | None = None


def time_unit(header: str) -> str | None:
    """Which of date, time, day, week, month and year a header speaks of."""
    spaced = fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header))
    if _MEASURE.search(re.split(r"\b(?:since|from|after)\b", spaced)[0]):
        return None
    words = re.findall(r"\w+", spaced)
    return next((unit for unit, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words)), None)


def read_times(grid: Grid, time: str | None, dayfirst: bool | None, period: str | None) -> Times:
    """The times of a grid, from the column ``time`` or else the one that holds them."""
    units = [time_unit(name) for name in grid.names]
    k = _find_column(grid, units) if time is None else grid.index(time, "the time (time= / --time)")
    header = fold(grid.names[k])
    cells, columns = _joined(grid, units, k)
    present = [cell for cell in dict.fromkeys(cells) if cell]
    if period is None and units[columns[0]] in ("week", "month"):
        period = "mmwr-week" if "mmwr" in header else units[columns[0]]

    def place(cell: str) -> str:
        return grid.place(cells.index(cell), k)

    if units[k] == "date" and present and all(re.fullmatch(r"[2-5]\d{4}", cell) for cell in present):
        cells = [cell and str(date(1899, 12, 30) + timedelta(int(cell))) for cell in cells]
        grid.notices.append(f"{grid.name}: the numbers in {grid.names[k]!r} were read as a spreadsheet's dates.")
    elif len(columns) == 1 and _are_numbers(present, period) and (units[k] != "date" or "".join(present).isdecimal()):
        others = [each for each in range(grid.width) if grid.number_share(each) >= 0.5]
        return Times(narrow(Numbers(grid, others).column(grid, k)), columns)
    elif counted := _counted(present):
        return Times(narrow(np.array([counted.get(cell, np.nan) for cell in cells], float)), columns)
    return _dated(grid, cells, place, columns, dayfirst, period)


def _dated(
    grid: Grid,
    cells: list[str],
    place: Callable[[str], str],
    columns: list[int],
    dayfirst: bool | None,
    period: str | None,
) -> Times:
    """Times from cells that are dates, or empty."""
    dates = read_dates([cell for cell in cells if cell], place, dayfirst=dayfirst, period=period)
    grid.notices.extend(dates.notices)
    return Times(np.array([dates.moments.get(cell) for cell in cells], "datetime64[us]"), columns, dates.period)


def _are_numbers(cells: list[str], period: str | None) -> bool:
    """Whether times are plain numbers, and not packed dates such as 20200331 or 202053."""
    if not cells or 2 * sum(map(is_number, cells)) < len(cells):
        return False
    if all(map(PACKED.fullmatch, cells)):
        return False
    return not (period and all(map(looks_like_date, cells)))


def _counted(cells: list[str]) -> dict[str, int]:
    """The numbers of times written as "Day 3" or "W14", or nothing if they are not all so written."""
    found = {cell: re.fullmatch(r"([^\W\d]+)[ ._]?(\d{1,6})", cell) for cell in cells}
    words = {each and fold(each[1]) for each in found.values()}
    word = words.pop() if len(words) == 1 else None
    if not word or not (time_unit(word) or word in ("d", "w")):
        return {}
    return {cell: int(each[2]) for cell, each in found.items() if each}


def _holds_dates(grid: Grid, k: int) -> bool:
    present = [cell for cell in grid.column(k)[:200] if not grid.is_missing(cell)]
    return 2 * sum(kind(cell) == "date" for cell in present) > len(present)


def _find_column(grid: Grid, units: list[str | None]) -> int:
    names = grid.names
    varied = [k for k in range(grid.width) if len(set(grid.column(k))) > 1] or list(range(grid.width))
    clocks = [k for k in varied if units[k] == "time" and is_clock(grid.rows[0][k])]
    # Beside times of day, a date that never changes is still part of the time.
    found = [k for k in (range(grid.width) if clocks else varied) if _holds_dates(grid, k)]
    # A column called just "day" outranks "sick days", and a column of weekdays' names is no time at all.
    counted = [k for k in varied if units[k] and re.search(r"\d", "".join(grid.column(k)[:200]))]
    for candidates in ([k for k in counted if names[k].isalpha() and units[k] != "year"], counted):
        for unit in _WORDS:
            found = found or [k for k in candidates if units[k] == unit]
    if len(found) > 1:
        others = listing(repr(names[k]) for k in found[1:])
        grid.notices.append(
            f"{grid.name}: the time is taken from {names[found[0]]!r}, not {others}. "
            "Choose another column with time= / --time."
        )
    found = found or [k for k, unit in enumerate(units) if unit]
    if found:
        finer = [units.index(unit) for unit in ("week", "month") if unit in units and units[found[0]] == "year"]
        return (finer or found)[0]
    first = [int(cell) for cell in grid.column(0) if cell.isdecimal() and len(cell) < 10]
    steps = set(np.diff(first))
    # Numbered rows start from 0 or 1. A column such as S = 762, 761, 760 is a count.
    numbered = len(first) == len(grid.rows) > 2 and steps in ({1}, {-1}, {7}) and min(first) in (0, 1, *steps)
    if grid.width > 1 and (grid.header is None or numbered):
        if grid.header and grid.header[0]:
            grid.notices.append(
                f"{grid.name}: no column is named like a time, so the time is taken from {names[0]!r}. "
                "Name the column of times with time= / --time."
            )
        return 0
    raise DataError(
        f"{grid.name}: no column holds dates or is named like a time (date, day, week, time). "
        + advice("time", f"Add one, or name it with time= / --time. The columns are: {listing(names)}.")
    )


def _joined(grid: Grid, units: list[str | None], k: int) -> tuple[list[str], list[int]]:
    """The time column's cells, joined to the year, month or time of day that other columns hold."""

    def cells_of(column: int) -> list[str]:
        return ["" if grid.is_missing(cell) else cell for cell in grid.column(column)]

    def find(unit: str, valid: Callable[[str], object]) -> int | None:
        named = (each for each in range(grid.width) if units[each] == unit and any(cells_of(each)))
        return next((each for each in named if all(valid(cell) for cell in cells_of(each) if cell)), None)

    def join(form: str, *columns: int) -> tuple[list[str], list[int]]:
        rows = zip(*map(cells_of, columns), strict=True)
        return [form.format(*row) if all(row) else "" for row in rows], list(columns)

    def small(cell: str) -> object:
        return re.fullmatch(r"\d\d?", cell)

    year = find("year", re.compile(r"[12]\d{3}").fullmatch)
    month = find("month", lambda cell: small(cell) or month_number(cell))
    week = find("week", re.compile(r"(?i)(?:k?w ?)?\d\d?").fullmatch)
    if year is not None:
        if month is not None and k == find("day", small):
            return join("{2}-{1}-{0}", k, month, year)
        if k == week:
            cells, columns = join("{1}-W{0}", k, year)
            return [re.sub(r"(?i)Wk?w ?", "W", cell) for cell in cells], columns
        if k == month:
            return join("{1}-{0}", k, year)
    if _holds_dates(grid, k) and not any(":" in cell for cell in cells_of(k)):
        clock = find("time", is_clock)
        if clock is not None:
            return join("{0} {1}", k, clock)
    return cells_of(k), [k]


def check_row_times(grid: Grid, times: Times) -> None:
    """Refuse a row with no time, a time that occurs twice, and week numbers that start again."""
    k, values = times.columns[0], times.values
    if (gaps := np.flatnonzero(values != values)).size:
        raise DataError(f"{grid.place(gaps[0], k)}: this row has no time. Give it one, or delete the row.")
    _, first, counts = np.unique(values, return_index=True, return_counts=True)
    if (repeated := np.sort(first[counts > 1])).size:
        rows = np.flatnonzero(values == values[repeated[0]])
        shown = [" ".join(grid.rows[row][each] for each in reversed(times.columns)) for row in repeated]
        raise DataError(
            f"{grid.name}: times are repeated in {grid.names[k]!r}: {listing(shown, 4)}. The first is on "
            f"{grid.row_word}s {listing((grid.lines[row] for row in rows), 6)}. {_how_to_choose(grid, times, rows)}"
        )
    if values.dtype.kind != "M" and time_unit(grid.names[k]) in ("week", "month") and len(values) > 2:
        steps = np.diff(values)
        year = 52 if time_unit(grid.names[k]) == "week" else 12
        odd = np.flatnonzero(np.sign(steps) != np.sign(np.median(steps)))
        if len(odd) == 1 and abs(steps[odd[0]]) >= year - 3 and values.max() <= year + 1:
            raise DataError(
                f"{grid.place(odd[0] + 1, k)}: the count starts again here, as at a new year, so the order of the rows "
                "is in doubt. Add a column called year."
            )


def _how_to_choose(grid: Grid, times: Times, rows: np.ndarray) -> str:
    def is_group(k: int) -> bool:
        few = 2 * len(set(grid.column(k))) <= len(grid.rows)
        return k not in times.columns and len({grid.rows[row][k] for row in rows}) > 1 and (few or is_text(k))

    def is_text(k: int) -> bool:
        return grid.number_share(k) < 1

    groups = list(filter(is_group, range(grid.width)))
    groups = list(filter(is_text, groups)) or groups[:1]
    if not groups:
        return advice(
            "where", "Rows are never summed: keep one for each time, or choose a group with where= / --where."
        )
    name, value = grid.names[groups[0]], grid.rows[rows[0]][groups[0]]
    levels = "; ".join(f"{grid.names[k]} is {listing(dict.fromkeys(grid.column(k)), 8)}" for k in groups[:4])
    return f"The file holds several series ({levels}). " + advice(
        "where", f'Choose one, as in where={{"{name}": "{value}"}} / --where "{name}={value}".'
    )
