"""A file or DataFrame as a rectangle of text cells, which every reader starts from."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any

from kermack.errors import DataError, listing, suggest, warn
from kermack.files import PathLike
from kermack.tables.cells import ERROR_CELL, MISSING, as_cell, fold, is_number, kind
from kermack.tables.delimited import GAP, SPACE, Rows, check_cells, find_delimiter, split_rows
from kermack.tables.encoding import decode, read_bytes
from kermack.tables.excel import EPOCH, Sheet, is_workbook, read_sheet
from kermack.tables.find_header import filled_width, find_table, uncomment
from kermack.tables.options import Options, advice

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Grid:
    """Rows of equal length, with the line that each came from. ``header`` is None where none showed itself.

    ``notices`` become warnings, and ``remarks``, which tell of lesser assumptions, do not. ``epoch`` is the day from
    which a spreadsheet counts its dates.
    """

    name: str
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    options: Options
    delimiter: str | None = None
    notices: list[str] = field(default_factory=list)
    row_word: str = "line"
    remarks: list[str] = field(default_factory=list)
    epoch: date = EPOCH
    _shares: dict[int, float] = field(default_factory=dict, init=False)

    @property
    def width(self) -> int:
        return len(self.header or self.rows[0])

    @cached_property
    def names(self) -> list[str]:
        """A distinct name for each column: its header, numbered where it is repeated or empty."""
        names: dict[str, None] = {}
        for k, title in enumerate(self.header or [""] * self.width, 1):
            name = " ".join(title.split()) or f"column {k}"
            while name in names:
                name = f"{name} ({k})"
            names[name] = None
        return list(names)

    def column(self, k: int) -> list[str]:
        return [row[k] for row in self.rows]

    def index(self, name: object, purpose: str) -> int:
        """The position of a column, in any letter case."""
        names = self.names
        found = match(names, name)
        if found is None:
            raise DataError(f"{self.name} has no column {name!r} for {purpose}. {suggest(name, names)}")
        return names.index(found)

    def place(self, row: int, k: int | None = None) -> str:
        """Where a row or cell stands, for messages."""
        column = "" if k is None else f", column {self.names[k]!r}" if self.header else f", column {k + 1}"
        if self.row_word == "column":  # The table was transposed, so its columns are the file's rows.
            column = f", row {self.names[k]!r}" if k else ""
        return f"{self.name}, {self.row_word} {self.lines[row]}{column}"

    def is_missing(self, cell: str) -> bool:
        folded = cell.casefold()
        return folded in MISSING or folded in self.options.missing or bool(ERROR_CELL.fullmatch(cell))

    def number_share(self, k: int) -> float:
        """The share of a column's cells that are numbers, of those that are not missing; 1 if all are missing."""
        if k not in self._shares:
            counts = {cell: count for cell, count in Counter(self.column(k)).items() if not self.is_missing(cell)}
            numbers = sum(count for cell, count in counts.items() if is_number(cell))
            self._shares[k] = numbers / sum(counts.values()) if counts else 1
        return self._shares[k]

    def keep(self, rows: Iterable[int]) -> Grid:
        """A grid of these rows, in this order."""
        chosen = list(rows)
        return replace(self, rows=[self.rows[k] for k in chosen], lines=[self.lines[k] for k in chosen])

    def with_header(self) -> Grid:
        """The grid with its first row as the header."""
        if len(self.rows) < 2:
            raise DataError(f"{self.name} has a header but no rows of data below it.")
        return replace(self, header=self.rows[0], rows=self.rows[1:], lines=self.lines[1:])

    def warn_of_notices(self) -> None:
        """Give the notices as warnings, once the reading has succeeded."""
        for notice in dict.fromkeys(self.notices):
            warn(notice)


def match(names: Iterable[Any], name: object) -> Any:
    """The one of ``names`` that is ``name`` exactly, or else in another letter case or padding, or None."""
    names = list(names)
    if isinstance(name, str) and name in names:
        return name
    found = [each for each in names if fold(each) == fold(name)]
    if len(found) > 1:
        raise DataError(f"{name!r} could be any of the columns {listing(found)}. Give the exact name, or rename one.")
    return found[0] if found else None


def read_grid(path: PathLike, options: Options) -> Grid:
    """The table in a text file or spreadsheet."""
    return to_grid(read_content(path, options), str(path), options)


def read_content(path: PathLike, options: Options) -> str | Sheet:
    """A text file's text, or a spreadsheet's rows."""
    data, name = read_bytes(path), str(path)
    return read_sheet(data, name, options.sheet) if is_workbook(data) else decode(data, name, options.encoding)


def to_grid(text: str | Sheet, name: str, options: Options) -> Grid:
    """The table in a file's content."""
    if not isinstance(text, str):
        return replace(_grid(text.rows, name, options, None), epoch=text.epoch)
    if text.lstrip()[:1] in ("{", "<") and text.rstrip()[-1] in "}>":
        raise DataError(f"{name} holds a web page, XML or JSON, not a table. Save the table as CSV or xlsx.")
    delimiter = options.delimiter or find_delimiter(text)
    return _grid(split_rows(text, delimiter, name), name, options, delimiter)


def _grid(rows: Rows, name: str, options: Options, delimiter: str | None) -> Grid:
    line, body, notices = find_table(rows, name, options.header)
    if not body:
        raise DataError(f"{name} has no rows of data.")
    header = uncomment(rows[line]) if line else None
    aligned = delimiter in (SPACE, GAP)
    first, *rest = body.values()
    split_date = len(first) > 1 and kind(first[0]) == "text" and kind(f"{first[0]}, {first[1]}") == "date"
    # R leaves out the heading of the row names.
    if header and {len(row) for row in body.values()} == {len(header) + 1} and first[-1] and not split_date:
        header = ["", *header] if kind(first[0]) == "text" or (aligned and first[0] == "1") else header
    elif not header and rest and all(len(row) == len(first) + 1 and kind(row[0]) == "text" for row in rest):
        first.insert(0, "")
    width = len(header or first)
    check_cells(width * len(body), name)
    for number, row in body.items():
        if len(row) != width:
            if filled_width(row) > width or (aligned and len(row) < width):
                fix = advice(
                    "delimiter",
                    'Put quotation marks round a cell that holds the delimiter, as in "1,260", and write NA '
                    "for a gap; or set delimiter= / --delimiter, or the header's line with header= / --header.",
                )
                raise DataError(
                    f"{name}, line {number}: this row has {filled_width(row)} cells, "
                    f"but line {line or next(iter(body))} has {width}. {fix}"
                )
            row[:] = row[:width] + [""] * (width - len(row))
    cells = list(body.values())
    used = [k for k in range(width) if (header and header[k]) or any(row[k] for row in cells)]
    if len(used) < width:
        cells = [[row[k] for k in used] for row in cells]
        header = header and [header[k] for k in used]
    return Grid(name, header, cells, list(body), options, delimiter, notices, "line" if delimiter else "row")


def headed_grid(source: PathLike | pd.DataFrame | Grid, options: Options) -> Grid:
    """The table in a file or DataFrame, with the first row as its header if that holds any name. A grid is copied."""
    import pandas as pd

    if isinstance(source, Grid):
        return replace(source, rows=list(map(list, source.rows)), notices=[*source.notices], remarks=[*source.remarks])
    if isinstance(source, pd.DataFrame):
        return _frame_grid(source, options)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"The data must be a file's path or a pandas DataFrame, not of type {type(source).__name__}.")
    grid = read_grid(source, options)
    if grid.header is None and options.header is None and any(kind(cell) == "text" for cell in grid.rows[0]):
        return grid.with_header()
    return grid


def _frame_grid(frame: pd.DataFrame, options: Options) -> Grid:
    if frame.empty:
        raise DataError("The DataFrame has no rows of data.")
    numbered = frame.index.dtype.kind in "iu" and frame.index.is_unique
    lines = frame.index.tolist() if numbered else list(range(len(frame)))
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    header = [str(as_cell(title)) for title in frame.columns]
    return Grid("The DataFrame", header, [list(map(as_cell, row)) for row in values], lines, options, row_word="row")
