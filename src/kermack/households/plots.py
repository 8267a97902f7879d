"""Observed against expected counts, drawn."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kermack.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_LABELS = 32


def _panel(ax: Axes, cells: pd.DataFrame, kind: str, model: str) -> None:
    from matplotlib.ticker import MaxNLocator

    if kind != "size" and len(cells) > _MOST_LABELS:
        ax.set_title(f"the {_MOST_LABELS} commonest of {len(cells):,} outcomes", loc="right", fontsize="small")
        cells = cells.loc[cells[["observed", "expected"]].max(axis=1).nlargest(_MOST_LABELS).index.sort_values()]
    places = cells["outcome"].astype(int).to_numpy() if kind == "size" else np.arange(len(cells))
    ax.bar(places, cells["observed"], color=style.colour(5), label="observed")
    size = 6 if len(cells) <= _MOST_LABELS else 2
    ax.plot(places, cells["expected"], "D", color=style.colour(1), markersize=size, label=f"expected: {model}")
    if kind == "size":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xticks(places, cells["outcome"], rotation=45, ha="right", rotation_mode="anchor")
    ax.grid(visible=False, axis="x")
    ax.set_xlabel({"size": "susceptibles infected", "chain": "chain (cases by generation)"}.get(kind, "outcome"))
    ax.set_ylabel("households")
    top = cells[["observed", "expected"]].to_numpy().max()
    if top > 100 and cells["observed"].median() < top / 20:
        # Counting error grows as the square root, so on this scale a misfit looks alike in rare and common cells.
        ax.set_yscale("function", functions=(lambda y: np.sign(y) * np.sqrt(np.abs(y)), lambda y: y * np.abs(y)))
        ticks = [m * 10.0**e for e in range(math.ceil(math.log10(top))) for m in (1, 2, 5)]
        ax.set_yticks([0, *(tick for tick in ticks if top / 100 <= tick <= 1.2 * top)])
        ax.set_ylabel("households (square-root scale)")
    ax.set_ylim(0, 1.2 * top)


def plot_counts(counts: pd.DataFrame, model: str, ax: Axes | None) -> Axes | Figure:
    """A panel for each kind of household, or all of them side by side in ``ax``."""
    kinds = list(counts.groupby(["household", "kind"], sort=False))
    if len(kinds) == 1 or ax is not None:
        ax = style.axes(ax)
        if len(kinds) == 1:
            ax.set_title(kinds[0][0][0], loc="left")
            _panel(ax, counts, kinds[0][0][1], model)
        else:
            _panel(ax, counts.assign(outcome=counts["household"] + ": " + counts["outcome"]), "mixed", model)
        ax.legend(frameon=False)
        return ax
    commonest = sorted(range(len(kinds)), key=lambda k: -kinds[k][1]["observed"].sum())[:_MOST_PANELS]
    rows = math.ceil(len(commonest) / 2)
    figure, grid = style.new_figure(rows, 2, size=(9.0, 0.4 + 2.8 * rows))
    for panel, k in zip(grid.flat, sorted(commonest), strict=False):
        (household, kind), cells = kinds[k]
        panel.set_title(household, loc="left", fontsize="medium")
        _panel(panel, cells, kind, model)
    if len(commonest) % 2:
        grid[-1, -1].remove()
    left_out = f"The {_MOST_PANELS} commonest of {len(kinds)} kinds of household" if len(kinds) > _MOST_PANELS else None
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, title=left_out)
    return figure


def plot_intervals(chances: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    """A line for each row, from its ``low`` to its ``high``, with a point at its ``estimate``."""
    from matplotlib.ticker import PercentFormatter

    ax, places = style.axes(ax, size=(7.0, 1.0 + 0.3 * len(chances))), np.arange(len(chances))
    ax.hlines(places, chances["low"], chances["high"], color=style.colour(0))
    ax.plot(chances["estimate"], places, "o", color=style.colour(0))
    ax.set_yticks(places, list(map(style.literal, chances.index)))
    ax.set(xlabel=title, xlim=(0, None), ylim=(len(chances) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(visible=False, axis="y")
    return ax
