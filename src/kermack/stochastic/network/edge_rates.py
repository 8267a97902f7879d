"""What a model's rates mean on a network.

Each rate is multiplied out as a polynomial in the states. With X the state that an event takes one person from, a
term c·X is something that each X does alone at the rate c, and a term c·X·Y is something that a Y does to a
neighbouring X. No other term has a meaning. A coefficient c may read parameters, the time and the size of the
population, which is taken over the whole network so that a complete graph stays the well-mixed model.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from kermack.errors import UnsupportedError
from kermack.expr import terms
from kermack.expr.algebra import is_zero
from kermack.expr.calculus import factors
from kermack.expr.terms import COMPARISONS, ONE, ZERO, Term, apply
from kermack.model.flat import Flat, Transition, stages_of

NOBODY = -1
_INSTEAD = "or simulate without a network"
# The coefficient of each product of states.
Polynomial = dict[tuple[int, ...], Term]


class Channel(NamedTuple):
    """A way for a node in the state ``source`` to make a transition: alone, or through a neighbour in ``partner``."""

    transition: int
    source: int
    partner: int
    coefficient: Term


def _sum(parts: Iterable[Iterable[tuple[tuple[int, ...], Term]]]) -> Polynomial:
    gathered = defaultdict(list)
    for part in parts:
        for states, coefficient in part:
            gathered[states].append(coefficient)
    totals = {states: terms.add_up(each) for states, each in gathered.items()}
    return {
        states: total
        for states, total in totals.items()
        if total is not ZERO and not (len(gathered[states]) > 1 and is_zero(total))
    }


class _Expansion:
    """``of`` maps a term to its polynomial, if it is one of degree 2 at most. ``shared`` terms can be coefficients."""

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.of: dict[Term, Polynomial] = {}
        self.shared: set[Term] = set()
        everyone = flat.variables["N"].cells if "N" in flat.variables else ()
        for term in terms.walk(each.rate for each in flat.transitions):
            if not term.reads_state:
                self.shared.add(term)
                self.of[term] = _sum([[((), term)]])
                continue
            if (polynomial := self._expand(term)) is not None:
                self.of[term] = polynomial
            if (term in everyone and self._is_head_count(term)) or self._is_shared(term):
                self.shared.add(term)
                self.of.setdefault(term, {(): term})

    def _is_head_count(self, term: Term) -> bool:
        """Whether a term is the size of a population: S + I + R, S + I + R − 1, or a constant less the dead."""
        parts = dict(self.of.get(term, {}))
        constant = parts.pop((), ZERO)
        if not parts or any(len(states) > 1 for states in parts):
            return False
        if constant is not ZERO and all(weight is -ONE for weight in parts.values()):
            return True
        counted = [self.flat.states[state] for (state,) in parts]
        plain = constant is ZERO or (constant.op == "number" and all(weight is ONE for weight in parts.values()))
        return plain and len({each.name for each in counted}) > 1 and not all(each.infected for each in counted)

    def _is_size(self, term: Term) -> bool:
        return term in self.shared or self._is_head_count(term)

    def _divides(self, term: Term) -> bool:
        above, below = factors(term)
        sizes = all(self._is_size(each) or (each.op == "max" and self._is_guard(each)) for each in above)
        return sizes and self.shared.issuperset(below)

    def _is_guard(self, term: Term) -> bool:
        """Whether a term sets a head count beside 0 or 1, as those do that keep an empty group from dividing."""
        return any(arg.op == "number" and arg.value <= 1 for arg in term.args) and all(map(self._is_size, term.args))

    def _is_shared(self, term: Term) -> bool:
        if term.op == "/":
            return term.args[0] in self.shared and self._divides(term.args[1])
        if term.op in COMPARISONS and self._is_guard(term):
            return True
        return bool(term.args) and all(arg in self.shared for arg in term.args)

    def _factor(self, term: Term) -> Polynomial:
        return {(): term} if term in self.shared and term is not ZERO else self.of[term]

    def _expand(self, term: Term) -> Polynomial | None:
        if term.op == "state":
            return {(term.value,): ONE}
        expanded = term.args[:1] if term.op == "/" else term.args
        if not expanded or not all(arg in self.of for arg in expanded):
            return None
        first, last = term.args[0], term.args[-1]
        match term.op:
            case "+" | "sum":
                return _sum(self.of[arg].items() for arg in term.args)
            case "-" | "neg":
                kept = self.of[first] if term.op == "-" else {}
                return _sum([kept.items(), ((states, -c) for states, c in self.of[last].items())])
            case "*":
                a, b = self._factor(first), self._factor(last)
                if max(map(len, a), default=0) + max(map(len, b), default=0) <= 2:
                    return _sum(((tuple(sorted(x + y)), a[x] * b[y]) for y in b) for x in a)
            case "/" if self._divides(last):
                anyone = apply("!=", last, 0) if last.reads_state else ONE
                return {states: terms.where(anyone, c / last, 0) for states, c in self._factor(first).items()}
            case "if" if first in self.shared:
                a, b = self._factor(term.args[1]), self._factor(last)
                return {states: terms.where(first, a.get(states, ZERO), b.get(states, ZERO)) for states in a | b}
        return None


def _refusal(transition: Transition, why: str, fix: str) -> UnsupportedError:
    return UnsupportedError(f"The event '{transition.label}' has no meaning on a network: {why}. {fix}, {_INSTEAD}.")


def move_of(flat: Flat, transition: Transition) -> tuple[int, int]:
    """The state that a transition takes a node from, and the one it leaves it in. Either may be ``NOBODY``."""
    taken = [state for state, change in transition.changes for _ in range(-min(max(change, -2), 0))]
    given = [state for state, change in transition.changes for _ in range(max(min(change, 2), 0))]
    if len(taken) > 1:
        raise _refusal(transition, "it changes two people at once", "Write an event for each of them")
    if len(given) > len(taken) or not transition.needs:
        raise _refusal(
            transition,
            "it adds to the population, and nobody can join without a node",
            "Take it out (for turnover, pair each death with a birth, as in R -> S @ mu * R; events are counted "
            "without a compartment)",
        )
    return (*taken, NOBODY)[0], (*given, NOBODY)[0]


def _channels(flat: Flat, k: int, polynomial: Polynomial | None) -> Iterable[Channel]:
    transition = flat.transitions[k]
    taken = move_of(flat, transition)[0]
    sources = stages_of(transition.needs[0][0]) if taken == NOBODY else (taken,)
    name = flat.states[sources[0]].label
    forms = f"Write the rate as c * {name} for what one person does alone, or c * {name} * Y / N for contact with a Y"
    if polynomial is None:
        why = "its rate is not linear in each compartment, so it is no sum over people or pairs"
        raise _refusal(transition, why, f"{forms} (a 'when' action can change c as the outbreak grows)")
    for states, coefficient in polynomial.items():
        own = [state for state in states if state in sources]
        if not own:
            raise _refusal(transition, f"its rate is not proportional to {name}", forms)
        if len(states) == 2 and len({flat.states[state].label for state in states}) == 1:
            raise _refusal(transition, f"its rate holds the square of {name}", forms)
        for cell, count in transition.needs:
            if count > sum(state in stages_of(cell) for state in states):
                other = flat.states[stages_of(cell)[0]].label
                why = f"it needs someone in {other} whom a part of its rate does not count"
                raise _refusal(transition, why, "Keep only the person who changes on each side of the arrow")
        partner = next((state for state in states if state != own[0]), NOBODY)
        yield Channel(k, own[0], partner, coefficient)


def find_channels(flat: Flat) -> list[Channel]:
    """Every channel of a model, or UnsupportedError for the first event or action that has no meaning."""
    for transition in flat.transitions:
        move_of(flat, transition)
    for action in flat.actions:
        for change in (change for step in action.steps for change in step):
            if change.parameter is None and not change.source:
                raise UnsupportedError(
                    f"The action '{action.label}' has no meaning on a network: it sets {change.label}, and nobody can "
                    f"join without a node. Move people instead, as in 'move 5 from S to I', {_INSTEAD}."
                )
    polynomials = _Expansion(flat).of
    return [each for k, t in enumerate(flat.transitions) for each in _channels(flat, k, polynomials.get(t.rate))]
