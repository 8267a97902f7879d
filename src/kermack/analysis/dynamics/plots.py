"""Bifurcation diagrams, attractors and phase portraits."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import ModelError, suggest
from kermack.plotting.style import INK, axes, colour, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kermack.analysis.dynamics.attractors import Attractor, ForcingDiagram
    from kermack.analysis.dynamics.bifurcation import Bifurcation
    from kermack.analysis.dynamics.phase_portrait import Portrait

_MARKERS = {"transcritical": "s", "fold": "^", "hopf": "o", "corner": "D"}


def _legend(ax: Axes) -> None:
    """Each label once, beside the plot."""
    handles, labels = ax.get_legend_handles_labels()
    if once := dict(zip(labels, handles, strict=True)):
        ax.legend(once.values(), once.keys(), frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _sentence(quantity: str) -> str:
    return literal(quantity.removeprefix("the "))


def draw_bifurcation(diagram: Bifurcation, ax: Axes | None, y: str | None) -> Axes:
    labels = list(diagram.branches[0].state) if diagram.branches else []
    if y is None and labels and diagram.branches[0].endemic is None:
        y = labels[0]
    chosen = [label for label in labels if y in (label, label.partition("[")[0])]
    if y is not None and not chosen:
        raise ModelError(f"The diagram has no compartment {y!r}. {suggest(y, labels)}")
    ax = axes(ax)
    for branch in diagram.branches:
        heights = np.sum([branch.state[label] for label in chosen], axis=0) if chosen else branch.infected
        stretches = branch.stable[1:] | branch.stable[:-1]
        for stable, run in groupby(range(len(stretches)), key=stretches.__getitem__):
            steps = list(run)
            part, style = slice(steps[0], steps[-1] + 2), "-" if stable else "--"
            label = "stable" if stable else "unstable"
            ax.plot(branch.values[part], heights[part], style, color=colour(not stable), linewidth=1.8, label=label)
    for point in diagram.points:
        height = sum(point.state[label] for label in chosen) if chosen else point.infected
        label = f"{'Hopf' if point.kind == 'hopf' else point.kind} at {point.value:.6g}"
        ax.plot(point.value, height, _MARKERS[point.kind], color=INK, markerfacecolor="white", label=label, zorder=3)
    low, high = diagram.span
    ax.set_xscale("log" if 0 < 100 * low <= high else "linear")
    lowest = min((point.infected for point in diagram.points if point.kind != "transcritical"), default=0)
    if not chosen and 0 < 30 * lowest < ax.get_ylim()[1]:
        # On a linear scale these points would lie on the disease-free branch.
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(lowest)))
        ax.set_ylim(bottom=-0.1 * 10 ** np.floor(np.log10(lowest)))
    ax.set(xlim=diagram.span, xlabel=literal(diagram.parameter))
    ax.set_ylabel(f"{literal(y or 'infected')} at equilibrium{' (share)' if diagram.shares else ''}")
    _legend(ax)
    return ax


def draw_attractor(found: Attractor, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.plot(found.times - found.times[0], found.infected, color=colour(0), linewidth=1.4)
    ax.set_xlabel(f"time after {found.times[0]:.6g}{f' ({literal(found.unit)})' if found.unit else ''}")
    ax.set(ylabel=_sentence(found.quantity), title=found.name, ylim=(0, 1.05 * found.highest or 1))
    return ax


def draw_forcing(diagram: ForcingDiagram, ax: Axes | None) -> Axes:
    ax = axes(ax)
    shades = {each.name: 0 for each in sorted(diagram.attractors, key=lambda each: each.multiple or np.inf)}
    for shade, name in enumerate(shades):
        pairs = [(v, a.strobe) for v, a in zip(diagram.values, diagram.attractors, strict=True) if a.name == name]
        xs, ys = (np.concatenate(each) for each in zip(*((np.full(len(s), v), s) for v, s in pairs), strict=True))
        plain = name in ("irregular", "equilibrium")
        size = 1.5 if name == "irregular" else 3.5
        ax.plot(xs, ys, "o", markersize=size, markeredgewidth=0, color=INK if plain else colour(shade), label=name)
    if all(each.endemic is not False and each.strobe.min() > 0 for each in diagram.attractors):
        ax.set_yscale("log")
    ax.set(xlabel=literal(diagram.parameter), ylabel=f"{_sentence(diagram.attractors[-1].quantity)}, once each period")
    _legend(ax)
    return ax


def draw_portrait(portrait: Portrait, ax: Axes | None) -> Axes:
    ax = axes(ax, size=(7.0, 4.6))
    if portrait.field is not None:
        xs, ys, *rhs = portrait.field
        across, up = map(np.ma.masked_invalid, rhs)
        ax.streamplot(xs, ys, across, up, color="#c4c4c4", linewidth=0.7, arrowsize=0.8)
        for name, component, shade in zip(portrait.names, rhs, (2, 3), strict=True):
            # The axes themselves are nullclines too, and would draw a contour along the edge.
            inner = np.ma.masked_invalid(component[1:, 1:])
            if inner.min() < 0 < inner.max():
                ax.contour(xs[1:], ys[1:], inner, [0], colors=colour(shade), linewidths=1.2)
                ax.plot([], [], color=colour(shade), linewidth=1.2, label=f"{literal(name)} is steady")
    for path in portrait.paths:
        ax.plot(*path, color=colour(0), linewidth=1.5, label="solution")
        ax.plot(*path[:, 0], "x", color=colour(0), label="start", clip_on=False)
    for x, y, stable in portrait.equilibria:
        label, fill = ("stable equilibrium", INK) if stable else ("unstable equilibrium", "white")
        ax.plot(x, y, "o", color=INK, markerfacecolor=fill, label=label, zorder=4, clip_on=False)
    xlabel, ylabel = (literal(name) + (" (share)" if portrait.shares else "") for name in portrait.names)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    _legend(ax)
    return ax
