"""From a model as written to its flat form: parameters, states and definitions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kermack.errors import LimitError
from kermack.model import limits, terms
from kermack.model.actions import expand_action, expand_rules
from kermack.model.events import EventTable, waiting_cell
from kermack.model.flat import Check, Flat, State, Variable, stages_of, work_out
from kermack.model.outline import check_size, declared_kinds, definition_order, moving_names, names_read
from kermack.model.scope import Context, Scope
from kermack.model.syntax import Array, Definition, Expression, Place, Source
from kermack.model.terms import Term


def expand(source: Source) -> Flat:
    """Expand and check a model. Every mistake in it is reported here, with its place."""
    flat = _Expansion(source).flat()
    flat.initial_state  # noqa: B018 (working the values out runs their checks)
    return flat


class _Expansion:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.scope = Scope({group.name: group.levels for group in source.groups}, declared_kinds(source))
        check_size(source)
        self.states: list[State] = []
        self.parameters: list[str] = []
        self.definitions: dict[Term, Term] = {}
        self.checks: list[Check] = []
        self.structural: set[Term] = set()

    def flat(self) -> Flat:
        source, scope = self.source, self.scope
        declared = {each.name: each for each in (*source.parameters, *source.compartments, *source.lets)}
        order = definition_order(source)
        moving = moving_names(source, order)
        for parameter in source.parameters:
            if order[parameter.name] & moving and (culprits := names_read(parameter, starts=False) & moving):
                raise parameter.place.error(
                    f"The parameter '{parameter.name}' reads {min(culprits)}, which changes during a run. Write "
                    f"'let {parameter.name} = ...' to follow it, or initial({min(culprits)}) for its value at time 0."
                )
        late = set(moving)
        for name, reads in order.items():
            if reads & late:
                late.add(name)

        # The number of stages may be a parameter, so parameters are worked out before the states are laid out.
        for parameter in source.parameters:
            self._declare_parameter(parameter)
        for name in order:
            if name not in late:
                self._define(declared[name])
        self._declare_compartments(self._count_stages(late))
        for name in order:
            if name not in declared:
                people = terms.add_up(terms.state(i) for i, state in enumerate(self.states) if state.compartment)
                scope.variables["N"] = Variable("N", "let", (), (), (people,))
            elif name in late:
                self._define(declared[name])

        table = EventTable(scope, self.states, self.checks)
        table.add_all(source.events)
        until = None if source.until is None else self._until(source.until)

        def observed(expression: Expression) -> Term:
            return scope.term(expression, Context({}, totals=True, events=True))

        for observation in source.observations:
            observed(observation.value)
        return Flat(
            groups=scope.groups,
            variables={name: scope.variables[name] for name, kind in scope.kinds.items() if kind != "group"},
            states=tuple(self.states),
            parameters=tuple(self.parameters),
            counters=tuple(table.counters),
            definitions=self.definitions,
            transitions=tuple(table.transitions),
            waits=tuple(table.waits),
            actions=tuple(expand_action(action, table) for action in source.actions),
            noises=tuple(expand_rules("noise", source.noises, scope)),
            drifts=tuple((leaf.value, slope) for leaf, slope in expand_rules("drift", source.drifts, scope)),
            until=until,
            checks=tuple(self.checks),
            structural=frozenset(self.structural),
            observed=observed,
        )

    def _add_variable(self, definition: Definition, cells: list[Term]) -> None:
        name, groups = definition.name, definition.over.groups
        if definition.over.condition is not None:
            raise definition.over.condition.place.error(f"Every level of '{name}' needs a value. Use if(...) instead.")
        kind = self.scope.kinds[name]
        self.scope.variables[name] = Variable(name, kind, groups, self.scope.shape(groups), tuple(cells))

    def _positions(self, definition: Definition) -> Iterator[tuple[tuple[int, ...], str]]:
        groups = definition.over.groups
        return ((at, self.scope.label(definition.name, groups, at)) for at in np.ndindex(self.scope.shape(groups)))

    def _declare_parameter(self, parameter: Definition) -> None:
        drifts = any(rule.target.name == parameter.name for rule in self.source.drifts)
        cells = []
        for at, label in self._positions(parameter):
            if drifts:
                cells.append(terms.state(len(self.states)))
                levels = self.scope.levels(parameter.over.groups, at)
                self.states.append(State(parameter.name, label, levels, compartment=False))
            else:
                cells.append(terms.parameter(len(self.parameters)))
                self.parameters.append(label)
        self._add_variable(parameter, cells)

    def _count_stages(self, late: set[str]) -> dict[str, int]:
        """The number of stages of each compartment level that has an Erlang wait, by label."""
        stages: dict[str, int] = {}
        staged = [event for event in self.source.events if event.timing == "erlang"]
        values = work_out(self.definitions, len(self.states), len(self.parameters), {}) if staged else {}
        for event in staged:
            written = event.arguments[1]
            if names_read(written) & late:
                raise written.place.error("The number of stages can read only parameters that read no compartment.")
            for _, context in self.scope.each(event.over):
                if (label := waiting_cell(event, self.source, self.scope, context)) is None:
                    continue
                term = self.scope.term(written, context)
                count = float(terms.evaluate([term], **values)[0])
                if not (count >= 1 and count.is_integer()):
                    raise written.place.error(
                        f"The number of stages must be 1, 2, 3, ..., not {count:g}. Write erlang(mean, stages)."
                    )
                if count > limits.STAGES:
                    message = f"{count:,.0f} stages are past the limit of {limits.STAGES:,}. Use 'after fixed(...)'."
                    raise written.place.error(message, LimitError)
                stages[label] = int(count)
                self._refuse_changes(term)
                waiting = [term]
                while waiting:
                    found = {leaf for leaf in terms.walk([waiting.pop()]) if leaf in self.definitions}
                    waiting += [self.definitions[leaf] for leaf in found - self.structural]
                    self.structural |= found
            if sum(stages.values()) > limits.STATES:
                message = f"With its stages the model passes the limit of {limits.STATES:,} compartments."
                raise written.place.error(message, LimitError)
        return stages

    def _refuse_changes(self, stages: Term) -> None:
        """The stages are laid out once, so an action that set their number would do nothing."""
        read = set(terms.walk([stages]))
        for effect in (effect for action in self.source.actions for effect in action.effects):
            variable = self.scope.variables.get(effect.target.name)
            if variable is not None and variable.kind == "parameter" and not read.isdisjoint(variable.cells):
                raise effect.place.error(
                    f"An action cannot change '{variable.name}', which sets a number of stages. It may change the mean."
                )

    def _declare_compartments(self, stages: dict[str, int]) -> None:
        scope = self.scope
        groups = {each.name: each.over.groups for each in self.source.compartments}
        infected = set()
        for name in self.source.infected:
            if name.name not in groups:
                scope.variable(name, "compartment")
            at = scope.locate(name, groups[name.name], Context({})) if name.indices else None
            infected.add(name.name if at is None else scope.label(name.name, groups[name.name], at))
        for compartment in self.source.compartments:
            cells = []
            for at, label in self._positions(compartment):
                first, levels = len(self.states), scope.levels(compartment.over.groups, at)
                carries = compartment.name in infected or label in infected
                self.states += [State(compartment.name, label, levels, k, carries) for k in range(stages.get(label, 1))]
                cells.append(terms.add_up(map(terms.state, range(first, len(self.states)))))
            self._add_variable(compartment, cells)

    def _define(self, definition: Definition) -> None:
        scope, kind = self.scope, self.scope.kinds[definition.name]
        shape = scope.shape(definition.over.groups)
        top = Context({}, starting=kind != "let")
        written = [(element(definition, shape, at), context) for at, context in scope.each(definition.over, top)]
        values = [scope.term(expression, context) for expression, context in written]
        if kind == "let":
            self._add_variable(definition, values)
            return
        for cell, (expression, _), value in zip(scope.variables[definition.name].cells, written, values, strict=True):
            leaf = terms.state(stages_of(cell)[0]) if cell.reads_state else cell
            self.definitions[leaf] = terms.substitute([value], {terms.TIME: terms.ZERO})[0] if value.args else value
            label = self.states[leaf.value].label if leaf.reads_state else self.parameters[leaf.value]
            if kind == "compartment":
                message = f"{label} starts at <value>, but a compartment must start at a finite number, 0 or more."
                self._check(leaf, lambda x: (x >= 0) & (x < np.inf), message, expression.place)
            else:
                message = f"The parameter {label} comes to <value>. Give it a finite value."
                self._check(leaf, np.isfinite, message, expression.place)

    def _check(self, value: Term, holds: Callable[[Any], Any], message: str, place: Place) -> None:
        self.checks.append(Check(value, holds, message, place))

    def _until(self, written: Expression) -> Term:
        until = self.scope.term(written)
        if not until.is_static:
            raise written.place.error("'until' is a time, and can read only parameters.")
        self._check(until, lambda x: (x > 0) & (x < np.inf), "'until' must be above 0, not <value>.", written.place)
        return until


def element(definition: Definition, shape: tuple[int, ...], at: tuple[int, ...]) -> Expression:
    """The expression for one level: an item of nested lists, or the one expression that stands for all."""
    value = definition.value
    if not isinstance(value, Array):
        return value
    for group, size, position in zip(definition.over.groups, shape, at, strict=True):
        if not isinstance(value, Array) or len(value.items) != size:
            found = f"{len(value.items)} values" if isinstance(value, Array) else "a single value"
            raise value.place.error(
                f"'{definition.name}' needs a list of {size} here, one for each level of {group}, but has {found}. "
                "Commas split values; write a decimal comma as a point."
            )
        value = value.items[position]
    return value
