"""Results made with ``summary``: their quantiles drawn as bands, and their figures as tables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kermack import drawing
from kermack.model.writing import write_level
from kermack.present.page import Table
from kermack.present.wording import joined, number

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def statistics(result: xr.Dataset | xr.DataArray) -> list[str]:
    return [str(label) for label in result["statistic"].values]


def _quantiles(result: xr.Dataset | xr.DataArray) -> list[str]:
    return sorted((label for label in statistics(result) if label.endswith("%")), key=lambda label: float(label[:-1]))


def _pairs(result: xr.Dataset | xr.DataArray) -> list[tuple[str, str]]:
    """The quantiles paired from the outside in."""
    labels = _quantiles(result)
    return list(zip(labels[: len(labels) // 2], reversed(labels), strict=False))


def _middle(result: xr.Dataset | xr.DataArray) -> str | None:
    """The quantile that is in no pair."""
    labels = _quantiles(result)
    return labels[len(labels) // 2] if len(labels) % 2 else None


def by_level(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """A variable's levels, by names such as ``I[child]``. Their quantiles cannot be summed."""
    dims = [dim for dim in array.dims if dim not in ("statistic", "time")]
    levels = [[write_level(level) for level in array[dim].values.tolist()] for dim in dims]
    parts = {}
    for at in np.ndindex(*map(len, levels)):
        index = ", ".join(names[i] for names, i in zip(levels, at, strict=True))
        parts[f"{array.name}[{index}]" if at else str(array.name)] = array.isel(dict(zip(dims, at, strict=True)))
    return parts


def draw_over_time(ax: Axes, array: xr.DataArray, colour: str, label: str) -> None:
    """A band for each pair of quantiles, a line for the middle one, and a dashed line for the mean."""
    times, name = array["time"].values, drawing.literal(label)
    for depth, pair in enumerate(_pairs(array)):
        low, high = (array.sel(statistic=each).values for each in pair)
        ax.fill_between(times, low, high, color=colour, alpha=0.24 if depth else 0.16, linewidth=0)
    lines = {_middle(array): "-", "mean": "--"}
    for statistic in (each for each in lines if each in statistics(array)):
        ax.plot(times, array.sel(statistic=statistic).values, lines[statistic], color=colour, linewidth=1.5, label=name)
        name = "_"


def draw_quantiles(ax: Axes, array: xr.DataArray, colour: str) -> None:
    """An outcome's quantiles as points of its distribution function, and its mean as a dashed line."""
    labels = _quantiles(array)
    ax.plot(array.sel(statistic=labels).values, [float(label[:-1]) / 100 for label in labels], "o", color=colour)
    if "mean" in statistics(array) and math.isfinite(mean := float(array.sel(statistic="mean"))):
        ax.axvline(mean, color=colour, linestyle="--", linewidth=1.5)
    ax.set_ylim(-0.03, 1.03)


def accuracy(result: xr.Dataset) -> str:
    error = result.attrs.get("quantile_error")
    # Rounding to two digits may lose 5% of a number, and a bound must not shrink.
    return f"Quantiles are approximate, to within {number(105 * error, 2)}%." if error else ""


def describe(result: xr.Dataset) -> str:
    """The key to a figure."""
    parts = ["Dashed: mean."] if "mean" in statistics(result) else []
    if "time" not in result.dims:
        parts.append("Points: quantiles." if _quantiles(result) else "")
    else:
        middle, pairs = _middle(result), _pairs(result)
        parts.append(f"Solid: {'median' if middle == '50%' else f'{middle} quantile'}." if middle else "")
        parts.append(f"Bands: {joined(f'{low} to {high}' for low, high in pairs)}." if pairs else "")
    runs = f"Summary of {result.attrs['runs']:,} runs." if "runs" in result.attrs else ""
    return "\n".join(filter(None, (" ".join(filter(None, line)) for line in (parts, (runs, accuracy(result))))))


def statistic_blocks(result: xr.Dataset) -> Iterator[str | Table]:
    """The statistics of outcomes, or of paths at their last time."""
    if "time" in result.dims:
        yield "The table is for the last time. An event is counted since the time before."
        result = result.isel(time=-1)
    rows = [[name, *part.values.tolist()] for array in result.values() for name, part in by_level(array).items()]
    yield Table(["", *statistics(result)], rows)
    yield from filter(None, [accuracy(result)])
