"""The Euler-multinomial method (Bretó, He, Ionides and King 2009), for any stoichiometry.

Rates are held at the state at the start of a step and the time at its middle. Each person in a state leaves with
probability 1 − exp(−h × the sum of the hazards of its exits), and those who leave are shared among the exits in
proportion. An event that takes several people is an exit of its scarcest source, and finds the others among those
who are left. An event that takes nobody is Poisson. The error is of order dt.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kermack.jit import borrowing, inner
from kermack.model.terms import Term
from kermack.native.calls import call
from kermack.native.plan import STATE, TIME
from kermack.stochastic.gillespie.clocks import wait_tables, wait_terms
from kermack.stochastic.stepped.channels import Channels, Layout
from kermack.stochastic.stepped.cohorts import (
    Cohorts,
    act_on_cohorts,
    anyone_waiting,
    follow,
    new_cohorts,
    release,
    start_cohorts,
)
from kermack.stochastic.stepped.course import (
    BAD_RATE,
    FINISHED,
    GOING,
    MOST_PEOPLE,
    NO_ROOM,
    TOO_MANY,
    Course,
    Diary,
    Origin,
    act,
    begin,
    next_stop,
    report,
    step_end,
)
from kermack.stochastic.stepped.job import SteppedJob
from kermack.stochastic.stepped.samplers import Batch, binomial, draw_batch, new_batch, poisson


class BinomialJob(SteppedJob):
    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.flat)

    def outputs(self) -> dict[str, list[Term]]:
        return {"rates": self._layout.rates, "waits": wait_terms(self.flat)}

    def run(self, course: Course, origin: Origin, diary: Diary | None) -> int:
        flat, program, layout = self.flat, self.program, self._layout
        effects = self.effects_of(flat.transitions[k] for k in layout.transitions)
        tables = course, origin, diary, layout.channels(program, course.w, effects), new_batch(layout.groups)
        if not flat.waits:
            return _run(*tables, None)
        waits, room = wait_tables(flat, program.address["waits"], program.slot["waits"]), 1024 + len(flat.waits)
        while (status := _run(*tables, new_cohorts(waits, self.effects, room))) == NO_ROOM:
            room *= 4
        return status


@inner
def _draw(channels: Channels, batch: Batch, w: np.ndarray, generator: np.ndarray, h: float) -> bool:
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
        first, last = np.int64(effects.starts[channel]), np.int64(effects.starts[channel + 1]) - 1
        for j in range(first, last):
            if effects.amounts[j] < 0:
                fired[channel] = min(fired[channel], np.floor(left[effects.slots[j]] / -effects.amounts[j]))
        for j in range(first, last):
            left[effects.slots[j]] += fired[channel] * min(effects.amounts[j], 0.0)


@inner
def _step(course: Course, channels: Channels, batch: Batch, cohorts: Cohorts | None) -> int:
    w, effects = course.w, channels.effects
    start, stop = w[TIME], next_stop(course)
    end = step_end(start, course.dt, stop)
    w[TIME] = (start + end) / 2
    call(channels.address, w)
    valid, moving = True, course.timed
    for channel in range(len(channels.rates)):
        valid &= (channels.rates[channel] >= 0) & (channels.rates[channel] < np.inf)
        moving |= channels.rates[channel] > 0
    if not valid:
        return BAD_RATE
    if cohorts is not None:
        moving |= anyone_waiting(cohorts)
    w[TIME] = end if moving else stop
    if not moving:
        return GOING
    fits = _draw(channels, batch, w, course.generator, end - start)
    if len(channels.turns):
        _find_partners(channels, w)
    for j in range(len(effects.slots)):
        w[effects.slots[j]] += effects.amounts[j] * channels.fired[channels.owners[j]]
    for state in range(len(channels.left) - STATE):
        fits &= w[np.uint64(STATE + state)] <= MOST_PEOPLE
    if not fits:
        return TOO_MANY
    if cohorts is not None:
        for channel in range(len(channels.fired)):
            if channels.fired[channel] > 0:
                follow(cohorts, channels.transitions[channel], channels.fired[channel], w, course.generator)
        if not release(cohorts, w, course.generator, course.dt):
            return NO_ROOM
    return GOING


@borrowing
def _run(
    course: Course, origin: Origin, diary: Diary | None, channels: Channels, batch: Batch, cohorts: Cohorts | None
) -> int:
    for row in range(len(course.out)):
        begin(course, origin, diary, row)
        if cohorts is not None:
            start_cohorts(cohorts, course.w, course.dt)
        status = GOING
        while status == GOING:
            if cohorts is None:  # noqa: SIM108 (Numba prunes only a statement)
                status = act(course, diary)
            else:
                status = act_on_cohorts(cohorts, course, diary)
            if status == GOING:
                status = report(course, course.w[TIME])
            if status == GOING:
                status = _step(course, channels, batch, cohorts)
        if status != FINISHED:
            return status
    return FINISHED
