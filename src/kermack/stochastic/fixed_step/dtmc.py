"""The discrete-time Markov chain (DTMC) of Allen (2008): at most one event a step, each with probability rate × dt.

An output shows the state at the last multiple of dt, so outputs never change the chain. Where nothing reads the time,
the idle steps before the next event are one geometric draw, and a short dt costs nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME
from kermack.errors import LimitError, ModelError
from kermack.expr.terms import Term
from kermack.jit import borrowing, inner
from kermack.model.equations import whole_rates
from kermack.model.flat import Flat
from kermack.runtime.rng import exponential, uniform
from kermack.runtime.status import (
    BAD_RATE,
    FINISHED,
    RUNNING,
    STEP_TOO_LONG,
    situation,
)
from kermack.stochastic.fixed_step.loop import (
    BREAK,
    Effects,
    FixedStepJob,
    RunContext,
    Stops,
    act,
    begin,
    context_for,
    finish,
    fire,
    report,
    slack,
    step_end,
    steps_done,
)
from kermack.stochastic.state import Particles, has_failed

_MOST_CHECKED = 250_000


@lru_cache(maxsize=16)
def check_step(flat: Flat, dt: float) -> None:
    """Refuse a dt that is too long in any reachable state, if these can be listed. Runs check those that they visit."""
    from kermack.markov.jump_process import reduce_model
    from kermack.markov.state_space import explore

    if flat.features or any(sum(change for _, change in each.changes) > 0 for each in flat.transitions):
        return
    try:
        space = explore(reduce_model(flat, range(len(flat.states))), _MOST_CHECKED)
    except (LimitError, ModelError):  # too many states, or a bad rate, which a run that meets it explains
        return
    space.checked_step(dt)


class DtmcJob(FixedStepJob):
    def outputs(self) -> dict[str, list[Term]]:
        return {"rates": whole_rates(self.flat)}

    def engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        context, stops = self.scratch()
        return _advance, (context, stops, self.effects, self.program.address["rates"], self._rates(context.w))

    def _rates(self, w: np.ndarray) -> np.ndarray:
        return w[self.program.slot["rates"] :][: len(self.flat.transitions)]

    def explain(self, status: int, w: np.ndarray, stops: Stops | None, run: str) -> Exception:
        if status != STEP_TOO_LONG:
            return super().explain(status, w, stops, run)
        total = self._rates(w).sum()
        scale = 10.0 ** (5 + math.ceil(math.log10(total)))
        return ModelError(
            f"dt = {self.dt:g} is too long: {situation(self.flat, w, run)}, the chances of an event in one step sum to "
            f"{total * self.dt:.6g}. The largest valid dt in that state is {math.floor(scale / total) / scale:.6g}, "
            "and other states may need less. Lower dt, or use method='exact' or 'binomial'."
        )


@inner
def _next_change(context: RunContext, total: float) -> tuple[float, bool]:
    """The end of the step in which the next event happens, and True; or how far there is none, and False."""
    time, dt, stop = context.w[TIME], context.dt, context.cursor[BREAK]
    done = steps_done(time, dt)
    end = step_end(time, dt, stop)
    if context.timed or end == stop or time - slack(time, dt) > done * dt:
        return end, uniform(context.generator) < total * (end - time)
    steps = done + 1 + np.floor(exponential(context.generator) / abs(math.log1p(-min(total * dt, 1.0))))
    last = steps_done(stop, dt)
    end = min(steps, last) * dt
    return end if end + slack(end, dt) < stop else stop, steps <= last


@inner
def _step(context: RunContext, effects: Effects, address: int, rates: np.ndarray) -> int:
    w = context.w
    call(address, w)
    total = 0.0
    for rate in rates:
        if not 0 <= rate < np.inf:
            return BAD_RATE
        total += rate
    if total * context.dt > 1 + 1e-12:
        return STEP_TOO_LONG
    start = w[TIME]
    end, happens = _next_change(context, total)
    status = report(context, end - 2 * slack(end, context.dt) if end < np.inf else end)
    if status == RUNNING and happens:
        goal, event, passed = uniform(context.generator) * total, 0, 0.0
        for rate in rates:
            passed += rate
            event += passed <= goal
        fire(effects, event, 1.0, w)
    if status == FINISHED:  # the step that the last output lies in is dropped whole, and drawn again if the run goes on
        # Its start may be a rounding error past that output. To go back would let a condition on t turn true twice.
        end = max(start, min(steps_done(context.times[-1], context.dt) * context.dt, context.times[-1]))
    w[TIME] = end
    return status


@borrowing
def _advance(
    particles: Particles,
    low: int,
    high: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    run: RunContext,
    stops: Stops | None,
    effects: Effects,
    address: int,
    rates: np.ndarray,
) -> int:
    context = context_for(run, times, out, control)
    for row in range(low, high):
        if has_failed(particles, row):
            continue
        begin(context, particles, stops, row)
        status = RUNNING
        while status == RUNNING:
            status = act(context, stops)
            if status == RUNNING:
                status = _step(context, effects, address, rates)
        if not finish(context, particles, stops, row, status):
            return status
    return FINISHED
