"""SBML's events as ``at`` and ``when`` actions.

Actions that are due together run in file order, and each one's effects in turn. SBML's rules are built from that:
values are first saved in parameters wherever an earlier assignment could change what a later one reads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.formats.sbml.read_species import tracks_concentration
from kermack.formats.sbml.symbols import Symbols
from kermack.formats.sbml.trees import ONE, ZERO, call, join
from kermack.model.expand import expand
from kermack.model.syntax import Action, Call, Definition, Effect, Expression, Name, Over, Source, literal

_MIRRORED = {"<=": ">=", "<": ">", "==": "=="}


@dataclass(frozen=True)
class SbmlEvent:
    """An SBML event with its formulas read. ``element`` is libsbml's."""

    element: Any
    label: str
    trigger: Expression
    effects: tuple[Effect, ...]
    priority: Expression | None


def _effect(symbols: Symbols, key: str, assignments: dict[str, Any]) -> Effect:
    value, element = symbols.read(assignments[key]), symbols.elements[key]
    if tracks_concentration(symbols, key):
        return Effect(symbols.derive(key, "concentration"), value)
    if symbols.is_concentration(key):
        if symbols.compartment_of(element) in assignments:
            feature = f"an event that sets both the concentration of '{key}' and the size of its compartment"
            raise symbols.document.unsupported(assignments[key], feature, "Simulators differ on it. Use two events.")
        value = join("*", value, symbols.size_of(element))
    return Effect(Name(symbols.name(key)), value)


def read_events(symbols: Symbols) -> list[SbmlEvent]:
    """The events that can fire and that set something."""
    events = []
    for number, event in enumerate(symbols.document.model.getListOfEvents(), start=1):
        label = symbols.checked_id(event) if event.isSetId() else f"event{number}"
        if event.isSetDelay() and event.getDelay().isSetMath() and literal(symbols.read(event.getDelay())) != 0:
            raise symbols.document.unsupported(event, f"the delay of the event '{label}'")
        assignments = symbols.by_target(event.getListOfEventAssignments())
        if assignments and event.isSetTrigger() and event.getTrigger().isSetMath():
            effects = tuple(_effect(symbols, key, assignments) for key in assignments)
            has_priority = event.isSetPriority() and event.getPriority().isSetMath()
            priority = symbols.read(event.getPriority()) if has_priority else None
            events.append(SbmlEvent(event, label, symbols.read(event.getTrigger()), effects, priority))
    return events


def with_actions(source: Source, symbols: Symbols, events: Sequence[SbmlEvent]) -> Source:
    if not events:
        return source
    translation = _Translation(source, symbols, events)
    for event in translation.in_order():
        translation.add(event)
    actions = (*translation.arming, *translation.saving, *translation.applying)
    return replace(source, parameters=(*source.parameters, *translation.parameters), actions=actions)


class _Translation:
    """The actions for a model's events, in three phases: ``arming`` triggers, ``saving`` values, ``applying`` them."""

    def __init__(self, source: Source, symbols: Symbols, events: Sequence[SbmlEvent]) -> None:
        self.symbols, self.events, self.flat = symbols, events, expand(source)
        self.parameters: list[Definition] = []
        self.arming: list[Action] = []
        self.saving: list[Action] = []
        self.applying: list[Action] = []
        self.writes = {id(event): self._reads(*(effect.target for effect in event.effects)) for event in events}
        self.targets = set().union(*self.writes.values())
        self.times = {id(event): self._time(event) for event in events}

    def _reads(self, *nodes: Expression) -> set[Term]:
        return {term for term in terms.walk(map(self.flat.observed, nodes)) if term.op in ("state", "parameter")}

    def _constant(self, node: Expression) -> float | None:
        term = self.flat.observed(node)
        return float(self.flat.evaluate([term])[0]) if term.is_static and not self._reads(node) & self.targets else None

    def _time(self, event: SbmlEvent) -> tuple[str, Expression] | None:
        """The comparison and the time, for a trigger that fires once at a time known from the start."""
        sign: str
        match event.trigger:
            case Call(function=">=" | ">" | "==" as sign, arguments=(Name(name="t"), time)):
                pass
            case Call(function="<=" | "<" | "==" as mirrored, arguments=(time, Name(name="t"))):
                sign = _MIRRORED[mirrored]
            case _:
                return None
        value, held = self._constant(time), event.element.getTrigger().getInitialValue()
        if value is None or not 0 <= value < math.inf or (value == 0 and held and sign != ">"):
            return None
        # An output at the very time must show amounts as they were before a strict trigger, which `at` would not.
        if sign == ">" and any(leaf.reads_state for leaf in self.writes[id(event)]):
            return None
        return sign, time

    def _simultaneous(self, event: SbmlEvent) -> list[SbmlEvent]:
        """The other events that could fire at the same instant."""

        def instant(each: SbmlEvent) -> tuple[bool, float | None] | None:
            time = self.times[id(each)]
            return None if time is None or literal(time[1]) is None else (time[0] == ">", literal(time[1]))

        own = instant(event)
        return [each for each in self.events if each is not event and (own is None or instant(each) in (None, own))]

    def in_order(self) -> list[SbmlEvent]:
        """By falling priority; a strict time trigger fires an instant after the others at its time."""
        priorities = {id(event): self._constant(event.priority) for event in self.events if event.priority is not None}
        for event in (each for each in self.events if id(each) in priorities):
            if priorities[id(event)] is None:
                raise self.symbols.document.unsupported(event.element, f"the changing priority of '{event.label}'")
            touched = self._reads(event.trigger, *(effect.value for effect in event.effects)) | self.writes[id(event)]
            for other in self._simultaneous(event):
                if priorities.get(id(other)) == priorities[id(event)] and touched & self.writes[id(other)]:
                    feature = (
                        f"the equal priority of '{event.label}' and '{other.label}', which asks for a random order"
                    )
                    raise self.symbols.document.unsupported(event.element, feature, "Give them different priorities.")
        strict = {key for key, time in self.times.items() if time and time[0] == ">"}
        return sorted(self.events, key=lambda event: (id(event) in strict, -(priorities.get(id(event)) or 0)))

    def _parameter(self, name: str, comment: str) -> Name:
        self.parameters.append(Definition(self.symbols.names.fresh(name), Over(), ZERO, comment))
        return Name(self.parameters[-1].name)

    def _due(self, event: SbmlEvent) -> Action:
        """An action without effects that is due whenever the event fires."""
        place, condition = self.symbols.document.place(event.element), event.trigger
        if time := self.times[id(event)]:
            return Action("at", replace(time[1], place=place), (), place=place)
        if event.element.getTrigger().getInitialValue():
            # The trigger counts as true before time 0, so it must be seen false before it can fire.
            armed = self._parameter(f"{event.label}_armed", f"1 once the trigger of {event.label} has been false")
            self.arming.append(Action("when", call("not", join("or", armed, condition)), (Effect(armed, ONE),)))
            condition = join("and", armed, condition)
        return Action("when", condition, (), place=place)

    def add(self, event: SbmlEvent) -> None:
        due, effects = self._due(event), event.effects
        written_by_others = set().union(*(self.writes[id(other)] for other in self._simultaneous(event)))
        written: set[Term] = set()
        reads_own_writes = needs_trigger_values = False
        for effect in effects:
            reads = self._reads(effect.value)
            reads_own_writes |= bool(reads & written)
            needs_trigger_values |= bool(reads & written_by_others) and event.element.getUseValuesFromTriggerTime()
            written |= self._reads(effect.target)
        may_be_cancelled = not event.element.getTrigger().getPersistent() and bool(
            self._reads(event.trigger) & written_by_others
        )
        if not (reads_own_writes or needs_trigger_values or may_be_cancelled):
            self.applying.append(replace(due, effects=effects))
            return
        comment = f"holds a value while {event.label} fires"
        temporaries = [self._parameter(f"{event.label}_{effect.target.name}", comment) for effect in effects]
        pairs = list(zip(temporaries, effects, strict=True))
        steps = [Effect(temporary, effect.value) for temporary, effect in pairs]
        if needs_trigger_values:
            self.saving.append(replace(due, effects=tuple(steps)))
            steps = []
        if may_be_cancelled:  # an earlier event may have made its trigger false again, and then it changes nothing
            steps += [
                Effect(temporary, call("if", event.trigger, temporary, effect.target)) for temporary, effect in pairs
            ]
        steps += [Effect(effect.target, temporary) for temporary, effect in pairs]
        self.applying.append(replace(due, effects=tuple(steps)))
