"""Pictures of draws: each posterior beside its prior, pairs, and traces. ``values`` are ``[chain, draw, quantity]``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.fitting.priors import Prior
from kermack.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PAIRED = 7
_BINS = 45
_MOST_DOTS = 1500
_PRIOR_COLOUR = "#777777"


def _is_wide(values: np.ndarray) -> bool:
    """Whether the draws span so many factors that only a logarithmic axis shows them. A flat share does not."""
    low, middle, high = np.quantile(values, [0.005, 0.5, 0.995])
    return bool(values.min() > 0 and high > max(30 * low, 4 * middle))


def _edges(values: np.ndarray, margin: float) -> np.ndarray:
    """Bins over all but the outermost draws, and a ``margin`` of that range on each side."""
    wide = _is_wide(values)
    low, high = np.quantile(np.log(values) if wide else values, [0.001, 0.999])
    reach = margin * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    first = low - reach if wide or low < 0 else max(low - reach, 0)
    edges = np.linspace(first, high + reach, _BINS + 1)
    return np.exp(edges) if wide else edges


def _scale(axis: Any, values: np.ndarray) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    if _is_wide(values):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogLocator(numticks=4) if _is_wide(values) else MaxNLocator(4))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))


def _histogram(ax: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    shares = np.histogram(values, edges)[0] / values.size
    ax.stairs(shares, edges, fill=True, color=style.colour(0), alpha=0.75, label="posterior")
    ax.set(yticks=[], xlim=(edges[0], edges[-1]))
    ax.spines["left"].set_visible(False)
    _scale(ax.xaxis, values)


def _panels(count: int, across: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    down = math.ceil(count / across)
    figure, grid = style.new_figure(down, across, size=(size[0] * across, size[1] * down + 0.3))
    for spare in grid.flat[count:]:
        spare.set_visible(False)
    return figure, list(grid.flat[:count])


def marginals(names: Sequence[str], values: np.ndarray, priors: Sequence[Prior]) -> Figure:
    """Both are drawn as the chance of each bin, so a prior that is far wider lies along the floor."""
    figure, panels = _panels(len(names), 3 if len(names) in (5, 6, 9) else 4, (2.6, 2.1))
    for j, (ax, name) in enumerate(zip(panels, names, strict=True)):
        edges = _edges(values[..., j], 0.25)
        _histogram(ax, values[..., j], edges)
        if j < len(priors):
            ax.stairs(
                np.diff(priors[j].cdf(edges)), edges, baseline=None, color=_PRIOR_COLOUR, linewidth=1.8, label="prior"
            )
        ax.set_xlabel(style.literal(name))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False)
    return figure


def _most_related(rows: np.ndarray) -> list[int]:
    """The quantities that vary. Of too many, those with the strongest rank correlation with another."""
    varying = np.flatnonzero(np.ptp(rows, axis=0) > 0)
    if len(varying) <= MOST_PAIRED:
        return varying.tolist() or [0]
    strengths = np.abs(np.corrcoef(rows[:, varying].argsort(axis=0).argsort(axis=0).T) - np.eye(len(varying)))
    return sorted(varying[np.argsort(-strengths.max(axis=0))[:MOST_PAIRED]].tolist())


def pairs(names: Sequence[str], values: np.ndarray) -> Figure:
    rows = values.reshape(-1, len(names))
    shown, dots = _most_related(rows), rows[:: math.ceil(len(rows) / _MOST_DOTS)]
    side = min(1.9 * len(shown) + 0.8, 10.5)
    figure, grid = style.new_figure(len(shown), len(shown), size=(side, 0.9 * side))
    edges = {j: _edges(rows[:, j], 0.05) for j in shown}
    for (down, across), ax in np.ndenumerate(grid):
        i, j = shown[down], shown[across]
        if across > down:
            ax.set_visible(False)
        elif i == j:
            _histogram(ax, rows[:, j], edges[j])
        else:
            ax.plot(dots[:, j], dots[:, i], ".", color=style.colour(0), ms=3, mew=0, alpha=0.4, rasterized=True)
            _scale(ax.xaxis, rows[:, j])
            _scale(ax.yaxis, rows[:, i])
            ax.set(xlim=edges[j][[0, -1]], ylim=edges[i][[0, -1]], ylabel=style.literal(names[i]) * (across == 0))
        last = down == len(shown) - 1
        ax.tick_params(labelbottom=last, labelleft=across == 0, labelsize="small")
        ax.tick_params("x", labelrotation=45 * (len(shown) > 4))
        ax.set_xlabel(style.literal(names[j]) * last)
    return figure


def traces(names: Sequence[str], values: np.ndarray) -> Figure:
    figure, panels = _panels(len(names), 2, (4.6, 1.6))
    for j, (ax, name) in enumerate(zip(panels, names, strict=True)):
        for chain, path in enumerate(values[..., j]):
            ax.plot(path, color=style.colour(chain), linewidth=0.5, alpha=0.6, rasterized=True)
        _scale(ax.yaxis, values[..., j])
        ax.set(xlim=(0, values.shape[1] - 1), ylabel=style.literal(name), xlabel="draw" * (j >= len(names) - 2))
    return figure
