"""What is reported about a case series, never mended: repeated times, and cumulative counts that fall."""

import re
from itertools import pairwise

import numpy as np

from kermack.errors import DataError, listing
from kermack.tables.cells import fold
from kermack.tables.grids import Grid
from kermack.tables.times import Times, time_unit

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
