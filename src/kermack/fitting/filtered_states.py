"""The filtered distribution of a model's variables and of its reproduction number, reduced row by row."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import KermackError, KermackWarning
from kermack.expr import terms
from kermack.fitting.particle_likelihood import ParticleLikelihood
from kermack.model import Model
from kermack.model.flat import Flat
from kermack.progress import progress
from kermack.runtime.recording import Recording, attributes, build_dataset

if TYPE_CHECKING:
    import xarray as xr

_MOST_SAMPLED = 20_000
# The reproduction number takes an eigenvalue problem for each particle and row, so it is found for fewer particles.
_FEWEST_FOR_R, _MOST_FOR_R, _WORK_FOR_R = 200, 2000, 2_000_000


def _changing_names(flat: Flat) -> list[str]:
    changing = set(map(terms.parameter, flat.changing_parameters))
    parameters = (each for each in flat.variables.values() if each.kind == "parameter")
    return [each.name for each in parameters if not changing.isdisjoint(each.cells)]


def recording_of(flat: Flat, record: str | Iterable[str] | None) -> Recording:
    """``r_effective`` is always given, so ``record`` may name it."""
    names = [record] if isinstance(record, str) else record if isinstance(record, list | tuple) else []
    if "r_effective" in names and "r_effective" not in flat.variables:
        record = [name for name in names if name != "r_effective"] or None
    return Recording.of(flat, record, whole=False, also=_changing_names(flat))


def label_of(level: float) -> str:
    return f"{100 * level:.12g}%"


def _statistics(sample: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """``[statistic, ...]`` from ``sample[..., particle]``. A quantile is the value of one particle."""
    ordered = np.sort(sample)
    ranks = np.clip(np.ceil(np.multiply(levels, sample.shape[-1]) - 1e-9).astype(int) - 1, 0, None)
    with np.errstate(invalid="ignore"):
        return np.array([ordered.mean(axis=-1), ordered.var(axis=-1), *np.moveaxis(ordered[..., ranks], -1, 0)])


def _cells(flat: Flat, recording: Recording, leaves: dict[str, np.ndarray]) -> np.ndarray:
    """``[cell, stop, particle]``."""
    return np.array([each + 0 * leaves["time"] for each in terms.evaluate(recording.cells(flat), **leaves)])


def _reproduction_numbers(model: Model, times: np.ndarray, leaves: dict[str, np.ndarray]) -> np.ndarray:
    """``[stop, particle]``. What ``r_effective`` warns of, such as noise, the filter's documentation says."""
    from kermack.analysis.thresholds.r_effective import r_effective

    flat = model.flat
    recording = Recording((*model.compartments, *_changing_names(flat)), whole=False)
    arrays = recording.split(flat, _cells(flat, recording, leaves).transpose(2, 0, 1))
    runs = build_dataset(model, arrays, times, {"run": np.arange(leaves["time"].shape[1])}, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KermackWarning)
        return r_effective(model, runs).transpose("time", "run").values


def filtered_states(
    made: ParticleLikelihood,
    values: np.ndarray,
    seed: int,
    particles: int,
    threads: int,
    recording: Recording,
    levels: Sequence[float],
) -> xr.Dataset:
    """See ``FilterResult.states``. It is the very pass that ``made.run`` makes with this seed."""
    model, flat, start = made.model, made.model.flat, made.start(values)
    reports, size = made.reports_of(made.columns, counting=True), min(particles, _MOST_SAMPLED)
    cost = len(reports.times) * max(int(flat.infected.sum()), 1) ** 2 * (20 if flat.delays else 1)
    for_r = min(size, max(min(_WORK_FOR_R // cost, _MOST_FOR_R), _FEWEST_FOR_R))
    chosen = np.random.default_rng(seed).permutation(size)[:for_r]
    blocks, numbers = [np.empty((2 + len(levels), len(recording.cells(flat)), 0))], [np.empty((2 + len(levels), 0))]
    attrs = attributes(model, method=made.method, seed=seed if seed < 2**63 else str(seed), dt=made.dt, runs=size)
    with progress("Filtering the states", len(reports.times)) as update:
        for low, sample in made.sweep_of(reports, particles).samples(start, seed, threads, size):
            blocks.append(_statistics(_cells(flat, recording, reports.leaves(sample, start.parameters)), levels))
            if "no_r_effective" not in attrs:
                times, leaves = reports.times[low:][: len(sample)], reports.leaves(sample[:, chosen], start.parameters)
                try:
                    numbers.append(_statistics(_reproduction_numbers(model, times, leaves), levels))
                except KermackError as error:
                    attrs["no_r_effective"] = str(error)
            update(low + len(sample))
    found, labels = np.concatenate(blocks, axis=-1), ["mean", "variance", *map(label_of, levels)]
    times = reports.times[: found.shape[-1]]
    states = build_dataset(model, recording.split(flat, found), times, {"statistic": labels}, attrs)
    if "no_r_effective" not in attrs and "r_effective" not in states:
        states["r_effective"] = ("statistic", "time"), np.concatenate(numbers, axis=-1), {"runs": for_r}
    return states
