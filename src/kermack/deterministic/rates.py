"""Rates as a solver needs them: safe at the edge of the state space, and capped where a compartment is empty."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from kermack.ensemble.failures import situation
from kermack.errors import NumericalError
from kermack.model import terms
from kermack.model.algebra import factors, product, vanishes
from kermack.model.flat import Flat
from kermack.model.terms import ZERO, Term, add_up, apply, where
from kermack.native.plan import STATE, TIME

_ROUNDING = 1e-9


def is_finite(term: Term) -> Term:
    return apply("abs", term) < math.inf


def quotient(above: Term, below: Term) -> Term:
    """A division in which 0 / 0 is 0."""
    return where(above, above / below, 0)


def _bounded(coefficient: Term) -> Term:
    """In (C / size) × I, an empty group must give 0. The largest double does that, at no cost within a step."""
    return apply("min", quotient(*coefficient.args), sys.float_info.max)


def made_safe(flat: Flat, roots: Sequence[Term]) -> list[Term]:
    """The same terms, but 0 / 0 is 0, and a root or power reads a base that rounding made negative as 0."""
    people = {terms.state(i) for i, state in enumerate(flat.states) if state.compartment}

    def rule(term: Term, args: list[Term]) -> Term:
        if not term.args or term.is_static:
            return term
        if term.op == "/" and args[0].reads_state and (args[1].op != "number" or args[1] is ZERO):
            return quotient(*args)
        if term.op == "*" and term.reads_state:
            return apply("*", *(_bounded(arg) if arg.is_static and arg.op == "/" else arg for arg in args))
        whole_power = term.op == "^" and args[1].op == "number" and args[1].value.is_integer()
        if term.op in ("^", "sqrt") and not whole_power and not args[0].is_static:
            held = {leaf: apply("max", leaf, 0) for leaf in terms.walk(args[:1]) if leaf in people}
            (base,) = terms.substitute(args[:1], held)
            (size,) = magnitudes([base])
            args = [where(apply("and", base < 0, base > -_ROUNDING * size), 0, base), *args[1:]]
        return terms.rebuild(term, args)

    return terms.rewrite(roots, rule)


def safe_rates(flat: Flat) -> list[Term]:
    """Each transition's rate, made safe. In ``beta / N * S * I`` the division comes first, and gives ∞ × 0."""
    rates = made_safe(flat, [each.rate for each in flat.transitions])
    for k, each in enumerate(flat.transitions):
        parts = terms.walk([each.rate], lambda term: term.op in ("*", "/"))
        if any(part.op == "/" and part.args[1].reads_state and not part.args[0].reads_state for part in parts):
            above, below = factors(each.rate)
            (rates[k],) = made_safe(flat, [product(above) / product(below)])
    return rates


def magnitudes(roots: Sequence[Term]) -> list[Term]:
    """How large each root would be if none of its sums cancelled: the scale of its rounding error."""

    def rule(term: Term, sizes: list[Term]) -> Term:
        if term.is_static or not term.args:
            return apply("abs", term)
        match term.op:
            case "+" | "-" | "sum":
                return add_up(sizes)
            case "*":
                return sizes[0] * sizes[1]
            case "/":
                return quotient(sizes[0], apply("abs", term.args[1]))
            case "neg" | "abs":
                return sizes[0]
            case "if":
                return where(term.args[0], sizes[1], sizes[2])
            case "min" | "max":
                return where(apply("==", term, term.args[0]), sizes[0], sizes[1])
        return apply("abs", term)

    return terms.rewrite(roots, rule)


def may_cancel(roots: Sequence[Term]) -> list[bool]:
    """Whether each root holds a difference that varies, so that rounding may swamp it or change its sign."""

    def rule(term: Term, inner: list[bool]) -> bool:
        if term.is_static or term.op in terms.COMPARISONS:
            return False
        return term.op in ("-", "neg", "sin", "cos", "log") or any(inner)

    return terms.rewrite(roots, rule)


def flows(flat: Flat, rates: Sequence[Term]) -> tuple[list[Term], list[Term]]:
    """The total flow into each state, and out of it."""
    sides: list[list[list[Term]]] = [[[] for _ in flat.states] for _ in range(2)]
    for each, rate in zip(flat.transitions, rates, strict=True):
        for state, change in each.changes:
            sides[change < 0][state].append(abs(change) * rate)
    return [add_up(parts) for parts in sides[0]], [add_up(parts) for parts in sides[1]]


def counted(flat: Flat, rates: Sequence[Term]) -> list[Term]:
    """The rate of each counter."""
    parts: list[list[Term]] = [[] for _ in flat.counters]
    for each, rate in zip(flat.transitions, rates, strict=True):
        if each.counter >= 0:
            parts[each.counter].append(rate)
    return [add_up(each) for each in parts]


def drains(flat: Flat) -> dict[int, list[int]]:
    """For each state that has any, the transitions that might go on taking from it when it is empty."""
    found: dict[int, list[int]] = {}
    for k, each in enumerate(flat.transitions):
        for state, change in each.changes:
            if change < 0 and not vanishes(each.rate, {terms.state(state)}):
                found.setdefault(state, []).append(k)
    return found


def capped(flat: Flat, rates: Sequence[Term], takers: dict[int, list[int]]) -> list[Term]:
    """The rates, with the ``takers`` of an empty state scaled down together until they take no more than flows in.

    States are settled from upstream to downstream. Round a loop of them, a flow out of an empty state that is not yet
    settled counts for nothing, which errs on the side of taking too little.
    """
    rates = list(rates)
    changes = [dict(each.changes) for each in flat.transitions]
    givers: dict[int, list[int]] = {state: [] for state in takers}
    limits: list[list[int]] = [[] for _ in rates]
    for k, change in enumerate(changes):
        for state in change.keys() & takers.keys():
            if change[state] > 0:
                givers[state].append(k)
            elif k in takers[state]:
                limits[k].append(state)
    unsettled = set(takers)
    for state in _upstream_first({state: [i for k in givers[state] for i in limits[k]] for state in takers}):
        supply = add_up(
            where(_all_hold(unsettled.intersection(limits[k])), changes[k][state] * rates[k], 0) for k in givers[state]
        )
        demand = add_up(-changes[k][state] * rates[k] for k in takers[state])
        enough = _all_hold([state]) if supply is ZERO else apply("or", _all_hold([state]), supply >= demand)
        for k in takers[state]:
            rates[k] = where(enough, rates[k], supply * quotient(rates[k], demand))
        unsettled.remove(state)
    return rates


def _all_hold(states: Iterable[int]) -> Term:
    return terms.all_of(terms.state(i) > 0 for i in sorted(states))


def _upstream_first(sources: dict[int, list[int]]) -> list[int]:
    while True:
        try:
            return list(TopologicalSorter(sources).static_order())
        except CycleError as error:
            first, second = error.args[1][:2]
            sources[second].remove(first)


def rates_fail(rates: Sequence[Term], drifts: Sequence[Term], rtol: Term) -> Term:
    """Whether a rate or drift is not finite, or a rate is negative by more than the solver's own error can explain."""
    doubtful = [rate for rate, doubt in zip(rates, may_cancel(rates), strict=True) if doubt]
    slack = dict(zip(doubtful, magnitudes(doubtful), strict=True))
    negative = [rate < (-apply("min", 30 * rtol, 0.1) * slack[rate] if rate in slack else 0) for rate in rates]
    return add_up([*negative, apply("not", is_finite(add_up([*rates, *drifts])))])


def with_rates(flat: Flat, rates: Sequence[Term]) -> Flat:
    """The model with other rates, so that a message blames the one that really failed."""
    return replace(flat, transitions=tuple(replace(t, rate=r) for t, r in zip(flat.transitions, rates, strict=True)))


def drift_error(flat: Flat, w: np.ndarray, run: str) -> NumericalError | None:
    """The error for a drift that is not finite in the workspace, if there is one."""
    drifts = made_safe(flat, [slope for _, slope in flat.drifts])
    values = terms.evaluate(drifts, state=w[STATE:], parameter=w[STATE + len(flat.states) :], time=w[TIME])
    for (state, _), value in zip(flat.drifts, values, strict=True):
        if not np.isfinite(value):
            return NumericalError(
                f"The drift of '{flat.states[state].label}' is {value} {situation(flat, w, run)}. Look for a division "
                "by zero, the root or logarithm of a negative number, or growth without bound."
            )
    return None
