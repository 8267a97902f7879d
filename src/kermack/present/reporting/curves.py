"""The report's figures over time: counts, the solution, and the bands of the runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack import drawing
from kermack.deterministic.analysis.thresholds import r_effective
from kermack.deterministic.solving import solve
from kermack.model import Model
from kermack.model.terms import Term
from kermack.present import panels
from kermack.present.page import PANEL, Block, Figure, Label, LeftOut, Note, figure
from kermack.present.plots import headcount, infected_in, summed
from kermack.present.reporting.counts import Counts
from kermack.present.reporting.course import Course
from kermack.present.reporting.findings import Findings
from kermack.present.reporting.quantities import Observed, compartment_terms, infected_term, infections_term
from kermack.present.symbols import colours
from kermack.present.wording import joined, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLUTION: dict[str, Any] = {"color": drawing.INK, "linewidth": 1.1, "linestyle": (0, (4, 2)), "zorder": 4}
_MOST_VALUES = 5_000_000


class Curves:
    def __init__(self, findings: Findings) -> None:
        self.findings, self.model, self.paths = findings, findings.model, findings.paths
        self.course: Course = findings.need("course")
        self.colours = colours(self.model)
        self.compartments = compartment_terms(self.model.flat)
        infected = [state.name for state in self.model.flat.states if state.infected]
        # The sum of several compartments is none of them, and takes no compartment's colour.
        self.infected_colour = self.colours[infected[0]] if len(set(infected)) == 1 else "#9c3b1b"

    def _finish(self, ax: Axes, y: str, caption: str, *, runs: bool = True) -> Figure:
        panels.label_axes(ax, panels.time_label(self.model.unit), y)
        ax.set_xlim(0, self.course.until)
        label: Label = self.findings.need("plan").label if runs and self.paths else "approximate"
        panels.fix_margins(ax)
        return figure(ax, caption, label)

    def _draw(self, ax: Axes, name: str, colour: str, solution: tuple[Any, Any], runs: tuple[Any, Any] | None) -> None:
        if runs is None or self.paths is None:
            ax.plot(*solution, color=colour, linewidth=1.8, label=drawing.literal(name))
        else:
            panels.draw_runs(ax, *runs, colour, name, self.paths.faded)
            ax.plot(*solution, **_SOLUTION)

    def _term(self, ax: Axes, name: str, colour: str, term: Term) -> None:
        runs = (self.paths.times, self.paths.recorded[term]) if self.paths else None
        self._draw(ax, name, colour, (self.course.times, self.course.recorded[term][0]), runs)

    def _single(self, ax: Axes) -> None:
        """The key of a panel that shows one quantity, whose curves so far are the runs and the solution."""
        if self.paths:
            ax.lines[-1].set_label("equations")
            if self.paths.faded.any() and len(self.paths.faded) > panels.MOST_LINES:
                ax.lines[-2].set_label("fade-outs")

    @property
    def _main(self) -> str:
        return "equations" if not self.paths else "large outbreaks" if self.paths.faded.any() else "runs"

    def observed(self, series: Observed) -> Figure:
        ax = drawing.axes(size=PANEL)
        is_infected = series.term is infected_term(self.model.flat)
        colour = self.colours.get(series.expression, self.infected_colour if is_infected else drawing.colour(7))
        times, solution = series.predict(self.course.recorded, self.course.times)
        runs = series.predict(self.paths.recorded, self.paths.times) if self.paths else None
        self._draw(ax, self._main, colour, (times, solution[0]), runs)
        self._single(ax)
        size = 5 if len(series.times) < 60 else 2.5
        ax.plot(series.times, series.values, "o", color=drawing.INK, ms=size, zorder=5, clip_on=False, label="observed")
        panels.legend(ax, columns=2)
        what = f"{series.expression}{', counted since the previous row' * series.is_count}"
        caption = (
            f"The observed {series.column} over the model's {what}. The parameters are those given, not fitted here."
        )
        return self._finish(ax, series.column, caption)

    def infected(self) -> Figure:
        ax = drawing.axes(size=PANEL)
        self._term(ax, self._main, self.infected_colour, infected_term(self.model.flat))
        self._single(ax)
        if self.paths and self.course.end is None and len(self.paths.faded) > panels.MOST_LINES:
            # Waves drift out of step from run to run, and a median hides them.
            one = self.paths.infected[np.argmin(self.paths.faded)]
            ax.plot(self.paths.times, one, color="#666666", linewidth=0.6, label="one run")
        panels.legend(ax, columns=2 if self.paths and self.paths.faded.any() else 3)
        everyone = joined(self.model.infected) if len(self.model.infected) < 8 else "the infected compartments"
        return self._finish(ax, f"{headcount(self.model)} infected", f"The infected: everyone in {everyone}.")

    def incidence(self) -> Figure:
        ax, term = drawing.axes(size=PANEL), infections_term(self.model.flat)

        def rate(times: np.ndarray, counts: np.ndarray, every: int) -> tuple[np.ndarray, np.ndarray]:
            at = np.unique([*range(0, len(times), every), len(times) - 1])
            rates = np.add.reduceat(counts[:, 1:], at[:-1], axis=1) / np.diff(times[at])
            return (times[at][1:] + times[at][:-1]) / 2, rates

        times, solution = rate(self.course.times, self.course.recorded[term], 1)
        every = 1 if self.course.end is None or not self.paths else max(1, len(self.paths.times) // 50)
        runs = rate(self.paths.times, self.paths.recorded[term], every) if self.paths else None
        self._draw(ax, self._main, "#555555", (times, solution[0]), runs)
        self._single(ax)
        panels.legend(ax, columns=2)
        caption = "New infections." + (f" Runs are counted in steps of {runs[0][0] * 2:.3g}." if runs else "")
        per_head = " per head" * (headcount(self.model) == "share")
        return self._finish(ax, f"infections{per_head} per {self.model.unit or 'unit of time'}", caption)

    def each_compartment(self) -> Iterator[Figure]:
        solutions = {name: self.course.recorded[term][0] for name, term in self.compartments.items()}
        meanings = {each.name: each.comment for each in self.model.source.compartments}
        for names in panels.share_axes(solutions):
            if [self.compartments[name] for name in names] != [infected_term(self.model.flat)]:
                ax = drawing.axes(size=PANEL)
                for name in names:
                    self._term(ax, name, self.colours[name], self.compartments[name])
                panels.legend(ax, columns=5)
                grouped = any(self.model.flat.variables[name].groups for name in names)
                named = "; ".join(f"{name}: {meanings[name]}" if meanings[name] else name for name in names)
                caption = f"{named.rstrip('.')}.{' Summed over the groups.' * grouped}"
                yield self._finish(ax, headcount(self.model), caption)

    def from_solution(self) -> Iterator[Figure]:
        """The figures that need the solution level by level."""
        model, flat = self.model, self.model.flat
        changed = (each.parameter for action in flat.actions for step in action.steps for each in step)
        names = [flat.parameters[leaf.value].partition("[")[0] for leaf in changed if leaf and leaf.op == "parameter"]
        times = np.linspace(
            0, self.course.until, min(101 if flat.waits else 501, max(150, _MOST_VALUES // len(flat.states) ** 2))
        )
        quiet = Model(replace(model.source, noises=()))
        result = solve(quiet, times, record=[*(state.name for state in flat.states), *names])
        shown = infected_in(result, model) if model.infected else result[list(model.compartments[:1])]
        for group in list(dict.fromkeys(dim for each in shown.values() for dim in each.dims if dim != "time"))[:4]:
            members = [str(name) for name, each in shown.items() if group in each.dims]
            rows = np.sum([summed(shown[name], str(group))[0] for name in members], axis=0)
            ax, what = drawing.axes(size=PANEL), " + ".join(members)
            colour = self.colours[members[0]] if len(members) == 1 else self.infected_colour
            y = f"{headcount(model)} in {what}"
            mapped = panels.draw_levels(ax, times, rows, list(result[group].values), colour, y)
            yield self._finish(ax, str(group) if mapped else y, f"{what} by {group}, in the equations.", runs=False)
        found = self.findings.overview
        if found and found.effective and np.isfinite(found.effective) and len(flat.states) <= 1000:
            ax = drawing.axes(size=PANEL)
            ax.plot(times, r_effective(quiet, result).values, color=drawing.INK, linewidth=1.6)
            ax.axhline(1, color="#888888", linewidth=1, linestyle=":")
            caption = "How many more each case causes at each time of the solution. Above 1, infection spreads."
            yield self._finish(ax, "effective reproduction number", caption, runs=False)


def _key(findings: Findings) -> Iterator[Block]:
    paths, plan = findings.paths, findings.plan
    if paths is None or plan is None:
        yield "The curves are the solution of the equations."
        if not findings.failure("paths"):
            yield Note(f"There are no random runs. {findings.problems['paths']}")
        return
    bands = panels.describe_bands(paths.faded).replace("\n", " ")
    text = f"Dashed: the solution of the equations. In colour: {plan.name}. {bands * (plan.runs > panels.MOST_LINES)}"
    lost = float(paths.gone[~paths.faded].mean())
    if findings.need("course").end is None and findings.model.infected and lost >= 0.02:
        text += f" The bands include the {percent(lost)} of their runs in which the infection later died out."
    yield text
    if plan.reason:
        yield Note(plan.reason)


def over_time(findings: Findings, counts: Counts) -> Iterator[Block]:
    curves, flat = Curves(findings), findings.model.flat
    yield from _key(findings)
    if counts.notes:
        yield Note(" ".join(counts.notes))
    yield from map(curves.observed, findings.observed)
    if flat.infected.any():
        if not any(each.term is infected_term(flat) for each in findings.observed):
            yield curves.infected()
        if curves.course.size:
            yield curves.incidence()
    yield from curves.each_compartment()
    yield from curves.from_solution()
    if failure := findings.failure("paths") or counts.problem:
        raise failure
    if (hidden := len(findings.model.compartments) - len(curves.compartments)) > 0:
        raise LeftOut(f"{hidden:,} more compartments are not drawn. Draw any with km.plot.")
