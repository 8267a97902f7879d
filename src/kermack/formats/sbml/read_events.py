"""SBML's events as ``at`` and ``when`` actions.

Actions that are due together run in file order, and each one's effects in turn. SBML's rules are built from that:
values are first saved in parameters wherever an earlier assignment could change what a later one reads.

An event with a delay is split in two: an action at its trigger notes when it is due, and an event at that time makes
its assignments. There is room for one pending execution, so a run in which a second is needed stops with an error.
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
class Assignment:
    """A ``value`` that is a concentration is multiplied by ``size`` as it is assigned."""

    target: Name
    value: Expression
    size: Name | None = None

    @property
    def effect(self) -> Effect:
        return Effect(self.target, self.value if self.size is None else join("*", self.value, self.size))


@dataclass(frozen=True)
class SbmlEvent:
    """An SBML event with its formulas and attributes read. ``element`` is libsbml's."""

    element: Any
    label: str
    trigger: Expression
    assignments: tuple[Assignment, ...]
    priority: Expression | None
    delay: Expression | None
    initial_value: bool
    persistent: bool
    use_values_from_trigger_time: bool

    @property
    def effects(self) -> tuple[Effect, ...]:
        return tuple(each.effect for each in self.assignments)


def _assignment(symbols: Symbols, key: str, assignments: dict[str, Any]) -> Assignment:
    value, element = symbols.read(assignments[key]), symbols.elements[key]
    if tracks_concentration(symbols, key):
        return Assignment(symbols.derive(key, "concentration"), value)
    if not symbols.is_concentration(key):
        return Assignment(Name(symbols.name(key)), value)
    if symbols.compartment_of(element) in assignments:
        feature = f"an event that sets both the concentration of '{key}' and the size of its compartment"
        raise symbols.document.unsupported(assignments[key], feature, "Simulators differ on it. Use two events.")
    return Assignment(Name(symbols.name(key)), value, symbols.size_of(element))


def read_events(symbols: Symbols) -> list[SbmlEvent]:
    """The events that can fire and that set something."""

    def formula(element: Any) -> Expression | None:
        return symbols.read(element) if element is not None and element.isSetMath() else None

    events = []
    for number, event in enumerate(symbols.document.model.getListOfEvents(), start=1):
        label = symbols.checked_id(event) if event.isSetId() else f"event{number}"
        if label == symbols.document.annotation.get("stop"):  # to_sbml wrote it for solvers that step over jumps
            continue
        by_target = symbols.by_target(event.getListOfEventAssignments())
        if by_target and (trigger := formula(event.getTrigger())):
            delay = formula(event.getDelay())
            if delay is not None and (literal(delay) or 0) < 0:
                raise symbols.document.place(event).error(f"The delay of '{label}' is negative. Make it 0 or more.")
            events.append(
                SbmlEvent(
                    event,
                    label,
                    trigger,
                    tuple(_assignment(symbols, key, by_target) for key in by_target),
                    formula(event.getPriority()),
                    None if delay is None or literal(delay) == 0 else delay,
                    event.getTrigger().getInitialValue(),
                    event.getTrigger().getPersistent(),
                    event.getUseValuesFromTriggerTime(),
                )
            )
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
        self.symbols = symbols
        self.parameters: list[Definition] = []
        self.arming: list[Action] = []
        self.saving: list[Action] = []
        self.applying: list[Action] = []
        self._analyse(source, events)
        if any(event.delay for event in events):
            undelayed = [self._execution(event, event.delay) if event.delay else event for event in events]
            self._analyse(replace(source, parameters=(*source.parameters, *self.parameters)), undelayed)

    def _analyse(self, source: Source, events: Sequence[SbmlEvent]) -> None:
        self.events, self.flat = events, expand(source)
        self.writes = {id(event): self._reads(*(effect.target for effect in event.effects)) for event in events}
        self.targets = set().union(*self.writes.values())
        self.times = {id(event): self._time(event) for event in events}
        # An output at the very time must show amounts as they were before a strict trigger, which `at` would not.
        for key, time in self.times.items():
            if time and time[0] == ">" and any(leaf.reads_state for leaf in self.writes[key]):
                self.times[key] = None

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
        value = self._constant(time)
        if value is None or not 0 <= value < math.inf or (value == 0 and event.initial_value and sign != ">"):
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

    def _due(self, event: SbmlEvent, time: tuple[str, Expression] | None) -> Action:
        """An action without effects that is due whenever the event fires, which is at ``time`` if that is given."""
        place, condition = self.symbols.document.place(event.element), event.trigger
        if time:
            return Action("at", replace(time[1], place=place), (), place=place)
        if event.initial_value:
            # The trigger counts as true before time 0, so it must be seen false before it can fire.
            armed = self._parameter(f"{event.label}_armed", f"1 once the trigger of {event.label} has been false")
            self.arming.append(Action("when", call("not", join("or", armed, condition)), (Effect(armed, ONE),)))
            condition = join("and", armed, condition)
        return Action("when", condition, (), place=place)

    def _execution(self, event: SbmlEvent, delay: Expression) -> SbmlEvent:
        """The event without a delay that makes the assignments of one with. Adds the actions that schedule it."""
        label, time, now = event.label, self._time(event), Name("t")
        assignments, noting = list(event.assignments), []
        if event.use_values_from_trigger_time:
            for i, each in enumerate(assignments):
                if self._constant(each.value) is None:
                    saved = self._parameter(
                        f"{label}_{each.target.name}", f"holds a value through the delay of {label}"
                    )
                    noting.append(Effect(saved, each.value))
                    assignments[i] = replace(each, value=saved)
        length = self._constant(delay)
        if time and time[0] != "==" and length is not None and 0 <= length < math.inf:
            trigger = call(time[0], now, join("+", time[1], delay))
        else:
            pending = self._parameter(f"{label}_pending", f"1 during the delay of {label}")
            due = self._parameter(f"{label}_due", f"the time at which the delay of {label} ends")
            trigger = join("and", pending, call(">=", now, due))
            if not event.persistent:
                cancelled = join("and", pending, call("not", event.trigger))
                self.arming.append(Action("when", cancelled, (Effect(pending, ZERO),)))
                trigger = join("and", trigger, event.trigger)
            elif not time:
                comment = (
                    f"stops the run if the SBML event '{label}' is triggered again during its delay, since kermack has "
                    "room for one pending execution. To act on the first trigger only, let an event without a delay "
                    "set a flag, and make that flag the trigger of this one."
                )
                overlap = self._parameter(f"{label}_triggered_again_during_its_delay", comment)
                noting.append(Effect(overlap, join("/", pending, join("-", 1, pending))))
            noting += [Effect(due, join("+", now, delay)), Effect(pending, ONE)]
            assignments.append(Assignment(pending, ZERO))
        if noting:  # after a strict trigger, values are those that the events at the very time have left
            self.saving.append(replace(self._due(event, None if time and time[0] == ">" else time), effects=(*noting,)))
        return replace(
            event,
            trigger=trigger,
            assignments=tuple(assignments),
            delay=None,
            initial_value=False,
            use_values_from_trigger_time=False,
        )

    def add(self, event: SbmlEvent) -> None:
        due, effects = self._due(event, self.times[id(event)]), event.effects
        written_by_others = set().union(*(self.writes[id(other)] for other in self._simultaneous(event)))
        written: set[Term] = set()
        reads_own_writes = needs_trigger_values = False
        for effect in effects:
            reads = self._reads(effect.value)
            reads_own_writes |= bool(reads & written)
            needs_trigger_values |= bool(reads & written_by_others) and event.use_values_from_trigger_time
            written |= self._reads(effect.target)
        may_be_cancelled = not event.persistent and bool(self._reads(event.trigger) & written_by_others)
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
