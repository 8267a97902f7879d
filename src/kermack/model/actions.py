"""Expanding actions, noise and drift over levels."""

import math
from collections.abc import Iterable, Iterator

from kermack.model import flat, terms
from kermack.model.events import EventTable
from kermack.model.flat import Change, Check, Variable, stages_of
from kermack.model.scope import Context, OffTheEndError, Scope
from kermack.model.syntax import Action, Effect, Expression
from kermack.model.terms import Term
from kermack.model.writing import write_trigger

_NEVER = terms.number(math.inf)


def _contexts(effect: Effect, target: Variable, scope: Scope) -> Iterator[Context]:
    """A grouped target without indices stands for each of its levels in turn."""
    if target.groups and not effect.target.indices and not effect.over.bindings:
        return scope.broadcast(target, Context({}))
    return (context for _, context in scope.each(effect.over))


def _changes(effect: Effect, table: EventTable) -> Iterator[Change]:
    scope = table.scope
    variable = scope.variable(effect.target, *(("compartment",) if effect.source else ("parameter", "compartment")))
    for context in _contexts(effect, variable, scope):
        source = None
        try:
            at = scope.locate(effect.target, variable.groups, context)
            if effect.source:
                origin = scope.variable(effect.source, "compartment")
                source = scope.cell(origin, scope.locate(effect.source, origin.groups, context))
        except OffTheEndError:
            continue
        label, target = scope.label(variable.name, variable.groups, at), scope.cell(variable, at)
        value = scope.term(effect.value, context)
        if variable.kind == "parameter":
            yield Change(label, value, parameter=target)
        elif source is None:
            yield Change(label, value, target=stages_of(target))
        elif source is not target:
            carries = table.carries(source, target, effect.place)
            yield Change(label, value, target=stages_of(target), source=stages_of(source), carries=carries)


def expand_action(action: Action, table: EventTable) -> flat.Action:
    scope, label = table.scope, write_trigger(action)
    steps = tuple(tuple(_changes(effect, table)) for effect in action.effects)
    for effect, step in zip(action.effects, steps, strict=True):
        if effect.source is None and len({change.label for change in step}) < len(step):
            raise effect.place.error("This sets the same level more than once. Use each index in the target.")
    if action.kind == "when":
        condition = scope.term(action.trigger, Context({}, totals=True))
        return flat.Action(label, "when", _NEVER, _NEVER, _NEVER, condition, steps)

    def time(written: Expression, positive: bool = False) -> Term:
        term = scope.term(written)
        if not term.is_static:
            raise written.place.error("The time of an action can read only parameters. For a condition, use 'when'.")
        if positive:
            check = Check(term, lambda x: x > 0, "A period must be above 0, not <value>.", written.place)
        else:
            message = "An action is due at <value>, but a model starts at time 0."
            check = Check(term, lambda x: x >= 0, message, written.place)
        table.checks.append(check)
        return term

    if action.kind == "at":
        return flat.Action(label, "at", time(action.trigger), _NEVER, _NEVER, terms.ZERO, steps)
    period = time(action.trigger, positive=True)
    first = period if action.first is None else time(action.first)
    last = _NEVER if action.last is None else time(action.last)
    return flat.Action(label, "every", first, period, last, terms.ZERO, steps)


def expand_rules(kind: str, rules: Iterable[Effect], scope: Scope) -> list[tuple[Term, Term]]:
    """Each level of a parameter that has a ``noise`` or ``drift`` statement, with its value."""
    found: dict[Term, Term] = {}
    for rule in rules:
        variable = scope.variable(rule.target, "parameter")
        for context in _contexts(rule, variable, scope):
            leaf = scope.cell(variable, scope.locate(rule.target, variable.groups, context))
            if leaf in found:
                raise rule.place.error(f"'{variable.name}' already has a {kind}. Remove one of the two.")
            found[leaf] = scope.term(rule.value, context)
    return list(found.items())
