"""The report's random runs: their paths, their outcomes, and which of them faded out early."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.model import Model
from kermack.model.flat import Variable
from kermack.model.terms import Term
from kermack.present.grids import round_step, stepped_times
from kermack.present.modes import early_divide, fade_outs
from kermack.present.reporting.course import Course
from kermack.present.reporting.plan import Plan
from kermack.present.reporting.quantities import Observed, all_cells, infected_term, infections_term, with_rows
from kermack.present.summaries import mean_and_error
from kermack.stochastic.simulation import outcomes, simulate


def _watching(model: Model, cells: Sequence[Term]) -> Model:
    """A twin that can record any terms, so that sums over groups are made as the runs go and not kept by level."""
    twin = Model(model.source)
    extra = {f"#{i}": Variable(f"#{i}", "let", (), (), (cell,)) for i, cell in enumerate(cells)}
    object.__setattr__(twin, "flat", replace(twin.flat, variables={**twin.flat.variables, **extra}))
    return twin


def _options(plan: Plan, course: Course, seed: int, threads: int | None) -> dict[str, Any]:
    # A run that explodes where the equations do not must end the attempt soon.
    most = int(1e6 + 200 * course.events)
    options = {"runs": plan.runs, "method": plan.method, "dt": plan.dt, "demographic": plan.demographic}
    return options | {"seed": seed, "threads": threads, "max_events": most}


class Paths:
    """``recorded[term][run, time]``, and masks of the runs that ``faded`` out early or whose infection is ``gone``."""

    def __init__(
        self, model: Model, course: Course, plan: Plan, observed: Sequence[Observed], seed: int, threads: int | None
    ) -> None:
        flat, cells = model.flat, all_cells(model.flat, observed)
        step = round_step(course.until, 100 if plan.runs > 2000 else 250)
        step = max(1, round(step / plan.dt)) * plan.dt if plan.dt else step
        self.times = with_rows(stepped_times(course.until, step), observed)
        names = [f"#{i}" for i in range(len(cells))]
        result = simulate(_watching(model, cells), self.times, record=names, **_options(plan, course, seed, threads))
        self.recorded = {cell: result[name].values for cell, name in zip(cells, names, strict=True)}
        self.infected, infections = self.recorded[infected_term(flat)], self.recorded[infections_term(flat)]
        self.sizes = infections.sum(axis=1)
        peaks, self.gone = self.infected.max(axis=1), self.infected[:, -1] < (0.5 if plan.demographic else 0)
        self.faded = fade_outs(self.sizes if infections.any() else peaks, peaks, self.gone)


class Outcomes:
    """Each run's figures up to ``until``, which is far past the end of an outbreak that ends, and else the horizon."""

    def __init__(self, model: Model, course: Course, plan: Plan, seed: int, threads: int | None) -> None:
        self.until = course.until if course.end is None else 10 * round_step(5 * max(course.end, course.until), 5)
        result = outcomes(model, until=self.until, **_options(plan, course, seed, threads))
        self.final_size, self.peak, self.peak_time, self.duration, self.ended = (
            result[name].values for name in ("final_size", "peak", "peak_time", "duration", "ended")
        )
        self.faded = fade_outs(self.final_size, self.peak, self.ended)
        self.divide = early_divide(self.final_size, self.peak, self.ended)

    def to_dict(self) -> dict[str, Any]:
        """The shares of the runs, and the mean and quantiles of each figure over all and over the large outbreaks."""

        def figures(kept: np.ndarray) -> dict[str, Any]:
            samples = {name: getattr(self, name)[kept] for name in ("final_size", "peak", "peak_time", "duration")}
            keys = ("mean", "standard_error", "low", "median", "high")
            return {
                name: dict(zip(keys, (*mean_and_error(each), *np.quantile(each, (0.025, 0.5, 0.975))), strict=True))
                for name, each in samples.items()
            }

        return {
            "until": self.until,
            "ended": self.ended.mean(),
            "faded_out": self.faded.mean(),
            "all": figures(np.ones_like(self.faded)),
            "large": figures(~self.faded) if self.faded.any() else None,
        }
