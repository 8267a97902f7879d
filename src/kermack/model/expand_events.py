"""Expanding events over levels, stages and destinations into transitions.

An Erlang delay becomes a chain of exponential stages (the linear chain trick). A fixed delay becomes a ``Delay``.
A "clock" is the time that one person has already spent in a delay.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.errors import LimitError
from kermack.expr import terms
from kermack.expr.calculus import per_capita_rate
from kermack.expr.terms import Term
from kermack.model.flat import Check, Delay, State, Transition, Variable, stages_of
from kermack.model.scope import Context, OffTheEndError, Scope
from kermack.model.syntax import Event, Party, Place, Source
from kermack.model.validate import MAX_EVENTS


def delay_source(event: Event, source: Source, scope: Scope, context: Context) -> str | None:
    """The label of the compartment in which an ``after`` event's people wait; None where the event is left out."""
    groups = {each.name: each.over.groups for each in source.compartments}
    labels = []
    for party in (*event.sources, *(target for branch in event.branches for target in branch.targets)):
        name = party.compartment
        if name.name not in groups:
            scope.variable(name, "compartment")
        try:
            labels.append(scope.label(name.name, groups[name.name], scope.locate(name, groups[name.name], context)))
        except OffTheEndError:
            return None
    return labels[0]


@dataclass
class _Instance:
    """An event at one level. Sources and targets count people by the cell of their compartment."""

    event: Event
    label: str
    counter: int
    context: Context
    sources: Counter[Term]
    targets: list[Counter[Term]]


class EventTable:
    """The transitions, fixed delays and counters of a model, as they are added."""

    def __init__(self, scope: Scope, states: Sequence[State], checks: list[Check]) -> None:
        self.scope, self.states, self.checks = scope, states, checks
        self.counters: list[str] = []
        self.transitions: list[Transition] = []
        self.delays: list[Delay] = []
        self._delay_of: dict[Term, Event] = {}

    def add_all(self, events: Iterable[Event]) -> None:
        instances = [instance for event in events for instance in self._instances(event)]
        for instance in instances:
            event = instance.event
            if event.timing != "@":
                (cell,) = instance.sources
                if cell in self._delay_of:
                    raise event.place.error(
                        f"{self.state(cell).label} already has a wait, in '{self._delay_of[cell].name}', and can have "
                        "only one. Give that a choice of destination, A (p) | B (1 - p), or give this event a rate."
                    )
                self._delay_of[cell] = event
        for instance in instances:
            (self._add_rate if instance.event.timing == "@" else self._add_delay)(instance, self._shares(instance))

    def state(self, cell: Term) -> State:
        return self.states[stages_of(cell)[0]]

    def carries(self, source: Term, target: Term, place: Place) -> bool:
        """Whether a clock goes with someone who moves between these cells."""
        a, b = self.state(source), self.state(target)
        if a.name != b.name or source not in self._delay_of or target not in self._delay_of:
            return False
        if self._delay_of[source].timing != self._delay_of[target].timing or len(source.args) != len(target.args):
            raise place.error(
                f"A clock cannot go with someone from {a.label} to {b.label}, because their waits differ in kind or "
                "in their number of stages. Give both the same; their means may differ."
            )
        return True

    def _instances(self, event: Event) -> list[_Instance]:
        scope, groups = self.scope, event.over.groups
        shape = scope.shape(groups)
        cells = np.full(shape, terms.ZERO, dtype=object)
        instances = []
        for at, context in scope.each(event.over):
            try:
                sources = self._side(event.sources, context)
                targets = [self._side(branch.targets, context) for branch in event.branches]
            except OffTheEndError:
                continue
            label = scope.label(event.name, groups, at)
            instances.append(_Instance(event, label, len(self.counters), context, sources, targets))
            cells[at] = Term("count", (), len(self.counters))
            self.counters.append(label)
            self._check_limit(len(self.counters), event)
        scope.variables[event.name] = Variable(event.name, "event", groups, shape, tuple(cells.flat))
        return instances

    def _check_limit(self, count: int, event: Event) -> None:
        if count > MAX_EVENTS:
            message = f"The model expands past the limit of {MAX_EVENTS:,} events. Use fewer levels or stages."
            raise event.place.error(message, LimitError)

    def _side(self, parties: Iterable[Party], context: Context) -> Counter[Term]:
        side: Counter[Term] = Counter()
        for party in parties:
            variable = self.scope.variable(party.compartment, "compartment")
            at = self.scope.locate(party.compartment, variable.groups, context)
            side[self.scope.cell(variable, at)] += party.count
        return side

    def _shares(self, instance: _Instance) -> list[Term]:
        branches = instance.event.branches
        written = [branch.share for branch in branches if branch.share is not None]
        if not written:
            return [terms.ONE]
        shares = [self.scope.term(share, instance.context) for share in written]
        for node, share in zip(written, shares, strict=True):
            if not share.is_static:
                raise node.place.error(
                    "A share can read only parameters. Otherwise write an event for each destination."
                )
            message = f"A share of {instance.label} is <value>, but must lie from 0 to 1."
            self.checks.append(Check(share, lambda x: (x >= 0) * (x <= 1), message, node.place, lasting=True))
        message = f"The shares of {instance.label} sum to <value>, but must sum to 1. Write the last as 1 - the others."
        total = terms.add_up(shares)
        self.checks.append(Check(total, lambda x: (x - 1) * (x - 1) < 1e-18, message, written[0].place, lasting=True))
        return shares

    def _add(
        self,
        instance: _Instance,
        rate: Term,
        changes: Counter[int],
        needs: Iterable[tuple[Term, int]],
        carries: Iterable[tuple[int, int]] = (),
        hidden: bool = False,
    ) -> None:
        net = tuple((state, change) for state, change in sorted(changes.items()) if change)
        counter = -1 if hidden else instance.counter
        self.transitions.append(
            Transition(instance.event.name, instance.label, counter, rate, net, tuple(needs), tuple(carries))
        )
        self._check_limit(len(self.transitions), instance.event)

    def _add_rate(self, instance: _Instance, shares: list[Term]) -> None:
        """Whoever stands on both sides stays, clock and all. Those who leave are drawn evenly from their stages."""
        event = instance.event
        total = self.scope.term(event.arguments[0], instance.context)
        for targets, share in zip(instance.targets, shares, strict=True):
            taken, given = instance.sources - targets, targets - instance.sources
            moves = []
            unmatched = taken.copy(), given.copy()
            for source, target in itertools.product(taken, given):
                if self.carries(source, target, event.place):
                    pairs = min(unmatched[0][source], unmatched[1][target])
                    if pairs > 1:
                        raise event.place.error("An event can move only one person with a running clock at a time.")
                    moves += [(source, target)] * pairs
                    unmatched[0][source] -= pairs
                    unmatched[1][target] -= pairs
            staged = [cell for cell in taken if cell.args]
            if any(taken[cell] > 1 for cell in staged):
                raise event.place.error("An event can take only one person at a time from a compartment with stages.")
            rate = share * total
            for cell in staged:
                reduced = per_capita_rate(rate, cell)
                rate = terms.where(cell > 0, rate / cell, 0) if reduced is None else reduced
            for picks in itertools.product(*(range(len(cell.args)) for cell in staged)):
                stage = dict(zip(staged, picks, strict=True))
                changes: Counter[int] = Counter()
                for cell, count in taken.items():
                    changes[stages_of(cell)[stage.get(cell, 0)]] -= count
                for cell, count in unmatched[1].items():
                    changes[stages_of(cell)[0]] += count
                carried = [(stages_of(a)[stage.get(a, 0)], stages_of(b)[stage.get(a, 0)]) for a, b in moves]
                changes.update(target for _, target in carried)
                part, needs = rate, list(instance.sources.items())
                for cell, pick in stage.items():
                    part = part * cell.args[pick]
                    needs = [need for need in needs if need != (cell, 1)] + [(cell.args[pick], 1)]
                self._add(instance, part, changes, needs, carried)

    def _add_delay(self, instance: _Instance, shares: list[Term]) -> None:
        event = instance.event
        (cell,) = instance.sources
        stages, written = stages_of(cell), event.arguments[0]
        duration = self.scope.term(written, instance.context)
        if duration.is_static:
            message = f"The wait of {instance.label} is <value>, but must be finite and above 0."
            self.checks.append(Check(duration, lambda x: x > 0, message, written.place, lasting=True))
            self.checks.append(Check(duration, np.isfinite, message, written.place))
        elif event.timing == "fixed":
            raise written.place.error("A fixed wait can read only parameters. For one that varies, use erlang.")
        stage_rate = len(stages) / duration if event.timing == "erlang" else terms.ZERO
        for here, onward in itertools.pairwise(stages):
            leaf = terms.state(here)
            self._add(instance, stage_rate * leaf, Counter({here: -1, onward: 1}), [(leaf, 1)], hidden=True)
        first, last = len(self.transitions), terms.state(stages[-1])
        for targets, share in zip(instance.targets, shares, strict=True):
            changes = Counter({stages_of(target)[0]: count for target, count in targets.items()})
            changes[stages[-1]] -= 1
            self._add(instance, share * stage_rate * last, changes, [(last, 1)])
        if event.timing == "fixed":
            exits = tuple(range(first, len(self.transitions)))
            self.delays.append(Delay(instance.label, stages[0], duration, exits, tuple(shares)))
