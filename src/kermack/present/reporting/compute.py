"""Everything that a report says, worked out once. What cannot be worked out keeps its reason.

The report's random runs: their paths, their outcomes, and which of them faded out early.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from kermack import exact
from kermack.analysis.overview import Overview, gather
from kermack.errors import KermackWarning, LimitError, UnsupportedError
from kermack.exact.branching import outbreak
from kermack.expr.terms import Term
from kermack.grids import round_step, stepped_times
from kermack.model import Model
from kermack.model.flat import Variable
from kermack.present.fade_outs import early_divide, fade_outs
from kermack.present.page import LeftOut
from kermack.present.reporting.budget import Plan, Sampling, choose_plan
from kermack.present.reporting.ode_summary import (
    Course,
    Observed,
    all_cells,
    infected_term,
    infections_term,
    is_whole,
    with_rows,
)
from kermack.present.summaries import mean_and_error
from kermack.stochastic.api import outcomes, simulate

if TYPE_CHECKING:
    from kermack.distribution import Distribution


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


T = TypeVar("T")

NOBODY_NAMED = (
    "The model does not say who carries the infection. Add a line such as 'infected E, I', or use --infected."
)
# The most states for which each exact answer takes well under a second.
_SWEPT_STATES, _STORED_STATES = 2_000_000, 100_000
_MOST_PARAMETERS, _MOST_STATES = 400, 600


class Findings:
    """Each finding is None where it was not had, and ``problems`` then holds the error under the same name.

    ``size_law`` and ``peak_law`` are exact, and sought only for an outbreak that ends; ``duration_law`` is sought for
    any. ``cautions`` holds the warnings that the methods gave.
    """

    def __init__(self, model: Model, until: float, observed: Sequence[Observed], sampling: Sampling) -> None:
        seed, threads = sampling.seed, sampling.threads
        self.model, self.until, self.observed, self.seed = model, until, observed, seed
        self.problems: dict[str, Exception] = {}
        self.cautions: list[str] = []
        self.course = self._find("course", lambda: Course(model, until, observed))
        self.overview = self._find("overview", self._gather)
        self.plan = self._find("plan", lambda: choose_plan(model, self.need("course"), sampling))
        self.paths = self._find(
            "paths", lambda: Paths(model, self.need("course"), self.need("plan"), observed, seed, threads)
        )
        self.outcomes = self._find("outcomes", lambda: self._outcomes(threads))
        self.branching = self._find("branching", lambda: outbreak(self._outbreak()))
        self.size_law: Distribution | None = self._find(
            "size_law", lambda: exact.final_size(self._ending(), max_states=_SWEPT_STATES)
        )
        self.peak_law: Distribution | None = self._find(
            "peak_law", lambda: exact.peak(self._ending(), max_states=_STORED_STATES)
        )
        self.duration_law = self._find("duration_law", self._duration)

    def _find(self, name: str, work: Callable[[], T]) -> T | None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", KermackWarning)
            try:
                return work()
            except Exception as error:
                self.problems[name] = error
                return None
            finally:
                said = (str(each.message) for each in caught if issubclass(each.category, KermackWarning))
                self.cautions = list(dict.fromkeys([*self.cautions, *said]))

    def need(self, name: str) -> Any:
        """A finding, or the error that took its place."""
        if name in self.problems:
            raise self.problems[name]
        return getattr(self, name)

    def failure(self, *names: str) -> Exception | None:
        """The first error among these findings that is a fault, and not a reason why one does not apply."""
        errors = (self.problems.get(name) for name in names)
        return next((e for e in errors if e and not isinstance(e, LeftOut | UnsupportedError | LimitError)), None)

    def _gather(self) -> Overview:
        flat = self.model.flat
        slow = {"sensitivity": len(flat.parameters) > _MOST_PARAMETERS, "equilibria": len(flat.states) > _MOST_STATES}
        slow["attractor"] = slow["equilibria"]
        skipped = [name for name, is_slow in slow.items() if is_slow]
        found = gather(self.model, skip=skipped)
        found.missing |= dict.fromkeys(skipped, "This would take long for so large a model. Run kermack analyze.")
        return found

    def _outbreak(self) -> Model:
        """The model, if it starts an outbreak among whole people."""
        flat = self.model.flat
        if not flat.infected.any():
            raise LeftOut(NOBODY_NAMED)
        if not flat.initial_state[flat.infected].any():
            raise LeftOut("Nobody is infected at the start, so there is no single outbreak to follow to its end.")
        if flat.noises:
            raise LeftOut("The model has noise, under which the number infected can dwindle but never reaches 0.")
        if not is_whole(self.model):
            raise LeftOut("The model does not count whole people, so an outbreak has no chances and no last case.")
        return self.model

    def _ending(self) -> Model:
        course = self.need("course")
        if course.end is None:
            raise LeftOut("The outbreak does not end within the horizon.")
        if (course.size or 0) * course.peak > _SWEPT_STATES:
            raise LeftOut("The outbreak is too large for an exact answer to be quick.")
        return self._outbreak()

    def _outcomes(self, threads: int | None) -> Outcomes:
        if self.paths and self.paths.infected[self.paths.gone, -1].any():
            raise LeftOut(
                "In some runs of the sde method the infected dwindle to a fraction of a case and never reach 0, so "
                "there is no time at which they end. Use --method exact or binomial."
            )
        return Outcomes(self._outbreak(), self.need("course"), self.need("plan"), self.seed, threads)

    def _duration(self) -> exact.Duration:
        # A population of one compartment may have no bound, but a cap that it hardly ever meets changes nothing.
        alone = self.outcomes if len(self.model.flat.states) == 1 else None
        cap = 200 + 5 * int(alone.peak.max()) if alone else None
        law = exact.duration(self._outbreak(), cap=cap, max_states=_STORED_STATES)
        if law.beyond > 1e-9:
            raise LeftOut("The population can grow without bound.")
        _ = law.log10_mean  # It is worked out on first use, which is where it could fail.
        return law
