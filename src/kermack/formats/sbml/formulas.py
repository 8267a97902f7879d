"""libsbml's formulas as expression trees, with function definitions written out in place."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import Any

from kermack.errors import KermackError, LimitError
from kermack.formats.sbml.document import Document
from kermack.formats.sbml.expressions import constant, extent, join, literal, replace_names
from kermack.formats.sbml.operators import OPERATORS
from kermack.model import limits
from kermack.model.syntax import Expression, Name

# What an id stands for, or None where there is no such id.
Meaning = Callable[[str], Expression | None]

_DEPTH = limits.NESTING - 15  # concentrations and the splitting of reactions add a few levels
_FORMULA_SIZE = 60_000
_MODEL_SIZE = 1_000_000


class Formulas:
    """Each function is translated once, and sizes are counted before anything is written out."""

    def __init__(self, document: Document) -> None:
        self._document, library = document, document.library
        self._kinds = {getattr(library, f"AST_{name}"): name for name in (*OPERATORS, "NAME", "FUNCTION", "REAL_E")}
        self._definitions = {each.getId(): each for each in document.model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, tuple[Expression, int] | None] = {}
        self._spent = 0

    def read(self, element: Any, meaning: Meaning) -> Expression:
        """The formula of a rule, a kinetic law, a trigger or the like."""
        tree, _ = self._whole(element.getMath(), element, meaning, 0)
        return replace(tree, place=self._document.place(element))

    def _too_deep(self, element: Any) -> KermackError:
        message = f"This formula is nested past the limit of {_DEPTH}. Name inner parts with assignment rules."
        return self._document.place(element).error(message, LimitError)

    def _spend(self, size: int, element: Any) -> None:
        self._spent += size
        if size > _FORMULA_SIZE or self._spent > _MODEL_SIZE:
            raise self._document.place(element).error(
                f"With its function definitions written out, this passes the limit of {_FORMULA_SIZE:,} terms in a "
                f"formula, or {_MODEL_SIZE:,} in a model. Name repeated parts with assignment rules.",
                LimitError,
            )

    def _whole(self, node: Any, element: Any, meaning: Meaning, depth: int) -> tuple[Expression, int]:
        tree = self._tree(node, element, meaning, depth)
        size, nesting = extent(tree)
        if nesting > _DEPTH:
            raise self._too_deep(element)
        self._spend(size, element)
        return tree, size

    def _tree(self, node: Any, element: Any, meaning: Meaning, depth: int) -> Expression:
        if depth > _DEPTH:
            raise self._too_deep(element)
        kind = self._kinds.get(node.getType())
        if kind == "REAL_E" and math.isfinite(node.getMantissa()) and abs(node.getExponent()) < 1000:
            return constant(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent())))
        if node.isNumber():
            return constant(node.getValue())
        if kind == "NAME":
            if (found := meaning(node.getName())) is None:
                raise self._document.place(element).error(
                    f"This formula reads '{node.getName()}', which is not defined here. Correct it, or declare it."
                )
            return found
        if kind in ("PLUS", "MINUS", "TIMES", "DIVIDE") and node.getNumChildren() == 2:
            return self._arithmetic(node, element, meaning, depth)
        operands = [self._tree(node.getChild(i), element, meaning, depth + 1) for i in range(node.getNumChildren())]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, element, depth)
        if kind is None:
            return self._other(node, operands, element)
        least, most, rule = OPERATORS[kind]
        if not least <= len(operands) <= most:
            name = kind.rpartition("_")[2].lower()
            raise self._document.place(element).error(f"<{name}> cannot take {len(operands)} arguments. Correct it.")
        return rule(*operands)

    def _arithmetic(self, node: Any, element: Any, meaning: Meaning, depth: int) -> Expression:
        """libsbml holds a long sum or product as a tree that is deep on the left, so that side is a loop."""
        rights = []
        while node.isOperator() and node.getCharacter() in "+-*/" and node.getNumChildren() == 2:
            rights.append((node.getCharacter(), node.getChild(1)))
            node = node.getChild(0)
        tree = self._tree(node, element, meaning, depth + 1)
        for operator, right in reversed(rights):
            tree = join(operator, tree, self._tree(right, element, meaning, depth + 1))
        return tree

    def _other(self, node: Any, operands: list[Expression], element: Any) -> Expression:
        library, kind = self._document.library, node.getType()
        if kind == library.AST_FUNCTION_FACTORIAL and len(operands) == 1:
            if (value := literal(operands[0])) in range(171):
                return constant(float(math.factorial(int(value or 0))))
            raise self._document.unsupported(element, "the factorial of anything but a whole number written out")
        # A csymbol's text is the writer's choice, and need not say what it is.
        symbols = {library.AST_FUNCTION_DELAY: "delay", library.AST_FUNCTION_RATE_OF: "rateOf"}
        raise self._document.unsupported(element, f"the function '{symbols.get(kind) or node.getName()}'")

    def _call(self, name: str, operands: list[Expression], element: Any, depth: int) -> Expression:
        definition, place = self._definitions.get(name), self._document.place(element)
        if definition is None or definition.getBody() is None:
            raise place.error(f"This formula calls '{name}', which has no function definition. Add one.")
        arguments = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(arguments) != len(operands):
            raise place.error(f"The function '{name}' takes {len(arguments)} arguments, not {len(operands)}.")
        if name not in self._bodies:
            if re.search(r"sbml\.org/annotations/(distribution|symbols)", definition.getAnnotationString()):
                # The body is then only a stand-in, such as the mean in place of a random draw.
                raise self._document.unsupported(definition, f"the function '{name}', defined by an annotation")
            self._bodies[name] = None
            slots = {argument: Name(f"#{i}") for i, argument in enumerate(arguments)}
            self._bodies[name] = self._whole(definition.getBody(), definition, slots.get, depth + 1)
        if (body := self._bodies[name]) is None:
            raise place.error(f"The function '{name}' calls itself, which SBML does not allow.")
        self._spend(body[1], element)
        given = {f"#{i}": operand for i, operand in enumerate(operands)}
        return replace_names(body[0], lambda each: given.get(each.name, each))
