"""Choosing one region or age group from a file that holds several."""

from collections.abc import Mapping
from typing import Any

from kermack.errors import DataError, suggest
from kermack.tables.cells import as_cell, fold, to_number
from kermack.tables.grids import Grid

Where = Mapping[str, Any] | str | list[str] | tuple[str, ...] | None


def _conditions(where: Where) -> list[tuple[Any, Any]]:
    if where is None or isinstance(where, Mapping):
        return list((where or {}).items())
    texts = where if isinstance(where, list | tuple) else [where]
    for text in texts:
        if not isinstance(text, str) or "=" not in text:
            raise DataError(
                f'Cannot choose rows by {text!r}. Give a column and its value, as in where={{"region": "North"}} / '
                "--where region=North."
            )
    return [(name.strip(), value) for name, _, value in (text.partition("=") for text in texts)]


def select(grid: Grid, where: Where) -> tuple[list[int], list[int]]:
    """The rows that meet every condition, and the columns that the conditions name.

    A value is matched as typed, or else in any letter case, or else as a number. A list matches any of its values.
    """
    rows = list(range(len(grid.rows)))
    columns: list[int] = []
    for name, value in _conditions(where):
        k = grid.index(name, "choosing rows (where= / --where)")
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


def _matches(cell: str, present: list[str]) -> list[str]:
    # Other spellings are taken too, or a row typed "north" would vanish from "North" without a word.
    found = [each for each in present if fold(each) == fold(cell)]
    number = to_number(cell)
    return found or [each for each in present if number is not None and to_number(each) == number]
