"""Binomial tau-leaping, as the Euler-multinomial method (Bretó, He, Ionides and King 2009), for any stoichiometry.

Rates are held at the state at the start of a step and the time at its middle. Each person in a state leaves with
probability 1 − exp(−h × the sum of the hazards of its exits), and those who leave are shared among the exits in
proportion. An event that takes several people is an exit of its scarcest source, and finds the others among those
who are left. An event that takes nobody is Poisson. The error is of order dt. ``environment``
has noise and walks, and ``euler_multinomial_simd`` makes the same runs in vector lanes.

A channel is a transition as an exit of one state, or as an arrival. The exits of a state are a group. The first exit
of each group comes first, so that channel g belongs to group g; then come the other exits, and last the arrivals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kermack.codegen.program import Program, call
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import NumericalError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.jit import borrowing, inner
from kermack.model.equations import whole_rates
from kermack.model.flat import Flat, Transition
from kermack.runtime.samplers import BinomialBatch, binomial, draw_batch, new_batch, poisson
from kermack.runtime.status import (
    BAD_RATE,
    FINISHED,
    RUNNING,
    TOO_MANY_CLOCKS,
    TOO_MANY_PEOPLE,
    situation,
)
from kermack.stochastic.delays import wait_tables, wait_terms
from kermack.stochastic.fixed_step.delay_cohorts import (
    Cohorts,
    act_on_cohorts,
    anyone_waiting,
    follow,
    new_cohorts,
    put_cohorts,
    release,
    take_cohorts,
)
from kermack.stochastic.fixed_step.environment import (
    Environment,
    draw_noise,
    new_environment,
    size_error,
    walk,
    with_noise,
    work_out_sizes,
)
from kermack.stochastic.fixed_step.loop import (
    MOST_PEOPLE,
    Effects,
    FixedStepJob,
    RunContext,
    Stops,
    act,
    begin,
    context_for,
    finish,
    next_stop,
    report,
    step_end,
)
from kermack.stochastic.state import Particles, has_failed


class Channels(NamedTuple):
    """The routine at ``address`` fills ``rates``. ``groups`` has each exit's group, and ``slots`` each group's state.

    ``owners`` has the channel of each entry of ``effects``. If any event takes several people, ``turns`` lists the
    channels with such events last. ``fired``, ``shares`` and ``left`` are scratch.
    """

    address: int
    rates: np.ndarray
    transitions: np.ndarray
    groups: np.ndarray
    slots: np.ndarray
    effects: Effects
    owners: np.ndarray
    turns: np.ndarray
    fired: np.ndarray
    shares: np.ndarray
    left: np.ndarray


def _taken(transition: Transition) -> dict[int, int]:
    return {state: -change for state, change in transition.changes if change < 0}


def _rate_by_source(transition: Transition, rate: Term) -> dict[int, Term]:
    """The transition's rate under its scarcest source, the first if several tie, and 0 under the others."""
    supplies = {state: terms.state(state) / count for state, count in _taken(transition).items()}
    rates = {}
    for state, own in supplies.items():
        wins = (own < other if rival < state else own <= other for rival, other in supplies.items() if rival != state)
        rates[state] = terms.where(terms.all_of(wins), rate, 0)
    return rates


@dataclass(frozen=True)
class _ChannelLayout:
    """Each channel's transition and rate, and each exit's state."""

    flat: Flat
    transitions: list[int]
    rates: list[Term]
    sources: list[int]

    @classmethod
    def of(cls, flat: Flat) -> _ChannelLayout:
        firsts: dict[int, tuple[int, Term]] = {}
        others, sources, arrivals = [], [], []
        for k, (transition, whole) in enumerate(zip(flat.transitions, whole_rates(flat), strict=True)):
            if transition.rate is terms.ZERO:
                continue
            if not _taken(transition):
                arrivals.append((k, whole))
            for state, rate in _rate_by_source(transition, whole).items():
                if state in firsts:
                    others.append((k, rate))
                    sources.append(state)
                else:
                    firsts[state] = k, rate
        channels = [*firsts.values(), *others, *arrivals]
        return cls(flat, [k for k, _ in channels], [rate for _, rate in channels], [*firsts, *sources])

    @property
    def groups(self) -> int:
        return len(set(self.sources))

    def channels(self, program: Program, w: np.ndarray, effects: Effects) -> Channels:
        count, states = len(self.rates), self.sources[: self.groups]
        group_of = {state: group for group, state in enumerate(states)}
        several = np.array([sum(_taken(self.flat.transitions[k]).values()) > 1 for k in self.transitions], dtype=bool)
        return Channels(
            address=program.address["rates"],
            rates=w[program.slot["rates"] :][:count],
            transitions=np.array(self.transitions, dtype=np.int64),
            groups=np.array([group_of[state] for state in self.sources], dtype=np.uint64),
            slots=np.array([STATE + state for state in states], dtype=np.uint64),
            effects=effects,
            owners=np.repeat(np.arange(count, dtype=np.uint64), np.diff(effects.starts).astype(np.int64)),
            turns=np.argsort(several, kind="stable")[: count if several.any() else 0],
            fired=np.zeros(count),
            shares=np.zeros(count),
            left=np.zeros(STATE + len(self.flat.states)),
        )


class BinomialJob(FixedStepJob):
    @cached_property
    def _layout(self) -> _ChannelLayout:
        return _ChannelLayout.of(self.flat)

    def outputs(self) -> dict[str, list[Term]]:
        return {"rates": with_noise(self.flat.noises, self._layout.rates), "waits": wait_terms(self.flat)}

    def engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        flat, program, layout = self.flat, self.program, self._layout
        context, stops = self.scratch()
        channels = layout.channels(
            program, context.w, self.effects_of([flat.transitions[k] for k in layout.transitions])
        )
        cohorts = None
        if flat.delays:
            cohorts = new_cohorts(
                wait_tables(flat, program.address["waits"], program.slot["waits"]), self.effects, self.dt
            )
        environment = new_environment(flat, program, flat.noises)
        return advance_singly, (context, stops, channels, new_batch(layout.groups), cohorts, environment)

    def explain(self, status: int, w: np.ndarray, stops: Stops | None, run: str) -> Exception:
        flat = self.flat
        if status == BAD_RATE and flat.noises and not size_error(flat, flat.noises, w, run):
            values = {"state": w[STATE:], "parameter": w[STATE + len(flat.states) :], "time": w[TIME]}
            if all(0 <= rate < np.inf for rate in terms.evaluate(self._layout.rates, **values)):
                rates = w[self.program.slot["rates"] :][: len(self._layout.rates)]
                worst = flat.transitions[self._layout.transitions[np.argmin(np.where(rates < np.inf, rates, -np.inf))]]
                return NumericalError(
                    f"Noise makes the rate of '{worst.label}' negative or infinite {situation(flat, w, run)}. Within a "
                    "step a noisy parameter can be far above its mean. Put the noise on a parameter that multiplies "
                    "the whole rate, or use method='sde'."
                )
        return super().explain(status, w, stops, run)


@inner
def _draw(channels: Channels, batch: BinomialBatch, w: np.ndarray, generator: np.ndarray, h: float) -> bool:
    """Fill ``fired``. False if arrivals pass the limit on whole numbers."""
    rates, fired, shares, totals = channels.rates, channels.fired, channels.shares, batch.hazards
    groups, exits = len(totals), len(channels.groups)
    for group in range(groups):
        totals[group], batch.trials[group] = rates[group], w[channels.slots[group]]
    for channel in range(groups, exits):
        totals[channels.groups[channel]] += rates[channel]
        shares[channel] = rates[channel] / totals[channels.groups[channel]]
    for group in range(groups):
        batch.hazards[group] = h * totals[group] / max(batch.trials[group], 1.0)
    draw_batch(generator, batch, fired)
    for channel in range(exits - 1, groups - 1, -1):
        group = channels.groups[channel]
        possible = fired[group] > 0 and rates[channel] > 0
        fired[channel] = binomial(generator, fired[group], shares[channel]) if possible else 0.0
        fired[group] -= fired[channel]
    for channel in range(exits, len(rates)):
        if h * rates[channel] > MOST_PEOPLE:
            return False
        fired[channel] = poisson(generator, h * rates[channel])
    return True


@inner
def _find_partners(channels: Channels, w: np.ndarray) -> None:
    """Cut each event that takes several people down to what those who are left allow."""
    effects, fired, left = channels.effects, channels.fired, channels.left
    for slot in range(len(left)):
        left[slot] = w[slot]
    for channel in channels.turns:
        first, last = np.int64(effects.starts[channel]), np.int64(effects.counts[channel])
        for j in range(first, last):
            if effects.amounts[j] < 0:
                fired[channel] = min(fired[channel], np.floor(left[effects.slots[j]] / -effects.amounts[j]))
        for j in range(first, last):
            left[effects.slots[j]] += fired[channel] * min(effects.amounts[j], 0.0)


@inner
def _step(
    context: RunContext,
    channels: Channels,
    batch: BinomialBatch,
    cohorts: Cohorts | None,
    environment: Environment | None,
) -> int:
    w, effects = context.w, channels.effects
    start, stop = w[TIME], next_stop(context)
    end = step_end(start, context.dt, stop)
    w[TIME] = (start + end) / 2
    if environment is not None:
        if not work_out_sizes(environment, w):
            return BAD_RATE
        draw_noise(environment, w, 0, 1, context.generator, end - start)
    call(channels.address, w)
    valid, moving = True, context.timed
    for channel in range(len(channels.rates)):
        valid &= (channels.rates[channel] >= 0) & (channels.rates[channel] < np.inf)
        moving |= channels.rates[channel] > 0
    if not valid:
        return BAD_RATE
    if cohorts is not None:
        moving |= anyone_waiting(cohorts)
    w[TIME] = end if moving else stop
    if not moving:
        return RUNNING
    fits = _draw(channels, batch, w, context.generator, end - start)
    if len(channels.turns):
        _find_partners(channels, w)
    for j in range(len(effects.slots)):
        w[effects.slots[j]] += effects.amounts[j] * channels.fired[channels.owners[j]]
    for state in range(len(channels.left) - STATE):
        fits &= w[np.uint64(STATE + state)] <= MOST_PEOPLE
    if not fits:
        return TOO_MANY_PEOPLE
    if cohorts is not None:
        for channel in range(len(channels.fired)):
            if channels.fired[channel] > 0:
                follow(cohorts, channels.transitions[channel], channels.fired[channel], w, context.generator)
        if not release(cohorts, w, context.generator):
            return TOO_MANY_CLOCKS
    if environment is not None:  # noqa: SIM102 (Numba prunes only a plain test)
        if len(environment.walking):
            walk(environment, w, 0, 1, context.generator, end - start)
            call(environment.prepare, w)
    return RUNNING


@borrowing
def advance_singly(
    particles: Particles,
    low: int,
    high: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    run: RunContext,
    stops: Stops | None,
    channels: Channels,
    batch: BinomialBatch,
    cohorts: Cohorts | None,
    environment: Environment | None,
) -> int:
    context = context_for(run, times, out, control)
    for row in range(low, high):
        if has_failed(particles, row):
            continue
        begin(context, particles, stops, row)
        status = RUNNING
        if cohorts is not None:
            status = take_cohorts(particles, row, cohorts, context.w, context.generator)
        while status == RUNNING:
            if cohorts is None:  # noqa: SIM108 (Numba prunes only a statement)
                status = act(context, stops)
            else:
                status = act_on_cohorts(cohorts, context, stops)
            if status == RUNNING:
                status = report(context, context.w[TIME])
            if status == RUNNING:
                status = _step(context, channels, batch, cohorts, environment)
        if not finish(context, particles, stops, row, status):
            return status
        if cohorts is not None:
            put_cohorts(particles, row, cohorts)
    return FINISHED
