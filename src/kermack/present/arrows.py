"""The arrows of a model's flow diagram: who goes where, with the groups folded."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from kermack.model import Model
from kermack.model.syntax import Branch, Event, Expression, Name
from kermack.model.writing import write_expression, write_trigger

_LONGEST_FORMULA = 24


@dataclass(frozen=True)
class Arrow:
    """``source`` is None for an arrival, and ``target`` for a departure. ``kind`` is rate, wait or action."""

    source: str | None
    target: str | None
    name: str
    formula: str
    kind: str


def _short(text: str) -> str:
    """The text, or nothing where it is too long to stand beside an arrow."""
    return text if len(re.sub(r"\s|\*|(?<=[a-z]{2})[a-z]+", "", text)) <= _LONGEST_FORMULA else ""


def _formula(event: Event, share: Expression | None) -> str:
    first = event.arguments[0]
    if event.timing == "@":
        return _short(" * ".join(write_expression(part, 6 if share else 0) for part in (share, first) if part))
    wait = f"after {write_expression(first)}"
    if event.timing == "erlang":
        wait = f"mean {write_expression(first)}, {write_expression(event.arguments[1])} stages"
    chance = "" if share is None else f"share {write_expression(share)}, "
    return _short(chance + wait) or _short(wait)


def _moves(event: Event, branch: Branch) -> list[tuple[str | None, str | None]]:
    """Pairs of compartments, once those who are on both sides are taken out: ``S + I -> 2 I`` is S to I."""
    net: Counter[Name] = Counter()
    for sign, parties in ((-1, event.sources), (1, branch.targets)):
        for party in parties:
            net[party.compartment] += sign * party.count
    sources: list[str | None] = [name.name for name, change in net.items() if change < 0]
    targets: list[str | None] = [name.name for name, change in net.items() if change > 0]
    if not sources and not targets:
        return [(party.compartment.name,) * 2 for party in event.sources[:1]]
    pairs = zip(sources, targets, strict=True) if len(sources) == len(targets) else None
    return list(dict.fromkeys(pairs or itertools.product(sources or [None], targets or [None])))


def arrows(model: Model) -> list[Arrow]:
    found = [
        Arrow(
            source,
            target,
            event.name,
            # Stubs crowd a grouped box, and its rates are long.
            "" if model.groups and (source == target or not source or not target) else _formula(event, branch.share),
            "rate" if event.timing == "@" else "wait",
        )
        for event in model.source.events
        for branch in event.branches
        for source, target in _moves(event, branch)
    ]
    found += [
        Arrow(effect.source.name, effect.target.name, write_trigger(action), _short(amount), "action")
        for action in model.source.actions
        for effect in action.effects
        if effect.source and (amount := write_expression(effect.value))
    ]
    return list(dict.fromkeys(found))
