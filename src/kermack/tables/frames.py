"""Any table with a header, as a DataFrame."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from kermack.files import PathLike
from kermack.tables.cells import fold, is_number
from kermack.tables.decimals import Numbers, narrow
from kermack.tables.grids import Grid, headed_grid, match
from kermack.tables.options import check_options
from kermack.tables.selection import Where, select


def read_table(
    source: PathLike | pd.DataFrame, *, where: Where = None, text_columns: Iterable[str] = (), **options: Any
) -> pd.DataFrame:
    """A file or DataFrame with numbers as numbers and NaN for what is missing.

    The columns named in ``text_columns`` stay as typed, a spreadsheet's dates as ISO text. Where a column of numbers
    holds a few words, both are kept, so that a caller that needs the column can name the cell. The index holds each
    row's line in the file, or its label in the DataFrame; ``attrs`` holds ``source`` and ``notices``.
    """
    grid = headed_grid(source, check_options(options))
    as_text = {fold(name) for name in text_columns}
    names = grid.names
    shares = {k: grid.number_share(k) for k, name in enumerate(names) if fold(name) not in as_text}
    numeric = [k for k, share in shares.items() if share >= 0.5]
    numbers = Numbers(grid, numeric)  # The decimal mark is judged before rows are chosen.
    grid = grid.keep(select(grid, where)[0])
    columns = {}
    for k, name in enumerate(names):
        if k not in numeric:
            columns[name] = text_column(grid, k)
        elif shares[k] == 1:
            columns[name] = narrow(numbers.column(grid, k))
        else:
            rows = [row for row, cell in enumerate(grid.column(k)) if is_number(cell)]
            columns[name] = text_column(grid, k)
            columns[name][rows] = narrow(numbers.column(grid.keep(rows), k)).tolist()
    frame = pd.DataFrame(columns, index=pd.Index(grid.lines))
    frame.attrs.update(source=grid.name, notices=list(grid.notices))
    grid.announce()
    return frame


def text_column(grid: Grid, k: int) -> np.ndarray:
    """A column as typed, with NaN where it is missing. Among labels, X and None are labels."""
    cells = grid.column(k)
    kept = {"x", "none"} - set(grid.options.missing)
    if not any(cell[:1].isalpha() and not grid.is_missing(cell) for cell in cells):
        kept = set()
    return np.array([np.nan if grid.is_missing(c) and c.casefold() not in kept else str(c) for c in cells], object)


def find_column(frame: pd.DataFrame, name: str) -> str | None:
    """The header that is ``name``, in any letter case and with any padding, or None."""
    return match(frame.columns, name)
