"""What each reaction does: its rate, and the net change in each species."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from kermack.formats.sbml.expressions import call, constant, join, literal
from kermack.formats.sbml.symbols import Symbols, references, stated_stoichiometry
from kermack.model.syntax import Definition, Expression, Name, Over, Place

_MOST_TAKEN = 1e9


@dataclass(frozen=True)
class Reaction:
    """``changes`` is by species id and net, since a catalyst among an event's sources would hold the event back.

    Boundary and constant species are left out. ``parameters`` are the local ones, under names of their own.
    """

    key: str
    rate: Expression
    reversible: bool
    changes: dict[str, Expression]
    parameters: tuple[Definition, ...]
    place: Place


def whole(change: Expression) -> int | None:
    """A change as a whole number, where it is one."""
    value = literal(change)
    return int(value) if value is not None and value.is_integer() and abs(value) <= _MOST_TAKEN else None


def conversion_factor(symbols: Symbols, species: Any) -> str:
    """The id of the parameter that scales the changes in a species; empty if there is none."""
    key = species.getConversionFactor() or symbols.document.model.getConversionFactor()
    if key and symbols.kind(key) != "parameter":
        raise symbols.document.place(species).error(f"The conversion factor '{key}' is no parameter. Declare it.")
    return key


def _value(symbols: Symbols, key: str) -> Expression:
    symbols.used.add(key)
    value = symbols.fixed_number(key)
    return Name(symbols.name(key)) if value is None else constant(value)


def _stoichiometry(symbols: Symbols, reference: Any) -> Expression:
    if reference.isSetStoichiometryMath():
        return symbols.read(reference.getStoichiometryMath())
    if reference.isSetId():
        return _value(symbols, reference.getId())
    if (value := stated_stoichiometry(reference)) is None:
        message = f"The stoichiometry of '{reference.getSpecies()}' is missing. Level 3 has no default: give it one."
        raise symbols.document.place(reference).error(message)
    return constant(value)


def _folded(operator: str, a: Expression, b: Expression) -> Expression:
    x, y = literal(a), literal(b)
    return join(operator, a, b) if x is None or y is None else constant(x + y if operator == "+" else x * y)


def _changes(symbols: Symbols, reaction: Any) -> dict[str, Expression]:
    changes: dict[str, Expression] = {}
    for reference, sign in references(reaction):
        key, place = reference.getSpecies(), symbols.document.place(reference)
        if symbols.kind(key) != "species":
            raise place.error(f"The reaction '{reaction.getId()}' names '{key}', which is no species. Declare it.")
        species = symbols.elements[key]
        if species.getBoundaryCondition() or species.getConstant():
            continue
        if key in symbols.assigned or key in symbols.rated:
            raise place.error(
                f"Both a rule and a reaction change '{key}'. Make it a boundary species, or drop the rule."
            )
        change = _stoichiometry(symbols, reference)
        if sign < 0:
            change = call("-", change) if (value := literal(change)) is None else constant(-value)
        if factor := conversion_factor(symbols, species):
            change = _folded("*", change, _value(symbols, factor))
        changes[key] = _folded("+", changes[key], change) if key in changes else change
    return {key: change for key, change in changes.items() if literal(change) != 0}


def read_reaction(symbols: Symbols, reaction: Any) -> Reaction:
    key, law, document = reaction.getId(), reaction.getKineticLaw(), symbols.document
    listed = law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters()
    local = {symbols.checked_id(each): each for each in listed}
    parameters: dict[str, Definition] = {}

    def meaning(name: str) -> Expression | None:
        if name not in local:
            return symbols.meaning(name)
        if name not in parameters:
            place = document.place(local[name])
            if not local[name].isSetValue():
                raise place.error(f"The local parameter '{name}' of '{key}' has no value. Give it one.")
            value = constant(local[name].getValue())
            parameters[name] = Definition(symbols.names.fresh(f"{key}_{name}"), Over(), value, place=place)
        return Name(parameters[name].name)

    rate, changes = symbols.formulas.read(law, meaning), _changes(symbols, reaction)
    return Reaction(key, rate, reaction.getReversible(), changes, (*parameters.values(),), document.place(reaction))
