"""A model's differential equations, worked out from its statements with the groups left folded.

Each party to an event gives one term to its compartment's equation. The event's indices are renamed to those of the
equation; any that remain are summed over, and a party that names one level gives a condition such as [a = child].
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from markupsafe import Markup

from kermack.model import Model
from kermack.model.syntax import (
    Binding,
    Call,
    Chain,
    Definition,
    Event,
    Expression,
    Level,
    Name,
    Node,
    Number,
    Over,
    Sum,
    Text,
    descendants,
    number,
)
from kermack.present.mathml import fenced, inline, listed, mathml, operator, row, tag

_INVERSE = {"next": "previous", "previous": "next"}


@dataclass(frozen=True)
class Flow:
    """``count`` × ``rate``, summed ``over`` the event's other indices, wherever all the ``conditions`` hold."""

    count: int
    rate: Expression
    over: Over
    conditions: tuple[Expression, ...]


def _map(node: Any, change: Any) -> Any:
    """Rebuild a tree from its leaves up."""
    if isinstance(node, tuple):
        return tuple(_map(each, change) for each in node)
    if not isinstance(node, Node):
        return node
    return change(replace(node, **{field: _map(value, change) for field, value in vars(node).items()}))


def _renamed(node: Any, indices: Mapping[str, Expression]) -> Any:
    def change(part: Any) -> Any:
        if isinstance(part, Name) and not part.indices:
            return indices.get(part.name, part)
        if isinstance(part, Binding) and isinstance(new := indices.get(part.variable or ""), Name):
            return replace(part, variable=new.name)
        if isinstance(part, Call) and isinstance(inner := part.arguments[0], Call):
            return inner.arguments[0] if _INVERSE.get(part.function) == inner.function else part
        return part

    return _map(node, change)


class Equations:
    def __init__(self, model: Model) -> None:
        self.source, self.flat = model.source, model.flat
        statements: tuple[Event | Definition, ...] = (*self.source.events, *self.source.lets, *self.source.compartments)
        self._bindings = [binding for each in statements for binding in each.over.bindings]
        self._taken = {*self.flat.variables, *self.flat.groups, "t", "N"}
        self._taken |= {str(level) for levels in self.flat.groups.values() for level in levels}

    def _fresh(self, avoid: set[str], group: str) -> str:
        """A name for an index of ``group``: the one that the model itself uses, where that is free."""
        own = (each.variable for each in self._bindings if each.group == group and each.variable)
        letters = itertools.chain(group[:1], "ijklmn", (f"i{n}" for n in itertools.count(1)))
        choices = itertools.chain(own, (letter for letter in letters if letter not in self._taken))
        return next(choice for choice in choices if choice not in avoid)

    def indices(self, groups: tuple[str, ...], avoid: frozenset[str] = frozenset()) -> tuple[Name, ...]:
        chosen: list[str] = []
        for group in groups:
            chosen.append(self._fresh({*chosen, *avoid}, group))
        return tuple(map(Name, chosen))

    def explicit(self, statement: Any) -> Any:
        """An event or a ``let`` in which every index has a name, and none is implied."""
        over = statement.over
        if all(each.variable for each in over.bindings):
            return statement
        used = frozenset(p.variable for p in descendants(statement) if isinstance(p, Binding) and p.variable)
        fresh = self.indices(over.groups, used)
        bindings = tuple(Binding(b.variable or i.name, b.group) for b, i in zip(over.bindings, fresh, strict=True))

        def change(part: Any) -> Any:
            if isinstance(part, Call) and part.function == "sum" and isinstance(whole := part.arguments[0], Name):
                return replace(part, arguments=(Name(whole.name),))
            variable = self.flat.variables.get(part.name) if isinstance(part, Name) and not part.indices else None
            return replace(part, indices=fresh) if variable and variable.groups == over.groups else part

        return replace(_map(statement, change), over=replace(over, bindings=bindings))

    def _has_level(self, step: Call, group: str) -> Expression:
        """The condition on which ``next(a)`` or ``previous(a)`` exists."""
        end: Level = self.flat.groups[group][-1 if step.function == "next" else 0]
        return Call("!=", (step.arguments[0], Text(end) if isinstance(end, str) else number(end)))

    def _flow(self, event: Event, party: Name, count: int, rate: Expression, own: tuple[Name, ...]) -> Flow:
        free = {each.variable: each for each in event.over.bindings}
        renames: dict[str, Expression] = {}
        matched, equal = set(), []
        for index, mine in zip(party.indices, own, strict=True):
            stepped = isinstance(index, Call) and index.function in _INVERSE
            inner = index.arguments[0] if isinstance(index, Call) and stepped else index
            if isinstance(inner, Name) and inner.name in free and inner.name not in matched:
                matched.add(inner.name)
                renames[inner.name] = Call(_INVERSE[index.function], (mine,)) if isinstance(index, Call) else mine
            else:
                equal.append((mine, index))
        bound = {part.variable: part.group for part in descendants(event) if isinstance(part, Binding)}
        avoid = {each.name for each in own} | {variable for variable in bound if variable}
        for mine in own:
            if mine.name in bound and mine.name not in matched:
                spare = [each for each in matched if Name(each) not in own and bound[each] == bound[mine.name]]
                spare = [each for each in spare if Name(each) not in renames.values()]
                renames[mine.name] = Name(min(spare) if spare else self._fresh(avoid, bound[mine.name]))
                avoid.add(renames[mine.name].name)  # type: ignore[union-attr]
        parties = (*event.sources, *(target for branch in event.branches for target in branch.targets))
        steps = [
            (index, group)
            for each in parties
            for index, group in zip(
                _renamed(each.compartment, renames).indices,
                self.flat.variables[each.compartment.name].groups,
                strict=True,
            )
        ] + [(renames[variable], free[variable].group) for variable in sorted(matched)]
        conditions = [self._has_level(i, group) for i, group in steps if isinstance(i, Call) and i.function in _INVERSE]
        conditions += [Call("==", (mine, _renamed(index, renames))) for mine, index in equal]
        left = Over(tuple(each for each in event.over.bindings if each.variable not in matched), event.over.condition)
        left = _renamed(left, renames)
        if left.condition is not None and not left.bindings:
            conditions.append(left.condition)
            left = Over()
        return Flow(count, _renamed(rate, renames), left, tuple(dict.fromkeys(conditions)))

    def flows(self, compartment: Definition) -> Iterator[Flow]:
        """The terms of a compartment's equation. A wait's rate is written as the name of its event."""
        own = self.indices(compartment.over.groups)
        for event in map(self.explicit, self.source.events):
            rate = event.arguments[0]
            if event.timing != "@":
                rate = Name(event.name, tuple(Name(each.variable) for each in event.over.bindings))
            taken = Counter({party.compartment: 0 for party in event.sources})
            for party in event.sources:
                taken[party.compartment] -= party.count
            changes = [(rate, taken)]
            for branch in event.branches:
                given = taken if len(event.branches) == 1 else Counter()
                for party in branch.targets:
                    given[party.compartment] += party.count
                if given is not taken:
                    changes.append((Chain(("*",), (branch.share, rate)), given))
            for speed, counts in changes:
                for party_name, count in counts.items():
                    if party_name.name == compartment.name and count:
                        yield self._flow(event, party_name, count, speed, own)


def _term(flow: Flow, first: bool) -> Markup:
    size = abs(flow.count)
    body = flow.rate if size == 1 else Chain(("*",), (Number(size), flow.rate))
    conditions = [fenced(mathml(each), "[", "]") for each in flow.conditions]
    signed = isinstance(body, Call) and body.function == "-"
    shown = mathml(Sum(body, flow.over)) if flow.over.bindings else mathml(body, 8 if signed else 6)
    sign = operator("-") if flow.count < 0 else Markup() if first else operator("+")
    return inline(Markup() if first else tag("mrow"), sign, shown, *conditions)


def _line(left: Markup, terms: list[Markup], sign: str = "=") -> Markup:
    """The terms are elements of their own, so that a long line can break between them."""
    template = Markup('<div class="km-left">{}</div><div class="km-right">{}</div>')
    return template.format(inline(left, operator(sign), tag("mrow")), Markup("<wbr>").join(terms))


def _derivative(of: Name) -> Markup:
    return tag("mfrac", tag("mrow", tag("mtext", "d"), mathml(of)), tag("mrow", tag("mtext", "d"), tag("mi", "t")))


def equations_html(model: Model) -> Markup:
    """The equations, then the ``let`` names that they use, and a key to any notation that needs one."""
    system, source = Equations(model), model.source
    lines, conditional = [], False
    for compartment in source.compartments:
        flows = sorted(system.flows(compartment), key=lambda flow: flow.count < 0)
        conditional |= any(flow.conditions for flow in flows)
        terms = [_term(flow, position == 0) for position, flow in enumerate(flows)] or [inline(tag("mn", "0"))]
        lines.append(_line(_derivative(Name(compartment.name, system.indices(compartment.over.groups))), terms))
    lines += [_line(_derivative(rule.target), [inline(mathml(rule.value))]) for rule in source.drifts]
    for let in map(system.explicit, source.lets):
        defined = Name(let.name, tuple(Name(each.variable) for each in let.over.bindings))
        lines.append(_line(mathml(defined), [inline(mathml(let.value))]))
    for event in (each for each in map(system.explicit, source.events) if each.keywords):
        waiting = Name(event.name, tuple(Name(each.variable) for each in event.over.bindings))
        named = zip(event.keywords, event.arguments, strict=True)
        arguments = listed(row(tag("mtext", keyword), operator("="), mathml(value)) for keyword, value in named)
        law = inline(tag("mtext", event.timing), fenced(arguments))
        lines.append(_line(row(tag("mtext", "wait of\u00a0"), mathml(waiting)), [law], "∼"))
    statements = (*source.events, *source.lets)
    reads_total = any(part == Name("N") for each in statements for part in descendants(each))
    defines_total = any(each.name == "N" for each in (*source.parameters, *source.compartments, *source.lets))
    key = [f"N is the sum of {'the hosts' if source.hosts else 'all compartments'}."] * (
        reads_total and not defines_total
    )
    key += ["A condition in square brackets counts as 1 where it holds, and 0 elsewhere."] * conditional
    key += ["The name of an event stands for the rate at which its waits end."] * any(
        event.timing != "@" for event in source.events
    )
    template = Markup('<div class="km-equations">{}</div><p class="km-key">{}</p>')
    return template.format(Markup().join(lines), " ".join(key))
