"""Choosing the stages that stand for drawn waits (gamma, lognormal, Weibull) in methods that keep no clocks.

A model with such waits is expanded twice: on clocks, where each is a ``Delay``, and then with the stages chosen here.
Every method that knows only rates reads the second. A wait's *span* is the range of its sd / mean (the ``cv``) that the
stages must serve: its own value, and those that actions, ``vary`` or a search can give it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from kermack.errors import listing
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model.actions import assignments
from kermack.model.phase_type import MOST_FITTED_STAGES, TOLERANCE, PhaseType, phase_type
from kermack.notes import Note

if TYPE_CHECKING:
    from kermack.model.flat import Delay, Flat

Spans: TypeAlias = Mapping[str, tuple[float, float]]  # by the label of the compartment
Form: TypeAlias = Literal["clocks"] | Spans | None  # None is the spans that the model itself needs
_USUAL = 0.25, 1.0  # the cv of most published waits
_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Staging:
    """The ``stages`` of each compartment with a drawn wait, by label, or else the ``problem`` that there are none.

    ``clocked`` is the same model on clocks. Where a method has ``chosen`` the spans, it also states the ``notes``.
    """

    clocked: Flat
    spans: Spans
    chosen: bool
    stages: Mapping[str, PhaseType]
    problem: str = ""

    @classmethod
    def of(cls, clocked: Flat, spans: Spans | None) -> Staging:
        chosen, spans = spans is not None, spans_of(clocked, clocked.resolve()) if spans is None else spans
        stages = {}
        for label, wait in drawn_waits(clocked).items():
            assert wait.law is not None
            if (found := phase_type(wait.law, *spans[label])) is None:
                return cls(clocked, spans, chosen, {}, _out_of_reach(wait, *spans[label]))
            stages[label] = found
        return cls(clocked, spans, chosen, stages)

    @property
    def error(self) -> float:
        """The largest error in a distribution function."""
        return max((each.error for each in self.stages.values()), default=0.0)

    def near_limit(self, values: Mapping[str, Any]) -> list[str]:
        """The events whose cv, at these starting values, is close to an end of a ``window``."""
        found = []
        for label, wait in drawn_waits(self.clocked).items():
            (low, high), (cv,) = self.spans[label], terms.evaluate([wait.drawn.cv], **values)
            if high > 1.2 * low and not self.stages[label].low * 1.03 < cv < self.stages[label].high / 1.03:
                found.append(wait.label)
        return found

    @property
    def notes(self) -> tuple[Note, ...]:
        inexact = {label: each for label, each in self.stages.items() if each.error}
        if not inexact:
            return ()
        waits, several = drawn_waits(self.clocked), len(inexact) > 1
        named = listing(f"{waits[label].label} ({len(each.lengths)} stages)" for label, each in inexact.items())
        sd_error = max(each.sd_error for each in inexact.values())
        text = (
            f"The wait{'s' * several} of {named} {'are' if several else 'is'} approximated by exponential stages. The "
            f"mean is exact, the sd is within {np.ceil(1e3 * sd_error) / 10:g}%, and the distribution function is "
            f"within {np.ceil(1e4 * self.error) / 1e4:g}. km.simulate draws such waits exactly."
        )
        return (Note("wait-approximated", text),)


def _out_of_reach(wait: Delay, low: float, high: float) -> str:
    assert wait.law is not None
    span = f"is {low:.3g}" if high < 1.001 * low else f"ranges from {low:.3g} to {high:.3g}"
    instead = "So narrow a wait is close to 'after fixed(mean)', or to a gamma law of whole shape, which is exact."
    return (
        f"This method needs exponential stages in place of the {wait.law.name} wait of {wait.label}, whose sd / mean "
        f"{span}, but no {MOST_FITTED_STAGES} stages were found that bring its distribution function within "
        f"{TOLERANCE}. Use km.simulate or km.outcomes, which draw it exactly. {instead * (high < 1)}"
    ).rstrip()


def drawn_waits(clocked: Flat) -> dict[str, Delay]:
    return {clocked.states[wait.state].label: wait for wait in clocked.delays if wait.law is not None}


def carried_together(clocked: Flat) -> list[set[str]]:
    """The sets of compartment levels between which the clock of a drawn wait travels."""
    pairs = [pair for each in clocked.transitions for pair in each.carries]
    changes = (change for action in clocked.actions for step in action.steps for change in step)
    pairs += [(change.source[0], change.target[0]) for change in changes if change.carries]
    members = {label: {label} for label in drawn_waits(clocked)}
    for a, b in ((clocked.states[i].label, clocked.states[j].label) for i, j in pairs):
        if a in members and members[a] is not members[b]:
            joined = members[a] | members[b]
            members.update(dict.fromkeys(joined, joined))
    return [group for label, group in members.items() if len(group) > 1 and label == min(group)]


def window(wait: Delay, low: float, high: float) -> tuple[float, float]:
    """A span for a cv that starts in this range and may go anywhere: as wide as a moderate number of stages allows."""
    assert wait.law is not None
    wide = min(low / _MARGIN, _USUAL[0]), max(high * _MARGIN, _USUAL[1])
    trials = wide, (low / _MARGIN, high * _MARGIN), (low / 1.1, high * _MARGIN), (low / _MARGIN, high * 1.1)
    return next((span for span in trials if phase_type(wait.law, *span)), (low / 1.1, high * 1.1))


def _after_actions(clocked: Flat, cv: Term, values: Mapping[str, Any]) -> tuple[list[Any], bool]:
    """The cv after each action, alone and in turn; and whether those are all the values that actions can give it."""
    read = set(terms.walk([cv]))
    acting = [(each, after) for each in clocked.actions if not read.isdisjoint(after := assignments(each))]
    acting.sort(key=lambda pair: clocked.evaluate([pair[0].first])[0])
    changed = {change.parameter for each in clocked.actions for step in each.steps for change in step}
    found, foreseen = [], True
    for action, after in acting:
        new = [value for leaf, value in after.items() if leaf in read]
        foreseen &= all(each.is_static for each in new) and (action.kind == "at" or changed.isdisjoint(terms.walk(new)))
        found += terms.substitute([cv], after)
    for last in range(len(acting)):
        so_far = cv
        for _, after in acting[last::-1]:
            (so_far,) = terms.substitute([so_far], after)
        found.append(so_far)
    return terms.evaluate([each for each in found if each.is_static], **values), foreseen


def spans_of(clocked: Flat, values: Mapping[str, Any], searched: bool = False) -> dict[str, tuple[float, float]]:
    """The spans for starting ``values``, which may be arrays over runs. If ``searched``, a cv that differs between
    those runs can go further, and gets a ``window``. Levels that share clocks share their span."""
    spans = {}
    for label, wait in drawn_waits(clocked).items():
        (start,) = terms.evaluate([wait.drawn.cv], **values)
        later, foreseen = _after_actions(clocked, wait.drawn.cv, values)
        reached = np.concatenate([np.ravel(each) for each in (start, *later)])
        reached = reached[(reached > 0) & (reached < np.inf)]  # the run itself reports an action that gives any other
        low, high = (float(reached.min()), float(reached.max())) if reached.size else (0.0, 0.0)
        is_open = not foreseen or (searched and any(np.ptp(each) > 1e-12 * low for each in (start, *later)))
        spans[label] = window(wait, low, high) if is_open and low else (low, high)
    for group in carried_together(clocked):
        lows, highs = zip(*(spans[label] for label in group), strict=True)
        spans |= dict.fromkeys(group, (min(lows), max(highs)))
    return spans
