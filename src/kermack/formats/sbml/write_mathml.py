"""Terms as MathML.

The XML is written here and not through libsbml, which rounds every number to 15 digits.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from kermack.expr import terms
from kermack.expr.terms import Term

_RELATIONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
_LOGIC = ("and", "or", "not")
_TAGS = {"+": "plus", "sum": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide", "^": "power"}
_TAGS |= {"log": "ln", "sqrt": "root", **_RELATIONS}
_MAX_REPEATED_SIZE = 40
_MAX_DEPTH = 25
_MAX_SIZE = 1_000


def element(tag: str, *children: Element, **attributes: object) -> Element:
    written = {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in attributes.items()}
    made = Element(tag, written)
    made.extend(children)
    return made


def _token(tag: str, text: str, **attributes: str) -> Element:
    made = Element(tag, attributes)
    made.text = text
    return made


def _apply(tag: str, *operands: Element) -> Element:
    return element("apply", element(tag), *operands)


def _number(value: float) -> Element:
    if math.isnan(value):
        return element("notanumber")
    if math.isinf(value):
        return element("infinity") if value > 0 else _apply("minus", element("infinity"))
    return _token("cn", np.format_float_positional(value, trim="-"))


def _piecewise(pieces: Sequence[tuple[Element, Element]], otherwise: Element) -> Element:
    return element("piecewise", *(element("piece", *piece) for piece in pieces), element("otherwise", otherwise))


def terms_to_name(roots: Sequence[Term], named: Mapping[Term, str]) -> Iterator[Term]:
    """The terms that need names of their own for no formula to be deep, or to repeat a large part."""
    order = terms.walk(roots)
    uses = Counter(arg for term in order for arg in (term.args * 2 if term.op == "mod" else term.args))
    uses.update(roots)
    extents: dict[Term, tuple[int, int]] = {}
    for term in order:
        size = 1 + sum(extents[arg][0] for arg in term.args) + (4 * len(term.value[0]) if _is_series(term) else 0)
        depths = (extents[arg][1] + (not (i == 0 and _continues(term))) for i, arg in enumerate(term.args))
        depth = max(depths, default=0)
        needs_name = term not in named and (
            (size > _MAX_REPEATED_SIZE and uses[term] > 1) or depth > _MAX_DEPTH or size > _MAX_SIZE
        )
        extents[term] = (1, 0) if needs_name or term in named else (size, depth)
        if needs_name:
            yield term


def _is_series(term: Term) -> bool:
    return term.op in ("steps", "linear")


def _continues(term: Term) -> bool:
    """Whether a sum or a product has another as its first operand, with which it makes one long one."""
    return term.op in ("+", "*") and term.args[0].op == term.op


class MathMLWriter:
    """``named`` gives the id of each state and parameter, and of each term that has an assignment rule."""

    def __init__(self, named: Mapping[Term, str]) -> None:
        self.named = named

    def math(self, term: Term, *, truth: bool = False, defining: bool = False) -> Element:
        """A <math> element. With ``defining``, the term is written out though it has a name."""
        body = self._truth(term) if truth else self._written(term) if defining else self._value(term)
        return element("math", body, xmlns="http://www.w3.org/1998/Math/MathML")

    def _value(self, term: Term) -> Element:
        return _token("ci", self.named[term]) if term in self.named else self._written(term)

    def _truth(self, term: Term) -> Element:
        if term.op == "number":
            return element("true" if term.value else "false")
        if term in self.named or not (term.op in _RELATIONS or term.op in _LOGIC):
            return _apply("neq", self._value(term), _number(0))
        return self._condition(term)

    def _condition(self, term: Term) -> Element:
        return _apply(_TAGS.get(term.op, term.op), *map(self._truth if term.op in _LOGIC else self._value, term.args))

    def _written(self, term: Term) -> Element:
        args = term.args
        if term.op == "number":
            return _number(term.value)
        if term.op == "time":
            return _token("csymbol", "t", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time")
        if not args:
            return self._value(term)
        if term.op in _RELATIONS or term.op in _LOGIC:
            return _piecewise([(_number(1), self._condition(term))], _number(0))
        if term.op == "if":
            return _piecewise([(self._value(args[1]), self._truth(args[0]))], self._value(args[2]))
        if term.op == "mod":  # MathML's rem takes the sign of the dividend, and mod that of the divisor
            return self._written(args[0] - args[1] * terms.apply("floor", args[0] / args[1]))
        if _is_series(term):
            return self._series(term)
        rest: list[Term] = []
        while _continues(term) and term.args[0] not in self.named:
            rest.append(term.args[1])
            term = term.args[0]
        return _apply(_TAGS.get(term.op, term.op), *map(self._value, (*term.args, *reversed(rest))))

    def _series(self, term: Term) -> Element:
        (time,), (knots, values) = term.args, term.value
        pieces = [(terms.number(values[0]), knots[0])] if term.op == "linear" else []
        for (start, low), (end, high) in itertools.pairwise(zip(knots, values, strict=True)):
            slope = (high - low) / (end - start) if term.op == "linear" else 0
            pieces.append((low + slope * (time - start), end))
        return _piecewise([(self._value(value), self._truth(time < end)) for value, end in pieces], _number(values[-1]))
