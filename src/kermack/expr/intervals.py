"""Interval arithmetic in time: true bounds on a term while the time lies in ``WINDOW`` and the state stands still.

The bounds are terms themselves, so they compile like any rate. They let exact simulation thin against a bound that
really is one, and let solvers find every stated jump instead of sampling for it (Moore 1966, Interval Analysis).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from kermack.expr.terms import COMPARISONS, TIME, WINDOW, Term, all_of, apply, rewrite, walk, where

Bounds = tuple[Term, Term]


def bounds(roots: Sequence[Term]) -> list[Bounds]:
    """The least and the greatest value of each root. They may be loose, infinite or NaN where the window is wide."""
    return rewrite(roots, _bound)


def smooth_in_window(roots: Sequence[Term]) -> Term:
    """True only if no root has a jump or a corner that the time alone decides, anywhere in the window."""
    switches = []
    for term in walk(roots, lambda term: term.reads_time):
        if not term.reads_time or term.reads_state or term is TIME:
            continue
        a, b = term.args[0], term.args[-1]
        if term.op in COMPARISONS or term.op == "floor":
            switches.append(term)
        elif term.op == "mod":
            switches.append(apply("floor", a / b))
        elif term.op in ("min", "max", "abs"):
            switches.append(a < (0 if term.op == "abs" else b))
        elif term.op in ("steps", "linear"):
            knots = (-math.inf, *term.value[0])
            switches.append(Term("steps", term.args, (knots, tuple(map(float, range(len(knots)))))))
    return all_of(apply("==", low, high) for low, high in bounds(switches))


def truth(interval: Bounds) -> Bounds:
    """Whether a value is surely true (not 0), and whether it may be."""
    low, high = interval
    if low is high:
        return (apply("!=", low, 0),) * 2
    return apply("or", low > 0, high < 0), apply("or", low, high)


def _hull(*values: Term) -> Bounds:
    distinct = list(dict.fromkeys(values))
    low, high = (functools.reduce(functools.partial(apply, op), distinct) for op in ("min", "max"))
    return low, high


def _corners(op: str, a: Bounds, b: Bounds) -> Bounds:
    return _hull(*(apply(op, x, y) for x in a for y in b))


def _select(condition: Term, a: Bounds | tuple[float, float], b: Bounds | tuple[float, float]) -> Bounds:
    return where(condition, a[0], b[0]), where(condition, a[1], b[1])


def _contains_zero(a: Bounds) -> Term:
    return apply("and", a[0] <= 0, a[1] >= 0)


def _bound(term: Term, args: list[Bounds]) -> Bounds:
    if not term.reads_time:
        return term, term
    if term is TIME:
        return WINDOW
    op, a, b = term.op, args[0], args[-1]
    if op in ("and", "or"):
        args = [truth(each) for each in args]
    if op in ("log", "sqrt"):
        args = [(apply("max", a[0], 0), apply("max", a[1], 0))]
    match op:
        case "+" | "sum" | "min" | "max" | "exp" | "log" | "sqrt" | "floor" | "and" | "or":
            return apply(op, *(each[0] for each in args)), apply(op, *(each[1] for each in args))
        case "-" | ">" | ">=":
            return apply(op, a[0], b[1]), apply(op, a[1], b[0])
        case "<" | "<=":
            return apply(op, a[1], b[0]), apply(op, a[0], b[1])
        case "neg" | "not":
            low, high = truth(a) if op == "not" else a
            return apply(op, high), apply(op, low)
        case "==" | "!=":
            same = apply("and", a[0] >= b[1], a[1] <= b[0]), apply("and", a[0] <= b[1], a[1] >= b[0])
            return same if op == "==" else (1 - same[1], 1 - same[0])
        case "*":
            return _corners("*", a, b)
        case "/":
            return _quotient(a, b)
        case "^":
            return _power(a, b)
        case "abs":
            low, high = _hull(apply("abs", a[0]), apply("abs", a[1]))
            return where(_contains_zero(a), 0, low), high
        case "sin" | "cos":
            return _sinusoid(op, a)
        case "mod":
            turns = [apply("floor", end) for end in _quotient(a, b)]
            within = _hull(*(x - y * turns[0] for x in a for y in b))
            return _select(apply("==", *turns), within, (apply("min", b[0], 0), apply("max", b[1], 0)))
        case "if":
            surely, maybe = truth(a)
            chosen = args[1]
            either = apply("min", chosen[0], b[0]), apply("max", chosen[1], b[1])
            return _select(surely, chosen, b if maybe is surely else _select(maybe, either, b))
    return _interpolation(term, a)


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    corners = _corners("/", a, b)
    return corners if b[0] is b[1] else _select(_contains_zero(b), (-math.inf, math.inf), corners)


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    clipped = apply("max", base[0], 0), apply("max", base[1], 0)
    positive = _corners("^", clipped, exponent)
    if exponent[0] is not exponent[1]:
        return _select(base[0] < 0, (-math.inf, math.inf), positive)
    power = exponent[0]
    ends = _corners("^", base, exponent)
    through_zero = _select(power < 0, (-math.inf, math.inf), (apply("min", ends[0], 0), ends[1]))
    whole = _select(_contains_zero(base), through_zero, ends)
    return _select(apply("==", apply("floor", power), power), whole, positive)


def _sinusoid(op: str, angle: Bounds) -> Bounds:
    def passes(phase: float) -> Term:
        low, high = (apply("floor", (end - phase) / math.tau) for end in angle)
        return low < high

    crest = 0.0 if op == "cos" else math.pi / 2
    low, high = _hull(apply(op, angle[0]), apply(op, angle[1]))
    return where(passes(crest + math.pi), -1, low), where(passes(crest), 1, high)


def _interpolation(term: Term, time: Bounds) -> Bounds:
    """The value at the window's start, less all that it falls and plus all that it rises within the window."""
    knots, values = term.value
    changes = np.diff(values, prepend=values[0])

    def moved(steps: np.ndarray) -> Term:
        running = (knots, tuple(np.cumsum(steps).tolist()))
        return Term(term.op, time[1:], running) - Term(term.op, time[:1], running)

    start = Term(term.op, time[:1], term.value)
    return start + moved(np.minimum(changes, 0)), start + moved(np.maximum(changes, 0))
