"""Species, parameters and compartment sizes as kermack's compartments, parameters, lets and drifts.

A species' own name always stands for its amount, and ``<id>_concentration`` for that over its compartment's size.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from kermack.formats.sbml.read_reactions import Reaction, conversion_factor, whole_stoichiometry
from kermack.formats.sbml.symbols import Symbols, references
from kermack.formats.sbml.trees import ZERO, constant, join, replace_names
from kermack.model.syntax import Call, Definition, Effect, Expression, Name, Over, Source, literal
from kermack.model.validate import definition_order, time_varying_names


def tracks_concentration(symbols: Symbols, key: str) -> bool:
    """Whether a species is followed by its concentration, since its compartment's size has no stated derivative."""
    if key not in symbols.rate_rules or not symbols.is_concentration(key):
        return False
    return symbols.compartment_of(symbols.elements[key]) in symbols.assignment_rules


class Declarations:
    """``source`` gives the declarations. Every other formula must have been read by then, to show what is used."""

    def __init__(self, symbols: Symbols, reactions: Sequence[Reaction]) -> None:
        self.symbols, self.reactions = symbols, reactions
        self.sections: dict[str, list[Definition]] = {"parameters": [], "compartments": [], "lets": []}
        self.drifts: list[Effect] = []
        self.changes: dict[str, dict[str, Expression]] = defaultdict(dict)
        for reaction in reactions:
            for key, change in reaction.changes.items():
                self.changes[key][reaction.key] = change
        model = symbols.document.model
        self.in_reactions = {ref.getSpecies() for each in model.getListOfReactions() for ref, _ in references(each)}
        self.factors = {conversion_factor(symbols, species) for species in model.getListOfSpecies()}

    def source(self) -> Source:
        symbols = self.symbols
        for species in symbols.document.model.getListOfSpecies():
            self._species(species)
        others = [key for key in symbols.elements if symbols.kind(key) not in ("species", "reaction")]
        valueless = [key for key in others if not self._scalar(key)]
        for key in [key for key, suffix in symbols.derived if suffix == "rateOf"]:
            self._add("lets", key, self._rate_of(key), "rateOf")
        for key in valueless:
            if key in symbols.used or key in symbols.event_targets:
                self._add("parameters", key, symbols.default_value(key))
        for reaction in self.reactions:
            self.sections["parameters"] += reaction.parameters
            if (reaction.key, "rate") in symbols.derived:
                self._add("lets", reaction.key, reaction.rate, "rate")
        if not self.sections["compartments"]:
            comment = "a model needs a compartment, and this one has only rules"
            self.sections["compartments"].append(Definition(symbols.names.fresh("nobody"), Over(), ZERO, comment))
        sections: dict[str, Any] = {name: tuple(section) for name, section in self.sections.items()}
        return _with_initial_reads(Source(**sections, drifts=tuple(self.drifts)))

    def _add(self, section: str, key: str, value: Expression, suffix: str = "") -> Name:
        element, symbols = self.symbols.elements[key], self.symbols
        name, place = symbols.derive(key, suffix).name if suffix else symbols.name(key), symbols.document.place(element)
        comment = "" if suffix or element.getName() == name else " ".join(element.getName().split())
        self.sections[section].append(Definition(name, Over(), replace(value, place=place), comment, place=place))
        return Name(name)

    def _drift(self, key: str, start: Expression, derivative: Expression, suffix: str = "") -> None:
        self.drifts.append(Effect(self._add("parameters", key, start, suffix), derivative))

    def _scalar(self, key: str) -> bool:
        """Declare a parameter, a size or a stoichiometry; False if it has no value."""
        symbols, stated = self.symbols, self.symbols.stated(key)
        if key in symbols.assignment_rules:
            self._add("lets", key, symbols.read(symbols.assignment_rules[key]))
            return True
        if key in symbols.initial_assignments:
            start = symbols.read(symbols.initial_assignments[key])
        elif stated is not None and not math.isnan(stated):
            start = constant(stated)
        elif key in symbols.rate_rules:
            start = symbols.default_value(key)
        else:
            return False
        # A number that is built into the events must not look as though `set` could change it.
        built_in = key in self.factors or symbols.kind(key) == "speciesReference"
        value = symbols.fixed_number(key)
        if key in symbols.rate_rules:
            self._drift(key, start, symbols.read(symbols.rate_rules[key]))
        else:
            self._add("lets" if value is not None and (built_in or math.isinf(value)) else "parameters", key, start)
        return True

    def _start(self, species: Any) -> Expression:
        """The amount at time 0."""
        symbols, key = self.symbols, species.getId()
        if key in symbols.initial_assignments:
            value, scaled = symbols.read(symbols.initial_assignments[key]), symbols.is_concentration(key)
        elif species.isSetInitialAmount():
            value, scaled = constant(species.getInitialAmount()), False
        elif species.isSetInitialConcentration():
            value, scaled = constant(species.getInitialConcentration()), True
        else:
            return symbols.default_value(key)
        return join("*", value, symbols.size_of(species)) if scaled and value != ZERO else value

    def _species(self, species: Any) -> None:
        symbols, key = self.symbols, species.getId()
        amount, in_concentration = Name(symbols.name(key)), symbols.is_concentration(key)
        if in_concentration and (key in symbols.assignment_rules or tracks_concentration(symbols, key)):
            size = symbols.size_of(species)
            if key in symbols.assignment_rules:
                self._add("lets", key, symbols.read(symbols.assignment_rules[key]), "concentration")
            else:
                start = join("/", self._start(species), size)
                self._drift(key, start, symbols.read(symbols.rate_rules[key]), "concentration")
            self._add("lets", key, join("*", symbols.derive(key, "concentration"), size))
            return
        compartment = symbols.compartment_of(species)
        if (
            in_concentration
            or symbols.varies(compartment)
            or compartment in symbols.initial_assignments
            or symbols.stated(compartment) not in (None, 1)
        ):
            self._add("lets", key, join("/", amount, symbols.size_of(species)), "concentration")
        if key in symbols.assignment_rules:
            self._add("lets", key, symbols.read(symbols.assignment_rules[key]))
        elif key in symbols.rate_rules:
            derivative = symbols.read(symbols.rate_rules[key])
            if in_concentration:
                derivative = join("*", derivative, symbols.size_of(species))
            if in_concentration and compartment in symbols.rate_rules:  # the product rule
                growth = join("*", symbols.derive(key, "concentration"), symbols.read(symbols.rate_rules[compartment]))
                derivative = join("+", derivative, growth)
            self._drift(key, self._start(species), derivative)
        else:
            self._reacting(species, self._start(species))

    def _reacting(self, species: Any, start: Expression) -> None:
        symbols, key = self.symbols, species.getId()
        changes = self.changes[key]
        if species.getBoundaryCondition() or species.getConstant():
            # A reservoir is no part of the population. An empty source or sink adds nothing to it, and stays in view.
            placeholder = start == ZERO and key in self.in_reactions and key not in symbols.event_targets
            self._add("compartments" if placeholder else "parameters", key, start)
        elif None in map(whole_stoichiometry, changes.values()) or (literal(start) or 0) < 0:
            # No count of whole people can follow this, and a drift makes the stochastic methods say so.
            self._drift(key, start, self._net_flow(key))
        else:
            self._add("compartments", key, start)

    def _net_flow(self, key: str) -> Expression:
        """The rate at which reactions change an amount."""
        changes = self.changes[key].items()
        flows = [join("*", change, self.symbols.derive(reaction, "rate")) for reaction, change in changes]
        return join("+", *flows or [ZERO])

    def _rate_of(self, key: str) -> Expression:
        """The derivative in time of what an id means in formulas, between events."""
        symbols, element = self.symbols, self.symbols.elements[key]
        if key in symbols.rate_rules:
            return symbols.read(symbols.rate_rules[key])
        if key in symbols.assignment_rules or symbols.kind(key) == "reaction":
            feature = f"a rateOf that needs the derivative of the formula for '{key}'"
            raise symbols.document.unsupported(element, feature, "SBML does not allow it. Write the derivative out.")
        if not symbols.is_concentration(key):
            return self._net_flow(key)
        flow, growth = self._net_flow(key), self._rate_of(symbols.compartment_of(element))
        if growth != ZERO:  # the quotient rule
            flow = join("-", flow, join("*", symbols.derive(key, "concentration"), growth))
        return join("/", flow, symbols.size_of(element))


def _with_initial_reads(source: Source) -> Source:
    """Where a parameter's initial assignment reads something that varies, make it read its value at time 0."""
    varying = time_varying_names(source, definition_order(source))

    def at_start(name: Name) -> Expression:
        return Call("initial", (name,)) if name.name in varying else name

    def freeze(definition: Definition) -> Definition:
        return replace(definition, value=replace(replace_names(definition.value, at_start), place=definition.place))

    return replace(source, parameters=tuple(map(freeze, source.parameters)))
