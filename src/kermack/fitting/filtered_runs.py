"""A filter's particles at the last row, as runs that ``resume`` can go on from."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kermack.expr import terms
from kermack.fitting.particle_likelihood import ParticleLikelihood
from kermack.progress import progress
from kermack.runtime.checkpoint import Checkpoint
from kermack.runtime.recording import Recording, attributes, build_dataset
from kermack.runtime.vary import Variation

if TYPE_CHECKING:
    import xarray as xr


def filtered_runs(
    made: ParticleLikelihood, values: np.ndarray, seed: int, particles: int, threads: int, runs: int
) -> xr.Dataset:
    """See ``FilterResult.resumable``. It is the very pass that ``made.run`` makes with this seed."""
    model, flat, start, times = made.model, made.model.flat, made.start(values), made.reports.times
    with progress("Filtering", 1) as update:
        ends = made.sweep_of(made.reports, particles).last_runs(start, seed, threads, runs, update)
    ends = ends.take(np.random.default_rng(seed).permutation(runs))  # they came in the order of their ancestors
    recording = Recording((*model.compartments, *flat.walking_names), whole=False)
    parameter = dict(enumerate(start.parameters)) | dict(ends.parameter)
    cells = np.column_stack(terms.evaluate(recording.cells(flat), state=ends.state.T, parameter=parameter))
    method = "exact" if made.method == "gillespie" else made.method
    attrs = attributes(model, method=method, dt=made.dt)
    result = build_dataset(model, recording.split(flat, cells[..., None]), times[-1:], {"run": np.arange(runs)}, attrs)
    options = {"dt": made.dt, "demographic": True}
    return Checkpoint(model, Variation(), float(times[-1]), method, 1, ends, options).add_to(result)
