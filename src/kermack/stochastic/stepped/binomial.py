"""The Euler-multinomial method (Bretó, He, Ionides and King 2009), for any stoichiometry.

Rates are held at the state at the start of a step and the time at its middle. Each person in a state leaves with
probability 1 − exp(−h × the sum of the hazards of its exits), and those who leave are shared among the exits in
proportion. An event that takes several people is an exit of its scarcest source, and finds the others among those
who are left. An event that takes nobody is Poisson. Nobody moves twice in a step, and the error is of order dt.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kermack.jit import borrowing, inner
from kermack.model import terms
from kermack.model.flat import Transition
from kermack.model.terms import Term
from kermack.native.calls import call
from kermack.native.plan import STATE, TIME
from kermack.stochastic.stepped.course import (
    BAD_RATE,
    FINISHED,
    GOING,
    MOST_PEOPLE,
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
from kermack.stochastic.stepped.effects import Effects, fire, offsets
from kermack.stochastic.stepped.job import SteppedJob
from kermack.stochastic.stepped.samplers import binomial, poisson


class Exits(NamedTuple):
    """The routine at ``address`` gives the rate of each channel, a way for the transition ``events[channel]`` to fire.

    The channels from ``starts[i]`` to ``starts[i + 1]`` are the exits of state i, and those after all these are
    arrivals. ``compound`` lists the transitions that take several people. The rest is scratch: the people in each
    state who have not yet moved, the firings of each transition, and the rate of each exit and those after it.
    """

    address: int
    slot: int
    starts: np.ndarray
    events: np.ndarray
    single: np.ndarray
    compound: np.ndarray
    left: np.ndarray
    fired: np.ndarray
    tails: np.ndarray


def _taken(transition: Transition) -> list[tuple[int, int]]:
    return [(state, -change) for state, change in transition.changes if change < 0]


def _channels(transition: Transition) -> list[tuple[int, Term]]:
    """The transition's rate under each source, where it is 0 unless that is the scarcest; under −1 for an arrival."""
    supplies = {state: terms.state(state) / count for state, count in _taken(transition)}
    channels = []
    for state, own in supplies.items():
        scarcest = (
            own < other if rival < state else own <= other for rival, other in supplies.items() if rival != state
        )
        channels.append((state, terms.where(terms.all_of(scarcest), transition.whole_rate, 0)))
    return channels or [(-1, transition.whole_rate)]


class BinomialJob(SteppedJob):
    @cached_property
    def _by_source(self) -> list[list[tuple[int, Term]]]:
        """The (transition, rate) of each exit of each state, and last of the arrivals."""
        lists: list[list[tuple[int, Term]]] = [[] for _ in range(len(self.flat.states) + 1)]
        for event, transition in enumerate(self.flat.transitions):
            if transition.rate is not terms.ZERO:
                for state, rate in _channels(transition):
                    lists[state].append((event, rate))
        return lists

    def outputs(self) -> dict[str, list[Term]]:
        return {"rates": [rate for exits in self._by_source for _, rate in exits]}

    def run(self, course: Course, origin: Origin, diary: Diary) -> int:
        flat, program = self.flat, self.program
        events = np.array([event for exits in self._by_source for event, _ in exits], dtype=np.uint64)
        single = np.array([sum(count for _, count in _taken(each)) == 1 for each in flat.transitions], dtype=float)
        compound = np.array([e for e, each in enumerate(flat.transitions) if _taken(each) and not single[e]], np.int64)
        scratch = np.zeros(len(flat.states)), np.zeros(len(single)), np.zeros(len(events))
        starts = offsets(self._by_source[:-1])
        exits = Exits(program.address["rates"], program.slot["rates"], starts, events, single, compound, *scratch)
        return _run(course, origin, diary, self.effects, exits)


@inner
def _draw(exits: Exits, w: np.ndarray, generator: np.ndarray, h: float) -> int:
    """Fill ``fired``, and take from ``left`` those who go alone."""
    rates, fired = w[exits.slot :], exits.fired
    for channel in range(len(exits.events)):
        if not 0 <= rates[channel] < np.inf:
            return BAD_RATE
    for event in range(len(fired)):
        fired[event] = 0.0
    for state in range(len(exits.left)):
        first, last, held = np.int64(exits.starts[state]), np.int64(exits.starts[state + 1]), w[STATE + state]
        total = 0.0
        for channel in range(last - 1, first - 1, -1):
            exits.tails[channel] = total = total + rates[channel]
        leaving = binomial(generator, held, -math.expm1(-h * total / held)) if total > 0 else 0.0
        channel = first
        while leaving > 0:
            share = rates[channel] / exits.tails[channel]
            going = leaving if share == 1 else binomial(generator, leaving, share)
            fired[exits.events[channel]] += going
            held -= going * exits.single[exits.events[channel]]
            leaving -= going
            channel += 1
        exits.left[state] = held
    for channel in range(np.int64(exits.starts[len(exits.left)]), len(exits.events)):
        if h * rates[channel] > MOST_PEOPLE:
            return TOO_MANY
        fired[exits.events[channel]] = poisson(generator, h * rates[channel])
    return GOING


@borrowing
def _find_partners(exits: Exits, effects: Effects) -> None:
    """Cut each event that takes several people down to what those who are left allow."""
    for event in exits.compound:
        first, last = np.int64(effects.starts[event]), np.int64(effects.starts[event + 1]) - 1
        for j in range(first, last):
            if effects.amounts[j] < 0:
                possible = np.floor(exits.left[np.int64(effects.slots[j]) - STATE] / -effects.amounts[j])
                exits.fired[event] = min(exits.fired[event], possible)
        for j in range(first, last):
            exits.left[np.int64(effects.slots[j]) - STATE] += exits.fired[event] * min(effects.amounts[j], 0.0)


@inner
def _step(course: Course, effects: Effects, exits: Exits) -> int:
    w = course.w
    start = w[TIME]
    end = step_end(start, course.dt, next_stop(course))
    w[TIME] = (start + end) / 2
    call(exits.address, w)
    status = _draw(exits, w, course.generator, end - start)
    if status != GOING:
        return status
    if len(exits.compound):
        _find_partners(exits, effects)
    for event in range(len(exits.fired)):
        fire(effects, event, exits.fired[event], w)
    w[TIME] = end
    for state in range(len(exits.left)):
        if w[STATE + state] > MOST_PEOPLE:
            return TOO_MANY
    return GOING


@borrowing
def _run(course: Course, origin: Origin, diary: Diary, effects: Effects, exits: Exits) -> int:
    for row in range(len(course.out)):
        begin(course, origin, diary, row)
        status = GOING
        while status == GOING:
            status = act(course, diary)
            if status == GOING:
                status = report(course, course.w[TIME])
            if status == GOING:
                status = _step(course, effects, exits)
        if status != FINISHED:
            return status
    return FINISHED
