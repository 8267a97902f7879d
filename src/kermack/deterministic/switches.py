"""Comparisons that read the state, in rates and in ``when`` conditions.

Each pair of compared values has a guard, their difference, and a side: the guard's sign, which the solver holds fixed
through a step. The equations are then smooth within a step, and the step is cut where a guard leaves its side.

Where the flow on both sides points at a threshold, the solution slides along it. The rates are then the mixture of
the two sides' that keeps the guard constant (Filippov 1988, Differential Equations with Discontinuous Righthand Sides).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from kermack.deterministic.layout import SLIDING
from kermack.deterministic.rates import is_finite, magnitudes, quotient
from kermack.model import terms
from kermack.model.algebra import partials
from kermack.model.terms import ONE, TIME, ZERO, Term, add_up, apply, where

_ORDERS = ("<", "<=", ">", ">=")
_FIRM = 1e300
# Further stairs are too many to stop at, and small enough to leave to the error control.
_MOST_STAIRS = 10_000


def _pairs(roots: Sequence[Term]) -> list[tuple[Term, ...]]:
    pairs: dict[frozenset[Term], tuple[Term, ...]] = {}
    for term in terms.walk(roots):
        if term.op in _ORDERS and term.reads_state:
            pairs.setdefault(frozenset(term.args), term.args if term.args[0].reads_state else term.args[::-1])
    return list(pairs.values())


def widen_equalities(condition: Term) -> Term:
    """A continuous state passes through a level between two doubles, so ``I == 100`` becomes a very thin band."""

    def rule(term: Term, args: list[Term]) -> Term:
        if term.op in ("==", "!=") and term.reads_state and any(arg.op == "floor" for arg in args):
            whole, level = args if args[0].op == "floor" else args[::-1]
            inside = terms.all_of([whole.args[0] >= level, whole.args[0] < level + 1, apply("floor", level) >= level])
        elif term.op in ("==", "!=") and term.reads_state:
            band = 1e-11 * apply("min", *(apply("abs", arg) for arg in args))
            inside = apply("and", args[0] >= args[1] - band, args[0] <= args[1] + band)
        else:
            return terms.rebuild(term, args) if args else term
        return inside if term.op == "==" else apply("not", inside)

    return terms.rewrite([condition], rule)[0]


class Stairs:
    """``floor`` and ``mod`` of the state, rewritten as comparisons so that they get guards too.

    Near a whole number L, floor(x) = L − (x < L). ``nearest`` gives each L, for the solver to copy to ``levels``
    whenever it starts afresh, and ``conditions`` make it do so before x is too far from L.
    """

    def __init__(self, roots: Sequence[Term], inputs: Iterator[Term]) -> None:
        self.levels: list[Term] = []
        self.nearest: list[Term] = []
        self.conditions: list[Term] = []

        def rule(term: Term, args: list[Term]) -> Term:
            if term.op not in ("floor", "mod") or not term.reads_state:
                return terms.rebuild(term, args) if args else term
            written, x = (each[0] if term.op == "floor" else each[0] / each[1] for each in (term.args, args))
            level = next(inputs)
            self.levels.append(level)
            self.nearest.append(apply("floor", _within_reach(written) + 0.5))
            self.conditions.append(apply("abs", _within_reach(x) - level) < 0.75)
            whole = where(apply("abs", x) < _MOST_STAIRS, level - (_within_reach(x) < level), apply("floor", x))
            return whole if term.op == "floor" else args[0] - args[1] * whole

        self.roots = terms.rewrite(roots, rule)


def _within_reach(x: Term) -> Term:
    return apply("max", apply("min", x, _MOST_STAIRS), -_MOST_STAIRS)


def _trends(roots: Sequence[Term], slopes: Sequence[Term]) -> list[Term]:
    """The derivatives of ``roots`` in time, where the states have these slopes."""

    def rule(term: Term, inner: list[Term]) -> Term:
        if term.op == "state":
            return slopes[term.value]
        if all(each is ZERO for each in inner):
            return ONE if term is TIME else ZERO
        if term.op == "if":
            return where(term.args[0], inner[1], inner[2])
        return add_up(partial * each for partial, each in zip(partials(term), inner, strict=True))

    return terms.rewrite(roots, rule)


class Switches:
    """The guards of ``rates``, then those that only ``conditions`` have, each with an input for its side.

    The first ``patient`` guards may be held on the wrong side for a moment, to calm chatter. A compartment that is
    compared with 0 may not, since it would be drained below 0.
    """

    def __init__(self, rates: Sequence[Term], conditions: Sequence[Term], inputs: Iterator[Term]) -> None:
        floors = {pair: pair[0].op == "state" and pair[1] is ZERO for pair in _pairs(rates)}
        self._pairs = sorted(floors, key=floors.__getitem__)
        self.patient, self.in_rates = list(floors.values()).count(False), len(floors)
        watched = [pair for pair in _pairs(conditions) if pair not in floors and pair[::-1] not in floors]
        self.guards = [a - b for a, b in (*self._pairs, *watched)]
        self.sides = [next(inputs) for _ in self.guards]

    def _frozen(self, roots: Sequence[Term], upper: bool) -> list[Term]:
        """The roots with their comparisons read from the sides. A sliding guard counts as above 0 if ``upper``."""
        greater: dict[tuple[Term, ...], Term] = {}
        for (a, b), side in zip(self._pairs, self.sides, strict=False):
            greater[a, b] = side > 0 if upper else apply("==", side, 1)
            greater[b, a] = side < 0 if upper else apply("or", side < 0, apply("==", side, SLIDING))

        def rule(term: Term, args: list[Term]) -> Term:
            if term.op in _ORDERS and term.args in greater:
                strict = greater[term.args if term.op in (">", "<=") else term.args[::-1]]
                return strict if len(term.op) == 1 else 1 - strict
            return terms.rebuild(term, args) if args else term

        # A branch may have no value past its threshold, as in if(x > 1, log(x - 1), 0).
        frozen = zip(terms.rewrite(roots, rule), roots, strict=True)
        return [live if held is live else where(is_finite(held), held, live) for held, live in frozen]

    def smooth(
        self, roots: Sequence[Term], slopes: Callable[[list[Term]], list[Term]], rtol: Term
    ) -> tuple[list[Term], Term]:
        """``roots`` as a step reads them, and the grip: a value that is above 0 while sliding can go on.

        ``slopes`` gives the states' derivatives from values of the roots.
        """
        if not self.in_rates:
            return list(roots), ONE
        guards = self.guards[: self.in_rates]
        below, above = (self._frozen(roots, upper) for upper in (False, True))
        rises, falls = (_trends(guards, slopes(side)) for side in (below, above))
        reads = self._sides_read([*below, *rises])
        columns = rises, falls, guards, magnitudes(guards), [ONE] * len(guards)
        shares: dict[int, Term] = {}
        grip = terms.number(_FIRM)
        for family in _families([*reads[: len(roots)], *(read | {j} for j, read in enumerate(reads[len(roots) :]))]):
            rise, fall, guard, size, sliding = (
                add_up(where(apply("==", self.sides[j], SLIDING), column[j], 0) for j in sorted(family))
                for column in columns
            )
            shares |= dict.fromkeys(family, quotient(rise, rise - fall))
            near = apply("abs", guard) <= 10 * rtol * size + 1e-12 * (rise - fall) * (TIME + 1)
            held = where(apply("and", near, sliding < 2), apply("min", rise, -fall), -1)
            grip = apply("min", grip, where(sliding, held, _FIRM))
        return [
            a + shares[min(read)] * (b - a) if read else a for a, b, read in zip(below, above, reads, strict=False)
        ], grip

    def _sides_read(self, roots: Sequence[Term]) -> list[frozenset[int]]:
        own = {side: frozenset([j]) for j, side in enumerate(self.sides)}
        return terms.rewrite(roots, lambda term, inner: own.get(term, frozenset()).union(*inner))


def _families(links: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    """The sets of switches that act on each other. One of each can slide at a time."""
    families: list[frozenset[int]] = []
    for link in filter(None, dict.fromkeys(links)):
        joined = link.union(*(family for family in families if family & link))
        families = [family for family in families if not family & link] + [joined]
    return families
