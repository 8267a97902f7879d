"""The numbers that the page draws and hands out, taken from the report's own findings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.calendars import write_dates
from kermack.expr.terms import Term
from kermack.formatting import counted, number, percent, span
from kermack.grids import round_step, stepped_times
from kermack.live.setting import Setting
from kermack.model import Model
from kermack.ode.solver import Solver
from kermack.plotting import primitives, style
from kermack.present.reporting.answers import named
from kermack.present.reporting.budget import Plan
from kermack.present.reporting.compute import Findings, Paths
from kermack.present.reporting.ode_summary import Observed, compartment_terms, infected_term
from kermack.present.results import counted_in
from kermack.present.symbols import colours

_MOST_OBSERVED = 6


def _plain(values: Any) -> list[Any]:
    """For JSON, which has no NaN."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


@dataclass(frozen=True)
class _Curve:
    """A ``term`` over time, or else what the model expects of an ``observed`` column."""

    name: str
    colour: str
    term: Term
    observed: Observed | None = None

    def of(self, recorded: dict[Term, np.ndarray], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.observed.predict(recorded, times) if self.observed else (times, recorded[self.term])


class Panels:
    """The charts over time: the infected, each observed column, and the compartments."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._model = setting, setting.staged
        calendar = self._model.flat.calendar
        self._calendar = calendar if calendar and not np.isnat(calendar.to_date(setting.until)) else None
        self._panels = list(self._choose(self._model))

    def _choose(self, model: Model) -> Iterator[tuple[str, str, list[_Curve]]]:
        flat, palette, kind = model.flat, colours(model), counted_in(model)
        infected, observed = infected_term(flat), self._setting.observed[:_MOST_OBSERVED]
        warm = palette[flat.states[int(flat.cases.argmax())].name]
        for each in observed:
            colour = warm if each.term is infected else palette.get(each.expression, style.colour(7))
            yield f"observed {each.column}", each.column, [_Curve(each.expression, colour, each.term, each)]
        if flat.cases.any() and not any(each.term is infected for each in observed):
            title = f"{kind.capitalize()} infected ({named(model, flat.cases)})"
            yield "infected", title, [_Curve("infected", warm, infected)]
        shown = [_Curve(name, palette[name], term) for name, term in compartment_terms(flat).items()]
        title = f"{kind.capitalize()} in each compartment" + ", all levels together" * bool(model.groups)
        title += f" ({len(shown)} of {len(model.compartments):,})" * (len(shown) < len(model.compartments))
        yield "compartments", title, shown

    def _x(self, times: np.ndarray) -> list[Any]:
        """Bokeh takes a date as milliseconds since 1970."""
        return _plain(self._calendar.to_date(times).astype("datetime64[ms]").astype(float) if self._calendar else times)

    def curves(self) -> dict[str, Any]:
        ode = self._setting.ode

        def drawn(curve: _Curve) -> dict[str, Any]:
            times, (values,) = curve.of(ode.recorded, ode.times)
            seen = curve.observed and {"x": self._x(curve.observed.times), "y": _plain(curve.observed.values)}
            x = None if len(times) == len(ode.times) else self._x(times)
            return {"name": curve.name, "colour": curve.colour, "x": x, "y": _plain(values), "observed": seen}

        flat = self._model.flat
        unsolved = " and ".join(["the noise"] * bool(flat.noises) + ["the random walk"] * bool(flat.walks))
        return {
            "text": f"Lines: the equations{f', without {unsolved}' * bool(unsolved)}.",
            "axis": "dates" if self._calendar else "numbers",
            "label": "date" if self._calendar else primitives.time_label(self._model.unit),
            "x": self._x(ode.times),
            "panels": [
                {"key": key, "title": title, "curves": list(map(drawn, curves))} for key, title, curves in self._panels
            ],
        }

    def bands(self, paths: Paths, plan: Plan) -> dict[str, Any]:
        def drawn(curve: _Curve) -> dict[str, Any]:
            times, runs = curve.of(paths.recorded, paths.times)
            return {"x": self._x(times), "quantiles": _plain(primitives.run_quantiles(runs, ~paths.faded))}

        early = int(paths.faded.sum())
        text = f"Bands: the middle 50% and 95% of {plan.name}"
        text += f", leaving out the {early:,} ({percent(early / plan.runs)}) that faded out early" * bool(early)
        return {"panels": {key: list(map(drawn, curves)) for key, _, curves in self._panels}, "text": f"{text}."}

    def table(self, paths: Paths | None) -> pd.DataFrame:
        """The infected and each compartment: in the equations, and as quantiles of the runs that did not fade out."""
        flat, until = self._model.flat, self._setting.until
        times = paths.times if paths else stepped_times(until, round_step(until, 200))
        terms = ({"all infected": infected_term(flat)} if flat.cases.any() else {}) | compartment_terms(flat)
        columns: dict[str, Any] = {"time": times}
        if self._calendar:
            columns["date" + " " * ("date" in terms)] = write_dates(self._calendar.to_date(times))
        cells = list(dict.fromkeys(terms.values()))
        solved = dict(zip(cells, Solver(flat, cells)(times), strict=True))
        columns |= {name: solved[term] for name, term in terms.items()}
        if paths:
            runs = counted(int((~paths.faded).sum()), "large outbreak" if paths.faded.any() else "run")
            for name, term in terms.items():
                rows = zip(
                    primitives.QUANTILES, primitives.run_quantiles(paths.recorded[term], ~paths.faded), strict=True
                )
                columns |= {f"{name}: {100 * level:g}% of {runs.replace(',', '')}": row for level, row in rows}
        return pd.DataFrame(columns)


def final_sizes(findings: Findings) -> dict[str, Any]:
    """The share of the runs in each bin, by kind of run, and the exact probability where the report has it."""
    if (outcomes := findings.outcomes) is None:
        return {"text": str(findings.problems["outcomes"])}
    sizes, is_complete = outcomes.final_size, outcomes.ended.all()
    edges, law = primitives.bin_edges(sizes), findings.size_law if is_complete else None
    text = f"Bars: {findings.need('plan').name}, in bins of {number(edges[1] - edges[0])}."
    text += " Outline: the exact distribution." * (law is not None)
    text += f" Runs still going after {span(outcomes.until, findings.model.unit)} show their size so far." * (
        not is_complete
    )
    kinds = [
        {
            "name": name if mask.all() else f"{name} ({percent(float(mask.mean()))})",
            "colour": colour,
            "shares": _plain(np.histogram(sizes[mask], edges)[0] / len(sizes)),
        }
        for (name, colour), mask in primitives.kinds_of_run(outcomes.faded, outcomes.ended).items()
        if mask.any()
    ]
    exact = None if law is None else _plain(np.diff(law.cdf(edges)))
    bins = {"edges": _plain(edges), "whole": sizes.dtype.kind in "iu", "kinds": kinds, "exact": exact}
    return {**bins, "runs": sizes.tolist(), "text": text}  # Pinned runs are binned again, to match the next.
