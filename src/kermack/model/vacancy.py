"""Rates in a population or a group that is empty, where a share such as I / N is 0 / 0 and counts as 0.

A guard costs time in the hot loop, so only a division by something that is 0 when nobody is there gets one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache as memoise

import numpy as np

from kermack.model import terms
from kermack.model.algebra import factors
from kermack.model.flat import Flat, Transition
from kermack.model.terms import Term, apply, where


def _vacant_divisors(flat: Flat, roots: Sequence[Term]) -> set[Term]:
    divisors = list({term.args[1] for term in terms.walk(roots) if term.op == "/"})
    values = flat.evaluate(divisors, np.zeros(len(flat.states)))
    return {divisor for divisor, value in zip(divisors, values, strict=True) if value == 0}


def guard_vacancies(flat: Flat, roots: Sequence[Term]) -> list[Term]:
    """The same terms, but I / N and (beta / N) × I are 0 where both I and N are."""
    vacant = _vacant_divisors(flat, roots)

    def rule(term: Term, args: list[Term]) -> Term:
        new = terms.rebuild(term, args)
        if term.op == "/" and term.args[1] in vacant and args[0].reads_state:
            return where(apply("or", *args), new, 0)
        if term.op == "*":
            for share, people in ((0, 1), (1, 0)):
                if term.args[share].op == "/" and term.args[share].args[1] in vacant and args[people].reads_state:
                    return where(args[people], new, 0)
        return new

    return terms.rewrite(roots, rule) if vacant else list(roots)


def whole_rates(flat: Flat, transitions: Sequence[Transition] | None = None) -> list[Term]:
    """Each transition's rate among whole people, guarded unless its divisors count those who must be there for it."""
    transitions = flat.transitions if transitions is None else transitions
    rates = [each.rate for each in transitions]
    parts = [factors(rate) for rate in rates]
    pieces = list({piece for above, below in parts for piece in (*above, *below)})
    plain = {piece for piece, safe in zip(pieces, guard_vacancies(flat, pieces), strict=True) if piece is safe}
    vacant = _vacant_divisors(flat, rates)

    @memoise
    def summands(divisor: Term) -> set[Term]:
        return set(terms.walk([divisor], lambda term: term.op in ("+", "sum")))

    found = []
    for each, safe, (above, below) in zip(transitions, guard_vacancies(flat, rates), parts, strict=True):
        present = [leaf for cell, _ in each.needs for leaf in cell.args or (cell,)]
        exposed = any(divisor in vacant and summands(divisor).isdisjoint(present) for divisor in below)
        found.append((replace(each, rate=safe) if exposed or not plain >= {*above, *below} else each).whole_rate)
    return found
