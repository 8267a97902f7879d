"""Case series: one row for each time.

What is reported about a case series, never mended: repeated times, and cumulative counts that fall.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import DataError, listing
from kermack.files import PathLike
from kermack.tables.cells import fold, is_number, kind
from kermack.tables.dates import PERIODS
from kermack.tables.find_header import TOTAL
from kermack.tables.frames import Where, select, text_column
from kermack.tables.grid import Grid, headed_grid, match
from kermack.tables.numbers import Numbers, narrow
from kermack.tables.options import check_options
from kermack.tables.time_column import PACKED, Times, read_times, time_unit

_CERTAIN = re.compile(r"(?<![a-z])(?:a?cum|kum)|cumul")
_LIKELY = re.compile(r"total|confirmed|gesamt|so.far|to.date")
_FRESH = re.compile(r"new|neu|nuev|nouv|nuov|daily|weekly|incid|inzid|active|current")


def check_times(grid: Grid, times: Times) -> None:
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
        return "Rows are never summed: keep one for each time, or choose a group with where= / --where."
    name, value = grid.names[groups[0]], grid.rows[rows[0]][groups[0]]
    levels = "; ".join(f"{grid.names[k]} is {listing(dict.fromkeys(grid.column(k)), 8)}" for k in groups[:4])
    return (
        f"The file holds several series ({levels}). "
        f'Choose one, as in where={{"{name}": "{value}"}} / --where "{name}={value}".'
    )


def report_corrections(grid: Grid, times: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    """Add a notice of the falls in each column that is cumulative, by its name or because it nearly always rises."""
    falling = {name: values for name, values in columns.items() if _falls_but_grows(name, values)}
    if not any(_is_cumulative(name, values) for name, values in falling.items()):
        return
    words = []
    for name, values in falling.items():
        seen = np.flatnonzero(~np.isnan(values))
        falls = [
            f"{values[a]:.10g} to {values[b]:.10g} at {str(times[b]).removesuffix('T00:00:00.000000')}"
            for a, b in pairwise(seen)
            if values[b] < values[a]
        ]
        words.append(f"{name!r} falls from {listing(falls, 3)}")
    more = f"; and so do {len(words) - 20} more" if len(words) > 20 else ""
    grid.notices.append(
        f"{grid.name}: counts that look cumulative have downward corrections, which are kept as they stand: "
        f"{'; '.join(words[:20])}{more}."
    )


def _falls_but_grows(name: str, values: np.ndarray) -> bool:
    counts = values[~np.isnan(values)]
    steps = np.diff(counts)
    if not np.any(steps < 0) or counts.min() < 0 or _FRESH.search(fold(name)):
        return False
    stays_high = counts[-1] >= 0.8 * counts.max() and -steps[steps < 0].sum() <= 0.5 * counts.max()
    rarely_falls = np.mean(steps < 0) <= 0.1 and (counts[-1] > 0 or np.sum(steps < 0) == 1)
    return bool(_CERTAIN.search(fold(name)) or rarely_falls or (stays_high and np.sum(steps > 0) > np.sum(steps < 0)))


def _is_cumulative(name: str, values: np.ndarray) -> bool:
    counts = values[~np.isnan(values)]
    steps = np.diff(counts)
    steady = np.sum(steps > 0) >= max(8, 4 * np.sum(steps < 0)) and np.all(counts == np.round(counts))
    likely = counts[-1] >= 0.8 * counts.max() and (steady or _LIKELY.search(fold(name)))
    return bool(likely or _CERTAIN.search(fold(name)))


__all__ = ["read_cases"]

_REMARKS = re.compile(r"note|comment|remark|source")


def read_cases(
    path: PathLike | pd.DataFrame,
    *,
    where: Where = None,
    time: str | None = None,
    dayfirst: bool | None = None,
    period: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read counts over time from a CSV, TSV or xlsx file, or from a DataFrame.

    The result is sorted by time, with the time as its first column, numbers as numbers and NaN for gaps. A week or
    month is given as its last day, since a count covers the interval that ends at its row. ``attrs`` holds ``time``
    (the time column's name), ``period`` (None, or the kind of week or month), ``source``, ``lines`` (each row's line
    in the file) and ``notices`` (the warnings given).

    The options are needed only where the file is ambiguous, and the error then names the one to give.

    where: the rows to keep, as ``{"region": "North"}`` or ``"region=North"``.
    time: the column of times.
    dayfirst: True if 01/02/2020 is 1 February, False if it is 2 January.
    period: what 202003 is: ``"week"`` (ISO), ``"mmwr-week"`` (Sunday to Saturday) or ``"month"``.
    decimal: the decimal mark, ``"."`` or ``","``.
    missing: further texts that stand for a gap, such as ``"<5"``.
    encoding, delimiter: those of a text file.
    header: the header's line, counted from 1, or 0 for none.
    sheet: a spreadsheet's sheet, by name or by number from 1.
    """
    if not (dayfirst is None or isinstance(dayfirst, bool | np.bool_)):
        raise DataError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if not (period is None or (isinstance(period, str) and period in PERIODS)):
        raise DataError(f"period= / --period must be one of {listing(PERIODS)}, not {period!r}.")
    given = {"decimal": decimal, "missing": missing, "encoding": encoding, "delimiter": delimiter}
    options = check_options(given | {"header": header, "sheet": sheet})
    earlier: dict[Any, Any] = {}
    if isinstance(path, pd.Series | pd.DataFrame):
        earlier, path = path.attrs, _index_as_column(pd.DataFrame(path))
        if time is None and earlier.get("time") in list(path.columns):
            time = earlier["time"]
    grid = headed_grid(path, options)
    if grid.header is None:
        grid.notices.append(f"{grid.name} has no header, so its columns are called {listing(map(repr, grid.names))}.")
    if headings := _time_headings(grid, time):
        grid, where = _turned(grid, headings, where), None
        time = grid.names[0]

    # Date order and the decimal mark are judged before rows are chosen, on all that the file shows.
    times = read_times(grid, time, dayfirst, period)
    others = [k for k in range(grid.width) if k not in times.columns and not _is_row_number(grid, k)]
    judged = others if times.values.dtype.kind == "M" else [*others, *times.columns]
    numbers = Numbers(grid, [k for k in judged if grid.number_share(k) >= 0.5])
    rows, chosen_by = select(grid, where)
    check_times(grid.keep(rows), Times(times.values[rows], times.columns))
    rows.sort(key=times.values.__getitem__)
    series = grid.keep(rows)

    names = grid.names
    columns = {names[times.columns[0]]: times.values[rows]}
    for k in others:
        share = series.number_share(k)
        is_label = share < (1 if _REMARKS.match(fold(names[k])) else 0.5) or (
            k in chosen_by and (grid.number_share(k) < 1 or _is_code(series, k))
        )
        columns[names[k]] = text_column(series, k) if is_label else narrow(numbers.column(series, k))
    counts = {names[k]: columns[names[k]].astype(float) for k in others if columns[names[k]].dtype != object}
    if not counts:
        for k in others[-1:]:
            numbers.column(series, k)
        raise DataError(f"{grid.name} has times but no column of counts. Check delimiter= / --delimiter.")
    if "time" not in earlier:
        report_corrections(series, times.values[rows], counts)
    frame = pd.DataFrame(columns)
    frame.attrs.update(
        time=frame.columns[0],
        period=times.period or earlier.get("period"),
        source=grid.name,
        lines=series.lines,
        notices=[*earlier.get("notices", ()), *grid.notices],
    )
    grid.announce()
    return frame


def _is_row_number(grid: Grid, k: int) -> bool:
    """Whether a column is the unnamed index that pandas and R write."""
    if k or not grid.header or grid.header[0] or grid.rows[0][0] not in ("0", "1"):
        return False
    return all(cell == str(number) for number, cell in enumerate(grid.column(0), int(grid.rows[0][0])))


def _is_code(grid: Grid, k: int) -> bool:
    return any(cell.startswith("0") and cell.isdecimal() and len(cell) > 1 for cell in grid.column(k))


def _index_as_column(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name, or is more than row numbers, may hold the time or the groups."""
    index = frame.index
    if index.name is None and index.dtype.kind in "iu":
        return frame
    names = [name or ("time" if index.dtype.kind in "fm" else "date") for name in index.names]
    if any(name in list(frame.columns) for name in names):
        return frame.reset_index(drop=True)
    return frame.rename_axis(names).reset_index()


def _time_headings(grid: Grid, time: str | None) -> list[int]:
    """The columns whose headings are times, if the series run across the page."""
    header = grid.header or []
    dates = [k for k, title in enumerate(header) if kind(title) == "date" or PACKED.fullmatch(title)]
    if len(dates) > 1:
        return dates
    across = len(header) > 2 and all(map(is_number, header[1:])) and grid.number_share(0) == 0
    named = bool(header) and (time_unit(header[0]) or match(header[:1], time)) and kind(grid.rows[0][0]) == "text"
    return list(range(1, len(header))) if across and named else []


def _turned(grid: Grid, headings: list[int], where: Where) -> Grid:
    """The grid with a row for each time heading, and a column for each chosen row, named by its labels."""
    assert grid.header is not None
    labels = [k for k in range(headings[0]) if grid.number_share(k) < 1] or list(range(min(1, headings[0])))
    chosen = grid.keep(select(grid, where)[0])
    distinct = [k for k in labels if all(chosen.column(k)) and len(set(chosen.column(k))) == len(chosen.rows)]
    names = [" ".join(filter(None, (row[k] for k in distinct[:1] or labels))) or "cases" for row in chosen.rows]
    if len(set(names)) < len(names):
        raise DataError(
            f"{grid.name}: several rows have the same label. Label each, or choose one with where= / --where."
        )
    if any(TOTAL.fullmatch(fold(title)) for title in grid.header[headings[-1] :]):
        grid.notices.append(f"{grid.name}: the column of totals was left out.")
    corner = grid.header[0] if headings[0] and time_unit(grid.header[0]) else "date"
    rows = [[grid.header[k], *chosen.column(k)] for k in headings]
    lines = [k + 1 for k in headings]
    return Grid(grid.name, [corner, *names], rows, lines, grid.options, grid.delimiter, grid.notices, "column")
