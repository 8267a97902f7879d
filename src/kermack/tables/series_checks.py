"""What is reported about a case series, never mended: repeated times, and cumulative counts that fall."""

import re
from collections import Counter

import numpy as np

from kermack.errors import DataError, listing
from kermack.tables.cells import fold
from kermack.tables.decimals import number_share
from kermack.tables.grids import Grid
from kermack.tables.times import Times, time_unit

_CUMULATIVE = re.compile(r"cum|kum|total|confirmed|gesamt|so.far|to.date")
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
        few = 2 * len(Counter(grid.column(k))) <= len(grid.rows)
        return k not in times.columns and len({grid.rows[row][k] for row in rows}) > 1 and (few or is_text(k))

    def is_text(k: int) -> bool:
        return number_share(grid, k) < 1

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


def corrections(name: str, values: np.ndarray, labels: list[str]) -> str | None:
    """Words for the falls in a column that is cumulative, by its name or because it nearly always rises."""
    seen = np.flatnonzero(~np.isnan(values))
    counts = values[seen]
    steps = np.diff(counts)
    falls, rises = np.flatnonzero(steps < 0), np.count_nonzero(steps > 0)
    title = fold(name)
    if not falls.size or _FRESH.search(title) or time_unit(name) or counts.min() < 0:
        return None
    stays_high = counts[-1] >= 0.8 * counts.max() and -steps[falls].sum() <= 0.5 * counts.max()
    if _CUMULATIVE.search(title):
        cumulative = "cum" in title or (stays_high and rises > len(falls))
    else:
        cumulative = stays_high and rises >= max(8, 4 * len(falls)) and bool(np.all(counts == np.round(counts)))
    if not cumulative:
        return None
    where = listing((f"{counts[k]:.10g} to {counts[k + 1]:.10g} at {labels[seen[k + 1]]}" for k in falls), 3)
    return f"{name!r} falls from {where}"
