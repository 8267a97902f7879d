"""Actions and the passing of time, as the thresholds see them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from kermack.deterministic.analysis.thresholds.structure import Structure
from kermack.errors import NumericalError
from kermack.model import terms
from kermack.model.flat import Action
from kermack.model.intervals import steady
from kermack.model.terms import Term

_MOST_CYCLES = 400


def value_of(term: Term, state: np.ndarray, parameter: np.ndarray, time: float = 0.0) -> float:
    return float(terms.evaluate([term], state=state, parameter=parameter, time=time)[0])


def act(action: Action, state: np.ndarray, parameter: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The state and the parameters after an action."""
    state, parameter = state.copy(), parameter.copy()
    for step in action.steps:
        arrivals = np.zeros_like(state)
        for change, value in [(change, value_of(change.value, state, parameter, time)) for change in step]:
            if not math.isfinite(value):
                raise NumericalError(f"The action '{action.label}' gives {change.label} a value that is not finite.")
            if change.parameter is not None:
                (parameter if change.parameter.op == "parameter" else state)[change.parameter.value] = value
                continue
            stages, value = list(change.source or change.target), max(value, 0.0)
            held = state[stages].sum()
            if not change.source and value >= held:
                arrivals[stages[0]] += value - held
            elif held > 0:
                leaving = state[stages] * (min(value, held) if change.source else held - value) / held
                state[stages] -= leaving
                if change.carries:
                    arrivals[list(change.target)] += leaving
                elif change.source:
                    arrivals[change.target[0]] += leaving.sum()
        state += arrivals
    return state, parameter


def opening(
    structure: Structure, state: np.ndarray, parameter: np.ndarray, *, cases_seen: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The state and parameters after the actions of time 0. Conditions see the first cases only if ``cases_seen``."""

    def is_due(action: Action) -> bool:
        if action.kind != "when":
            return value_of(action.first, state, parameter) == 0
        return value_of(action.condition, state if cases_seen else structure.hand_back(state), parameter) != 0

    waiting = list(structure.flat.actions)
    while (action := next(filter(is_due, waiting), None)) is not None:
        waiting.remove(action)
        state, parameter = act(action, state, parameter, 0.0)
    return state, parameter


def bearing_actions(structure: Structure, rates: Sequence[Term]) -> list[Action]:
    """The actions that change something that ``rates`` read, other than by bringing cases in."""
    flat, n = structure.flat, len(structure.carrier)
    if not flat.actions:
        return []
    values = [change.value for action in flat.actions for step in action.steps for change in step]
    read = set(terms.walk([*rates, *values, *(wait.duration for wait in flat.waits)]))
    cases = {terms.state(i) for i in structure.carriers.tolist()}

    def bears(action: Action) -> bool:
        for change in (change for step in action.steps for change in step):
            if change.parameter is not None:
                if change.parameter in read:
                    return True
            elif structure.carrier[change.target[0]] and not structure.carrier[list(change.source)].any():
                parts = change.value.args if change.value.op == "+" else ()
                adds = any(part in cases for part in parts) or action.kind == "at"
                if not change.source and not (adds and change.value.op in ("+", "number", "parameter")):
                    return True
            elif any({terms.state(i), terms.state(n + i)} & read for i in (*change.source, *change.target)):
                return True
        return False

    return [action for action in flat.actions if bears(action)]


def is_response(structure: Structure, action: Action) -> bool:
    """Whether an action is set off by the number of cases, and not by the time."""
    return bool(structure.carrier[terms.leaves([action.condition], "state")].any()) and not action.condition.reads_time


def periods(roots: Sequence[Term], parameter: np.ndarray) -> set[float] | None:
    """The periods in ``roots``: none if they are constant in time, and None if they change without repeating.

    Each term is taken as slope × t plus something periodic, so this reads the form of the rates and samples nothing.
    """
    found: dict[Term, tuple[float, set[float]] | None] = {terms.TIME: (1.0, set())}

    def constant(term: Term) -> float | None:
        return value_of(term, parameter[:0], parameter) if term.is_static else None

    def describe(term: Term) -> tuple[float, set[float]] | None:
        if term.op == "*" and 0 in map(constant, term.args):
            return 0.0, set()
        parts = [found.get(arg, (0.0, set())) for arg in term.args]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        slopes, cycles = [slope for slope, _ in known], set().union(*(each for _, each in known))
        slope, other = slopes[0], constant(term.args[-1]) if any(slopes) else None
        if not any(slopes) or term.op in ("+", "sum"):
            return sum(slopes), cycles
        if term.op in ("-", "neg"):
            return sum(slopes[:-1]) - slopes[-1], cycles
        if term.op == "*" and (factor := other or constant(term.args[0])):
            return sum(slopes) * factor, cycles
        if term.op == "/" and other:
            return slope / other, cycles
        if length := {"sin": math.tau, "cos": math.tau, "floor": 1.0, "mod": other}.get(term.op):
            return slope * (term.op == "floor"), cycles | {abs(length / slope)}
        return None

    for term in terms.walk(roots, lambda term: term.reads_time):
        if term.reads_time and term.args:
            found[term] = describe(term)
    result: set[float] = set()
    for part in (found[root] for root in roots if root.reads_time):
        if part is None or part[0]:
            return None
        result |= part[1]
    return result


def common_period(lengths: Iterable[float]) -> float | None:
    """The least common multiple; None if there is none within a few hundred of the shortest."""
    shortest, *others = sorted(lengths)
    cycles = 1
    for length in others:
        ratio = Fraction(length / shortest).limit_denominator(_MOST_CYCLES)
        if abs(ratio * shortest - length) > 1e-10 * length:
            return None
        cycles = math.lcm(cycles, ratio.numerator)
    return shortest * cycles if cycles <= _MOST_CYCLES else None


def jumps(roots: Sequence[Term], parameter: np.ndarray, start: float, end: float) -> list[float]:
    """The times between ``start`` and ``end`` at which a root may jump or bend, by bisection on true bounds."""
    smooth = steady(roots)
    lows, width = np.array([start]), end - start
    while smooth is not terms.ONE and 0 < len(lows) < 20_000 and width > 1e-13 * end:
        width /= 2
        lows = np.column_stack([lows, lows + width]).ravel()
        (holds,) = terms.evaluate([smooth], parameter=parameter, window=(lows, lows + width))
        lows = lows[np.broadcast_to(holds, lows.shape) == 0]
    lows = lows[np.diff(lows, prepend=start) > 1e-10 * end]
    return lows[lows < end * (1 - 1e-10)].tolist()
