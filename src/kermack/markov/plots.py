"""State diagrams, and the distribution function of a hitting time."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from kermack.errors import LimitError
from kermack.markov import graphs
from kermack.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kermack.markov.first_passage import HittingTime
    from kermack.markov.stationary import ErgodicDecomposition

_MOST_DRAWN = 40
_MOST_LABELLED = 60


def _layout(weights: sparse.csr_array, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each state, 4 apart from its neighbours, and the direction in which it has room for a loop."""
    size = len(labels)
    if size <= 7 and np.all(np.abs(graphs.entry_rows(weights) - weights.indices) <= 1):
        return 4.0 * np.arange(size) + 0j, np.full(size, 1j)
    outward = -np.exp(-2j * np.pi * np.argsort(np.argsort(labels, kind="stable")) / size)
    return outward * 2.3 / math.sin(math.pi / size), outward


def plot_diagram(
    weights: sparse.csr_array, states: Sequence[Hashable], decomposition: ErgodicDecomposition, ax: Axes | None
) -> Axes:
    from matplotlib.patches import Circle, FancyArrowPatch, Patch

    if len(states) > _MOST_DRAWN:
        raise LimitError(
            f"A diagram of {len(states):,} states could not be read; the most is {_MOST_DRAWN}. "
            "Look at classes() instead."
        )
    centres, outward = _layout(weights, decomposition.labels)
    low, high = (complex(f(centres.real), f(centres.imag)) for f in (np.min, np.max))
    span = high - low + 5 + 5j
    inches = min(0.55, 12 / span.real)
    ax = style.axes(ax, size=(max(span.real * inches, 4.5), span.imag * inches + 0.5))
    font = max(5.0, 18 * inches)

    def point(z: complex) -> tuple[float, float]:
        return z.real, z.imag

    def write(z: complex, text: str, size: float, **options: Any) -> None:
        ax.text(*point(z), text, ha="center", va="center", fontsize=size, color=style.INK, **options)

    shades = np.cumsum(decomposition.closed) - 1
    for state, centre, label in zip(states, centres, decomposition.labels, strict=True):
        shade = style.colour(shades[label]) if decomposition.closed[label] else "#888888"
        fill = (shade, 0.2) if decomposition.closed[label] else "white"
        ax.add_patch(Circle(point(centre), 0.85, facecolor=fill, edgecolor=shade, linewidth=1.5))
        lines = textwrap.wrap(str(state), 12, max_lines=3, placeholder="…") or [""]
        write(centre, style.literal("\n".join(lines)), font * min(1.0, 9 / max(1, *map(len, lines))))
    for source, target, weight in zip(graphs.entry_rows(weights), weights.indices, weights.data, strict=True):
        a, b = centres[source], centres[target]
        if source == target:
            tail, head = (a + 0.88 * outward[source] * np.exp(turn) for turn in (-0.4j, 0.4j))
            bend, middle = 1.3, a + 1.65 * outward[source]
        else:
            along = (b - a) / abs(b - a)
            tail, head, bend = a + 0.88 * along * np.exp(-0.3j), b - 0.88 * along * np.exp(0.3j), 0.12
            # Off centre, so that the labels of arrows that cross stay apart.
            middle = tail + (head - tail) * (0.4 - 0.48j * bend)
        arrow: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": "#555555"}
        ax.add_patch(
            FancyArrowPatch(point(tail), point(head), mutation_scale=1.2 * font, shrinkA=0, shrinkB=0, **arrow)
        )
        if weights.nnz <= _MOST_LABELLED:
            write(middle, f"{weight:.3g}", 0.85 * font, bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.8})
    if not decomposition.closed.all():
        keys = [
            Patch(facecolor="white", edgecolor="#888888", label="transient"),
            Patch(facecolor=(style.colour(0), 0.2), edgecolor=style.colour(0), label="recurrent, coloured by class"),
        ]
        ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=9)
    ax.set(xlim=(low.real - 2.5, high.real + 2.5), ylim=(low.imag - 2.5, high.imag + 2.5), aspect="equal")
    ax.set_axis_off()
    return ax


def plot_hitting_time(time: HittingTime, ax: Axes | None, steps: bool) -> Axes:
    """Up to the 99.9% point; on a logarithmic scale where early and late arrivals lie far apart."""
    ax = style.axes(ax)
    label = style.literal(time.name + (f" ({time.unit})" if time.unit else ""))
    at_once = time.cdf(0)
    levels = at_once + (time.probability - at_once) * np.array([0.05, 0.999])
    low, high = time.log10_quantile(levels) if time.probability > at_once else (0.0, 0.0)
    if high < 300 and high - low < 3:
        times = np.linspace(0, 10**high, 300)
        ax.plot(times, time.cdf(times), color=style.colour(0), drawstyle="steps-post" if steps else "default")
        ax.set(xlabel=label, xlim=(0, 10**high))
    elif high < 20:
        times = np.logspace(low - 1, high, 300)
        ax.semilogx(times, time.cdf(times), color=style.colour(0))
        ax.set(xlabel=label)
    else:
        levels = time.probability * np.linspace(0.005, 0.995, 199)
        levels = levels[levels > at_once]
        ax.plot(time.log10_quantile(levels), levels, color=style.colour(0))
        ax.set(xlabel=f"log₁₀ of {label}")
    ax.set(ylabel="cumulative probability", ylim=(0, 1.02))
    return ax
