"""Cells into numbers, with the decimal mark judged over the whole file."""

from collections.abc import Iterable

import numpy as np

from kermack.errors import DataError
from kermack.tables.cells import Exact, fraction, is_number, to_number
from kermack.tables.grid import Grid
from kermack.tables.options import advice

_FIX = (
    'Say which is the decimal mark with decimal="." / --decimal point, or decimal="," / --decimal comma. '
    "Or save the file with commas between the cells and no thousands separators."
)


class Numbers:
    """Reads the numbers of a grid. One cell such as 1,5 among ``columns`` shows that 1.260 means 1260."""

    def __init__(self, grid: Grid, columns: Iterable[int]) -> None:
        self._given = grid.options.decimal
        self._shown = {k: _marks_shown(grid, k) for k in columns} if self._given is None else {}
        self._in_file = {mark for marks in self._shown.values() for mark in marks}

    def column(self, grid: Grid, k: int, *, fractions: bool = False) -> np.ndarray:
        """A column of the grid, or of a choice of its rows, with NaN where it is missing."""
        cells = grid.column(k)
        mark = self._given or self._mark(grid, k, cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if not grid.is_missing(cell):
                number = to_number(cell, mark)
                if number is None and (not fractions or (number := fraction(cell)) is None):
                    raise DataError(f"{grid.place(row, k)}: {_not_a_number(cell, mark)}")
                values[row] = number
        return values

    def _mark(self, grid: Grid, k: int, cells: list[str]) -> str:
        own = self._shown.get(k, {})
        if len(own) == 2:
            raise DataError(
                f"{grid.name}, column {grid.names[k]!r}: {own['.']!r} has a decimal point, but {own[',']!r} has a "
                "decimal comma. Write all its numbers in one way."
            )
        if len(marks := set(own) or self._in_file) == 1:
            return next(iter(marks))
        unsure = [cell for cell in cells if _has_mark(cell) and to_number(cell) != to_number(cell, ",")]
        if not unsure:
            return "."
        if not marks and grid.delimiter == "," and _reads_as_plain_csv(cells, unsure):
            has_small = any(map(str.isdecimal, cells))
            if doubtful := next((cell for cell in unsure if (not has_small if "," in cell else cell[-1] == "0")), None):
                fix = advice("decimal", _FIX)
                grid.notices.append(f"{grid.name}: {doubtful!r} was read as {to_number(doubtful):.10g}. {fix}")
            return "."
        cell = unsure[0]
        raise DataError(
            f"{grid.place(cells.index(cell), k)}: {cell!r} is ambiguous: it is {to_number(cell):.10g} with a decimal "
            f"point and {to_number(cell, ','):.10g} with a decimal comma, and the file does not show which. "
            + advice("decimal", _FIX)
        )


def _has_mark(cell: str) -> bool:
    return ("." in cell or "," in cell) and not isinstance(cell, Exact) and is_number(cell)


def _marks_shown(grid: Grid, k: int) -> dict[str, str]:
    """For each decimal mark, a cell of the column that is a number with that mark alone."""
    shown: dict[str, str] = {}
    for cell in dict.fromkeys(cell for cell in grid.column(k) if not isinstance(cell, Exact)):
        could_show_comma = "," in cell or cell.count(".") > 1
        if not could_show_comma and ("." in shown or "." not in cell):
            continue
        marks = [mark for mark in ".," if to_number(cell, mark) is not None]
        if len(marks) == 1:
            shown.setdefault(marks[0], cell)
    return shown


def _reads_as_plain_csv(cells: list[str], unsure: list[str]) -> bool:
    """Commas between cells go with a decimal point, unless the column looks like counts, as 980 and 1.260 do."""
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    dotted = [cell for cell in unsure if "." in cell]
    if not dotted:
        return max(whole, default=0) < 1000
    if not whole or max(whole) >= 1000:
        return True
    return not any(cell.endswith("0") for cell in dotted) and max(whole) <= max(to_number(c) or 0 for c in dotted) + 10


def _not_a_number(cell: str, mark: str) -> str:
    if is_number(cell):
        return f"{cell!r} is not a number with the decimal mark {mark!r}. " + advice("decimal", _FIX)
    shown = cell[:40]
    fix = advice("missing", f'Correct it, or if it stands for a gap, give missing="{shown}" / --missing "{shown}".')
    return f"{shown!r} is not a number. {fix}"


def narrow(values: np.ndarray) -> np.ndarray:
    """The values as integers, if all of them are whole."""
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
    return values.astype(np.int64) if whole else values
