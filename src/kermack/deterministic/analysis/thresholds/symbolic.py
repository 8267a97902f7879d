"""Terms as SymPy expressions, and a limit on the work that SymPy may do."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import sympy

from kermack.model import terms
from kermack.model.terms import Term


class NoFormulaError(BaseException):
    """No closed form is in reach. It passes SymPy's own ``except Exception``; the argument says why."""


@contextmanager
def work_limit(calls: int) -> Iterator[None]:
    """Raise NoFormulaError after so many Python calls.

    SymPy has no timeouts, a thread cannot be stopped, and an alarm works only in the main thread on Unix. A count also
    gives the same answer on a slow machine as on a fast one.
    """

    def count(*_: Any) -> None:
        nonlocal calls
        calls -= 1
        if calls < 0:
            raise NoFormulaError("the algebra grows too large")

    before = sys.gettrace()
    sys.settrace(count)
    try:
        yield
    finally:
        sys.settrace(before)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "sum": sympy.Add,
    "min": sympy.Min,
    "max": sympy.Max,
    "mod": sympy.Mod,
    "abs": sympy.Abs,
    "if": lambda condition, a, b: sympy.Piecewise((a, sympy.Ne(condition, 0)), (b, True)),
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
}


def exact(value: float) -> sympy.Expr:
    """A double as the fraction that was most likely written: 0.1 as 1/10, and 1/3 as 1/3."""
    if value and (turns := sympy.Rational(value / np.pi).limit_denominator(12)) and float(turns) * np.pi == value:
        return turns * sympy.pi
    simple = sympy.Rational(value).limit_denominator(10**6)
    return simple if abs(float(simple) - value) <= 4e-16 * abs(value) else sympy.Rational(repr(float(value)))


def pinned(roots: Sequence[Term], state: np.ndarray, parameter: np.ndarray) -> list[Term]:
    """The terms on the branches that they take at ``state`` and time 0, with the powers of states as numbers."""
    order = terms.walk(roots)
    values = dict(zip(order, terms.evaluate(order, state=state, parameter=parameter, time=0.0), strict=True))

    def rule(term: Term, args: list[Term]) -> Term:
        if term.op == "if":
            return args[1] if values[term.args[0]] else args[2]
        if term.op in ("min", "max") and not term.is_static:
            return args[0] if values[term] == values[term.args[0]] else args[1]
        if term.op == "abs" and not term.is_static:
            return -args[0] if values[term.args[0]] < 0 else args[0]
        if term.op == "^" and term.args[0].reads_state and abs(values[term.args[0]]) < 1e-90:
            return args[0] ** values[term.args[1]]
        if term.args and term.op not in _OPERATIONS:
            return terms.number(values[term])
        return terms.rebuild(term, args) if term.args else term

    return terms.rewrite(roots, rule)


def to_sympy(roots: Sequence[Term], leaves: Mapping[Term, Any]) -> list[sympy.Expr]:
    """``leaves`` gives the expression for each state, parameter and the time."""

    def rule(term: Term, args: list[Any]) -> Any:
        if term.op == "number":
            if not np.isfinite(term.value):
                raise NoFormulaError("a rate holds a number that is not finite")
            return exact(term.value)
        if term.args and term.op not in _OPERATIONS:
            raise NoFormulaError("a value depends on a comparison")
        if term.op == "^" and args[1].is_number and abs(args[1]) > 100:
            raise NoFormulaError("a rate holds a very high power")
        return _OPERATIONS[term.op](*args) if term.args else leaves[term]

    return terms.rewrite(roots, rule)
