"""The job that gives the measures of each run, by any method, and goes on past runs that fail.

The simulators and the difference equations keep peaks and integrals in ``runtime.tracking``. In the differential
equations an integral is one more state, a parameter that drifts, so it has the solver's error control and its stops at
thresholds and jumps. Peaks come from ``ode.peaks``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from kermack.decisions.outcome import Outcomes
from kermack.errors import KermackError, LimitError, ModelError, NumericalError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model import Model, syntax
from kermack.model.equations import guard_vacancies, made_safe
from kermack.model.model import in_form
from kermack.ode.api import DifferentialEquations
from kermack.ode.difference import DifferenceEquations
from kermack.parallel.job import Job
from kermack.runtime.recording import Recording
from kermack.runtime.resumption import Resumption
from kermack.runtime.status import interrupted
from kermack.runtime.vary import Variation

_PARTS = 16  # into which a batch with a failure is cut
_HOPELESS = 3  # if so many first runs all pass the default limit on events, in seconds each, the rest are not tried
_PLAIN = ("state", "parameter", "number", "+", "-", "*", "/", "sum", "neg")


@dataclass(frozen=True, eq=False)
class Plan:
    """What to record of ``model`` for the ``written`` outcomes. Only these three fields are pickled."""

    model: Model
    written: Mapping[str, str | syntax.Expression]
    method: str

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes.of(self.model.flat, self.written)

    def _terms(self, *kinds: str, of: Outcomes | None = None) -> dict[Term, str]:
        return {each.term: each.text for each in (of or self.outcomes).measures if each.kind in kinds}

    def _integrands(self, of: Outcomes | None = None) -> dict[Term, str]:
        """The integral of a term with jumps, corners or a clock makes the solver resolve it, as its peak needs."""
        peaks = self._terms("peak", "peak_time", of=of)
        rough = (x for x in peaks if any(y.op not in _PLAIN and not y.is_static for y in terms.walk([x])))
        return {x: f"the integral under {peaks[x]}" for x in rough} | self._terms("integral", of=of)

    @cached_property
    def _measured(self) -> tuple[Model, Outcomes]:
        """The model to run, and the outcomes in its terms."""
        source = self.model.source
        if self.method != "ode" or not self._integrands():
            return Model(source, self.outcomes.flat), self.outcomes
        # No user's name can have brackets. The added states come first, and the true integrands replace the zeros.
        names = [text + " " * k for k, text in enumerate(self._integrands().values())]
        added = tuple(syntax.Definition(name, syntax.Over(), syntax.Number(0.0)) for name in names)
        drifts = tuple(syntax.Effect(syntax.Name(name), syntax.Number(0.0)) for name in names)
        source = replace(source, parameters=added + source.parameters, drifts=drifts + source.drifts)
        outcomes = Outcomes.of(in_form(source, self.model.flat.form).flat, self.written)
        drifting = *enumerate(self._integrands(outcomes)), *outcomes.flat.drifts[len(names) :]
        return Model(source, replace(outcomes.flat, drifts=drifting)), outcomes

    @property
    def running(self) -> Model:
        return self._measured[0]

    @cached_property
    def _cells(self) -> tuple[Recording, list[int]]:
        """The recording, and for each measure its cell. That of R0, which no run gives, is -1."""
        model, outcomes = self._measured
        finals, peaks, integrals = (
            list(self._terms(*kinds, of=outcomes)) for kinds in (["final"], ["peak", "peak_time"], ["integral"])
        )
        cells = {("final", x): k for k, x in enumerate(finals)}
        if self.method == "ode":
            states = {x: terms.state(k) for k, x in enumerate(self._integrands(outcomes))}
            cells |= {("integral", x): len(finals) + k for k, x in enumerate(integrals)}
            finals, integrals = [*finals, *(states[x] for x in integrals)], []
        else:  # a workspace's totals leave out the counts since the last output
            running = {x: x + Term("count", (), x.value) for x in terms.walk(finals) if x.op == "total"}
            cells |= {("integral", x): len(finals) + 2 * len(peaks) + k for k, x in enumerate(integrals)}
            finals = terms.substitute(finals, running)
        for k, x in enumerate(peaks):
            cells["peak", x], cells["peak_time", x] = len(finals) + 2 * k, len(finals) + 2 * k + 1
        if self.method != "ode":
            safe = made_safe if self.method in ("discrete", "sde") else guard_vacancies
            finals, peaks, integrals = (safe(model.flat, each) for each in (finals, peaks, integrals))
        recording = Recording((), False, terms=tuple(finals), peaks=tuple(peaks), integrals=tuple(integrals))
        return recording, [cells.get((each.kind, each.term), -1) for each in outcomes.measures]

    @property
    def recording(self) -> Recording:
        return self._cells[0]

    @property
    def cells(self) -> list[int]:
        return self._cells[1]


@dataclass(frozen=True)
class Failure:
    run: int
    kind: type[KermackError]
    message: str


@dataclass(frozen=True, eq=False)
class MeasuringJob:
    """The cells of a plan's recording at ``times``, or NaN. ``notes`` gathers a ``Failure`` for those."""

    plan: Plan
    times: np.ndarray
    runs: int
    options: Mapping[str, Any]
    resumption: Resumption | None
    notes: set[Failure | float] = field(default_factory=set)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def shape(self) -> tuple[int, ...]:
        return self._job.shape

    @cached_property
    def _job(self) -> Job:
        model, method, options, resumption = self.plan.running, self.plan.method, self.options, self.resumption
        times = self.times
        recording = replace(self.plan.recording, span=(resumption.time if resumption else 0.0, float(times[-1])))
        if method == "ode":
            notes: Any = self.notes
            return DifferentialEquations(model, times, recording, options["rtol"], None, self.runs, resumption, notes)
        if method == "discrete":
            return DifferenceEquations(model, times, recording, options["dt"], True, resumption)
        if method == "exact":
            from kermack.stochastic.gillespie.job import ExactJob

            return ExactJob(
                model, times, recording, options["seed"], True, options["max_events"], resumption=resumption
            )
        from kermack.stochastic.fixed_step import fixed_step_job

        settings = options["seed"], options["dt"], options["demographic"]
        return fixed_step_job(
            model, method, times, recording, *settings, options["variation"], resumption, runs=self.runs
        )

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        """A run depends only on its number, so a batch with a failure can be made again in parts."""
        try:
            self._job.fill(out, first, variation, control)
        except (ModelError, NumericalError, LimitError) as error:
            if not len(out):
                raise
            if len(out) == 1:
                self._note(out, first, variation, error)
                return
            size = -(-len(out) // _PARTS)
            for low in range(0, len(out), size):
                if not interrupted(control):
                    self.fill(out[low : low + size], first + low, variation.part(low, low + size), control)

    def _note(self, out: np.ndarray, run: int, variation: Variation, error: KermackError) -> None:
        out[:], flat = np.nan, self.plan.running.flat
        try:  # a check on arrays would number the run within this batch
            flat.resolve({leaf: column[0] for leaf, column in variation.given(flat).items()})
        except ModelError as invalid:
            error = invalid
        self.notes.add(Failure(run, type(error), str(error)))
        if run < _HOPELESS and isinstance(error, LimitError) and self.plan.method == "exact":
            from kermack.stochastic.gillespie.job import MOST_EVENTS

            limited = {each.run for each in list(self.notes) if isinstance(each, Failure) and each.kind is LimitError}
            if limited >= set(range(_HOPELESS)) and self.options["max_events"] == MOST_EVENTS:
                raise LimitError(
                    f"{error} So did each of the first {_HOPELESS} runs, and the rest were not tried. To try them all "
                    "and count those that fail, give a max_events (--max-events) of your own."
                )
