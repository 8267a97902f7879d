"""The ids of an SBML model: what each is called in kermack, and what it stands for in a formula."""

from __future__ import annotations

from typing import Any

from kermack.errors import warn
from kermack.formats.sbml.common import UniqueNames
from kermack.formats.sbml.document import Document
from kermack.formats.sbml.read_math import Formulas
from kermack.formats.sbml.trees import ZERO, constant
from kermack.model.syntax import RESERVED, Expression, Name, literal


def references(reaction: Any) -> list[tuple[Any, int]]:
    """A reaction's reactants, each with −1, and its products, each with 1."""
    sides = (reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1)
    return [(reference, sign) for side, sign in sides for reference in side]


class Symbols:
    """The symbol table. ``initial_assignments``, ``assignment_rules`` and ``rate_rules`` hold libsbml's, by id.

    ``event_targets`` holds the ids that events set. ``used`` gathers those that formulas read, and ``derived`` the
    names that have been made from ids, by (id, suffix).
    """

    def __init__(self, document: Document) -> None:
        self.document, self.formulas, model = document, Formulas(document, self.rate_of), document.model
        self.elements: dict[str, Any] = {}
        reactions = list(model.getListOfReactions())
        named = [each for reaction in reactions for each, _ in references(reaction) if each.isSetId()]
        lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters(), reactions, named
        for element in (each for elements in lists for each in elements):
            if self.elements.setdefault(self.checked_id(element), element) is not element:
                raise document.place(element).error(f"The id '{element.getId()}' is used twice. Rename one of the two.")
        self.names = UniqueNames(self.elements)
        self._renamed = {
            key: self.names.fresh(f"{key}_")
            for key in self.elements
            if key in RESERVED or key == "move" or (key == "N" and self.kind(key) == "reaction")
        }
        self.derived: dict[tuple[str, str], str] = {}
        self.used: set[str] = set()
        self._keys: dict[str, str] = {}

        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        ruled = self.by_target(rules)
        self.assignment_rules = {key: rule for key, rule in ruled.items() if rule.isAssignment()}
        self.rate_rules = {key: rule for key, rule in ruled.items() if rule.isRate()}
        self.initial_assignments = self.by_target(model.getListOfInitialAssignments())
        events = model.getListOfEvents()
        self.event_targets = {key for event in events for key in self.by_target(event.getListOfEventAssignments())}
        for key, rule in self.assignment_rules.items():
            if key in self.event_targets or key in self.initial_assignments:
                raise document.place(rule).error(
                    f"'{key}' has an assignment rule, so no event or initial assignment may set it. Remove one."
                )

    def checked_id(self, element: Any) -> str:
        if not (key := element.getId()).isidentifier():
            raise self.document.place(element).error("This needs an id made of letters, digits and '_'.")
        return key

    def by_target(self, setters: Any) -> dict[str, Any]:
        """Rules or assignments by the id that they set. One without a formula has no effect."""
        found: dict[str, Any] = {}
        for setter in setters:
            key = setter.getSymbol() if hasattr(setter, "getSymbol") else setter.getVariable()
            if key not in self.elements or self.kind(key) == "reaction":
                message = f"This sets '{key}', which is no species, parameter or compartment. Correct it."
                raise self.document.place(setter).error(message)
            if setter.isSetMath() and found.setdefault(key, setter) is not setter:
                raise self.document.place(setter).error(f"'{key}' is set twice in this way. Remove one of the two.")
        return found

    def kind(self, key: str) -> str | None:
        return self.elements[key].getElementName() if key in self.elements else None

    def name(self, key: str) -> str:
        return self._renamed.get(key, key)

    def derive(self, key: str, suffix: str) -> Name:
        if (key, suffix) not in self.derived:
            self.derived[key, suffix] = self.names.fresh(f"{key}_{suffix}")
        return Name(self.derived[key, suffix])

    def varies(self, key: str) -> bool:
        return key in self.assignment_rules or key in self.rate_rules or key in self.event_targets

    def stated(self, key: str) -> float | None:
        """The value that the attributes of a compartment, a parameter or a stoichiometry give."""
        element = self.elements[key]
        if self.kind(key) == "speciesReference":
            return stated_stoichiometry(element)
        if self.kind(key) == "compartment":
            return element.getSize() if element.isSetSize() else None
        return element.getValue() if element.isSetValue() else None

    def fixed_number(self, key: str) -> float | None:
        """The same, where that or another plain number holds for the whole run."""
        if self.varies(key):
            return None
        return (
            literal(self.read(self.initial_assignments[key])) if key in self.initial_assignments else self.stated(key)
        )

    def compartment_of(self, species: Any) -> str:
        if self.kind(key := species.getCompartment()) != "compartment":
            raise self.document.place(species).error(f"There is no compartment '{key}'. Correct it, or declare it.")
        return key

    def size_of(self, species: Any) -> Name:
        self.used.add(key := self.compartment_of(species))
        return Name(self.name(key))

    def is_concentration(self, key: str) -> bool:
        """Whether an id means a concentration in the file's formulas."""
        element = self.elements[key]
        if self.kind(key) != "species" or element.getHasOnlySubstanceUnits():
            return False
        return self.elements[self.compartment_of(element)].getSpatialDimensionsAsDouble() != 0

    def meaning(self, key: str) -> Expression | None:
        if key not in self.elements:
            return None
        self.used.add(key)
        suffix = "rate" if self.kind(key) == "reaction" else "concentration" if self.is_concentration(key) else ""
        name = self.derive(key, suffix) if suffix else Name(self.name(key))
        self._keys[name.name] = key
        return name

    def rate_of(self, name: Name) -> Expression:
        """The name for the rate of change of what ``meaning`` gave, which ``Declarations`` defines."""
        if name.name in self._keys:
            return self.derive(self._keys[name.name], "rateOf")
        for (key, suffix), derived in self.derived.items():
            if (suffix, derived) == ("rateOf", name.name):
                raise self.document.unsupported(self.elements[key], f"rateOf of the rateOf of '{key}'")
        return ZERO  # a local parameter

    def read(self, element: Any) -> Expression:
        return self.formulas.read(element, self.meaning)

    def default_value(self, key: str) -> Expression:
        """The value of something that is needed but has none: 1 for a size, as simulators agree; else an error."""
        place = self.document.place(self.elements[key])
        if self.kind(key) != "compartment":
            raise place.error(f"'{key}' has no value at time 0. Give it one, or an initial assignment.")
        warn(place.describe(f"The compartment '{key}' has no size, and 1 is taken. Give it a size."))
        return constant(1)


def stated_stoichiometry(reference: Any) -> float | None:
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        return None
    return reference.getStoichiometry() / reference.getDenominator()
