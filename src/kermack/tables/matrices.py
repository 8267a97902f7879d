"""Matrices and vectors, with or without labels, and the tables that a model refers to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from kermack.errors import DataError, listing
from kermack.files import PathLike
from kermack.tables.cells import fold, kind
from kermack.tables.decimals import Numbers
from kermack.tables.grids import Grid, match, read_grid
from kermack.tables.labels import are_levels, positions
from kermack.tables.layout import TOTAL
from kermack.tables.options import check_options


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numbers in rows and columns, with their labels as typed. ``corner`` heads the column of row labels."""

    values: np.ndarray
    rows: tuple[str, ...] | None
    columns: tuple[str, ...] | None
    corner: str | None


def read_matrix(path: PathLike, *, labels: Sequence[str] | None = None, **options: Any) -> Matrix:
    """A matrix or vector with no gaps. Cells may be fractions, such as 1/3.

    ``labels``, the names that are expected, lets labels that are numbers be told from values.
    """
    grid, labelled = _arrange(read_grid(path, check_options(options)), labels, labels)
    columns = range(labelled, grid.width)
    matrix = Matrix(
        _values(grid, columns),
        tuple(map(str, grid.column(0))) if labelled else None,
        tuple(map(str, grid.header[labelled:])) if grid.header else None,
        (grid.header[0] or None) if grid.header and labelled else None,
    )
    grid.announce()
    return matrix


def read_labelled(
    path: PathLike, levels: Sequence[Sequence[str]], *, column: str | None = None, **options: Any
) -> np.ndarray:
    """An array with an axis for each group of ``levels``, matched by label, or by position in a file with none.

    The file is wide (rows by columns) or long (a column of labels for each group, then values). ``column`` picks
    the column of values where there are several.
    """
    grid = read_grid(path, check_options(options))
    levels = [[str(level) for level in group] for group in levels]
    if grid.header is None and grid.options.header is None and column is not None and match(grid.rows[0], column):
        grid = grid.with_header()
    keys = _key_columns(grid, levels, column)
    values = _long(grid, levels, keys, column) if keys is not None else _wide(grid, levels, column)
    grid.announce()
    return values


def read_series(path: PathLike, *, column: str | None = None, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of a table whose first column, or the one named like a time, holds model times."""
    from kermack.tables.series_checks import check_times
    from kermack.tables.times import Times, time_unit

    grid = read_grid(path, check_options(options))
    named = [k for k, name in enumerate(grid.names) if time_unit(name) and name != column]
    time = next((k for k in named if kind(grid.rows[0][k]) == "number"), 0)
    if kind(grid.rows[0][time]) == "date":
        raise DataError(
            f"{grid.place(0, time)}: {grid.rows[0][time]!r} is a date, but a model's time is a number that starts at 0. "
            "Add a column called time, counted from the model's start in the model's unit."
        )
    times, values = _values(grid, [time, _value_column(grid, [time], column)]).T
    check_times(grid, Times(times, [time]))
    grid.announce()
    order = np.argsort(times)
    return times[order], values[order]


def _values(grid: Grid, columns: Sequence[int]) -> np.ndarray:
    if not columns:
        raise DataError(f"{grid.name} has labels but no column of numbers. Check delimiter= / --delimiter.")
    numbers = Numbers(grid, range(grid.width))
    values = np.column_stack([numbers.column(grid, k, fractions=True) for k in columns])
    for row, k in np.argwhere(np.isnan(values))[:1]:
        raise DataError(f"{grid.place(row, columns[k])}: a value is missing. Fill it in, with 0 if that is meant.")
    return values


def _holds_labels(cells: Sequence[str]) -> bool:
    return any(kind(cell) in ("text", "date") for cell in cells)


def _arrange(grid: Grid, rows: Sequence[str] | None, columns: Sequence[str] | None) -> tuple[Grid, bool]:
    """The grid with its header found and a column of totals left out, and whether the first column holds labels."""
    if grid.header is None and grid.options.header is None and len(grid.rows) > 1:
        top, side = grid.rows[0], grid.column(0)
        mirrored = len(top) > 2 and top[1:] == side[1:] and kind(top[0]) != "number"
        expected = columns is not None and rows is not None and len(grid.rows) in (len(rows) + 1, 2)
        expected = expected and any(are_levels(cells, columns or ()) for cells in (top, top[1:]))
        if not top[0] or mirrored or (expected and not are_levels(side, rows or ())) or _holds_labels(top[1:]):
            grid = grid.with_header()
    header = grid.header
    if header and len(header) > 2 and TOTAL.fullmatch(fold(header[-1])) and not match(columns or (), header[-1]):
        grid = replace(grid, header=header[:-1], rows=[row[:-1] for row in grid.rows])
        grid.notices.append(f"{grid.name}: the column of totals was left out.")
    side = grid.column(0)
    words = sum(kind(cell) != "number" and bool(cell) for cell in side)
    if grid.width == 1 or (columns is not None and grid.header and are_levels(grid.header, columns)):
        return grid, False
    if grid.header and (not grid.header[0] or are_levels(side, grid.header[1:])):
        return grid, True
    expected = rows is not None and are_levels(side, rows) and (grid.width != len(rows) or bool(grid.header))
    return grid, expected or 2 * words >= len(side)


def _value_column(grid: Grid, keys: Sequence[int], column: str | None) -> int:
    if column is not None:
        return grid.index(column, "the values")
    others = [k for k in range(grid.width) if k not in keys]
    numeric = [k for k in others if any(kind(cell) == "number" for cell in grid.column(k))] or others
    if len(numeric) != 1:
        names = [grid.names[k] for k in numeric]
        raise DataError(
            f"{grid.name} has several columns of values: {listing(names)}. Name one after the file, as in "
            f'("{grid.name}", "{names[0]}").'
            if names
            else f"{grid.name} has one column too few: there is none for the values."
        )
    return numeric[0]


def _key_columns(grid: Grid, levels: list[list[str]], column: str | None) -> list[int] | None:
    """The column of labels for each group, in order, if the file is long."""
    size = int(np.prod([len(group) for group in levels], dtype=object))
    if len(levels) == 2 and column is None and len(grid.rows) <= len(levels[0]) + 1 and len(grid.rows) != size:
        both_named = grid.width > 2 and all(_holds_labels(grid.column(k)[1:]) for k in (0, 1))
        if not both_named:
            return None
    value = None if column is None else grid.index(column, "the values")
    free = [k for k in range(grid.width) if k != value]
    keys: list[int] = []
    for group in levels:
        known = {fold(level) for level in group}
        found = [k for k in free if 2 * len(known & set(map(fold, grid.column(k)))) > len(known)]
        if not found or len(keys) + 1 >= grid.width:
            return None
        keys.append(found[0])
        free.remove(found[0])
    return keys


def _long(grid: Grid, levels: list[list[str]], keys: list[int], column: str | None) -> np.ndarray:
    shape = [len(group) for group in levels]
    axes = [
        positions(grid.column(k), group, lambda row, k=k: grid.place(row, k))
        for k, group in zip(keys, levels, strict=True)
    ]  # type: ignore[misc]
    seen: dict[tuple[int, ...], int] = {}

    def spelt(index: tuple[int, ...]) -> str:
        return ", ".join(group[k] for group, k in zip(levels, index, strict=True))

    for row in range(len(grid.rows)):
        index = tuple(axis[row] for axis in axes)
        if seen.setdefault(index, row) != row:
            earlier = f"{grid.row_word} {grid.lines[seen[index]]}"
            raise DataError(f"{grid.place(row)}: [{spelt(index)}] is repeated from {earlier}. Keep one row.")
    if absent := [index for index in islice(product(*map(range, shape)), len(seen) + 1) if index not in seen]:
        raise DataError(f"{grid.name} has no row for [{spelt(absent[0])}]. Add one, with 0 if that is meant.")
    values = _values(grid, [_value_column(grid, keys, column)])[:, 0]
    return values[[seen[index] for index in sorted(seen)]].reshape(shape)


def _wide(grid: Grid, levels: list[list[str]], column: str | None) -> np.ndarray:
    shape = tuple(len(group) for group in levels)
    if len(levels) > 2 or (len(levels) == 2 and column is not None):
        raise DataError(
            f"{grid.name} needs a column of labels for each of the {len(levels)} groups, then the values. "
            f"The labels expected are: {'; '.join(listing(group, 6) for group in levels)}."
        )
    grid, labelled = _arrange(grid, levels[0], levels[-1])
    across = len(levels) == 1 and len(grid.rows) == 1 and shape != (1,)
    if len(levels) == 1 and not across:
        if labelled:
            return _long(grid, levels, [0], column)
        values = _values(grid, [_value_column(grid, [], column)])[:, 0]
    else:
        columns = list(range(labelled, grid.width))
        if grid.header:
            columns = _matched_columns(grid, columns, levels[-1])
        values = _values(grid, columns)
        if across:
            values = values[0]
        elif labelled:
            values = values[_order(grid.column(0), levels[0], grid.place, grid.name, "row")]
            if not grid.header and levels[0] == levels[1] and values.shape == shape:
                values = values[:, _order(grid.column(0), levels[0], grid.place, grid.name, "row")]
        elif grid.header and levels[0] == levels[1] and values.shape == shape:
            # With labels on one side only, the other side of a square table is in the same order.
            values = values[np.argsort(np.argsort(columns))]
    if values.shape != shape:
        found, wanted = (" by ".join(map(str, each)) for each in (values.shape, shape))
        raise DataError(f"{grid.name} holds {found} values, but {wanted} are needed: one for each level.")
    return values


def _matched_columns(grid: Grid, columns: list[int], levels: list[str]) -> list[int]:
    assert grid.header is not None
    known = {fold(level) for level in levels}
    named = [k for k in columns if fold(grid.header[k]) in known]
    if len(named) == len(levels) < len(columns):
        # Columns beside the matrix, such as a population, are for other calls to read.
        columns = named
    titles = [grid.header[k] for k in columns]
    return [columns[k] for k in _order(titles, levels, lambda _: f"{grid.name}, header", grid.name, "column")]


def _order(labels: list[str], levels: list[str], place: Any, name: str, side: str) -> list[int]:
    """Where each level stands among the labels, which must name each once."""
    found = positions(labels, levels, place)
    for k, level in enumerate(levels):
        if found.count(k) != 1:
            fault = f"more than one {side}" if k in found else f"no {side}"
            raise DataError(f"{name} has {fault} for {level!r}. Give exactly one for each of: {listing(levels)}.")
    return [found.index(k) for k in range(len(levels))]
