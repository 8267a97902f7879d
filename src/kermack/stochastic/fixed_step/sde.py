"""The chemical Langevin equation (Gillespie 2000), with environmental noise: an Itô stochastic differential equation.

Each event moves by rate dt + √rate dW, and by any ``noise``. A step is half a step of flow, the demographic noise of
the whole step, and the other half (Strang splitting).

The flow is followed by the classical Runge-Kutta method, on the amounts that events move. A step is split so that no
compartment loses more than it holds at its present rate. Where flows vanish with their sources, the method then stays
positive by itself. Any other flow out of a compartment that runs empty is capped at what it holds and receives, as in
``solve``.

Environmental noise is part of the flow, so a compartment whose flows vanish with it stays positive. If p dt becomes
p dt + σ dB, an event whose rate is linear in p gains g dB, with g = σ ∂rate/∂p. With dB spread evenly over each step,
the solution tends to the Stratonovich one (Wong and Zakai 1965). Taking ½ Σ (G · ∇) g off each rate, where G is the
change of state that the same B drives, makes it Itô's.

At a boundary, an event's demographic noise is limited to the most that it could move in *either* direction. The noise
so keeps its mean of 0, totals are kept, and a compartment can reach exactly 0 but not pass it. With nobody infected,
the rates that need a case are 0, and so is their noise. Cases in many groups would split into ever smaller parts
without all reaching 0, so under demographic noise a total below ``_NOBODY`` is set to 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kermack.codegen.program import Program, call
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import UnsupportedError, listing, warn
from kermack.expr import terms
from kermack.expr.calculus import differentiate, vanishes
from kermack.expr.terms import ZERO, Term, add_up, apply, where
from kermack.jit import borrowing, inner
from kermack.model.equations import changes_of, guard_vacancies, signed_flows
from kermack.model.flat import Flat, Transition, stages_of
from kermack.runtime.discontinuities import WINDOW_INPUTS
from kermack.runtime.samplers import normal
from kermack.runtime.status import (
    BAD_RATE,
    FINISHED,
    RUNNING,
)
from kermack.stochastic.fixed_step.environment import Environment, new_environment, walk, work_out_sizes
from kermack.stochastic.fixed_step.loop import (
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

_SHORTEST = 1e-4  # of a step: a flow that empties its source in finite time would ask for ever shorter ones
_JUST_BEFORE = 1 - 2.0**-53  # a step's last rates are read before any jump in time at its end
_PASSES = 50
_NOBODY = 1e-12


def check_noise(flat: Flat) -> None:
    """Refuse a rate that is not linear in the noisy parameters, since a function of white noise has no meaning."""
    noisy = {leaf for leaf, _ in flat.noises}

    def degree(term: Term, below: list[int]) -> int:
        if not any(below):
            return int(term in noisy)
        if term.op in ("+", "-", "sum", "neg") or (term.op == "if" and not below[0]):
            return max(below)
        return sum(below) if term.op == "*" or (term.op == "/" and not below[1]) else 2

    for each, found in zip(flat.transitions, terms.rewrite([t.rate for t in flat.transitions], degree), strict=True):
        if found > 1:
            names = [flat.parameters[j] for j in terms.leaves([each.rate], "parameter") if terms.parameter(j) in noisy]
            raise UnsupportedError(
                f"The rate of '{each.label}' is not linear in the noisy {' and '.join(names)}, so 'noise' has no "
                "meaning there. Put the noise on one parameter that multiplies the rate: for I / period, write "
                "gamma * I with 'noise gamma'."
            )
    read = set(terms.leaves((each.rate for each in flat.transitions), "parameter"))
    if idle := [flat.parameters[leaf.value] for leaf in noisy if leaf.value not in read]:
        warn(
            f"No rate reads {listing(sorted(idle))}, so its noise does nothing. A parameter defined from it keeps its "
            "value from time 0: define that with 'let' to make it follow."
        )


def diffusion_coefficients(flat: Flat) -> list[dict[Transition, Term]]:
    """For each noise, the g of each transition that reads it."""
    noisy = {leaf for leaf, _ in flat.noises}
    rates = [each.rate for each in flat.transitions] if noisy else []
    reads = terms.rewrite(rates, lambda term, below: (noisy & {term}).union(*below))
    found = []
    for leaf, sigma in flat.noises:
        readers = [each for each, read in zip(flat.transitions, reads, strict=True) if leaf in read]
        partials = differentiate([each.rate for each in readers], leaf)
        found.append({each: sigma * partial for each, partial in zip(readers, partials, strict=True)})
    return found


def _rhs_parts(flat: Flat, transitions: Iterable[Transition], rates: list[Term]) -> list[list[Term]]:
    """For each state, the summands of the right-hand side that these transitions give at these rates."""
    signed = signed_flows(changes_of(transitions), rates, len(flat.states))
    return [[change * rate for change, rate in part] for part in signed]


def _ito_correction(flat: Flat, diffusion: Mapping[Transition, Term]) -> list[Term]:
    """(G · ∇) g, as the derivative of g(x + εG) at ε = 0."""
    epsilon = terms.supplied(0)
    parts = _rhs_parts(flat, diffusion, list(diffusion.values()))
    shifted = {terms.state(i): terms.state(i) + epsilon * add_up(part) for i, part in enumerate(parts) if part}
    moved = terms.substitute(list(diffusion.values()), shifted)
    return terms.substitute(differentiate(moved, epsilon), {epsilon: ZERO})


def _noisy_flows(flat: Flat) -> list[Term]:
    """What the noise adds to each transition's rate, where the inputs after the window's are each noise's ΔB / Δt."""
    parts: dict[Transition, list[Term]] = {each: [] for each in flat.transitions}
    for p, diffusion in enumerate(diffusion_coefficients(flat)):
        for (transition, g), correction in zip(diffusion.items(), _ito_correction(flat, diffusion), strict=True):
            # At an empty compartment the derivative of a root is infinite, but nothing flows.
            parts[transition].append(terms.where(g, g * terms.supplied(WINDOW_INPUTS + p) - 0.5 * correction, 0))
    return list(map(terms.add_up, parts.values()))


def _catalysts_present(transition: Transition) -> Term:
    """Whether someone is in each source that the event needs but does not take, where the rate does not see to it."""
    taken = {state for state, change in transition.changes if change < 0}
    idle = (cell for cell, _ in transition.needs if taken.isdisjoint(stages_of(cell)))
    return terms.all_of(cell > 0 for cell in idle if not vanishes(transition.rate, [cell]))


class _Flows(NamedTuple):
    """The routine at ``address`` fills the parts of the workspace that ``_flow_terms`` lists, from ``state``.

    The rest is scratch: ``start``, ``kept`` and ``net`` for each state, ``amounts`` and ``sums`` for each transition.
    """

    address: int
    flows: np.ndarray
    rates: np.ndarray
    rhs: np.ndarray
    drain: np.ndarray
    faults: np.ndarray
    state: np.ndarray
    start: np.ndarray
    kept: np.ndarray
    net: np.ndarray
    amounts: np.ndarray
    sums: np.ndarray


def _flow_terms(flat: Flat, flows: list[Term], rates: list[Term]) -> list[Term]:
    """Each transition's flow and its rate without noise, each state's net and outward flow, and two faults to look
    for: the size of all the flows, and the number of negative rates."""
    parts = _rhs_parts(flat, flat.transitions, flows)
    drains = (add_up(where(each < 0, -each, 0) for each in part) for part in parts)
    faults = add_up(apply("abs", flow) for flow in flows), add_up(rate < 0 for rate in rates)
    return [*flows, *rates, *map(add_up, parts), *drains, *faults]


def _new_flows(flat: Flat, program: Program, w: np.ndarray) -> _Flows:
    events, states = len(flat.transitions), len(flat.states)
    parts = np.split(w[program.slot["flows"] :], np.cumsum([events, events, states, states, 2]))[:-1]
    scratch = *np.zeros((3, states)), *np.zeros((2, events))
    return _Flows._make([program.address["flows"], *parts, w[STATE : STATE + states], *scratch])


@dataclass(frozen=True, eq=False)
class SdeJob(FixedStepJob):
    demographic: bool
    whole: ClassVar[bool] = False

    def outputs(self) -> dict[str, list[Term]]:
        transitions = self.flat.transitions
        flows = [
            terms.where(_catalysts_present(each), terms.apply("max", each.rate, 0) + noise, 0)
            for each, noise in zip(transitions, _noisy_flows(self.flat), strict=True)
        ]
        rates = [terms.where(_catalysts_present(each), each.rate, 0) for each in transitions]
        return {"flows": _flow_terms(self.flat, guard_vacancies(self.flat, flows), guard_vacancies(self.flat, rates))}

    def engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        flat, slot, (context, stops) = self.flat, self.program.slot, self.scratch()
        flows = _new_flows(flat, self.program, context.w)
        noises = context.w[slot["input"] + WINDOW_INPUTS : slot["flows"]]
        cases = STATE + np.flatnonzero((flat.carriers if self.recording is None else flat.infected) & self.demographic)
        environment = new_environment(flat, self.program, ())
        return _advance, (context, stops, self.effects, flows, noises, self.demographic, cases, environment)


@inner
def _count(effects: Effects, event: int, amount: float, w: np.ndarray) -> None:
    for j in range(effects.counts[event], effects.starts[event + 1]):
        w[effects.slots[j]] += amount * effects.amounts[j]


@inner
def _move(effects: Effects, event: int, amount: float, w: np.ndarray) -> None:
    """Fire an amount that the state can afford. Only rounding can leave anything below 0."""
    for j in range(effects.starts[event], effects.counts[event]):
        w[effects.slots[j]] = max(w[effects.slots[j]] + amount * effects.amounts[j], 0.0)
    _count(effects, event, amount, w)


@borrowing
def _only_between_whole_numbers(flows: _Flows, w: np.ndarray) -> bool:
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
def _work_out_flows(flows: _Flows, w: np.ndarray) -> bool:
    """False if a rate is not valid."""
    call(flows.address, w)
    return flows.faults[0] < np.inf and (flows.faults[1] == 0 or _only_between_whole_numbers(flows, w))


@inner
def _at_rest(flows: _Flows) -> bool:
    return flows.faults[0] == 0


@inner
def _place(effects: Effects, flows: _Flows, w: np.ndarray) -> None:
    """Make the state ``start`` moved by ``amounts``, and ``drain`` all that they take."""
    for i in range(len(flows.state)):
        flows.state[i], flows.drain[i] = flows.start[i], 0.0
    for event in range(len(flows.amounts)):
        for j in range(effects.starts[event], effects.counts[event]):
            change = flows.amounts[event] * effects.amounts[j]
            w[effects.slots[j]] += change
            flows.drain[effects.slots[j] - np.uint64(STATE)] -= min(change, 0.0)


@borrowing
def _cap(effects: Effects, flows: _Flows, w: np.ndarray) -> None:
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
            for j in range(effects.starts[event], effects.counts[event]):
                if flows.amounts[event] * effects.amounts[j] < 0:
                    share = min(share, flows.kept[effects.slots[j] - np.uint64(STATE)])
            flows.amounts[event] *= share
    for i in range(len(flows.state)):
        if flows.state[i] <= 1e-14 * flows.drain[i]:
            flows.state[i] = 0.0


@inner
def _combine(sums: np.ndarray, i: int, derivative: float, stage: int) -> float:
    """The mean derivative from the start of a step to its next stage, or after the last stage to its end."""
    sums[i] = derivative if stage == 0 else sums[i] + (derivative if stage == 3 else 2 * derivative)
    return sums[i] * (1 / 6) if stage == 3 else derivative if stage == 2 else derivative / 2


@borrowing
def _flow_until(effects: Effects, flows: _Flows, w: np.ndarray, end: float) -> bool:
    """Follow the flows from ``w[TIME]`` to ``end``. False if a rate is not valid."""
    time = w[TIME]
    whole, h = end - time, 0.0
    while time < end:
        for stage in range(4):
            w[TIME] = min(time + h * ((stage + 1) // 2) / 2, end * _JUST_BEFORE)
            if not _work_out_flows(flows, w):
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
                flows.state[i] = flows.start[i] + h * _combine(flows.net, i, flows.rhs[i], stage)
                overdrawn |= flows.state[i] < 0
            if overdrawn:
                _cap(effects, flows, w)
        for event in range(len(flows.amounts)):
            _count(effects, event, flows.amounts[event], w)
        time = end if h == end - time else time + h
    w[TIME] = end
    return True


@inner
def _add_demographic_noise(effects: Effects, flows: _Flows, w: np.ndarray, generator: np.ndarray, h: float) -> None:
    """Add the demographic noise of a step of length ``h``."""
    for event in range(len(flows.rates)):
        room = np.inf
        for j in range(effects.starts[event], effects.counts[event]):
            room = min(room, w[effects.slots[j]] / abs(effects.amounts[j]))
        if flows.rates[event] > 0 and room > 0:
            _move(effects, event, max(-room, min(room, math.sqrt(flows.rates[event] * h) * normal(generator))), w)


@inner
def _clear_traces(w: np.ndarray, cases: np.ndarray) -> None:
    total = 0.0
    for slot in cases:
        total += w[slot]
    if total < _NOBODY:
        for slot in cases:
            w[slot] = 0.0


@inner
def _step(
    context: RunContext,
    effects: Effects,
    flows: _Flows,
    noises: np.ndarray,
    demographic: bool,
    environment: Environment | None,
) -> int:
    w = context.w
    start = w[TIME]
    end = step_end(start, context.dt, next_stop(context))
    if environment is not None:
        w[TIME] = (start + end) / 2
        if not work_out_sizes(environment, w):
            return BAD_RATE
        w[TIME] = start
    for p in range(len(noises)):
        noises[p] = normal(context.generator) / math.sqrt(end - start)
    # The flows that the last step left are only a hint, which saves working them out at every step.
    if not context.timed and _at_rest(flows) and _work_out_flows(flows, w) and _at_rest(flows):
        w[TIME] = next_stop(context)
        return RUNNING
    if demographic:
        if not (_flow_until(effects, flows, w, (start + end) / 2) and _work_out_flows(flows, w)):
            return BAD_RATE
        _add_demographic_noise(effects, flows, w, context.generator, end - start)
    if not _flow_until(effects, flows, w, end):
        return BAD_RATE
    if environment is not None:
        walk(environment, w, 0, 1, context.generator, end - start)
        call(environment.prepare, w)
    return RUNNING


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
    flows: _Flows,
    noises: np.ndarray,
    demographic: bool,
    cases: np.ndarray,
    environment: Environment | None,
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
                status = report(context, context.w[TIME])
            if status == RUNNING:
                status = _step(context, effects, flows, noises, demographic, environment)
                _clear_traces(context.w, cases)
        if not finish(context, particles, stops, row, status):
            return status
    return FINISHED
