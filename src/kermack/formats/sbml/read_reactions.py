"""SBML's reactions as events, whose rates are never negative.

``read_reaction`` gives a reaction's kinetic law and its net stoichiometry, and ``ReactionSplitter`` its events.

A reversible law is a net rate, and stochastic runs need the two gross rates. Where the law is a difference F − B in
which F stops without the reactants and B without the products, those are the two. Otherwise only the net rate v is
known, and the events have the rates max(v, 0) and max(−v, 0). Either way the equations are those of the file.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from kermack.errors import listing, warn
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.formats.sbml.common import rate_persists
from kermack.formats.sbml.symbols import Symbols, references, stated_stoichiometry
from kermack.formats.sbml.trees import ZERO, call, constant, join, size_and_depth
from kermack.model.expand import expand
from kermack.model.syntax import (
    Branch,
    Call,
    Chain,
    Definition,
    Event,
    Expression,
    Name,
    Over,
    Party,
    Place,
    Source,
    literal,
)
from kermack.model.validate import MAX_NESTING

_MAX_STOICHIOMETRY = 1e9

_Side = tuple[Party, ...]
_Parts = tuple[list[Expression], list[Expression]]
_NEVER_NEGATIVE = {"exp", "abs", "sqrt", "and", "or", "not", "time", *terms.COMPARISONS}
_KEEP_SIGN = {"+", "sum", "*", "/", "min", "floor", "mod"}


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


def whole_stoichiometry(change: Expression) -> int | None:
    """A change as a whole number, where it is one."""
    value = literal(change)
    return int(value) if value is not None and value.is_integer() and abs(value) <= _MAX_STOICHIOMETRY else None


def conversion_factor(symbols: Symbols, species: Any) -> str:
    """The id of the parameter that scales the changes in a species; empty if there is none."""
    key = species.getConversionFactor() or symbols.document.model.getConversionFactor()
    if key and symbols.kind(key) != "parameter":
        raise symbols.document.place(species).error(f"The conversion factor '{key}' is no parameter. Declare it.")
    return key


def _changes(symbols: Symbols, reaction: Any) -> dict[str, Expression]:
    changes: dict[str, Expression] = {}
    for reference, sign in references(reaction):
        key, place = reference.getSpecies(), symbols.document.place(reference)
        if symbols.kind(key) != "species":
            raise place.error(f"The reaction '{reaction.getId()}' names '{key}', which is no species. Declare it.")
        species = symbols.elements[key]
        if species.getBoundaryCondition() or species.getConstant():
            continue
        if key in symbols.assignment_rules or key in symbols.rate_rules:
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


def _stoichiometry(symbols: Symbols, reference: Any) -> Expression:
    if reference.isSetStoichiometryMath():
        return symbols.read(reference.getStoichiometryMath())
    if reference.isSetId():
        return _value(symbols, reference.getId())
    if (value := stated_stoichiometry(reference)) is None:
        message = f"The stoichiometry of '{reference.getSpecies()}' is missing. Level 3 has no default: give it one."
        raise symbols.document.place(reference).error(message)
    return constant(value)


def _value(symbols: Symbols, key: str) -> Expression:
    symbols.used.add(key)
    value = symbols.fixed_number(key)
    return Name(symbols.name(key)) if value is None else constant(value)


def _folded(operator: str, a: Expression, b: Expression) -> Expression:
    x, y = literal(a), literal(b)
    return join(operator, a, b) if x is None or y is None else constant(x + y if operator == "+" else x * y)


class ReactionSplitter:
    """Splits each reaction into a forward event and perhaps a reverse one. ``source`` holds all but the events."""

    def __init__(self, symbols: Symbols, source: Source) -> None:
        self.symbols, self.flat = symbols, expand(source)
        self.lets = {each.name: each.value for each in source.lets}
        self.compartments = {each.name for each in source.compartments}
        self.unguarded: list[str] = []
        self._nesting_left = 0  # the levels of nesting that writing out lets may still add to a rate
        changes = [change for action in self.flat.actions for step in action.steps for change in step]
        settings = [(change.parameter, change.value) for change in changes if change.parameter is not None]
        self.set_by_actions = {leaf for leaf, _ in settings}
        # By induction over the actions: a parameter stays at 0 or more if it starts so and is only set so.
        self.signed: set[Term] = set()
        while found := {leaf for leaf, value in settings if not self._never_negative(value)} - self.signed:
            self.signed |= found

    def _varies(self, term: Term) -> bool:
        return not term.is_static or not self.set_by_actions.isdisjoint(terms.walk([term]))

    def _never_negative(self, root: Term) -> bool:
        """Whether the form of a term shows this, at the model's own parameter values."""
        nodes = terms.walk([root])
        starts = dict(zip(nodes, self.flat.evaluate(nodes), strict=True))

        def rule(term: Term, args: list[tuple[bool, bool]]) -> tuple[bool, bool]:
            if term.is_static and term not in self.set_by_actions and all(fixed for fixed, _ in args):
                return True, starts[term] >= 0
            signs = [sign for _, sign in args]
            match term.op:
                case "state":
                    return False, self.flat.states[term.value].compartment
                case "parameter":
                    return False, starts[term] >= 0 and term not in self.signed
                case "^":
                    return False, signs[0] or (term.args[1].op == "number" and term.args[1].value % 2 == 0)
                case "if":
                    return False, all(signs[1:])
                case "max":
                    return False, any(signs)
            return False, term.op in _NEVER_NEGATIVE or (term.op in _KEEP_SIGN and all(signs))

        return terms.rewrite([root], rule)[0][1]

    def _is_nonnegative(self, node: Expression) -> bool:
        return self._never_negative(self.flat.observed(node))

    def _parts(self, node: Expression) -> _Parts:
        """The terms added and the terms taken away in the outermost difference, with common factors multiplied in."""
        if self._is_nonnegative(node):
            return [node], []
        match node:
            case Name(name=name) if (
                name in self.lets and (depth := size_and_depth(self.lets[name])[1]) < self._nesting_left
            ):
                self._nesting_left -= depth
                return self._parts(self.lets[name])
            case Call(function="-", arguments=(inner,)):
                return self._parts(inner)[::-1]
            case Call(function="if", arguments=(condition, a, b)):
                branches = zip(self._parts(a), self._parts(b), strict=True)
                added, taken = ([call("if", condition, _total(x), _total(y))] if x or y else [] for x, y in branches)
                return added, taken
            case Chain(operators=("+" | "-", *_)):
                parts: _Parts = ([], [])
                for sign, operand in zip(("+", *node.operators), node.operands, strict=True):
                    # Within a difference, a product such as k * A * (A - 1) is one term.
                    product = isinstance(operand, Chain) and operand.operators[0] in "*/" and "-" in node.operators
                    for side, found in enumerate(([operand], []) if product else self._parts(operand)):
                        parts[side ^ (sign == "-")].extend(found)
                return parts
            case Chain(operators=("*" | "/", *_)):
                return self._distributed(node)
        return ([node], []) if self._varies(self.flat.observed(node)) else ([], [call("-", node)])

    def _distributed(self, node: Chain) -> _Parts:
        signed = [
            i
            for i, each in enumerate(node.operands)
            if ("*", *node.operators)[i] == "*" and not self._is_nonnegative(each)
        ]
        if not signed:
            return [node], []
        # The difference is the factor that reads species; another may be seasonal, as in (1 + a * cos(t)).
        at = max(signed, key=lambda i: len(terms.leaves([self.flat.observed(node.operands[i])], "state")))
        before, after = node.operands[:at], node.operands[at + 1 :]
        added, taken = (
            [Chain(node.operators, (*before, _total(side), *after))] if side else []
            for side in self._parts(node.operands[at])
        )
        return list(added), list(taken)

    def _not_needed(self, rate: Expression, side: _Side) -> list[str]:
        """Those of a side without which the rate stays positive."""
        term, names = self.flat.observed(rate), [party.compartment for party in side]
        return [name.name for name in names if rate_persists(self.flat, term, self.flat.observed(name))]

    def _gross(self, reaction: Reaction, reactants: _Side, products: _Side) -> tuple[Expression, Expression]:
        """F and B; or v and 0 where the law's difference is not one of two directions, as in k·S·I·(1 − I/N)."""
        self._nesting_left = MAX_NESTING - 10 - size_and_depth(reaction.rate)[1]
        added, taken = self._parts(reaction.rate)
        forward, backward = _total(added), _total(taken)
        needs_reactants = len(self._not_needed(backward, reactants)) < len(reactants)
        if taken and not (added and (needs_reactants or self._not_needed(backward, products))):
            return forward, backward
        if self._not_needed(call("-", reaction.rate), reactants):
            warn(
                reaction.place.describe(
                    f"The law of '{reaction.key}' does not separate into a forward and a backward rate. The equations "
                    "are exact, but stochastic runs see only the net flow. Write it as two reactions to give both."
                )
            )
        return reaction.rate, ZERO

    def _one_way(self, own: Expression, opposite: Expression) -> list[Expression]:
        parts = [] if own == ZERO else [own if self._is_nonnegative(own) else call("max", own, 0)]
        return parts if self._is_nonnegative(opposite) else [*parts, call("max", call("-", opposite), 0)]

    def events(self, reaction: Reaction) -> Iterator[Event]:
        """None for a reaction that changes no compartment."""
        named = {self.symbols.name(key): whole_stoichiometry(change) or 0 for key, change in reaction.changes.items()}
        counts = {name: count for name, count in named.items() if name in self.compartments}
        reactants, products = (
            tuple(Party(abs(count), Name(name)) for name, count in counts.items() if count * sign > 0)
            for sign in (-1, 1)
        )
        if not counts:
            return
        name, rate = self.symbols.name(reaction.key), reaction.rate
        if not reaction.reversible:
            yield self._event(reaction, name, reactants, products, rate)
            return
        forward, backward = self._gross(reaction, reactants, products)
        yield self._event(reaction, name, reactants, products, _total(self._one_way(forward, backward)))
        if back := self._one_way(backward, forward):
            name = self.symbols.derive(reaction.key, "reverse").name
            yield self._event(reaction, name, products, reactants, _total(back))

    def _event(self, reaction: Reaction, name: str, sources: _Side, targets: _Side, rate: Expression) -> Event:
        self.unguarded += [f"'{name}' without {source}" for source in self._not_needed(rate, sources)]
        rate = replace(rate, place=reaction.place)
        return Event(name, Over(), sources, (Branch(targets),), "@", (rate,), place=reaction.place)

    def warn_of_guards(self) -> None:
        if self.unguarded:
            warn(
                f"{self.symbols.document.file}: Some rates do not vanish with what the reaction uses up: "
                f"{listing(self.unguarded)}. SBML lets the amount go negative, but kermack stops it at 0. "
                "The two agree for as long as the amount stays above 0."
            )


def _total(parts: list[Expression]) -> Expression:
    return join("+", *parts) if parts else ZERO
