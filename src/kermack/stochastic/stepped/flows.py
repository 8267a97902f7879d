"""The smooth part of a step of ``sde``: the classical Runge-Kutta method, on the amounts that events move.

A step is split so that no compartment loses more than it holds at its present rate. Where flows vanish with their
sources, the method then stays positive by itself. Any other flow out of a compartment that runs empty is capped at
what it holds and receives, as in ``solve``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.jit import borrowing, inner
from kermack.model.flat import Flat
from kermack.model.terms import Term, add_up, apply, where
from kermack.native.calls import call
from kermack.native.plan import STATE, TIME
from kermack.native.program import Program
from kermack.stochastic.stepped.effects import Effects

_SHORTEST = 1e-4  # of a step: a flow that empties its source in finite time would ask for ever shorter ones
_JUST_BEFORE = 1 - 2.0**-53  # a step's last rates are read before any jump in time at its end
_PASSES = 50


class Flows(NamedTuple):
    """The routine at ``address`` fills the parts of the workspace that ``flow_terms`` lists, from ``state``.

    The rest is scratch: ``start``, ``kept`` and ``net`` for each state, ``amounts`` and ``sums`` for each transition.
    """

    address: int
    flows: np.ndarray
    rates: np.ndarray
    slopes: np.ndarray
    drain: np.ndarray
    faults: np.ndarray
    state: np.ndarray
    start: np.ndarray
    kept: np.ndarray
    net: np.ndarray
    amounts: np.ndarray
    sums: np.ndarray


def flow_terms(flat: Flat, flows: list[Term], rates: list[Term]) -> list[Term]:
    """Each transition's flow and its rate without noise, each state's net and outward flow, and two faults to look
    for: the size of all the flows, and the number of negative rates."""
    parts: list[list[Term]] = [[] for _ in flat.states]
    for transition, flow in zip(flat.transitions, flows, strict=True):
        for state, change in transition.changes:
            parts[state].append(change * flow)
    drains = (add_up(where(each < 0, -each, 0) for each in part) for part in parts)
    faults = add_up(apply("abs", flow) for flow in flows), add_up(rate < 0 for rate in rates)
    return [*flows, *rates, *map(add_up, parts), *drains, *faults]


def new_flows(flat: Flat, program: Program, w: np.ndarray) -> Flows:
    events, states = len(flat.transitions), len(flat.states)
    parts = np.split(w[program.slot["flows"] :], np.cumsum([events, events, states, states, 2]))[:-1]
    scratch = *np.zeros((3, states)), *np.zeros((2, events))
    return Flows._make([program.address["flows"], *parts, w[STATE : STATE + states], *scratch])


@inner
def move(effects: Effects, event: int, amount: float, w: np.ndarray) -> None:
    """Fire an amount that the state can afford. Only rounding can leave anything below 0."""
    tally = effects.starts[event + 1] - np.uint64(1)
    for j in range(effects.starts[event], tally):
        w[effects.slots[j]] = max(w[effects.slots[j]] + amount * effects.amounts[j], 0.0)
    w[effects.slots[tally]] += amount * effects.amounts[tally]


@borrowing
def _only_between_whole_numbers(flows: Flows, w: np.ndarray) -> bool:
    """Whether negative rates come from a fractional state, as X (X − 1) does at X = ½. They then count as 0."""
    for i in range(len(flows.state)):
        flows.kept[i], flows.state[i] = flows.state[i], np.floor(flows.state[i])
    for event in range(len(flows.rates)):
        flows.amounts[event] = flows.rates[event]
    call(flows.address, w)
    harmless = True
    for event in range(len(flows.rates)):
        harmless &= not (flows.amounts[event] < 0 and flows.rates[event] < 0)
    for i in range(len(flows.state)):
        flows.state[i] = flows.kept[i]
    call(flows.address, w)
    return harmless


@inner
def work_out_flows(flows: Flows, w: np.ndarray) -> bool:
    """False if a rate is not valid."""
    call(flows.address, w)
    return flows.faults[0] < np.inf and (flows.faults[1] == 0 or _only_between_whole_numbers(flows, w))


@inner
def at_rest(flows: Flows) -> bool:
    return flows.faults[0] == 0


@inner
def _place(effects: Effects, flows: Flows, w: np.ndarray) -> None:
    """Make the state ``start`` moved by ``amounts``, and ``drain`` all that they take."""
    for i in range(len(flows.state)):
        flows.state[i], flows.drain[i] = flows.start[i], 0.0
    for event in range(len(flows.amounts)):
        for j in range(effects.starts[event], effects.starts[event + 1] - np.uint64(1)):
            change = flows.amounts[event] * effects.amounts[j]
            w[effects.slots[j]] += change
            flows.drain[effects.slots[j] - np.uint64(STATE)] -= min(change, 0.0)


@borrowing
def _cap(effects: Effects, flows: Flows, w: np.ndarray) -> None:
    """Scale down the amounts that leave overdrawn states, until none is. If they feed each other, stop them."""
    for attempt in range(_PASSES + len(flows.state) + 1):
        _place(effects, flows, w)
        overdrawn = False
        for i in range(len(flows.state)):
            flows.kept[i] = 1.0
            if flows.state[i] < -1e-14 * flows.drain[i]:
                overdrawn = True
                flows.kept[i] = max(1 + flows.state[i] / flows.drain[i], 0.0) if attempt < _PASSES else 0.0
        if not overdrawn:
            break
        for event in range(len(flows.amounts)):
            share = 1.0
            for j in range(effects.starts[event], effects.starts[event + 1] - np.uint64(1)):
                if flows.amounts[event] * effects.amounts[j] < 0:
                    share = min(share, flows.kept[effects.slots[j] - np.uint64(STATE)])
            flows.amounts[event] *= share
    for i in range(len(flows.state)):
        if flows.state[i] <= 1e-14 * flows.drain[i]:
            flows.state[i] = 0.0


@inner
def _combine(sums: np.ndarray, i: int, slope: float, stage: int) -> float:
    """The mean slope from the start of a step to its next stage, or after the last stage to its end."""
    sums[i] = slope if stage == 0 else sums[i] + (slope if stage == 3 else 2 * slope)
    return sums[i] * (1 / 6) if stage == 3 else slope if stage == 2 else slope / 2


@borrowing
def flow_for(effects: Effects, flows: Flows, w: np.ndarray, end: float) -> bool:
    """Follow the flows from ``w[TIME]`` to ``end``. False if a rate is not valid."""
    time = w[TIME]
    whole, h = end - time, 0.0
    while time < end:
        for stage in range(4):
            w[TIME] = min(time + h * ((stage + 1) // 2) / 2, end * _JUST_BEFORE)
            if not work_out_flows(flows, w):
                return False
            if stage == 0:
                h = end - time
                for i in range(len(flows.state)):
                    flows.start[i] = flows.state[i]
                    if h * flows.drain[i] > flows.state[i] > 0:
                        h = min(h, max(flows.state[i] / flows.drain[i], _SHORTEST * whole, 1e-15 * end))
            for event in range(len(flows.flows)):
                flows.amounts[event] = h * _combine(flows.sums, event, flows.flows[event], stage)
            overdrawn = False
            for i in range(len(flows.state)):
                flows.state[i] = flows.start[i] + h * _combine(flows.net, i, flows.slopes[i], stage)
                overdrawn |= flows.state[i] < 0
            if overdrawn:
                _cap(effects, flows, w)
        for event in range(len(flows.amounts)):
            tally = effects.starts[event + 1] - np.uint64(1)
            w[effects.slots[tally]] += flows.amounts[event] * effects.amounts[tally]
        time = end if h == end - time else time + h
    w[TIME] = end
    return True
