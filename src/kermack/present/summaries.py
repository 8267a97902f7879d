"""Results of ``solve``, ``simulate`` and ``outcomes`` as a flat table, a few lines of text, or a page."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.formatting import counted, number, percent, span
from kermack.model import Model
from kermack.model.to_text import write_level
from kermack.present.page import Block, Code, Label, Section, Table, attempt, figure
from kermack.present.plots import plot
from kermack.present.results import (
    accuracy,
    by_level,
    dates_of,
    faded_outcomes,
    faded_paths,
    over_runs,
    statistics,
    summed,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

RUNS_FOR_A_RANGE = 40  # the fewest that leave a run on either side of the middle 95%


def flat_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each run and time, and a column for each level of each variable, such as ``I[child]``."""
    import pandas as pd

    result = over_runs(result)
    rows = [dim for dim in ("run", "statistic", "time") if dim in result.dims]
    grids = np.meshgrid(*(result[dim].values for dim in rows), indexing="ij")
    columns = {dim: grid.ravel() for dim, grid in zip(rows, grids, strict=True)}
    if dates_of(result) is not None:
        columns["date"] = np.broadcast_to(result["date"].values, grids[0].shape).ravel()
    varied = {name: each for name, each in result.coords.items() if each.dims == ("run",) and name != "run"}
    for name, each in varied.items():
        columns[str(name)] = np.repeat(each.values, grids[0][0].size)
    for name, array in result.items():
        ordered = array.transpose(*rows, ...)
        levels = [[write_level(level) for level in result[dim].values.tolist()] for dim in ordered.dims[len(rows) :]]
        values = ordered.values
        for at in np.ndindex(ordered.shape[len(rows) :]):
            index = ", ".join(names[i] for names, i in zip(levels, at, strict=True))
            columns[f"{name}[{index}]" if at else str(name)] = values[(..., *at)].ravel()
    return pd.DataFrame(columns, copy=False)


def median_and_range(values: np.ndarray, digits: int = 4) -> str:
    """The median of a sample, with its middle 95%."""
    low, median, high = (number(x, digits) for x in np.quantile(values, (0.025, 0.5, 0.975), method="inverted_cdf"))
    return median if low == high else f"{median} ({low} to {high})"


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean of a sample and its standard error."""
    if len(values) < 2 or not np.isfinite(values).all():
        return float(values.mean()), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _label_of(result: xr.Dataset) -> Label:
    return "simulated" if result.attrs.get("method") == "exact" and "seed" in result.attrs else "approximate"


def _split_sentence(faded: np.ndarray) -> str:
    early = int(faded.sum())
    return (
        f"{early:,} of the {len(faded):,} runs ({percent(early / len(faded))}) faded out early. "
        f"The table is for the other {len(faded) - early:,}."
    )


def _outcome_blocks(result: xr.Dataset, model: Model) -> Iterator[str | Table]:
    ended = result["ended"].values
    faded = faded_outcomes(result)
    if faded.any():
        yield _split_sentence(faded)
    if going := int((~ended).sum()):
        until = span(result.attrs["until"], model.unit)
        yield f"{counted(going, 'run')} had not ended after {until}, and their figures are those so far."
    samples = {name: result[name].values[~faded] for name in ("final_size", "peak", "peak_time", "duration")}
    rows = [[name, *mean_and_error(values), median_and_range(values)] for name, values in samples.items()]
    yield Table(["", "mean", "its standard error", "median (middle 95%)"], rows, label=_label_of(result))


def _path_blocks(result: xr.Dataset, model: Model) -> Iterator[str | Table]:
    faded, times = faded_paths(result, model), result["time"].values
    if faded.any():
        yield _split_sentence(faded)
    if len(faded) > 1:
        yield "Each entry is the median of the runs, with their middle 95%."
    if model.groups:
        yield "Levels of groups are summed."
    levels, events = [], []
    for name, array in result.items():
        runs = summed(array)[~faded]
        if array.attrs.get("kind") == "event":
            events.append([name, median_and_range(runs.sum(axis=1))])
        else:
            levels.append(
                [name, *map(median_and_range, (runs[:, 0], runs.max(axis=1), times[runs.argmax(axis=1)], runs[:, -1]))]
            )
    if levels:
        yield Table(["", "first", "highest output", "at time", "last"], levels)
    if events:
        yield Table(["event", "occurrences"], events)


def _statistic_blocks(result: xr.Dataset) -> Iterator[str | Table]:
    """The statistics of outcomes, or of paths at their last time."""
    if "time" in result.dims:
        yield "The table is for the last time. An event is counted since the time before."
        result = result.isel(time=-1)
    rows = [[name, *part.values.tolist()] for array in result.values() for name, part in by_level(array).items()]
    yield Table(["", *statistics(result)], rows)
    yield from filter(None, [accuracy(result)])


def summary_blocks(result: xr.Dataset, model: Model) -> Iterator[str | Table]:
    """How the result was made, and its main figures."""
    result = over_runs(result)
    attrs: dict[str, Any] = result.attrs
    method = "event by event" if attrs["method"] == "exact" else f"method {attrs['method']}"
    how = method + (f", dt {attrs['dt']:g}" if "dt" in attrs else "")
    until = f" over {span(result['time'].values[-1], model.unit)}" if "time" in result.dims else ""
    if "resumed_at" in attrs:
        until = f" from time {attrs['resumed_at']:g} to {span(result['time'].values[-1], model.unit)}"
    if (calendar := model.flat.calendar) is not None:
        last = f" to {calendar.describe(result['time'].values[-1])}" if "time" in result.dims else ""
        until += f"{',' * ('resumed_at' in attrs)} from {calendar.describe(attrs.get('resumed_at', 0))}{last}"
    runs = int(attrs.get("runs", result.sizes.get("run", 0)))
    if "seed" in attrs:
        yield f"{counted(runs, 'run')}{until} ({how}, seed {attrs['seed']})."
    else:
        yield f"{counted(runs, 'solution') if runs else 'The solution'}{until} ({how})."
    if "statistic" in result.dims:
        yield from _statistic_blocks(result)
    else:
        yield from (_path_blocks if "time" in result.dims else _outcome_blocks)(result, model)


def result_sections(result: xr.Dataset, model: Model) -> list[Section]:
    """A page for one result."""

    def drawn() -> list[Block]:
        if "seed" not in result.attrs:
            return [figure(plot(result), "The solution of the equations.", "approximate")]
        return [figure(plot(result), "The runs.", _label_of(result))]

    return [
        Section("Summary", list(summary_blocks(result, model))),
        attempt("Figure", drawn),
        Section("Model", [Code(model.to_text())]),
    ]
