"""What goes on one pair of axes: a curve, the bands of many runs, the levels of a group, or a histogram."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.formatting import counted, number, percent, units
from kermack.grids import round_step
from kermack.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_LINES = 20
FADED, ENDED, GOING = "#999999", style.colour(7), style.colour(5)
_MOST_LEVELS = 6
_DASHES = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)))


def _tick(value: float, _: Any) -> str:
    size = abs(value)
    if 1e6 <= size < 1e9:
        return f"{value / 1e6:.9g}M"
    return f"{value:.6g}" if size >= 1e9 or 0 < size < 1e-4 else f"{value:,.10g}"


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and write ticks in full, since an offset in the corner is easily missed."""
    ax.set(xlabel=style.literal(x), ylabel=style.literal(y))
    if type(ax.xaxis.get_major_formatter()).__name__ == "AutoDateFormatter":
        date_ticks(ax)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear" and type(axis.get_major_formatter()).__name__ == "ScalarFormatter":
            axis.set_major_formatter(_tick)
            axis.get_major_locator().set_params(nbins=5, steps=[1, 2, 2.5, 5, 10])  # type: ignore[call-arg]


def date_ticks(ax: Axes) -> None:
    """Short ticks for an x axis of dates, few enough for a small panel."""
    from matplotlib import dates

    in_days = 4 < np.ptp(ax.get_xlim()) < 45  # there, round days would set the 29th against the 1st
    locator = dates.AutoDateLocator(minticks=3, maxticks=6 if in_days else 7, interval_multiples=not in_days)
    ax.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    at_turn = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    corner = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, None, formats, corner, at_turn))


def fix_margins(ax: Axes) -> None:
    """Set a small figure's margins by rule. A layout engine draws it twice, and leaves neighbours out of line."""
    figure: Any = ax.figure
    if len(figure.axes) == 1 and len(ax.get_ylabel()) < 36:
        width, height = figure.get_size_inches()
        longest = max(map(len, ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))), default=0)
        left = 0.36 + 0.085 * max(longest, 4)
        figure.set_layout_engine(None)
        ax.set_position((left / width, 0.48 / height, 1 - (left + 0.22) / width, 1 - 0.9 / height))


def time_label(unit: str | None, what: str = "time") -> str:
    return f"{what} ({units(unit)})" if unit else what


def time_axis(times: np.ndarray, unit: str | None, dates: Any = None) -> tuple[np.ndarray, str]:
    """What to draw along x, and its label: the ``dates`` if all the times have one, or else the times."""
    if dates is not None and not np.isnat(dates := np.asarray(dates, "datetime64[us]")).any():
        return dates, "date"
    return times, time_label(unit)


def legend(ax: Axes, handles: Sequence[Any] | None = None, columns: int = 3) -> None:
    """A legend above the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if handles:
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "borderpad": 0.1}
        place |= {"handlelength": 1.6, "handletextpad": 0.5, "columnspacing": 1.1, "labelspacing": 0.25}
        ax.legend(handles=handles, ncols=columns, frameon=False, fontsize=9.5, **place)


def band(ax: Axes, x: Any, low: Any, high: Any, colour: str, alpha: float = 0.18, **options: Any) -> None:
    """Shade an interval along ``x``. ``options`` go to Matplotlib's ``fill_between``."""
    ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, **options)


def draw_bands(ax: Axes, times: np.ndarray, bands: np.ndarray, colour: str, label: str | None) -> None:
    """The median, and the middle 50% and 95%, from rows that hold the ``QUANTILES``."""
    for low, high, alpha in ((0, 4, 0.16), (1, 3, 0.24)):
        band(ax, times, bands[low], bands[high], colour, alpha)
    ax.plot(times, bands[2], color=colour, linewidth=1.6, label=label)


def run_quantiles(runs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """``QUANTILES`` over the chosen runs. A whole sort is vectorised, and several times faster than ``np.quantile``."""
    ordered = np.ascontiguousarray(runs[chosen].T)
    ordered.sort()
    positions = np.array(QUANTILES) * (ordered.shape[1] - 1)
    low, high = ordered[:, np.floor(positions).astype(int)], ordered[:, np.ceil(positions).astype(int)]
    return (low + (high - low) * (positions % 1)).T


def draw_runs(
    ax: Axes, times: np.ndarray, runs: np.ndarray, colour: str, label: str, faded: np.ndarray, *, steps: bool = False
) -> None:
    """A few of ``runs[run, time]`` as lines, or many as bands. Those that ``faded`` get only a dotted median."""
    label = style.literal(label)
    if len(runs) <= MOST_LINES:
        look: dict[str, Any] = {"linewidth": 1.8} if len(runs) == 1 else {"linewidth": 1.0, "alpha": 0.65}
        lines = ax.plot(times, runs.T, color=colour, drawstyle="steps-post" if steps else "default", **look)
        lines[0].set(label=label, marker="o" if len(times) == 1 else "")
        return
    draw_bands(ax, times, run_quantiles(runs, ~faded), colour, label)
    if faded.any():
        ax.plot(times, run_quantiles(runs, faded)[2], color=colour, linewidth=1.6, linestyle=":", zorder=3)


def describe_bands(faded: np.ndarray) -> str:
    """What ``draw_runs`` shows of so many runs."""
    runs, early = len(faded), int(faded.sum())
    if runs <= MOST_LINES:
        return "" if runs == 1 else f"{runs} runs."
    if not early:
        return f"Median and middle 50% and 95% of {runs:,} runs."
    return (
        f"Median and middle 50% and 95% of the {runs - early:,} large outbreaks.\n"
        f"Dotted: median of the {counted(early, 'run')} ({percent(early / runs)}) that faded out early."
    )


def draw_levels(ax: Axes, times: np.ndarray, rows: np.ndarray, levels: Sequence[Any], colour: str, name: str) -> bool:
    """``rows[level, time]`` in shades of one colour: lines for a few levels, or else a heat map, which gives True."""
    from matplotlib.colors import LinearSegmentedColormap

    shades = LinearSegmentedColormap.from_list("shades", [(0, "white"), (0.6, colour), (1, "#1a1a1a")])
    if len(levels) <= _MOST_LEVELS or len(times) < 2:
        for position, (level, row) in enumerate(zip(levels, rows, strict=True)):
            shade = shades(0.6 if len(levels) == 1 else 0.35 + 0.6 * position / (len(levels) - 1))
            ax.plot(times, row, color=shade, linestyle=_DASHES[position % 3], label=style.literal(level))
        legend(ax)
        return False
    mesh = ax.pcolormesh(times, np.arange(len(levels)), rows, cmap=shades, vmin=0, shading="nearest", rasterized=True)
    shown = range(0, len(levels), math.ceil(len(levels) / 11))
    ax.set_yticks(list(shown), [style.literal(levels[i])[:20] for i in shown])
    ax.grid(False)
    ax.figure.colorbar(mesh, ax=ax, label=style.literal(name), format=_tick, pad=0.02)
    return True


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Edges that hold all the finite values. Bins of whole numbers all hold equally many of them."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    low = 0.0 if 0 < low < high / 4 else low
    most = min(80, max(10, round(1.2 * math.sqrt(len(finite)))))
    if values.dtype.kind in "iu":
        width = math.ceil((high - low + 1) / most)
        width = int(round_step(2 * width, 1)) if width > 10 else width
        return low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1)
    if high - low <= 1e-12 * abs(high):
        return np.array([low - 0.5, low + 0.5])
    step = round_step(high - low, most // 2)
    return step * np.arange(math.floor(low / step), math.floor(high / step) + 2)


def draw_histogram(ax: Axes, values: np.ndarray, kinds: Mapping[tuple[str, str], np.ndarray], x: str) -> np.ndarray:
    """Stack the share of all runs in each bin, for each (name, colour) and its mask. Returns the bins' edges."""
    edges = bin_edges(values)
    base = np.zeros(len(edges) - 1)
    for (name, colour), mask in kinds.items():
        if mask.any():
            top = base + np.histogram(values[mask], edges)[0] / len(values)
            label = f"{name} ({percent(float(mask.mean()))})" if not mask.all() else name
            ax.stairs(top, edges, baseline=base, fill=True, color=colour, alpha=0.8, linewidth=0, label=label)
            base = top
    label_axes(ax, x, f"probability per bin of {number(edges[1] - edges[0])}")
    return edges


def kinds_of_run(faded: np.ndarray, ended: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    return {
        ("early fade-out", FADED): faded,
        ("ended" if not ended.all() else "large outbreak" if faded.any() else "runs", ENDED): ended & ~faded,
        ("still going", GOING): ~ended,
    }


def outcome_labels(unit: str | None) -> dict[str, str]:
    return {
        "final_size": "final size (new infections)",
        "peak": "peak (most infected at once)",
        "duration": time_label(unit, "duration"),
        "peak_time": time_label(unit, "time of the peak"),
    }


def share_axes(series: Mapping[str, np.ndarray]) -> list[list[str]]:
    """Sort curves into panels, so that none is flattened by the scale of another."""
    extents = {name: (float(np.nanmin(each)), float(np.nanmax(each))) for name, each in series.items()}

    def legible(names: list[str]) -> bool:
        lows, highs = zip(*(extents[name] for name in names), strict=True)
        reach = max(highs) - min(*lows, 0)
        return len(names) <= 5 and all(high - low >= 0.08 * reach for low, high in zip(lows, highs, strict=True))

    panels: list[list[str]] = []
    for name in series:
        home = next((panel for panel in panels if legible([*panel, name])), None)
        if home is None:
            panels.append(home := [])
        home.append(name)
    return panels
