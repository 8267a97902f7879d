"""How a model depends on time: the times that it names, its periods, and where its rates jump."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction

import numpy as np

from kermack.expr import terms
from kermack.expr.algebra import switch_off
from kermack.expr.intervals import smooth_in_window
from kermack.expr.terms import Term
from kermack.model.equations import value_of
from kermack.model.flat import Flat

_MOST_CYCLES = 400
SWITCHED_OFF = 1e12  # a later time is a way to switch something off
_INVERSES = {"+": "-", "-": "+", "*": "/", "/": "*"}


def last_named_time(flat: Flat, cycles: int = 0) -> float:
    """The last time that the model names: of an action, a knot of a series, or a time that ``t`` is set against.

    What repeats for ever, ``every`` or ``mod(t, ...)``, counts up to the end of so many ``cycles``.
    """
    named = []
    for action in flat.actions:
        named += [action.first, action.last, terms.apply("min", action.first + cycles * action.period, action.last)]
    roots = [*(each.rate for each in flat.transitions), *(action.condition for action in flat.actions)]
    for term in terms.walk([*roots, *(slope for _, slope in flat.drifts)], lambda term: term.reads_time):
        if term.op in ("steps", "linear"):
            named.append(terms.number(term.value[0][-1]))
        elif term.op == "mod" and terms.TIME in term.args:
            named += [cycles * arg for arg in term.args if arg.is_static]
        elif term.op in (*terms.COMPARISONS, "-"):
            # The difference 1 - t / 1e6 is a slow trend, and names no time.
            undone = ("+", "-") if term.op == "-" else _INVERSES
            for clock, value in (term.args, term.args[::-1]):
                named += _time_when(clock, value, undone) if value.is_static else []
    times = flat.evaluate(named)
    return float(times[times < SWITCHED_OFF].max(initial=0))


def _time_when(clock: Term, value: Term, undone: Container[str]) -> list[Term]:
    """When ``clock`` reaches ``value``, if it is the time under ``floor`` and these operations with constants.

    The list is empty for any other function of the time, such as a season.
    """
    if clock is terms.TIME:
        return [value]
    if clock.op == "floor":
        return _time_when(clock.args[0], value, undone)
    if clock.op not in undone:
        return []
    (left, right), inverse = clock.args, _INVERSES[clock.op]
    if right.is_static:
        return _time_when(left, terms.apply(inverse, value, right), undone)
    if left.is_static and clock.op != "/":
        return _time_when(right, left - value if clock.op == "-" else terms.apply(inverse, value, left), undone)
    return []


def periods(roots: Sequence[Term], parameter: np.ndarray) -> set[float] | None:
    """The periods in ``roots``: none if they are constant in time, and None if they change without repeating.

    Each term is taken as slope × t plus something periodic, so this reads the form of the rates and samples nothing.
    """
    roots = switch_off([root for root in roots if root.reads_time], parameter)
    found: dict[Term, tuple[float, set[float]] | None] = {terms.TIME: (1.0, set())}

    def constant(term: Term) -> float | None:
        return value_of(term, parameter[:0], parameter) if term.is_static else None

    def describe(term: Term) -> tuple[float, set[float]] | None:
        parts = [found.get(arg, (0.0, set())) for arg in term.args]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        slopes, cycles = [slope for slope, _ in known], set().union(*(each for _, each in known))
        slope, other = slopes[0], constant(term.args[-1]) if any(slopes) else None
        if not any(slopes) or term.op in ("+", "sum", "-", "neg"):
            net = sum(slopes) - 2 * slopes[-1] * (term.op in ("-", "neg"))
            return net if abs(net) > 1e-14 * max(map(abs, slopes)) else 0.0, cycles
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
    smooth = smooth_in_window(roots)
    lows, width = np.array([start]), end - start
    while smooth is not terms.ONE and 0 < len(lows) < 20_000 and width > 1e-13 * end:
        width /= 2
        lows = np.column_stack([lows, lows + width]).ravel()
        (holds,) = terms.evaluate([smooth], parameter=parameter, window=(lows, lows + width))
        lows = lows[np.broadcast_to(holds, lows.shape) == 0]
    lows = lows[np.diff(lows, prepend=start) > 1e-10 * end]
    return lows[lows < end * (1 - 1e-10)].tolist()


def forcing_period(flat: Flat) -> float | None:
    """The common period of the rates and of the actions that repeat for ever; 0 without any, None if there is none."""
    lengths = periods([each.rate for each in flat.transitions], flat.parameter_values)
    if lengths is None:
        return None
    for action in flat.actions:
        period, last = flat.evaluate([action.period, action.last])
        if action.kind == "every" and math.isinf(last):
            lengths.add(float(period))
    return common_period(lengths) if lengths else 0.0
