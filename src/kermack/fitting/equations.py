"""What the model's equations expect in each column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.deterministic.solver import Solver
from kermack.errors import ModelError, NumericalError
from kermack.fitting.columns import Column
from kermack.model.flat import Flat
from kermack.model.terms import Term

# Differences of the likelihood give its gradient, so the solver's error must lie well below theirs.
_RTOL = 1e-9


class Expectation:
    """Called with values for the ``free`` leaves, it gives an array for each column, with a number for each row.

    Columns with the same rows share one solution. Values that the model forbids raise NumericalError.
    """

    def __init__(self, flat: Flat, columns: Sequence[Column], free: Sequence[Term] = ()) -> None:
        groups: dict[bytes, list[int]] = {}
        for k, column in enumerate(columns):
            grid = np.append(column.opening, column.times) if column.opening else column.times
            groups.setdefault(grid.tobytes(), []).append(k)
        self._rows = [len(column.times) for column in columns]
        self._jobs = [
            (Solver(flat, [columns[k].term(flat) for k in ks], free=free, rtol=_RTOL), np.frombuffer(grid).copy(), ks)
            for grid, ks in groups.items()
        ]

    def __call__(self, values: Any = ()) -> list[np.ndarray]:
        found: list[Any] = [None] * len(self._rows)
        for solver, grid, members in self._jobs:
            try:
                solution = solver(grid, values)
            except ModelError as error:
                raise NumericalError(str(error)) from None
            for k, row in zip(members, solution, strict=True):
                found[k] = row[-self._rows[k] :]
        return found
