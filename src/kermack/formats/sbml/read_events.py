"""SBML's events as ``at`` and ``when`` actions.

Actions that are due together run in file order, and each one's effects in turn. SBML's rules are built from that:
values are first put by in parameters wherever an earlier assignment could change what a later one reads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.formats.sbml.read_math import ONE, ZERO, call, join, literal
from kermack.formats.sbml.read_species import tracks_concentration
from kermack.formats.sbml.symbols import Symbols
from kermack.model.expand import expand
from kermack.model.syntax import Action, Call, Definition, Effect, Expression, Name, Over, Source

_MIRRORED = {"<=": ">=", "<": ">", "==": "=="}


@dataclass(frozen=True)
class Jump:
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


def read_jumps(symbols: Symbols) -> list[Jump]:
    """The events that can fire and that set something."""
    jumps = []
    for number, event in enumerate(symbols.document.model.getListOfEvents(), start=1):
        label = symbols.checked_id(event) if event.isSetId() else f"event{number}"
        if event.isSetDelay() and event.getDelay().isSetMath() and literal(symbols.read(event.getDelay())) != 0:
            raise symbols.document.unsupported(event, f"the delay of the event '{label}'")
        assignments = symbols.by_target(event.getListOfEventAssignments())
        if assignments and event.isSetTrigger() and event.getTrigger().isSetMath():
            effects = tuple(_effect(symbols, key, assignments) for key in assignments)
            ranked = event.isSetPriority() and event.getPriority().isSetMath()
            priority = symbols.read(event.getPriority()) if ranked else None
            jumps.append(Jump(event, label, symbols.read(event.getTrigger()), effects, priority))
    return jumps


def with_actions(source: Source, symbols: Symbols, jumps: Sequence[Jump]) -> Source:
    if not jumps:
        return source
    plan = _Plan(source, symbols, jumps)
    for jump in plan.in_order():
        plan.add(jump)
    actions = (*plan.arming, *plan.saving, *plan.applying)
    return replace(source, parameters=(*source.parameters, *plan.parameters), actions=actions)


class _Plan:
    def __init__(self, source: Source, symbols: Symbols, jumps: Sequence[Jump]) -> None:
        self.symbols, self.jumps, self.flat = symbols, jumps, expand(source)
        self.parameters: list[Definition] = []
        self.arming: list[Action] = []
        self.saving: list[Action] = []
        self.applying: list[Action] = []
        self.writes = {id(jump): self._reads(*(effect.target for effect in jump.effects)) for jump in jumps}
        self.jumping = set().union(*self.writes.values())
        self.times = {id(jump): self._time(jump) for jump in jumps}

    def _reads(self, *nodes: Expression) -> set[Term]:
        return {term for term in terms.walk(map(self.flat.observed, nodes)) if term.op in ("state", "parameter")}

    def _constant(self, node: Expression) -> float | None:
        term = self.flat.observed(node)
        return float(self.flat.evaluate([term])[0]) if term.is_static and not self._reads(node) & self.jumping else None

    def _time(self, jump: Jump) -> tuple[str, Expression] | None:
        """The comparison and the time, for a trigger that fires once at a time known from the start."""
        sign: str
        match jump.trigger:
            case Call(function=">=" | ">" | "==" as sign, arguments=(Name(name="t"), time)):
                pass
            case Call(function="<=" | "<" | "==" as mirrored, arguments=(time, Name(name="t"))):
                sign = _MIRRORED[mirrored]
            case _:
                return None
        value, held = self._constant(time), jump.element.getTrigger().getInitialValue()
        if value is None or not 0 <= value < math.inf or (value == 0 and held and sign != ">"):
            return None
        # An output at the very time must show amounts as they were before a strict trigger, which `at` would not.
        if sign == ">" and any(leaf.reads_state for leaf in self.writes[id(jump)]):
            return None
        return sign, time

    def _rivals(self, jump: Jump) -> list[Jump]:
        """The other events that could fire at the same instant."""

        def instant(each: Jump) -> tuple[bool, float | None] | None:
            time = self.times[id(each)]
            return None if time is None or literal(time[1]) is None else (time[0] == ">", literal(time[1]))

        own = instant(jump)
        return [each for each in self.jumps if each is not jump and (own is None or instant(each) in (None, own))]

    def in_order(self) -> list[Jump]:
        """By falling priority; a strict time trigger fires an instant after the others at its time."""
        ranks = {id(jump): self._constant(jump.priority) for jump in self.jumps if jump.priority is not None}
        for jump in (each for each in self.jumps if id(each) in ranks):
            if ranks[id(jump)] is None:
                raise self.symbols.document.unsupported(jump.element, f"the changing priority of '{jump.label}'")
            touched = self._reads(jump.trigger, *(effect.value for effect in jump.effects)) | self.writes[id(jump)]
            for rival in self._rivals(jump):
                if ranks.get(id(rival)) == ranks[id(jump)] and touched & self.writes[id(rival)]:
                    feature = f"the equal priority of '{jump.label}' and '{rival.label}', which asks for a random order"
                    raise self.symbols.document.unsupported(jump.element, feature, "Give them different priorities.")
        strict = {key for key, time in self.times.items() if time and time[0] == ">"}
        return sorted(self.jumps, key=lambda jump: (id(jump) in strict, -(ranks.get(id(jump)) or 0)))

    def _parameter(self, name: str, comment: str) -> Name:
        self.parameters.append(Definition(self.symbols.names.fresh(name), Over(), ZERO, comment))
        return Name(self.parameters[-1].name)

    def _due(self, jump: Jump) -> Action:
        """An action without effects that is due whenever the event fires."""
        place, condition = self.symbols.document.place(jump.element), jump.trigger
        if time := self.times[id(jump)]:
            return Action("at", replace(time[1], place=place), (), place=place)
        if jump.element.getTrigger().getInitialValue():
            # The trigger counts as true before time 0, so it must be seen false before it can fire.
            armed = self._parameter(f"{jump.label}_armed", f"1 once the trigger of {jump.label} has been false")
            self.arming.append(Action("when", call("not", join("or", armed, condition)), (Effect(armed, ONE),)))
            condition = join("and", armed, condition)
        return Action("when", condition, (), place=place)

    def add(self, jump: Jump) -> None:
        due, effects = self._due(jump), jump.effects
        contested = set().union(*(self.writes[id(rival)] for rival in self._rivals(jump)))
        written: set[Term] = set()
        entangled = early = False
        for effect in effects:
            reads = self._reads(effect.value)
            entangled |= bool(reads & written)
            early |= bool(reads & contested) and jump.element.getUseValuesFromTriggerTime()
            written |= self._reads(effect.target)
        lapses = not jump.element.getTrigger().getPersistent() and bool(self._reads(jump.trigger) & contested)
        if not (entangled or early or lapses):
            self.applying.append(replace(due, effects=effects))
            return
        comment = f"holds a value while {jump.label} fires"
        spares = [self._parameter(f"{jump.label}_{effect.target.name}", comment) for effect in effects]
        pairs = list(zip(spares, effects, strict=True))
        steps = [Effect(spare, effect.value) for spare, effect in pairs]
        if early:
            self.saving.append(replace(due, effects=tuple(steps)))
            steps = []
        if lapses:  # an event before it may have made its trigger false again, and then it changes nothing
            steps += [Effect(spare, call("if", jump.trigger, spare, effect.target)) for spare, effect in pairs]
        steps += [Effect(effect.target, spare) for spare, effect in pairs]
        self.applying.append(replace(due, effects=tuple(steps)))
