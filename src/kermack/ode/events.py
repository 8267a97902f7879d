"""Event location and Filippov sliding, for comparisons that read the state in rates and in ``when`` conditions.

Each pair of compared values has a guard (an event function), which is their difference, and a side: the guard's sign,
which the solver holds fixed through a step. The equations are then smooth within a step, and the step is cut where a
guard leaves its side, found by bisection on the dense output.

Where the flow on both sides points at a threshold, the solution slides along it. The rates are then the mixture of
the two sides' that keeps the guard constant (Filippov 1988, Differential Equations with Discontinuous Righthand Sides).

``Switches`` and ``Stairs`` build the terms. The kernels find crossings, choose sides afresh, and detect chattering.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME
from kermack.expr import terms
from kermack.expr.calculus import partials
from kermack.expr.terms import ONE, ZERO, Term, add_up, apply, where
from kermack.jit import borrowing
from kermack.model.equations import magnitudes, quotient
from kermack.ode.delays import History, look_back
from kermack.ode.peaks import GOLDEN
from kermack.ode.rates import is_finite
from kermack.ode.state import CROSSINGS, DWELL, EDGE, FIRINGS, LOOKED, NOW, SLIDING, TARGET, Code
from kermack.runtime.actions import Actions, ScheduleState

_ORDERS = ("<", "<=", ">", ">=")
_FIRM = 1e300
# Further stairs are too many to stop at, and small enough to leave to the error control.
_MOST_STAIRS = 10_000
PARTS = 8  # into which a step is cut to sample its guards
# The columns of Events.flips.
FLIPPED, HELD_UNTIL = range(2)
# Thresholds chatter when they are crossed more often than once in this share of the time so far.
_CHATTER = 1e-6
_DWELL = 1e-5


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


def _time_derivatives(roots: Sequence[Term], rhs: Sequence[Term]) -> list[Term]:
    """The derivatives of ``roots`` in time, where the states have the derivatives ``rhs``."""

    def rule(term: Term, inner: list[Term]) -> Term:
        if term.op == "state":
            return rhs[term.value]
        if all(each is ZERO for each in inner):
            return ONE if term is terms.TIME else ZERO
        if term.op == "if":
            return where(term.args[0], inner[1], inner[2])
        return add_up(partial * each for partial, each in zip(partials(term), inner, strict=True))

    return terms.rewrite(roots, rule)


class Switches:
    """The guards of ``rates``, then those that only ``conditions`` have, each with an input for its side.

    The first ``holdable`` guards may be held on the wrong side for a moment, to calm chatter. A compartment that is
    compared with 0 may not, since it would be drained below 0.
    """

    def __init__(self, rates: Sequence[Term], conditions: Sequence[Term], inputs: Iterator[Term]) -> None:
        floors = {pair: pair[0].op == "state" and pair[1] is ZERO for pair in _pairs(rates)}
        self._pairs = sorted(floors, key=floors.__getitem__)
        self.holdable, self.in_rates = list(floors.values()).count(False), len(floors)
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
        self, roots: Sequence[Term], rhs: Callable[[list[Term]], list[Term]], rtol: Term
    ) -> tuple[list[Term], Term]:
        """``roots`` as a step reads them, and the sliding guard, which is above 0 while sliding can go on.

        ``rhs`` gives the states' derivatives from values of the roots.
        """
        if not self.in_rates:
            return list(roots), ONE
        guards = self.guards[: self.in_rates]
        below, above = (self._frozen(roots, upper) for upper in (False, True))
        rises, falls = (_time_derivatives(guards, rhs(side)) for side in (below, above))
        reads = self._sides_read([*below, *rises])
        columns = rises, falls, guards, magnitudes(guards), [ONE] * len(guards)
        shares: dict[int, Term] = {}
        sliding_guard = terms.number(_FIRM)
        for group in _coupled_sets([*reads[: len(roots)], *(read | {j} for j, read in enumerate(reads[len(roots) :]))]):
            rise, fall, guard, size, sliding = (
                add_up(where(apply("==", self.sides[j], SLIDING), column[j], 0) for j in sorted(group))
                for column in columns
            )
            shares |= dict.fromkeys(group, quotient(rise, rise - fall))
            near = apply("abs", guard) <= 10 * rtol * size + 1e-12 * (rise - fall) * (terms.TIME + 1)
            held = where(apply("and", near, sliding < 2), apply("min", rise, -fall), -1)
            sliding_guard = apply("min", sliding_guard, where(sliding, held, _FIRM))
        return [
            a + shares[min(read)] * (b - a) if read else a for a, b, read in zip(below, above, reads, strict=False)
        ], sliding_guard

    def _sides_read(self, roots: Sequence[Term]) -> list[frozenset[int]]:
        own = {side: frozenset([j]) for j, side in enumerate(self.sides)}
        return terms.rewrite(roots, lambda term, inner: own.get(term, frozenset()).union(*inner))


def _coupled_sets(links: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    """The sets of switches that act on each other. One of each can slide at a time."""
    coupled: list[frozenset[int]] = []
    for link in filter(None, dict.fromkeys(links)):
        joined = link.union(*(group for group in coupled if group & link))
        coupled = [group for group in coupled if not group & link] + [joined]
    return coupled


class Events(NamedTuple):
    """Actions, and guards as in ``Switches``. The sliding guard is the last, and its side is always 1.
    The ``nearest`` levels of ``Stairs`` follow it in the output.

    ``margins[part, guard]`` is room for samples of a step, and ``flips[guard]`` holds two times."""

    actions: Actions
    schedule: ScheduleState
    generator: np.ndarray
    guards: int
    guards_slot: int
    sides_slot: int
    levels_slot: int
    levels: int
    in_rates: int
    holdable: int
    margins: np.ndarray
    flips: np.ndarray


@borrowing
def _any_off(code: Code, w: np.ndarray, s: np.ndarray, events: Events, history: History | None, time: float) -> bool:
    """Work the guards out at a time within the step, and say whether any has left its side."""
    if history is not None:
        look_back(history, time, w, history.lagged_slot)
    w[TIME] = min(time, s[EDGE])
    call(code.interpolate, w, s)
    call(events.guards, w)
    for j in range(len(events.flips)):
        guard, side = w[events.guards_slot + j], w[events.sides_slot + j]
        if side != SLIDING and events.flips[j, HELD_UNTIL] <= s[NOW] and (guard > 0) - (guard < 0) != side:
            return True
    return False


@borrowing
def first_crossing(code: Code, w: np.ndarray, s: np.ndarray, events: Events, history: History | None) -> float:
    """The first time in the step at which a guard is off its side, to the last bit; infinite if there is none.

    The step is sampled. Where a guard's samples have a dip that could reach 0 between them, a golden-section search
    follows the dip down, so a brief excursion is found too.
    """
    now, margins = s[NOW], events.margins
    gap, on, off = (s[TARGET] - now) / PARTS, now, np.inf
    for part in range(PARTS + 1):
        time = now + part * gap if part < PARTS else s[TARGET]
        if _any_off(code, w, s, events, history, time) and part > 0 and time > now and off == np.inf:
            on, off = time - gap, time
        for j in range(len(events.flips)):
            margins[part, j] = w[events.guards_slot + j] * w[events.sides_slot + j]
    for j in range(len(events.flips)):
        if w[events.sides_slot + j] == SLIDING or events.flips[j, HELD_UNTIL] > now:
            continue
        for part in range(PARTS + 1):
            before, after, middle = max(part - 1, 0), min(part + 1, PARTS), min(max(part, 1), PARTS - 1)
            bend = margins[middle - 1, j] - 2 * margins[middle, j] + margins[middle + 1, j]
            low, high, best, least = now + before * gap, now + after * gap, now + part * gap, margins[part, j]
            if low >= off or not 0 <= least < bend or least > min(margins[before, j], margins[after, j]):
                continue
            # Just after a crossing a guard is 0 but for rounding, and that jitter is no excursion.
            deep_enough = -1e-6 * bend if part == 0 and least < 1e-9 * bend else np.inf
            for _ in range(40):
                time = best + GOLDEN * (high - best if high - best > best - low else low - best)
                crossed = _any_off(code, w, s, events, history, time)
                margin = w[events.guards_slot + j] * w[events.sides_slot + j]
                if crossed and margin < deep_enough:
                    if now < time < off:
                        on, off = now + before * gap, time
                    break
                if margin < least:
                    best, time, least = time, best, margin
                low, high = (low, time) if time > best else (time, high)
    for _ in range(60 if off < np.inf else 0):
        time = on + (off - on) / 2
        if not max(on, now) < time < off:
            break
        on, off = (on, time) if _any_off(code, w, s, events, history, time) else (time, off)
    return off


@borrowing
def choose_sides(w: np.ndarray, s: np.ndarray, events: Events) -> float:
    """Put each guard on the side where it is, or let it slide. Gives the time at which the next hold ends."""
    now, flips, sliding_guard = s[NOW], events.flips, len(events.flips) - 1
    release = np.inf

    call(events.guards, w)
    if events.levels:
        for j in range(events.levels):
            w[events.levels_slot + j] = w[events.guards_slot + sliding_guard + 1 + j]
        call(events.guards, w)
    for j in range(sliding_guard):
        guard, side = w[events.guards_slot + j], w[events.sides_slot + j]
        sign = (guard > 0) - (guard < 0)
        events.margins[0, j] = sign != side
        if flips[j, HELD_UNTIL] <= now or side == SLIDING:
            w[events.sides_slot + j] = sign
            if sign != side and sign != 0 and j < events.holdable:
                flips[j, HELD_UNTIL] = now + s[DWELL] if now - flips[j, FLIPPED] < 10 * s[DWELL] else 0.0
                flips[j, FLIPPED] = now
        if flips[j, HELD_UNTIL] > now:
            release = min(release, flips[j, HELD_UNTIL])
    w[events.sides_slot + sliding_guard] = 1
    for j in range(events.in_rates):
        if events.margins[0, j]:
            side, w[events.sides_slot + j] = w[events.sides_slot + j], SLIDING
            call(events.guards, w)
            if not w[events.guards_slot + sliding_guard] > 0:
                w[events.sides_slot + j] = side
    return release


@borrowing
def chatters(s: np.ndarray, events: Events, fired: bool, end: float) -> bool:
    """Count a crossing, and say whether crossings come so fast that the run would never end.

    Switches in rates get one more chance: from then on each keeps its side for ``DWELL`` after a flip.
    """
    s[CROSSINGS] += 1
    s[FIRINGS] += fired
    if s[CROSSINGS] < 1000 + 10 * len(events.flips):
        return False
    scale = max(s[NOW], 1e-3 * end)
    pace = (s[NOW] - s[LOOKED]) / s[CROSSINGS] / scale
    if pace < _CHATTER and (s[FIRINGS] > s[CROSSINGS] / 5 or (s[DWELL] and pace * len(events.flips) < _CHATTER / 10)):
        return True
    if pace < _CHATTER or s[DWELL]:
        s[DWELL] = _DWELL * scale
    s[CROSSINGS], s[FIRINGS], s[LOOKED] = 0.0, 0.0, s[NOW]
    return False
