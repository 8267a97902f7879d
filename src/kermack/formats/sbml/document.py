"""From text to a libsbml model that holds nothing kermack would have to ignore.

libsbml is optional, so it is imported when a ``Document`` is made, and other modules reach it as ``library``.
"""

from __future__ import annotations

import math
import re
from typing import Any
from xml.parsers import expat

from kermack.errors import KermackError, LimitError, ModelError, UnsupportedError, import_extra
from kermack.formats.sbml.common import NAMESPACE, SECONDS
from kermack.model.syntax import Place

# libsbml recurses through the elements, and turns a long sum into a deep tree, so either could overflow its stack.
_XML_DEPTH = 500
_OPERANDS = 5_000
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
# Faults in notes, annotations, metaids and SBO terms, none of which bear on the mathematics.
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806), *range(99401, 99408)}
_PACKAGE = re.compile(r"/sbml/level3/version\d+/(\w+)/version\d+ required$")
_ELSEWHERE = "A general SBML simulator, such as libRoadRunner or COPASI, may run it."


class Document:
    """``model`` is libsbml's, and ``annotation`` holds the attributes that ``to_sbml`` left, if it wrote the file."""

    def __init__(self, text: str, file: str) -> None:
        self.file = file
        self.annotation: dict[str, str] = {}
        # The text is already decoded, whatever encoding it declares.
        text = _DECLARATION + re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
        self._screen(text)
        self.library = import_extra("libsbml", "sbml", "Reading SBML")
        self._owner = self.library.readSBMLFromString(text)  # the model's memory is freed with this
        self._check_log()
        self.model = self._owner.getModel()
        if self.model is None:
            raise ModelError(f"{file} is SBML, but holds no <model>.")
        self._refuse_features()

    def place(self, element: Any) -> Place:
        named = f' id="{element.getIdAttribute()}"' if element.isSetIdAttribute() else ""
        return Place(self.file, max(element.getLine(), 1), 1, f"<{element.getElementName()}{named}>")

    def unsupported(self, element: Any, feature: str, advice: str = _ELSEWHERE) -> KermackError:
        return self.place(element).error(f"kermack cannot honour {feature}. {advice}", UnsupportedError)

    def _screen(self, text: str) -> None:
        """Refuse, before libsbml sees it, XML that is broken or that could take unbounded memory or stack."""
        parser = expat.ParserCreate(namespace_separator=" ")
        operands: list[int] = []  # for each open element, the children so far of it and the applies around it

        def refuse(message: str, kind: type[KermackError]) -> None:
            raise kind(f"{self.file}, line {parser.CurrentLineNumber}: {message}")

        def start(tag: str, attributes: dict[str, str]) -> None:
            name = tag.rpartition(" ")[2]
            if not operands:
                if name != "sbml":
                    refuse(f"This is XML, but not SBML: it opens with <{name[:40]}>, not <sbml>.", ModelError)
                if attributes.get("level", "").strip() == "1":
                    refuse("kermack cannot read SBML level 1. Convert the file to level 2 or 3.", UnsupportedError)
                for key, value in attributes.items():
                    if (package := _PACKAGE.search(key)) and value.strip() in ("true", "1"):
                        feature = f"the SBML package '{package[1]}', which this file requires"
                        refuse(f"kermack cannot honour {feature}. Save the model as core SBML.", UnsupportedError)
            elif operands[-1]:
                operands[-1] += 1
                if operands[-1] > _OPERANDS:
                    refuse(f"A formula passes the limit of {_OPERANDS:,} operands. Split it with rules.", LimitError)
            if len(operands) >= _XML_DEPTH:
                refuse(f"Elements are nested past the limit of {_XML_DEPTH}. Name inner parts with rules.", LimitError)
            if tag == f"{NAMESPACE} model":
                self.annotation = attributes
            operands.append(max(operands[-1] if operands else 0, name == "apply"))

        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: operands.pop()
        parser.StartDoctypeDeclHandler = lambda *_: refuse(
            "The file has a DOCTYPE, whose entities could expand without bound or read other files. "
            "SBML needs none: remove it.",
            ModelError,
        )
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise ModelError(
                f"{self.file}, line {error.lineno}: This is not well-formed XML ({cause}). "
                "If the file was cut short, save or download it again."
            ) from None

    def _check_log(self) -> None:
        for index in range(self._owner.getNumErrors()):
            fault = self._owner.getError(index)
            serious = fault.isError() or fault.isFatal()
            if serious and fault.getErrorId() not in _HARMLESS and fault.getPackage() in ("core", ""):
                detail = " ".join(fault.getMessage().strip().splitlines()[-1].split())[:400]
                raise ModelError(
                    f"{self.file}, line {fault.getLine()}: This is not valid SBML. "
                    f"{fault.getShortMessage().rstrip('.')}: {detail}"
                )

    def _refuse_features(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic() and rule.isSetMath():
                advice = "Solve it for one variable, and write that as an assignment rule."
                raise self.unsupported(rule, "an algebraic rule", advice)
        for constraint in self.model.getListOfConstraints():
            if constraint.isSetMath():
                raise self.unsupported(constraint, "a constraint", "Remove it, and check it on the result instead.")
        for reaction in self.model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                advice = 'Give it a large rate and fast="false".'
                raise self.unsupported(reaction, f"the fast reaction '{reaction.getId()}'", advice)
            if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
                feature = f"a reaction without a kinetic law ('{reaction.getId()}')"
                raise self.unsupported(reaction, feature, "Give it a rate.")

    @property
    def title(self) -> str | None:
        return " ".join((self.model.getName() or self.model.getId()).split()) or None

    @property
    def time_unit(self) -> str | None:
        """The unit that the file states. Level 2's default of seconds is seldom meant, and is not taken."""
        if "unit" in self.annotation:
            return " ".join(self.annotation["unit"].split())
        name = self.model.getTimeUnits() if self.model.getLevel() > 2 else "time"
        definition = self.model.getUnitDefinition(name)
        if definition is None or definition.getNumUnits() != 1:
            return name if name == "second" else None
        unit = definition.getUnit(0)
        if not unit.isSecond() or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 30:
            return None
        seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
        return next((word for word, length in SECONDS.items() if math.isclose(seconds, length, rel_tol=0.02)), None)
