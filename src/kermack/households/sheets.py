"""A table of households as it was given: from a file, a DataFrame or the name of an example."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from kermack.errors import DataError, listing, suggest
from kermack.files import PathLike
from kermack.tables.cells import MISSING, fold
from kermack.tables.frames import find_column, read_table

Data: TypeAlias = PathLike | pd.DataFrame

EXAMPLES = {path.stem: path for path in sorted((Path(__file__).parents[1] / "_catalog" / "households").glob("*.csv"))}
_ROLES = ("susceptibles", "infected", "chain", "primaries", "households", "generations")
TIMES = ("start1", "end1", "start2", "end2")
_GAPS = MISSING - {"x", "none"}  # Those two may be levels of a covariate.


def _locate(data: PathLike) -> PathLike:
    if not isinstance(data, str) or os.path.isfile(data):
        return data
    if data.casefold() in EXAMPLES:
        return EXAMPLES[data.casefold()]
    if data.replace("-", "").replace("_", "").isalnum():
        raise DataError(f"There is no file or example '{data}'. {suggest(data, EXAMPLES)}")
    return data


def read(data: Data, *, columns: Mapping[str, str] | None = None, **options: Any) -> pd.DataFrame:
    """A table of households from a file, or the example "common-cold" or "providence".

    Every function here reads its ``data`` this way. Call it yourself to see an example, to name columns that have
    other headers (``columns={"susceptibles": "contacts"}``), or to give the options of ``km.read_cases`` that choose
    rows or settle a file's form: ``where``, ``encoding``, ``delimiter``, ``decimal``, ``sheet``, ``header`` and
    ``missing``.
    """
    if not isinstance(columns := {} if columns is None else columns, Mapping):
        raise DataError(f'columns must be a dict such as {{"susceptibles": "contacts"}}, not {columns!r}.')
    if isinstance(data, pd.DataFrame):
        named = [name for name in data.index.names if fold(name) in _ROLES and find_column(data, name) is None]
        data = data.reset_index(named) if named else data
    if isinstance(data, pd.DataFrame) and not options:
        frame = data  # the shared reader would go through text, which is slow and loses categories
    else:
        source = data if isinstance(data, pd.DataFrame) else _locate(data)
        frame = read_table(source, text_columns=[columns.get("chain", "chain")], **options)
        if not isinstance(data, pd.DataFrame):
            frame = frame.rename_axis("line")
            frame.attrs["source"] = os.fspath(data)
    for role, header in columns.items():
        if role not in (*_ROLES, *TIMES):
            raise DataError(f"'{role}' is not a column that kermack reads. {suggest(role, (*_ROLES, *TIMES))}")
        found, taken = Sheet(frame).require(header, f"to stand for {role}"), find_column(frame, role)
        frame = frame.rename(columns={taken: f"{taken} (unused)", found: role})
    return frame


class Sheet:
    """A table whose messages name the row at fault."""

    def __init__(self, data: Data) -> None:
        self.frame = read(data)
        self.source = str(self.frame.attrs.get("source", "The data"))
        if self.frame.empty:
            raise DataError(f"{self.source} has no rows.")
        if self.frame.columns.has_duplicates:
            twice = self.frame.columns[self.frame.columns.duplicated()]
            raise DataError(f"{self.source} has more than one column named {listing(twice)}. Rename or drop one.")

    def place(self, position: int) -> str:
        if not self.frame.index.is_unique:
            return f"{self.source}, row {position} (counting from 0)"
        word = "line" if self.frame.index.name == "line" else "row"
        return f"{self.source}, {word} {self.frame.index[position]}"

    def error(self, position: int, problem: object) -> DataError:
        return DataError(f"{self.place(position)}: {problem}")

    def refuse(self, wrong: np.ndarray, problem: str, **columns: np.ndarray) -> None:
        """Raise for the first row that is ``wrong``, filling ``problem`` with its values of ``columns``."""
        if wrong.any():
            first, others = int(wrong.argmax()), int(wrong.sum()) - 1
            said = problem.format(**{name: values[first] for name, values in columns.items()}) if columns else problem
            raise self.error(first, said + (f" The same goes for {others:,} more of the rows." if others else ""))

    def find(self, name: str) -> str | None:
        return find_column(self.frame, name)

    def require(self, name: str, purpose: str) -> str:
        if (found := self.find(name)) is None:
            known = name in (*_ROLES, *TIMES)
            advice = f' Rename one, or use --column {name}=HEADER or read(data, columns={{"{name}": "HEADER"}}).'
            hint = f"Its columns are {listing(self.frame.columns)}.{advice}" if known else suggest(name, self.frame)
            raise DataError(f"{self.source} has no column '{name}' {purpose}. {hint}")
        return found

    def blank(self, header: str) -> np.ndarray:
        column = self.frame[header]
        if column.dtype.kind in "biufM":
            return column.isna().to_numpy()
        texts = {cell for cell in column.tolist() if isinstance(cell, str)}
        return (column.isna() | column.isin([text for text in texts if fold(text) in _GAPS])).to_numpy()

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats: NaN where a cell is empty, or the whole column is absent."""
        if (header := self.find(name)) is None:
            return np.full(len(self.frame), np.nan)
        column = self.frame[header]
        cells = column if column.dtype.kind in "biuf" else column.astype(object).map(str)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if (wrong := np.isnan(values) & ~self.blank(header)).any():
            raise self.error(
                int(wrong.argmax()), f"{header} is '{column.iloc[wrong.argmax()]}', which is not a number."
            )
        return values

    def counts(self, name: str, *, endless: bool = False) -> np.ndarray:
        """As ``numbers``, for whole numbers from 0 up, which may be infinite if ``endless``."""
        values = self.numbers(name)
        wrong = (values < 0) | (np.floor(values) < values) | ((values > 1e15) & (not endless))
        self.refuse(wrong, f"{name} is {{value:.15g}}, but a count is a whole number from 0 up.", value=values)
        return values

    def weights(self) -> np.ndarray:
        """How many households each row stands for."""
        if self.find("households") is None:
            return np.ones(len(self.frame))
        weights = self.counts("households")
        self.refuse(np.isnan(weights), "households is empty. Give the number of households like this one, or 0.")
        if not weights.any():
            raise DataError(f"{self.source} holds no households: every count in the column 'households' is 0.")
        return weights
