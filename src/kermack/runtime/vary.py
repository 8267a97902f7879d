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
from kermack.model.scenarios import apply_again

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
    """The checked ``vary`` argument: for each key an array over the runs, and over its groups if it has any.

    In the model of a scenario the arrays have its settings on top, and ``own`` holds those that were given.
    """

    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    own: Variation | None = None

    @classmethod
    def of(cls, flat: Flat, vary: Any) -> Variation:
        variation = cls.read(flat, vary).under_scenarios(flat)
        variation.resolve(flat)
        return variation

    @classmethod
    def read(cls, flat: Flat, vary: Any) -> Variation:
        """The values as they were given, without the model's checks."""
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
        return cls(arrays)

    def under_scenarios(self, flat: Flat) -> Variation:
        """The values after the settings of the scenarios that made this model, if any did."""
        if flat.before is None or not self.arrays:
            return self
        given, leaves = self.given(flat), {flat.label(leaf): leaf for leaf in flat.definitions}
        for label, value in apply_again(flat.before, {flat.label(leaf): x for leaf, x in given.items()}).items():
            if np.ndim(value) and leaves[label] in flat.structural:
                raise UnsupportedError(f"With vary, the scenario gives runs different stages through '{label}'.")
            if np.ndim(value) or leaves[label] in given:
                given[leaves[label]] = np.full(self.runs or 1, value)
        return Variation(variation_of(flat, given).arrays, self)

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


def variation_of(flat: Flat, given: Mapping[Term, np.ndarray]) -> Variation:
    """The inverse of ``Variation.given``."""
    arrays = {}
    for variable in (each for each in flat.variables.values() if each.kind in ("parameter", "compartment")):
        leaves = settings.leaves_of(variable, None) if given else []
        if leaves and all(leaf in given for leaf in leaves):
            arrays[variable.name] = np.column_stack([given[leaf] for leaf in leaves]).reshape(-1, *variable.shape)
        else:
            arrays |= {flat.label(leaf): given[leaf] for leaf in leaves if leaf in given}
    return Variation(arrays)


@inner
def start_run(w: np.ndarray, base: np.ndarray, starts: Starts, row: int, prepare: int) -> None:
    """Make ``w`` the prepared workspace at time 0 of a batch's run number ``row``."""
    for i in range(len(base)):
        w[i] = base[i]
    for j in range(len(starts.slots)):
        w[starts.slots[j]] = starts.values[row, j]
    if len(starts.slots):
        call(prepare, w)
