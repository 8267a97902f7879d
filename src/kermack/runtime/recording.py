"""``record``, the array that kernels fill, and the Dataset that users get.

Kernels fill one array of doubles, ``out[run, cell, time]``. Cells that count whole people come first and hold
64-bit integers in the same bytes, so the Dataset's variables are views and nothing is copied.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kermack._version import __version__
from kermack.calendars import date_coordinate
from kermack.codegen.program import Program, call
from kermack.errors import LimitError, ModelError, suggest
from kermack.expr.terms import Term
from kermack.jit import inner
from kermack.model import Model, settings
from kermack.model.flat import Flat, Variable
from kermack.runtime.datasets import assemble
from kermack.runtime.tracking import Tracker, new_tracker, tracked, tracking_outputs
from kermack.runtime.vary import Variation

if TYPE_CHECKING:
    import xarray as xr

_MEMORY_GB = 8.0


class Recorder(NamedTuple):
    """What ``record`` needs of a program with the ``Recording.outputs``."""

    address: int
    slot: int
    whole: int
    count_slot: int
    counts: int
    tracker: Tracker = Tracker()


@dataclass(frozen=True)
class Recording:
    """The names of the variables to keep, and whether compartments and events are whole numbers.

    The cells of the variables are followed by the ``terms``, by each of the ``peaks`` with its time, and by the
    ``integrals``. The last two are over ``span``, whose end must be the only output time. Terms do not pickle.
    """

    names: tuple[str, ...]
    whole: bool
    terms: tuple[Term, ...] = field(default=(), kw_only=True)
    peaks: tuple[Term, ...] = field(default=(), kw_only=True)
    integrals: tuple[Term, ...] = field(default=(), kw_only=True)
    span: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True)

    @classmethod
    def of(cls, flat: Flat, record: Any, *, whole: bool, also: Iterable[str] = ()) -> Recording:
        """What ``record`` names. By default that is the states, then the variables in ``also``, then the events."""
        if record is None:
            drifting = {state.name for state in flat.states}
            kinds = {name: variable.kind for name, variable in flat.variables.items()}
            events = [name for name in kinds if kinds[name] == "event"]
            return cls(tuple(dict.fromkeys([*(name for name in kinds if name in drifting), *also, *events])), whole)
        names = [record] if isinstance(record, str) or not isinstance(record, Iterable) else list(record)
        for name in names:
            if not isinstance(name, str) or settings.normalised(name) not in flat.variables:
                advice = suggest(name, flat.variables)
                if "[" in str(name):
                    advice = "Record the whole variable, and pick a level from the result with .sel(...)."
                raise ModelError(f"record names {name!r}, which is no compartment, event, let or parameter. {advice}")
        if not names:
            raise ModelError("record is empty. Name what to keep, as in record=['I'], or leave it out to keep all.")
        return cls(tuple(dict.fromkeys(map(settings.normalised, names))), whole)

    def is_whole(self, variable: Variable) -> bool:
        return self.whole and variable.kind in ("compartment", "event")

    def variables(self, flat: Flat) -> list[Variable]:
        """The variables in the order of their cells."""
        return sorted((flat.variables[name] for name in self.names), key=lambda each: not self.is_whole(each))

    def cells(self, flat: Flat) -> list[Term]:
        named = (cell for variable in self.variables(flat) for cell in variable.cells)
        return [*named, *self.terms, *map(tracked, range(2 * len(self.peaks) + len(self.integrals)))]

    def outputs(self, flat: Flat) -> dict[str, list[Term]]:
        """What a program needs for ``recorder``."""
        return {"cells": self.cells(flat), **tracking_outputs(self.peaks, self.integrals)}

    def recorder(self, flat: Flat, program: Program) -> Recorder:
        whole = sum(len(variable.cells) for variable in self.variables(flat) if self.is_whole(variable))
        slot, tracker = program.slot, new_tracker(program, self.peaks, self.integrals, self.span)
        return Recorder(program.address["cells"], slot["cells"], whole, slot["count"], len(flat.counters), tracker)

    def split(self, flat: Flat, out: np.ndarray) -> dict[str, np.ndarray]:
        """Views of ``out[..., cell, time]`` with the shape (..., time, *groups), by name."""
        views, first = {}, 0
        for variable in self.variables(flat):
            block = out[..., first : first + len(variable.cells), :].swapaxes(-1, -2)
            block = block.reshape(*block.shape[:-1], *variable.shape)
            views[variable.name] = block.view(np.int64) if self.is_whole(variable) else block
            first += len(variable.cells)
        return {name: views[name] for name in self.names}


@inner
def record(recorder: Recorder, w: np.ndarray, out: np.ndarray, row: int, column: int) -> None:
    """Write the workspace's cells to ``out[row, :, column]``, and move the events' counts into their totals."""
    call(recorder.address, w)
    for cell in range(recorder.whole):
        out[row, cell, column] = np.int64(w[np.uint64(recorder.slot + cell)]).view(np.float64)
    for cell in range(recorder.whole, out.shape[1]):
        out[row, cell, column] = w[np.uint64(recorder.slot + cell)]
    for counter in range(recorder.counts):  # storing 0 would become memset, whose masked stores stall the next read
        slot = np.uint64(recorder.count_slot + counter)
        w[slot + np.uint64(recorder.counts)] += w[slot]
        w[slot] -= w[slot]


def check_memory(numbers: int, subject: str, advice: str) -> float:
    """The gigabytes that so many doubles take, unless they pass the limit on output memory."""
    size = numbers * 8 / 1e9
    try:
        limit = float(os.environ.get("KERMACK_MAX_OUTPUT_GB") or _MEMORY_GB)
    except ValueError:
        raise ModelError("KERMACK_MAX_OUTPUT_GB must be a number of gigabytes, such as 16.") from None
    if size > limit:
        raise LimitError(
            f"{subject} take {size:,.1f} GB, past the limit of {limit:g} GB on output memory. {advice} "
            "The environment variable KERMACK_MAX_OUTPUT_GB raises the limit."
        )
    return size


def allocate(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array for results, unless it passes the limit on output memory."""
    advice = "Ask for fewer runs or times, keep less with record=[...], or reduce as you go with summary=True."
    size = check_memory(math.prod(shape), "The result would", advice)
    try:
        return np.empty(shape)
    except MemoryError:
        raise LimitError(f"The result would take {size:,.1f} GB, which is more memory than is free. {advice}") from None


def attributes(model: Model, **details: Any) -> dict[str, Any]:
    """What a result needs in order to be made again. Details that are None are left out."""
    details["wait_error"] = model.flat.staging.error if model.flat.staging else None
    given = {name: value for name, value in details.items() if value is not None}
    return {"model": model.to_text(), **given, "version": __version__}


def run_coordinates(flat: Flat, runs: int, variation: Variation, taken: Iterable[str] = ()) -> dict[str, Any]:
    """The runs' numbers and varied values. A value whose name is a variable too is called ``initial_<name>``."""
    coordinates: dict[str, Any] = {"run": np.arange(runs)}
    for key, array in variation.arrays.items():
        variable, at = settings.find(flat, key)
        name = variable.name if at is None else key
        dims = variable.dims if array.ndim > 1 else ()
        coordinates[f"initial_{name}" if name in taken else name] = (("run", *dims), array)
        if dims:
            coordinates |= _group_coordinates(flat, variable)
    return coordinates


def _group_coordinates(flat: Flat, variable: Variable) -> dict[str, Any]:
    return {dim: list(flat.groups[group]) for dim, group in zip(variable.dims, variable.groups, strict=True)}


def build_dataset(
    model: Model,
    arrays: Mapping[str, np.ndarray],
    times: np.ndarray,
    leading: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """A Dataset of arrays from ``Recording.split``. The first of the ``leading`` coordinates, if any, is their axis."""
    flat, outer = model.flat, tuple(leading)[:1]
    coordinates = {**leading, "time": ("time", times, {"time_unit": model.unit} if model.unit else {})}
    coordinates |= date_coordinate(flat.calendar, times)
    data = {}
    for name, array in arrays.items():
        variable = flat.variables[name]
        data[name] = ((*outer, "time", *variable.dims), array, {"kind": variable.kind})
        coordinates |= _group_coordinates(flat, variable)
    return assemble(data, coordinates, dict(attrs))
