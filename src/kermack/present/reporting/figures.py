"""The report's two sections of figures, drawn from its findings.

``over_time`` has the observed counts, the solution and the bands of the runs. ``distributions`` has the size, peak and
duration: the runs as bars, and the exact distribution over them where it is cheap.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.expr.terms import Term
from kermack.formatting import percent, span
from kermack.plotting import primitives, style
from kermack.present.page import PANEL, Block, Caveat, Figure, Label, LeftOut, Table, figure
from kermack.present.reporting.answers import mean_of, named, share_of_runs
from kermack.present.reporting.compute import Findings, Outcomes
from kermack.present.reporting.ode_summary import (
    Observed,
    OdeSummary,
    compartment_terms,
    infected_term,
    infections_term,
)
from kermack.present.results import counted_in, infected_in, summed
from kermack.present.summaries import median_and_range
from kermack.present.symbols import colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SOLUTION: dict[str, Any] = {"color": style.INK, "linewidth": 1.1, "linestyle": (0, (4, 2)), "zorder": 4}
_MOST_STEPPED_STATES = 10_000


class _Curves:
    def __init__(self, findings: Findings) -> None:
        self.findings, self.model, self.paths = findings, findings.model, findings.paths
        self.ode: OdeSummary = findings.need("ode")
        self.colours = colours(self.model)
        self.compartments = compartment_terms(self.model.flat)
        infected = [self.model.flat.states[i].name for i in np.flatnonzero(self.model.flat.cases)]
        # The sum of several compartments is none of them, and takes no compartment's colour.
        self.infected_colour = self.colours[infected[0]] if len(set(infected)) == 1 else "#9c3b1b"
        ends, calendar = np.array([0, self.ode.until]), self.model.flat.calendar
        self._limits, self._label = primitives.time_axis(ends, self.model.unit, calendar and calendar.to_date(ends))
        self._x = calendar.to_date if calendar and self._limits is not ends else np.asarray

    def _finish(self, ax: Axes, y: str, caption: str, *, runs: bool = True) -> Figure:
        primitives.label_axes(ax, self._label, y)
        ax.set_xlim(*self._limits)
        label: Label = self.findings.need("plan").label if runs and self.paths else "approximate"
        primitives.fix_margins(ax)
        return figure(ax, caption, label)

    def _draw(self, ax: Axes, name: str, colour: str, solution: tuple[Any, Any], runs: tuple[Any, Any] | None) -> None:
        solution = self._x(solution[0]), solution[1]
        if runs is None or self.paths is None:
            ax.plot(*solution, color=colour, linewidth=1.8, label=style.literal(name))
        else:
            primitives.draw_runs(ax, self._x(runs[0]), runs[1], colour, name, self.paths.faded)
            ax.plot(*solution, **_SOLUTION)

    def _term(self, ax: Axes, name: str, colour: str, term: Term) -> None:
        runs = (self.paths.times, self.paths.recorded[term]) if self.paths else None
        self._draw(ax, name, colour, (self.ode.times, self.ode.recorded[term][0]), runs)

    def _single(self, ax: Axes) -> None:
        """The key of a panel that shows one quantity, whose curves so far are the runs and the solution."""
        if self.paths:
            ax.lines[-1].set_label("equations")
            if self.paths.faded.any() and len(self.paths.faded) > primitives.MOST_LINES:
                ax.lines[-2].set_label("fade-outs")

    @property
    def _main(self) -> str:
        return "equations" if not self.paths else "large outbreaks" if self.paths.faded.any() else "runs"

    def observed(self, series: Observed) -> Figure:
        ax = style.axes(size=PANEL)
        is_infected = series.term is infected_term(self.model.flat)
        colour = self.colours.get(series.expression, self.infected_colour if is_infected else style.colour(7))
        times, solution = series.predict(self.ode.recorded, self.ode.times)
        runs = series.predict(self.paths.recorded, self.paths.times) if self.paths else None
        self._draw(ax, self._main, colour, (times, solution[0]), runs)
        self._single(ax)
        size = 5 if len(series.times) < 60 else 2.5
        at = self._x(series.times)
        ax.plot(at, series.values, "o", color=style.INK, ms=size, zorder=5, clip_on=False, label="observed")
        primitives.legend(ax, columns=2)
        what = f"{series.expression}{', counted since the previous row' * series.is_count}"
        caption = (
            f"The observed {series.column} over the model's {what}. The parameters are those given, not fitted here."
        )
        return self._finish(ax, series.column, caption)

    def infected(self) -> Figure:
        ax = style.axes(size=PANEL)
        self._term(ax, self._main, self.infected_colour, infected_term(self.model.flat))
        self._single(ax)
        if self.paths and self.ode.end is None and len(self.paths.faded) > primitives.MOST_LINES:
            # Waves drift out of step from run to run, and a median hides them.
            one = self.paths.infected[np.argmin(self.paths.faded)]
            ax.plot(self._x(self.paths.times), one, color="#666666", linewidth=0.6, label="one run")
        primitives.legend(ax, columns=2 if self.paths and self.paths.faded.any() else 3)
        everyone = named(self.model, self.model.flat.cases)
        return self._finish(ax, f"{counted_in(self.model)} infected", f"The infected: everyone in {everyone}.")

    def incidence(self) -> Figure:
        ax, term = style.axes(size=PANEL), infections_term(self.model.flat)

        def rate(times: np.ndarray, counts: np.ndarray, every: int) -> tuple[np.ndarray, np.ndarray]:
            at = np.unique([*range(0, len(times), every), len(times) - 1])
            rates = np.add.reduceat(counts[:, 1:], at[:-1], axis=1) / np.diff(times[at])
            return (times[at][1:] + times[at][:-1]) / 2, rates

        times, solution = rate(self.ode.times, self.ode.recorded[term], 1)
        every = 1 if self.ode.end is None or not self.paths else max(1, len(self.paths.times) // 50)
        runs = rate(self.paths.times, self.paths.recorded[term], every) if self.paths else None
        self._draw(ax, self._main, "#555555", (times, solution[0]), runs)
        self._single(ax)
        primitives.legend(ax, columns=2)
        caption = "New infections." + (f" Runs are counted in steps of {runs[0][0] * 2:.3g}." if runs else "")
        per_head = " per head" * (counted_in(self.model) == "share")
        return self._finish(ax, f"infections{per_head} per {self.model.unit or 'unit of time'}", caption)

    def each_compartment(self) -> Iterator[Figure]:
        solutions = {name: self.ode.recorded[term][0] for name, term in self.compartments.items()}
        meanings = {each.name: each.comment for each in self.model.source.compartments}
        for names in primitives.share_axes(solutions):
            if [self.compartments[name] for name in names] != [infected_term(self.model.flat)]:
                ax = style.axes(size=PANEL)
                for name in names:
                    self._term(ax, name, self.colours[name], self.compartments[name])
                primitives.legend(ax, columns=5)
                grouped = any(self.model.flat.variables[name].groups for name in names)
                key = "; ".join(f"{name}: {meanings[name]}" if meanings[name] else name for name in names)
                caption = f"{key.rstrip('.')}.{' Summed over the groups.' * grouped}"
                yield self._finish(ax, counted_in(self.model), caption)

    def from_solution(self) -> Iterator[Figure]:
        """The figures that need the solution level by level."""
        model, result = self.model, self.findings.need("solution")
        times = self._x(result["time"].values)
        shown = infected_in(result, model) if model.infected else result[list(model.compartments[:1])]
        for group in list(dict.fromkeys(dim for each in shown.values() for dim in each.dims if dim != "time"))[:4]:
            members = [str(name) for name, each in shown.items() if group in each.dims]
            rows = np.sum([summed(shown[name], str(group))[0] for name in members], axis=0)
            ax, what = style.axes(size=PANEL), " + ".join(members)
            colour = self.colours[members[0]] if len(members) == 1 else self.infected_colour
            y = f"{counted_in(model)} in {what}"
            mapped = primitives.draw_levels(ax, times, rows, list(result[group].values), colour, y)
            yield self._finish(ax, str(group) if mapped else y, f"{what} by {group}, in the equations.", runs=False)
        if (effective := self.findings.need("r_effective")) is not None:
            ax = style.axes(size=PANEL)
            ax.plot(times, effective.values, color=style.INK, linewidth=1.6)
            ax.axhline(1, color="#888888", linewidth=1, linestyle=":")
            caption = "How many more each case causes at each time of the solution. Above 1, infection spreads."
            yield self._finish(ax, "effective reproduction number", caption, runs=False)


def _key(findings: Findings) -> Iterator[Block]:
    paths, plan = findings.paths, findings.plan
    if paths is None or plan is None:
        yield "The curves are the solution of the equations."
        if not findings.failure("paths"):
            yield Caveat(f"There are no random runs. {findings.problems['paths']}")
        return
    bands = primitives.describe_bands(paths.faded).replace("\n", " ")
    text = (
        f"Dashed: the solution of the equations. In colour: {plan.name}. {bands * (plan.runs > primitives.MOST_LINES)}"
    )
    lost = float(paths.extinct[~paths.faded].mean())
    if findings.need("ode").end is None and findings.model.infected and lost >= 0.02:
        text += f" The bands include the {percent(lost)} of their runs in which the infection later died out."
    yield text
    if plan.reason:
        yield Caveat(plan.reason)


def over_time(findings: Findings) -> Iterator[Block]:
    curves, flat = _Curves(findings), findings.model.flat
    yield from _key(findings)
    if findings.data.notes:
        yield Caveat(" ".join(findings.data.notes))
    yield from map(curves.observed, findings.observed)
    if flat.infected.any():
        if not any(each.term is infected_term(flat) for each in findings.observed):
            yield curves.infected()
        if curves.ode.size:
            yield curves.incidence()
    yield from curves.each_compartment()
    yield from curves.from_solution()
    if failure := findings.failure("paths") or findings.data.problem:
        raise failure
    if (hidden := len(findings.model.compartments) - len(curves.compartments)) > 0:
        raise LeftOut(f"{hidden:,} more compartments are not drawn. Draw any with km.plot.")


def _histogram(findings: Findings, outcomes: Outcomes, name: str, law: Any, caption: str) -> Figure:
    plan, ax = findings.need("plan"), style.axes(size=PANEL)
    kinds, x = (
        primitives.kinds_of_run(outcomes.faded, outcomes.ended),
        primitives.outcome_labels(findings.model.unit)[name],
    )
    edges = primitives.draw_histogram(ax, getattr(outcomes, name), kinds, x)
    if law is not None:
        below = law.cdf(edges)
        ax.stairs(np.diff(below), edges, color=style.INK, linewidth=1.2, label="exact")
        caption += f" The outline is the exact distribution, and the bars are {plan.name}."
    if law is not None or outcomes.faded.any() or not outcomes.ended.all():
        primitives.legend(ax, columns=2)
    primitives.fix_margins(ax)
    return figure(ax, caption, plan.label if law is None else "exact")


def _tables(findings: Findings, outcomes: Outcomes) -> Iterator[Table]:
    """One for each kind of run of which there are enough to summarise."""
    plan = findings.need("plan")
    labels = primitives.outcome_labels(findings.model.unit) | {"final_size": "final size", "peak": "peak"}
    labels["peak_time"] = primitives.time_label(findings.model.unit, "peak time")
    for (kind, _), mask in primitives.kinds_of_run(outcomes.faded, outcomes.ended).items():
        if mask.all() or mask.sum() >= 10:
            names = [name for name in labels if name != "duration" or outcomes.ended[mask].all()]
            samples = {labels[name]: getattr(outcomes, name)[mask] for name in names}
            rows = [
                [label, mean_of(values).replace(" ", "\u00a0"), median_and_range(values, 3)]
                for label, values in samples.items()
            ]
            caption = f"From {plan.name}." if mask.all() else f"{share_of_runs(mask, plan)}."
            yield Table(["" if mask.all() else kind, "mean", "median (95%)"], rows, caption, plan.label)


def distributions(findings: Findings) -> Iterator[Block]:
    outcomes, unit = findings.need("outcomes"), findings.model.unit
    text = "The final size leaves out the first cases, and a run ends the first time that no infection is left."
    if not outcomes.ended.all():
        text += f" Runs that were still going after {span(outcomes.until, unit)} show their figures so far."
    yield text
    complete = outcomes.ended.all()
    yield _histogram(
        findings, outcomes, "final_size", findings.size_law if complete else None, "New infections in all."
    )
    yield _histogram(findings, outcomes, "peak", findings.peak_law if complete else None, "The height of the peak.")
    if complete or outcomes.ended.sum() >= 10:
        law = findings.duration_law
        cheap = complete and law is not None and law.state_count <= _MOST_STEPPED_STATES
        yield _histogram(findings, outcomes, "duration", law if cheap else None, "The time until no infection is left.")
    if complete and np.ptp(outcomes.peak_time) > 0:
        since = f", counted from {findings.model.start}" if findings.model.start else ""
        yield _histogram(findings, outcomes, "peak_time", None, f"When the peak comes{since}.")
    yield from _tables(findings, outcomes)
    by_type = findings.branching.by_type if findings.branching else {}
    if 1 < len(by_type) <= 30 and len({percent(chance) for chance in by_type.values()}) > 1:
        rows = [[kind, percent(chance)] for kind, chance in by_type.items()]
        caption = "From the branching process, which is the limit for a large population."
        yield Table(["one first case in", "chance of a large outbreak"], rows, caption, "approximate")
    if failure := findings.failure("branching", "size_law", "peak_law", "duration_law"):
        raise failure
