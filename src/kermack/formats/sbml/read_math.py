"""MathML, as libsbml holds it, into syntax trees.

Each operator is written in the functions of the model language (``_OPERATORS``), and function definitions are inlined.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import Any

from kermack.errors import KermackError, LimitError
from kermack.formats.sbml.document import Document
from kermack.formats.sbml.trees import ONE, ZERO, call, constant, join, replace_names, size_and_depth
from kermack.model.syntax import Call, Expression, Name, Number, literal
from kermack.model.validate import MAX_NESTING

_Rule = Callable[..., Expression]
# What an id stands for, or None where there is no such id.
Meaning = Callable[[str], Expression | None]
_MANY = 10**9
_NESTED_PIECES = 8

_MAX_DEPTH = MAX_NESTING - 15  # concentrations and the splitting of reactions add a few levels
_MAX_FORMULA_SIZE = 60_000
_MAX_MODEL_SIZE = 1_000_000


def _always(value: Expression) -> _Rule:
    return lambda: value


def _reciprocal(x: Expression) -> Expression:
    return join("/", 1, x)


def _sinh(x: Expression, sign: str = "-") -> Expression:
    return join("/", join(sign, call("exp", x), call("exp", call("-", x))), 2)


def _tanh(x: Expression) -> Expression:
    """Unlike sinh / cosh, this has the right limit where exp overflows."""
    return join("-", 1, join("/", 2, join("+", call("exp", join("*", 2, x)), 1)))


def _arccosh(x: Expression, sign: str = "-") -> Expression:
    return call("log", join("+", x, call("sqrt", join(sign, call("^", x, 2), 1))))


def _arcsinh(x: Expression) -> Expression:
    return join("*", call("if", call("<", x, 0), -1, 1), _arccosh(call("abs", x), "+"))


def _arctanh(x: Expression) -> Expression:
    return join("/", call("log", join("/", join("+", 1, x), join("-", 1, x))), 2)


def _ceiling(x: Expression) -> Expression:
    return call("-", call("floor", call("-", x)))


def _quotient(a: Expression, b: Expression) -> Expression:
    ratio = join("/", a, b)
    return call("if", call("<", ratio, 0), _ceiling(ratio), call("floor", ratio))


def _root(degree: Expression, x: Expression) -> Expression:
    return call("sqrt", x) if literal(degree) == 2 else call("^", x, _reciprocal(degree))


def _any_of(conditions: tuple[Expression, ...]) -> Expression:
    """A table of ``x < 1``, ``x < 2``, ... needs only its highest bound."""
    forms, bounds = set(), []
    for condition in conditions:
        match condition:
            case Call(function="<" | "<=" as sign, arguments=(Name() as x, Number(value=bound))):
                forms.add((sign, x))
                bounds.append(bound)
    is_table = len(forms) == 1 and len(bounds) == len(conditions)
    return conditions[bounds.index(max(bounds))] if is_table else join("or", *conditions)


def _piecewise(*parts: Expression) -> Expression:
    """Value, condition, value, condition, ..., otherwise. A long list is halved, which keeps the tree shallow."""
    if len(parts) < 2:
        return parts[0] if parts else constant(math.nan)
    pieces = len(parts) // 2
    if pieces <= _NESTED_PIECES:
        return call("if", parts[1], parts[0], _piecewise(*parts[2:]))
    half = pieces // 2 * 2
    return call("if", _any_of(parts[1:half:2]), _piecewise(*parts[: half - 1]), _piecewise(*parts[half:]))


def _relation(operator: str, *sides: Expression) -> Expression:
    return join("and", *(call(operator, a, b) for a, b in itertools.pairwise(sides)))


def _chained(operator: str, empty: Expression) -> tuple[int, int, _Rule]:
    return 0, _MANY, lambda *operands: join(operator, *operands) if operands else empty


def _extreme(function: str) -> tuple[int, int, _Rule]:
    return 1, _MANY, lambda *operands: call(function, *operands) if operands[1:] else operands[0]


_CONSTANTS: dict[str, Expression] = {
    "NAME_TIME": Name("t"),
    "NAME_AVOGADRO": constant(6.02214179e23),  # the value that level 3 fixes
    "CONSTANT_PI": Name("pi"),
    "CONSTANT_E": call("exp", 1),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
}
_UNARY: dict[str, _Rule] = {
    **{name.upper(): functools.partial(call, name) for name in ("abs", "exp", "floor", "sin", "cos")},
    "LN": functools.partial(call, "log"),
    "CEILING": _ceiling,
    "TAN": lambda x: join("/", call("sin", x), call("cos", x)),
    "COT": lambda x: join("/", call("cos", x), call("sin", x)),
    "SEC": lambda x: _reciprocal(call("cos", x)),
    "CSC": lambda x: _reciprocal(call("sin", x)),
    "SINH": _sinh,
    "COSH": lambda x: _sinh(x, "+"),
    "TANH": _tanh,
    "CSCH": lambda x: _reciprocal(_sinh(x)),
    "SECH": lambda x: _reciprocal(_sinh(x, "+")),
    "COTH": lambda x: _reciprocal(_tanh(x)),
    "ARCSINH": _arcsinh,
    "ARCCOSH": _arccosh,
    "ARCTANH": _arctanh,
    "ARCCSCH": lambda x: _arcsinh(_reciprocal(x)),
    "ARCSECH": lambda x: _arccosh(_reciprocal(x)),
    "ARCCOTH": lambda x: _arctanh(_reciprocal(x)),
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}

# By libsbml's name for a node's type, without "AST_": the least and the most arguments, and the translation.
_OPERATORS: dict[str, tuple[int, int, _Rule]] = {
    **{name: (0, 0, _always(value)) for name, value in _CONSTANTS.items()},
    **{f"FUNCTION_{name}": (1, 1, rule) for name, rule in _UNARY.items()},
    **{f"RELATIONAL_{name}": (2, _MANY, functools.partial(_relation, sign)) for name, sign in _RELATIONS.items()},
    "PLUS": _chained("+", ZERO),
    "TIMES": _chained("*", ONE),
    "MINUS": (1, 2, lambda *sides: join("-", *sides) if sides[1:] else call("-", *sides)),
    "DIVIDE": (2, 2, functools.partial(join, "/")),
    "POWER": (2, 2, functools.partial(call, "^")),
    "FUNCTION_POWER": (2, 2, functools.partial(call, "^")),
    "FUNCTION_ROOT": (2, 2, _root),
    "FUNCTION_LOG": (2, 2, lambda base, x: join("/", call("log", x), call("log", base))),
    "FUNCTION_QUOTIENT": (2, 2, _quotient),
    "FUNCTION_REM": (2, 2, lambda a, b: join("-", a, join("*", b, _quotient(a, b)))),
    "FUNCTION_MIN": _extreme("min"),
    "FUNCTION_MAX": _extreme("max"),
    "FUNCTION_PIECEWISE": (0, _MANY, _piecewise),
    "LOGICAL_AND": _chained("and", ONE),
    "LOGICAL_OR": _chained("or", ZERO),
    "LOGICAL_NOT": (1, 1, functools.partial(call, "not")),
    "LOGICAL_XOR": (0, _MANY, lambda *truths: call("mod", join("+", 0, *(call("!=", x, 0) for x in truths)), 2)),
    "LOGICAL_IMPLIES": (2, 2, lambda a, b: join("or", call("not", a), b)),
}


class Formulas:
    """Each function is translated once, and sizes are counted before anything is written out.

    In a function's body ``#0`` stands for its first argument, and ``#0'`` for the rate of change of that.
    ``rate_of`` gives the rate of change of any other name.
    """

    def __init__(self, document: Document, rate_of: Callable[[Name], Expression]) -> None:
        self._document, self._rate_of, library = document, rate_of, document.library
        self._kinds = {getattr(library, f"AST_{name}"): name for name in (*_OPERATORS, "NAME", "FUNCTION", "REAL_E")}
        self._definitions = {each.getId(): each for each in document.model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, tuple[Expression, int] | None] = {}
        self._total_size = 0

    def read(self, element: Any, meaning: Meaning) -> Expression:
        """The formula of a rule, a kinetic law, a trigger or the like."""
        tree, _ = self._checked_tree(element.getMath(), element, meaning, 0)
        return replace(tree, place=self._document.place(element))

    def _too_deep(self, element: Any) -> KermackError:
        message = f"This formula is nested past the limit of {_MAX_DEPTH}. Name inner parts with assignment rules."
        return self._document.place(element).error(message, LimitError)

    def _count_size(self, size: int, element: Any) -> None:
        self._total_size += size
        if size > _MAX_FORMULA_SIZE or self._total_size > _MAX_MODEL_SIZE:
            raise self._document.place(element).error(
                f"With its function definitions written out, this passes the limit of {_MAX_FORMULA_SIZE:,} terms in a "
                f"formula, or {_MAX_MODEL_SIZE:,} in a model. Name repeated parts with assignment rules.",
                LimitError,
            )

    def _checked_tree(self, node: Any, element: Any, meaning: Meaning, depth: int) -> tuple[Expression, int]:
        tree = self._tree(node, element, meaning, depth)
        size, nesting = size_and_depth(tree)
        if nesting > _MAX_DEPTH:
            raise self._too_deep(element)
        self._count_size(size, element)
        return tree, size

    def _tree(self, node: Any, element: Any, meaning: Meaning, depth: int) -> Expression:
        if depth > _MAX_DEPTH:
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
        least, most, rule = _OPERATORS[kind]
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
        if kind == library.AST_FUNCTION_RATE_OF:
            return self._derivative(operands, element)
        # A csymbol's text is the writer's choice, and need not say what it is.
        name = "delay" if kind == library.AST_FUNCTION_DELAY else node.getName()
        raise self._document.unsupported(element, f"the function '{name}'")

    def _derivative(self, operands: list[Expression], element: Any) -> Expression:
        match operands:
            case [Name(name=name)] if name.startswith("#"):
                return Name(f"{name}'")
            case [Name() as name] if name not in _CONSTANTS.values():
                return self._rate_of(name)
        raise self._document.place(element).error("rateOf takes one id, and no formula. Correct it.")

    def _call(self, name: str, operands: list[Expression], element: Any, depth: int) -> Expression:
        definition, place = self._definitions.get(name), self._document.place(element)
        if definition is None or definition.getBody() is None:
            raise place.error(f"This formula calls '{name}', which has no function definition. Add one.")
        arguments = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(arguments) != len(operands):
            raise place.error(f"The function '{name}' takes {len(arguments)} arguments, not {len(operands)}.")
        if name not in self._bodies:
            if re.search(
                r"sbml\.org/annotations/(distribution|symbols)", annotation := definition.getAnnotationString()
            ):
                if "wikipedia.org/wiki/Derivative" in annotation:  # rateOf, as it was written before level 3 version 2
                    return self._derivative(operands, element)
                # The body is then only a stand-in, such as the mean in place of a random draw.
                raise self._document.unsupported(definition, f"the function '{name}', defined by an annotation")
            self._bodies[name] = None
            slots = {argument: Name(f"#{i}") for i, argument in enumerate(arguments)}
            self._bodies[name] = self._checked_tree(definition.getBody(), definition, slots.get, depth + 1)
        if (body := self._bodies[name]) is None:
            raise place.error(f"The function '{name}' calls itself, which SBML does not allow.")
        self._count_size(body[1], element)
        given = {f"#{i}": operand for i, operand in enumerate(operands)}

        def filled(slot: Name) -> Expression:
            if slot.name.endswith("'"):
                return self._derivative([filled(Name(slot.name[:-1]))], element)
            return given.get(slot.name, slot)

        return replace_names(body[0], filled)
