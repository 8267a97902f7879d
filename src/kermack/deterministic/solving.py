"""``solve``: a model's equations, as a Dataset."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.deterministic.horizon import default_times
from kermack.deterministic.solver import Solver
from kermack.ensemble.arguments import check_choice, check_positive, check_threads, check_times
from kermack.ensemble.batches import run_job
from kermack.ensemble.results import Recording, attributes, build_dataset, run_coordinates
from kermack.ensemble.variation import Variation
from kermack.model import Model
from kermack.model.value import require_model

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Equations:
    model: Model
    times: np.ndarray
    recording: Recording
    rtol: float
    atol: float | None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.recording.cells(self.model.flat)), len(self.times)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        flat = self.model.flat
        given = variation._given(flat)
        solver = Solver(flat, self.recording.cells(flat), free=list(given), rtol=self.rtol, atol=self.atol)
        for row in range(len(out)):
            out[row] = solver(self.times, [column[row] for column in given.values()])


def solve(
    model: Model,
    times: Any = None,
    *,
    rtol: float = 1e-8,
    atol: float | None = None,
    method: str = "auto",
    dt: float | None = None,
    vary: Any = None,
    record: Any = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Solve a model's differential equations."""
    flat = require_model(model)
    times = default_times(model) if times is None else check_times(times)
    check_choice("method", method, ["auto"])
    recording, variation = Recording.of(flat, record, whole=False), Variation.of(flat, vary)
    job = Equations(model, times, recording, check_positive("rtol", rtol), atol)
    out = run_job(job, variation.runs or 1, variation, check_threads(threads), "Solving")
    arrays = recording.split(flat, out if variation.runs else out[0])
    leading = run_coordinates(flat, variation.runs, variation, arrays) if variation.runs else {}
    return build_dataset(model, arrays, times, leading, attributes(model, method=method, rtol=rtol))
