"""Any table with a header as a DataFrame, with ``where`` to choose one region or age group among several."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import pandas as pd

from kermack.errors import DataError, suggest, warn
from kermack.files import PathLike
from kermack.tables.cells import as_cell, fold, is_number, to_number
from kermack.tables.grid import Grid, headed_grid, match
from kermack.tables.numbers import Numbers, narrow
from kermack.tables.options import ReadingOptions, Where, check_options

_CHOOSING = "choosing rows (where= / --where)"


def read_table(
    source: PathLike | pd.DataFrame,
    *,
    where: Where = None,
    text_columns: Iterable[str] = (),
    used: Iterable[str] | None = None,
    **options: Unpack[ReadingOptions],
) -> pd.DataFrame:
    """A file or DataFrame with numbers as numbers and NaN for what is missing.

    The columns named in ``text_columns`` stay as typed, a spreadsheet's dates as ISO text. Where a column of numbers
    holds a few words, both are kept, so that a caller that needs the column can name the cell. The index holds each
    row's line in the file, or its label in the DataFrame; ``attrs`` holds ``source`` and ``notices``.

    Where ``used`` is given, a doubt about the numbers of another column waits for ``raise_doubts``, and a column that
    cannot be read stays text.
    """
    grid = headed_grid(source, check_options(options))
    as_text = {fold(name) for name in text_columns}
    names = grid.names
    shares = {k: grid.number_share(k) for k, name in enumerate(names) if fold(name) not in as_text}
    numeric = [k for k, share in shares.items() if share >= 0.5]
    numbers = Numbers(grid, numeric)  # The decimal mark is judged before rows are chosen.
    grid = grid.keep(select_rows(grid, where)[0])
    needed = set(map(fold, names if used is None else used))
    columns, doubts = {}, {}
    for k, name in enumerate(names):
        columns[name] = text_column(grid, k)
        if k not in numeric:
            continue
        own = grid if fold(name) in needed else replace(grid, notices=[])
        try:
            if shares[k] == 1:
                columns[name] = narrow(numbers.column(own, k))
            else:
                rows = [row for row, cell in enumerate(grid.column(k)) if is_number(cell)]
                columns[name][rows] = narrow(numbers.column(own.keep(rows), k)).tolist()
        except DataError as error:
            if own is grid:
                raise
            doubts[name] = [str(error), True]
        if own is not grid and own.notices:
            doubts[name] = [own.notices[0], False]
    frame = pd.DataFrame(columns, index=pd.Index(grid.lines))
    frame.attrs.update(source=grid.name, notices=list(grid.notices), _doubts=doubts)
    grid.warn_of_notices()
    return frame


def raise_doubts(frame: pd.DataFrame, header: str) -> None:
    """Give the error or the warning that ``read_table`` held back about a column, now that it is needed."""
    if doubt := frame.attrs.get("_doubts", {}).get(header):
        text, is_unread = doubt
        if not is_unread:
            warn(text)
        elif frame[header].dtype.kind not in "iuf":  # The caller may have converted it since.
            raise DataError(text)


def find_column(frame: pd.DataFrame, name: str) -> str | None:
    """The header that is ``name``, in any letter case and with any padding, or None."""
    return match(frame.columns, name)


def text_column(grid: Grid, k: int) -> np.ndarray:
    """A column as typed, with NaN where it is missing. Among labels, X and None are labels, as is − beside +."""
    cells = grid.column(k)
    kept = {"x", "none"} - set(grid.options.missing)
    if not any(cell[:1].isalpha() and not grid.is_missing(cell) for cell in cells):
        kept = set()
    if "+" in cells:
        kept |= {"-", "−", "–"} - set(grid.options.missing)
    return np.array([np.nan if grid.is_missing(c) and c.casefold() not in kept else str(c) for c in cells], object)


def select_rows(grid: Grid, where: Where) -> tuple[list[int], list[int]]:
    """The rows that meet every condition, and the columns that the conditions name.

    A value is matched as typed, or else in any letter case, or else as a number. A list matches any of its values.
    """
    rows = list(range(len(grid.rows)))
    columns: list[int] = []
    for name, value in conditions_of(where):
        k = grid.index(name, _CHOOSING)
        present = list(dict.fromkeys(grid.rows[row][k] for row in rows))
        wanted: set[str] = set()
        for each in value if isinstance(value, list | tuple | set) and value else [value]:
            cell = as_cell(each)
            found = _matches(cell, present)
            if not found:
                among = " among the rows chosen so far" if columns else ""
                raise DataError(
                    f"{grid.name}: no row has {cell!r} in {grid.names[k]!r}{among}. {suggest(cell, present)}"
                )
            wanted.update(found)
        rows = [row for row in rows if grid.rows[row][k] in wanted]
        columns.append(k)
    return rows, columns


def fill_labels(grid: Grid, where: Where) -> None:
    """Fill in the labels that ``where`` chooses by, if each is written only in the first row of its group.

    That is what is left of merged cells in a CSV file.
    """
    for name, _ in conditions_of(where):
        k = grid.index(name, _CHOOSING)
        cells = grid.column(k)
        heads = [row for row, cell in enumerate(cells) if cell]
        if len(heads) > 1 and heads[0] == 0 and all(b > a + 1 and cells[a] != cells[b] for a, b in pairwise(heads)):
            for above, row in pairwise(grid.rows):
                row[k] = row[k] or above[k]
            grid.notices.append(f"{grid.name}: each empty cell in {grid.names[k]!r} was given the label above it.")


def conditions_of(where: Where) -> list[tuple[Any, Any]]:
    if where is None or isinstance(where, Mapping):
        return list((where or {}).items())
    texts: Sequence[object] = where if isinstance(where, list | tuple) else [where]
    conditions = []
    for text in texts:
        if not isinstance(text, str) or "=" not in text:
            raise DataError(
                f'Cannot choose rows by {text!r}. Give a column and its value, as in where={{"region": "North"}} / '
                "--where region=North."
            )
        name, _, value = text.partition("=")
        conditions.append((name.strip(), value))
    return conditions


def _matches(cell: str, present: list[str]) -> list[str]:
    # Other spellings are taken too, or a row typed "north" would vanish from "North" without a word.
    found = [each for each in present if fold(each) == fold(cell)]
    number = to_number(cell)
    return found or [each for each in present if number is not None and to_number(each) == number]
