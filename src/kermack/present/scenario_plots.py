"""``plot`` for results over scenarios: outcomes, or the paths of several results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from kermack.decisions.comparison_plots import COURSES_KEY, SPREAD_KEY, draw_courses, draw_spread
from kermack.errors import ModelError
from kermack.plotting import primitives
from kermack.present.results import dates_of, infected_in, model_of, summed

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def by_scenario(results: Mapping[str, object]) -> xr.Dataset:
    """Results by name, as one Dataset over ``scenario``."""
    import xarray as xr

    parts = [each for each in results.values() if isinstance(each, xr.Dataset)]
    if not parts or len(parts) < len(results):
        raise ModelError("plot takes a result for each scenario, as in {'masks': km.solve(model.scenario('masks'))}.")
    shared = [name for name in parts[0].data_vars if all(name in each for each in parts)]
    try:
        joined = xr.concat([x[shared] for x in parts], "scenario", "all", "minimal", "override", join="exact")
    except ValueError:
        raise ModelError("To be drawn together, the results need the same times, groups and number of runs.") from None
    return joined.assign_coords(scenario=list(map(str, results)))


def usual_names(result: xr.Dataset) -> list[str]:
    """The infected of paths; and otherwise nothing, which stands for all."""
    return [str(name) for name in infected_in(result, model_of(result))] if "time" in result.dims else []


def draw_scenarios(grid: list[Axes], result: xr.Dataset, names: list[str]) -> str:
    """A panel for each variable, summed over its groups. Gives the key."""
    if "statistic" in result.dims:
        raise ModelError("Summaries cannot be drawn together. Pick one statistic first: .sel(statistic='mean').")
    for name, ax in zip(names, grid, strict=True):
        array = result[name].broadcast_like(result["scenario"])
        parts = {str(each): array.isel(scenario=k) for k, each in enumerate(result["scenario"].values)}
        if "time" in array.dims:
            time = result["time"]
            times, x = primitives.time_axis(time.values, time.attrs.get("time_unit"), dates_of(result))
            draw_courses(ax, times, {key: summed(part).astype(float) for key, part in parts.items()})
            primitives.label_axes(ax, x, name)
        else:
            rows = {key: part.values.astype(float).ravel() for key, part in parts.items()}
            draw_spread(ax, rows, name, 0.95, averted=result[name].attrs.get("kind") == "averted")
    return (COURSES_KEY if "time" in result.dims else SPREAD_KEY.format(95)) * (result.sizes.get("run", 1) > 1)
