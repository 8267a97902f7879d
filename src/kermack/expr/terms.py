"""Scalar expressions: what rates become once groups and ``let`` names are expanded.

Terms are interned (hash-consed), so equal terms are the same object and a set of terms is a directed acyclic graph with
shared parts. Build them with Python's operators and ``apply``; go through them with ``walk`` or ``rewrite``, which use
no recursion.

Leaves (``value`` is the number or the index): ``number``, ``state``, ``parameter``, ``time``, ``count`` (an event's
occurrences since the last output) and ``total`` (since time 0). Methods add two of their own: ``window`` (the two ends
of an interval of time, which count as parameters) and ``input`` (anything else that a kernel supplies, as a state).
Operations are those of ``OPERATIONS``, and ``steps`` and ``linear``, whose ``value`` is (knots, values) and whose
argument is the time. ``held`` marks a sum of states that no event changes, which then counts as a parameter. A truth
is 1 or 0.
"""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def _truth(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*arguments) * 1.0


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "abs": np.abs,
    "floor": np.floor,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "held": np.positive,
    "expm1": np.expm1,  # these two come only from ``limits``
    "log1p": np.log1p,
    "sum": lambda *arguments: functools.reduce(np.add, arguments),
    "min": np.minimum,
    "max": np.maximum,
    "mod": lambda a, b: a - b * np.floor(np.divide(a, b)),
    "if": lambda condition, a, b: np.asarray(np.where(condition != 0, a, b))[()],
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    **{name: _truth(function) for name, function in COMPARISONS.items()},
    **FUNCTIONS,
}

_PARAMETER, _STATE, _TIME = 1, 2, 4
_READS = {"parameter": _PARAMETER, "window": _PARAMETER, "time": _TIME}
_READS |= dict.fromkeys(("state", "count", "total", "input"), _STATE)
_interned: weakref.WeakValueDictionary[tuple[Any, ...], Term] = weakref.WeakValueDictionary()
_interning = threading.RLock()


def _operator(op: str, reflected: bool = False) -> Callable[[Term, Term | float], Term]:
    return lambda self, other: apply(op, other, self) if reflected else apply(op, self, other)


class Term:
    """A node of the graph. ``==`` is identity; ``<`` and the like build terms."""

    __slots__ = ("__weakref__", "_reads", "args", "op", "value")
    op: str
    args: tuple[Term, ...]
    value: Any
    _reads: int

    def __new__(cls, op: str, args: tuple[Term, ...] = (), value: Any = None) -> Term:
        key = (op, args, value)
        with _interning:
            term = _interned.get(key)
            if term is None:
                term = _interned[key] = object.__new__(cls)
                term.op, term.args, term.value = key
                term._reads = _READS.get(op, 0)
                for arg in args:
                    term._reads |= _PARAMETER if op == "held" else arg._reads
        return term

    @property
    def reads_state(self) -> bool:
        return bool(self._reads & _STATE)

    @property
    def reads_time(self) -> bool:
        return bool(self._reads & _TIME)

    @property
    def is_static(self) -> bool:
        """Whether only numbers and parameters go into it."""
        return self._reads <= _PARAMETER

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __pow__, __lt__, __le__, __gt__, __ge__ = (_operator(op) for op in ("^", "<", "<=", ">", ">="))

    def __neg__(self) -> Term:
        return apply("neg", self)

    def __repr__(self) -> str:
        return f"<{self.op} of {len(self.args)}>" if self.args else f"<{self.op} {self.value}>"


def number(value: float) -> Term:
    return Term("number", (), float(value) + 0.0)


def state(index: int) -> Term:
    return Term("state", (), int(index))


def parameter(index: int) -> Term:
    return Term("parameter", (), int(index))


def supplied(index: int) -> Term:
    return Term("input", (), int(index))


ZERO, ONE = number(0), number(1)
TIME = Term("time")
WINDOW = Term("window", (), 0), Term("window", (), 1)


def apply(op: str, *operands: Term | float) -> Term:
    """The term for an operation. Constants are folded, and so are additions of 0 and products with 0 or 1.

    A negative power is built as a division, so that every rule on divisions holds for it.
    """
    args = tuple(each if isinstance(each, Term) else number(each) for each in operands)
    first, last = args[0], args[-1]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(arg.value for arg in args)))
    if op == "^" and last.op == "number" and last.value < 0:
        return 1 / first**-last.value
    if op == "if" and (first.op == "number" or args[1] is last):
        return last if first is ZERO else args[1]
    if op in ("*", "and") and ZERO in args:
        return ZERO
    if (op in ("+", "-") and last is ZERO) or (op in ("*", "/", "^") and last is ONE):
        return first
    if (op == "+" and first is ZERO) or (op == "*" and first is ONE):
        return last
    return Term(op, args)


def where(condition: Term, a: Term | float, b: Term | float) -> Term:
    return apply("if", condition, a, b)


def add_up(terms: Iterable[Term]) -> Term:
    """The sum of any number of terms, added from the left."""
    args = [term for term in terms if term is not ZERO]
    return apply("sum", *args) if len(args) > 1 else args[0] if args else ZERO


def all_of(truths: Iterable[Term]) -> Term:
    args = [truth for truth in truths if truth is not ONE]
    return functools.reduce(lambda a, b: apply("and", a, b), args) if args else ONE


def any_of(truths: Iterable[Term]) -> Term:
    return add_up(truths) > 0


def walk(roots: Iterable[Term], descend: Callable[[Term], bool] | None = None) -> list[Term]:
    """Every term under ``roots``, once, each after its arguments. ``descend`` says whose arguments to visit."""
    order: list[Term] = []
    seen: set[Term] = set()
    pending = [(root, False) for root in roots][::-1]
    while pending:
        term, ready = pending.pop()
        if ready:
            order.append(term)
        elif term not in seen:
            seen.add(term)
            pending.append((term, True))
            if term.args and (descend is None or descend(term)):
                pending += [(arg, False) for arg in reversed(term.args) if arg not in seen]
    return order


def rewrite(roots: Sequence[Term], rule: Callable[[Term, list[Any]], Any]) -> list[Any]:
    """Fold the graph from the leaves: ``rule`` gets each term and the results for its arguments."""
    results: dict[Term, Any] = {}
    for term in walk(roots):
        results[term] = rule(term, [results[arg] for arg in term.args])
    return [results[root] for root in roots]


def rebuild(term: Term, args: Sequence[Term]) -> Term:
    """The same operation on other arguments."""
    if term.op == "sum":
        return add_up(args)
    return apply(term.op, *args) if term.op in OPERATIONS else Term(term.op, tuple(args), term.value)


def substitute(roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
    return rewrite(roots, lambda term, args: replacements[term] if term in replacements else rebuild(term, args))


def leaves(roots: Iterable[Term], op: str) -> list[int]:
    """The indices of the states, parameters or counts that ``roots`` read, in order."""
    return sorted(term.value for term in walk(roots) if term.op == op)


def evaluate(roots: Sequence[Term], **values: Any) -> list[Any]:
    """Work terms out with NumPy, as in ``evaluate(rates, state=x, parameter=p, time=0.0)``.

    ``state[i]``, ``parameter[j]``, ``count[k]`` and ``time`` may be numbers or arrays that broadcast.
    """

    def rule(term: Term, args: list[Any]) -> Any:
        if term.op in OPERATIONS:
            return OPERATIONS[term.op](*args)
        if term.op == "linear":
            return np.interp(args[0], *term.value)
        if term.op == "steps":
            knots, levels = term.value
            return np.asarray(levels)[np.maximum(np.searchsorted(knots, args[0], side="right") - 1, 0)]
        if term.op == "number":
            return term.value
        return values[term.op] if term.value is None else values[term.op][term.value]

    with np.errstate(all="ignore"):
        return rewrite(roots, rule)
