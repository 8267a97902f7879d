"""The picture of a fit: data, expected course, prediction band, forecast and residuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.errors import ModelError
from kermack.fitting.data import Clock, Column, Data
from kermack.fitting.likelihoods import Expectation
from kermack.plotting import style
from kermack.tables.time_column import known_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kermack.fitting.results import Fit

_SMOOTH = 300
_ABREAST = 3


def _curve(fit: Fit, column: Column, rows: pd.DataFrame) -> tuple[Any, Any]:
    """A count exists only for the intervals of the rows. All else is drawn between the rows too."""
    if column.is_count or fit.likelihood == "exact":
        return rows["time"], rows["expected"]
    fine = replace(column, times=np.union1d(np.linspace(0, column.times[-1], _SMOOTH), column.times), opening=0.0)
    return fine.times, Expectation(fit.model.flat, [fine])()[0]


def _course(ax: Axes, fit: Fit, clock: Clock, column: Column, rows: pd.DataFrame, colour: str, alone: bool) -> None:
    at, percent = clock.to_data(rows["time"]), f"{100 * fit.level:g}%"
    times, curve = _curve(fit, column, rows)
    labels = ["observed", "from the row before" if fit.likelihood == "exact" else "fit", f"{percent} prediction"]
    labels = labels if alone else [style.literal(column.name), "", ""]
    dots: dict[str, Any] = {"color": style.INK if alone else colour, "ms": 4.5 if len(rows) < 60 else 2.5}
    ax.plot(at, rows["observed"], "o", zorder=5, clip_on=False, label=labels[0], **dots)
    ax.plot(clock.to_data(times), curve, color=colour, linewidth=1.8, label=labels[1])
    ax.fill_between(at, rows["low"], rows["high"], color=colour, alpha=0.18, linewidth=0, label=labels[2])


def _ahead(ax: Axes, clock: Clock, last: dict[Any, Any], rows: pd.DataFrame, colour: str, label: str) -> None:
    """The forecast, joined to the last row of the fit."""
    at = clock.to_data([last["time"], *rows["time"]])
    expected, low, high = ([last[name], *rows[name]] for name in ("expected", "low", "high"))
    ax.plot(at, expected, "--", color=colour, linewidth=1.8, label=label)
    ax.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)


def _residuals(ax: Axes, clock: Clock, rows: pd.DataFrame, colour: str) -> None:
    at, residuals = clock.to_data(rows["time"]), rows["residual"].to_numpy()
    ax.axhspan(-2, 2, color="#f0f0f0", zorder=0)
    ax.axhline(0, color="#888888", linewidth=0.8)
    ax.plot(at, residuals, "o", color=colour, ms=3.5 if len(rows) < 60 else 2)
    reach = 1.15 * np.nanmax(np.abs(residuals), initial=2.5)
    ax.set(ylim=(-reach, reach), ylabel="residual (SD)")


def _time_axis(ax: Axes, clock: Clock, unit: str | None) -> None:
    if clock.dated:
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    says_unit = clock.dated or known_unit(clock.name) or not unit
    ax.set_xlabel(
        style.literal(clock.name if says_unit else f"{clock.name} ({unit}{'s' * (known_unit(unit) == unit)})")
    )


def _finish(ax: Axes, columns: list[Column], label: str, legend: bool) -> None:
    if all(np.nanmin(column.values) >= 0 for column in columns):
        ax.set_ylim(bottom=0)
    ax.set_ylabel(style.literal(label))
    if legend:
        ax.legend(frameon=False, fontsize="small")


def draw(fit: Fit, data: Data, forecast: pd.DataFrame | None, ax: Axes | None) -> Any:
    """See ``Fit.plot``."""
    if ax is not None and not hasattr(ax, "fill_between"):
        raise ModelError(f"ax must be Matplotlib axes, not {type(ax).__name__}. For a forecast, write plot(ahead=...).")
    clock, columns, fitted, figure = data.clock, data.columns, fit.fitted(), None
    if ax is None:
        across = min(len(columns), 2 if len(columns) == 4 else _ABREAST)
        down = math.ceil(len(columns) / across)
        size = (7.0 if across == 1 else 4.2 * across, 4.6 * down)
        figure, grid = style.new_figure(2 * down, across, size=size, sharex=True, height_ratios=[3, 1] * down)
        uppers, lowers = list(grid[::2].flat), list(grid[1::2].flat)
        for spare in (*uppers[len(columns) :], *lowers[len(columns) :]):
            spare.set_visible(False)
    alone = ax is None or len(columns) == 1
    for k, column in enumerate(columns):
        rows, panel = fitted[fitted["column"] == column.name], ax or uppers[k]
        colour = style.colour(0 if alone else k)
        _course(panel, fit, clock, column, rows, colour, alone)
        if forecast is not None:
            later = forecast[forecast["column"] == column.name]
            last = rows.iloc[-1].to_dict()
            if fit.likelihood == "exact":  # the chain goes on from what was seen
                last |= dict.fromkeys(("expected", "low", "high"), last["observed"])
            _ahead(panel, clock, last, later, style.colour(1) if alone else colour, "forecast" * alone)
        if ax is None:
            _finish(
                panel, [column], f"{column.name} ({column.text})" if column.text != column.name else column.name, k == 0
            )
            _residuals(lowers[k], clock, rows, colour)
            _time_axis(lowers[k], clock, fit.model.unit)
            lowers[k].tick_params(labelbottom=True)
    if ax is not None:
        _finish(ax, list(columns), columns[0].name if alone else "observed", True)
        _time_axis(ax, clock, fit.model.unit)
    return figure or ax
