"""A normal form, in which terms that differ only in order, grouping or factoring are equal.

A term is multiplied out into a Laurent polynomial with exact rational coefficients. Its variables, the atoms, are the
leaves and whatever is no polynomial, such as an exponential or a sum that divides. Those are told apart by the normal
forms of their arguments. SymPy would do, but takes longer to import than most models take to run.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from fractions import Fraction

import numpy as np

from kermack.expr import terms
from kermack.expr.terms import ONE, ZERO, Term

Monomial = frozenset[tuple[int, int]]  # the number of an atom, and its power
Polynomial = dict[Monomial, Fraction]

_UNIT: Polynomial = {frozenset(): Fraction(1)}
_MOST_MONOMIALS = 2_000  # a larger product stays whole, as an atom
_HIGHEST_POWER = 4
_JUMPS = {*terms.COMPARISONS, "and", "or", "not", "floor", "mod"}


class NormalForm:
    """Takes terms to polynomials and back. The terms in ``zeros`` are taken to their limit at 0, so jumps stay."""

    def __init__(self, zeros: Collection[Term] = ()) -> None:
        self._zeros = zeros
        self._atoms: list[Term] = []
        self._numbers: dict[Hashable, int] = {}

    def expand(self, term: Term) -> Polynomial:
        return terms.rewrite([term], self._expand)[0]

    def term(self, polynomial: Polynomial) -> Term:
        parts = []
        for monomial, coefficient in polynomial.items():
            part = terms.number(float(coefficient))
            for atom, power in sorted(monomial, key=lambda pair: (pair[1] < 0, pair[0])):
                part = terms.apply("*" if power > 0 else "/", part, self._atoms[atom] ** abs(power))
            parts.append(part)
        return terms.add_up(parts)

    def divide(self, polynomial: Polynomial, leaf: Term) -> Polynomial | None:
        """The quotient by a leaf that is a factor of every monomial; otherwise None."""
        ((monomial, _),) = self.expand(leaf).items()
        ((atom, _),) = monomial
        if any(dict(each).get(atom, 0) < 1 for each in polynomial):
            return None
        return _multiply(polynomial, {frozenset({(atom, -1)}): Fraction(1)})

    def _atom(self, key: Hashable, term: Term, power: int = 1) -> Polynomial:
        if key not in self._numbers:
            self._numbers[key] = len(self._atoms)
            self._atoms.append(term)
        return {frozenset({(self._numbers[key], power)}): Fraction(1)}

    def _expand(self, term: Term, args: list[Polynomial]) -> Polynomial:
        if term in self._zeros or term is ZERO:
            return {}
        if term.op == "number" and math.isfinite(term.value):
            return {frozenset(): Fraction(repr(term.value))}
        if not args or term.op in _JUMPS:
            return self._atom(term, term)
        first, last = args[0], args[-1]
        match term.op:
            case "+" | "sum":
                return _add(pair for arg in args for pair in arg.items())
            case "-" | "neg":
                return _add([*(first.items() if term.op == "-" else ()), *((key, -c) for key, c in last.items())])
            case "*" if len(first) * len(last) <= _MOST_MONOMIALS:
                return _multiply(first, last)
            case "/":
                return _multiply(first, self._reciprocal(last))
            case "^" if (power := _whole_power(last)) is not None and len(first) ** power <= _MOST_MONOMIALS:
                result = _UNIT
                for _ in range(power):
                    result = _multiply(result, first)
                return result
        new = terms.rebuild(term, [self.term(arg) for arg in args])
        if new.op == "number":
            return self._expand(new, [])
        keys = [frozenset(arg.items()) for arg in args]
        return self._atom((term.op, term.value, frozenset(keys) if term.op in ("min", "max") else tuple(keys)), new)

    def _reciprocal(self, divisor: Polynomial) -> Polynomial:
        if len(divisor) != 1:
            return self._atom(frozenset(divisor.items()), self.term(divisor), -1)
        ((monomial, coefficient),) = divisor.items()
        return {frozenset((atom, -power) for atom, power in monomial): 1 / coefficient}


def _add(pairs: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, coefficient in pairs:
        total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def _multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    def join(x: Monomial, y: Monomial) -> Monomial:
        powers = Counter(dict(x))
        powers.update(dict(y))
        return frozenset(pair for pair in powers.items() if pair[1])

    return _add((join(x, y), c * d) for x, c in a.items() for y, d in b.items())


def _whole_power(exponent: Polynomial) -> int | None:
    return next((k for k in range(_HIGHEST_POWER + 1) if exponent == ({frozenset(): k} if k else {})), None)


def simplify(term: Term) -> Term:
    """The term in normal form, without whatever cancels."""
    form = NormalForm()
    return form.term(form.expand(term))


def is_zero(term: Term, zeros: Collection[Term] = ()) -> bool:
    """Whether a term is 0 for all values, once those in ``zeros`` are. False means "not shown"."""
    return not NormalForm(zeros).expand(term)


def switch_off(roots: Sequence[Term], parameter: np.ndarray) -> list[Term]:
    """The terms without the parts that these parameter values make 0, wherever in a product the 0 stands."""
    constants = [term for term in terms.walk(roots, lambda term: not term.is_static) if term.is_static]
    values = terms.evaluate(constants, parameter=parameter)
    exact = {term: terms.number(value) for term, value in zip(constants, values, strict=True) if value in (0, 1)}

    def rule(term: Term, args: list[Term]) -> Term:
        if term.is_static or not args:
            return exact.get(term, term)
        if term.op == "/" and args[0] is ZERO:
            return ZERO
        if term.op == "^" and (args[0] is ONE or args[1] is ZERO):
            return ONE
        return terms.rebuild(term, args)

    return terms.rewrite(roots, rule) if exact else list(roots)
