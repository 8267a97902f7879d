"""``vary``: each run's own parameters and initial values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from kermack.codegen.program import call, slot_of
from kermack.errors import ModelError, UnsupportedError
from kermack.expr.terms import Term
from kermack.jit import inner
from kermack.model import settings
from kermack.model.flat import Flat

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    Vary: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame


class Starts(NamedTuple):
    """How runs differ from the model's own start: ``values[run, j]`` goes in the workspace slot ``slots[j]``."""

    slots: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Variation:
    """The checked ``vary`` argument: for each key an array over the runs, and over its groups if it has any."""

    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, flat: Flat, vary: Any) -> Variation:
        if vary is None:
            return cls()
        if not hasattr(vary, "items"):
            raise ModelError("vary takes a value for each run, by name: vary={'beta': [0.2, 0.3, 0.4]}.")
        arrays = {}
        for key, value in vary.items():
            variable, at = settings.find(flat, key)
            shape = variable.shape if at is None else ()
            labelled = shape and hasattr(value, "dims")
            if len(shape) == 1 and hasattr(value, "columns"):
                array = np.array([settings.aligned(flat, variable, row) for _, row in value.iterrows()])
            elif labelled:
                array = settings.aligned(flat, variable, value)
            else:
                array = settings.numbers(key, settings.with_times(flat, variable, value))
            if not array.ndim or not array.size or array.shape[1:] not in ((), shape):
                wanted = f"(runs,) or (runs, {', '.join(map(str, shape))})" if shape else "(runs,)"
                raise ModelError(
                    f"vary needs a value of '{key}' for each run, in an array of shape {wanted}, not {array.shape}. "
                    "For one value, use model.set."
                )
            if not flat.structural.isdisjoint(settings.leaves_of(variable, at)):
                raise UnsupportedError(
                    f"vary cannot change '{key}', which sets a number of stages. Call model.set for each value."
                )
            arrays[key] = array
        if len({len(array) for array in arrays.values()}) > 1:
            lengths = ", ".join(f"{len(array)} for '{key}'" for key, array in arrays.items())
            raise ModelError(
                f"vary needs one value a run of each name, but has {lengths}. For a grid, use np.meshgrid."
            )
        variation = cls(arrays)
        variation.resolve(flat)
        return variation

    def resolve(self, flat: Flat) -> dict[str, Any]:
        """The checked ``state`` and ``parameter`` values at time 0, each a number or an array over the runs."""
        if self.arrays:
            return flat.resolve(self.given(flat))
        return {"state": flat.initial_state, "parameter": flat.parameter_values}

    @property
    def runs(self) -> int | None:
        return next((len(array) for array in self.arrays.values()), None)

    def part(self, first: int, last: int) -> Variation:
        return Variation({key: array[first:last] for key, array in self.arrays.items()})

    def given(self, flat: Flat) -> dict[Term, np.ndarray]:
        """Each varied leaf's value in each run."""
        given: dict[Term, np.ndarray] = {}
        for key, array in self.arrays.items():
            leaves = settings.leaves_of(*settings.find(flat, key))
            columns = np.broadcast_to(array.reshape(len(array), -1), (len(array), len(leaves)))
            given.update(zip(leaves, columns.T, strict=True))
        return given

    def starts(self, flat: Flat, runs: int) -> Starts:
        """The varied values and all that are defined from them."""
        changed = {}
        if self.arrays:
            values = self.resolve(flat)
            everything = {leaf: values[leaf.op][leaf.value] for leaf in flat.definitions}
            changed = {slot_of(flat, leaf): value for leaf, value in everything.items() if np.ndim(value)}
        table = np.column_stack(list(changed.values())) if changed else np.empty((runs, 0))
        return Starts(np.array(list(changed), dtype=np.int64), np.ascontiguousarray(table, dtype=float))


@inner
def start_run(w: np.ndarray, base: np.ndarray, starts: Starts, row: int, prepare: int) -> None:
    """Make ``w`` the prepared workspace at time 0 of a batch's run number ``row``."""
    for i in range(len(base)):
        w[i] = base[i]
    for j in range(len(starts.slots)):
        w[starts.slots[j]] = starts.values[row, j]
    if len(starts.slots):
        call(prepare, w)
