"""Terms that keep their digits as some states go to 0, such as 1 − exp(−βI/N), log(1 + I) and N − S − R.

Each term is split into its value with those states at 0, the base, and the increment from there. Increments follow
from rules that subtract nothing, as divided differences do (Kahan and Fateman 1999). A difference whose base is 0, up
to rounding, then equals its increment. That test is made on values, so it sees 1 − (1 − p)^I as well as any other form.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from kermack.expr import terms
from kermack.expr.terms import ZERO, Term, add_up, apply, where

_SUMS = ("+", "-", "sum")
_ROUNDING = 2e-14


class _Split(NamedTuple):
    """``value`` is ``base`` + ``increment``. ``size`` is what the base would be if none of its sums cancelled."""

    value: Term
    base: Term
    increment: Term
    size: Term


def without_cancellation(roots: Sequence[Term], small: Collection[Term]) -> list[Term]:
    """The same functions, accurate however near to 0 the leaves ``small`` are. They are for NumPy, not for kernels."""
    moving, risky = set(small), []
    signed: set[Term] = set()
    for term in terms.walk(roots):
        if term.op in ("-", "neg") or (term.op == "number" and term.value < 0) or not signed.isdisjoint(term.args):
            signed.add(term)
        if not moving.isdisjoint(term.args):
            moving.add(term)
            if term.op == "log" or (term.op in _SUMS and term in signed):
                risky.append(term)
    if not risky:
        return list(roots)
    cancelling = set(risky)

    def rule(term: Term, args: list[_Split]) -> _Split:
        if not args and term in moving:
            return _Split(term, ZERO, term, ZERO)
        if term not in moving:
            return _Split(term, term, ZERO, _size(term, term, args))
        value, base = (terms.rebuild(term, [arg[side] for arg in args]) for side in (0, 1))
        increment, size = _increment(term.op, args, value, base), _size(term, base, args)
        if term in cancelling:
            nothing = apply("abs", base) < _ROUNDING * size + 1e-300
            value, base = where(nothing, increment, value), where(nothing, 0, base)
        return _Split(value, base, increment, size)

    splits = terms.rewrite(risky, rule)
    return terms.substitute(roots, {term: split.value for term, split in zip(risky, splits, strict=True)})


def _size(term: Term, base: Term, args: list[_Split]) -> Term:
    if term.op in (*_SUMS, "neg"):
        return add_up(arg.size for arg in args)
    if term.op == "*":
        return args[0].size * args[1].size
    if term.op == "/":
        return args[0].size / apply("abs", args[1].base)
    return apply("abs", base) + (term.op == "log")


def _increment(op: str, args: list[_Split], value: Term, base: Term) -> Term:
    a, b = args[0], args[-1]
    match op:
        case "+" | "-" | "sum" | "neg":
            return apply(op, *(arg.increment for arg in args))
        case "*":
            return a.increment * b.value + a.base * b.increment
        case "/":
            return (a.increment - base * b.increment) / b.value
        case "exp":
            return where(apply("abs", a.increment) < 1, base * apply("expm1", a.increment), value - base)
        case "log":
            return apply("log1p", a.increment / a.base)
        case "^":
            exponent = b.value * apply("log1p", a.increment / a.base) + b.increment * apply("log", a.base)
            return where(apply("abs", exponent) < 1, base * apply("expm1", exponent), value - base)
        case "sqrt":
            return where(base, a.increment / (value + base), value)
        case "abs":
            return where(a.base * a.value > 0, where(a.base > 0, a.increment, -a.increment), value - base)
        case "min" | "max":
            return apply(op, *(arg.base - base + arg.increment for arg in args))
        case "if":
            return where(a.value, *(arg.base - base + arg.increment for arg in args[1:]))
    return value - base
