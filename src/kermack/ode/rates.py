"""Rates as a solver needs them: safe at the edge of the state space, and capped where a compartment is empty."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from kermack.codegen.workspace import STATE, TIME
from kermack.errors import NumericalError
from kermack.expr import terms
from kermack.expr.calculus import vanishes
from kermack.expr.terms import ZERO, Term, add_up, apply, where
from kermack.model.equations import made_safe, magnitudes, quotient
from kermack.model.flat import Flat
from kermack.runtime.status import situation


def safe_drifts(flat: Flat) -> list[Term]:
    return made_safe(flat, [drift for _, drift in flat.drifts])


def is_finite(term: Term) -> Term:
    return apply("abs", term) < math.inf


def may_cancel(roots: Sequence[Term]) -> list[bool]:
    """Whether each root holds a difference that varies, so that rounding may swamp it or change its sign."""

    def rule(term: Term, inner: list[bool]) -> bool:
        if term.is_static or term.op in terms.COMPARISONS:
            return False
        return term.op in ("-", "neg", "sin", "cos", "log") or any(inner)

    return terms.rewrite(roots, rule)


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
    cancelling = [rate for rate, cancels in zip(rates, may_cancel(rates), strict=True) if cancels]
    slack = dict(zip(cancelling, magnitudes(cancelling), strict=True))
    negative = [rate < (-apply("min", 30 * rtol, 0.1) * slack[rate] if rate in slack else 0) for rate in rates]
    return add_up([*negative, apply("not", is_finite(add_up([*rates, *drifts])))])


def with_rates(flat: Flat, rates: Sequence[Term]) -> Flat:
    """The model with other rates, so that a message blames the one that really failed."""
    return replace(flat, transitions=tuple(replace(t, rate=r) for t, r in zip(flat.transitions, rates, strict=True)))


def drift_error(flat: Flat, w: np.ndarray, run: str) -> NumericalError | None:
    """The error for a drift that is not finite in the workspace, if there is one."""
    drifts = safe_drifts(flat)
    values = terms.evaluate(drifts, state=w[STATE:], parameter=w[STATE + len(flat.states) :], time=w[TIME])
    for (state, _), value in zip(flat.drifts, values, strict=True):
        if not np.isfinite(value):
            return NumericalError(
                f"The drift of '{flat.states[state].label}' is {value} {situation(flat, w, run)}. Look for a division "
                "by zero, the root or logarithm of a negative number, or growth without bound."
            )
    return None
