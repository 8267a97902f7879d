"""MathML's operators in terms of the functions of the model language."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

from kermack.formats.sbml.expressions import ONE, ZERO, call, constant, join, literal
from kermack.model.syntax import Call, Expression, Name, Number

Rule = Callable[..., Expression]
_MANY = 10**9
_NESTED_PIECES = 8


def _always(value: Expression) -> Rule:
    return lambda: value


def _over(x: Expression) -> Expression:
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
    return call("sqrt", x) if literal(degree) == 2 else call("^", x, _over(degree))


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


def _chained(operator: str, empty: Expression) -> tuple[int, int, Rule]:
    return 0, _MANY, lambda *operands: join(operator, *operands) if operands else empty


def _extreme(function: str) -> tuple[int, int, Rule]:
    return 1, _MANY, lambda *operands: call(function, *operands) if operands[1:] else operands[0]


_CONSTANTS: dict[str, Expression] = {
    "NAME_TIME": Name("t"),
    "NAME_AVOGADRO": constant(6.02214179e23),  # the value that level 3 fixes
    "CONSTANT_PI": Name("pi"),
    "CONSTANT_E": call("exp", 1),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
}
_UNARY: dict[str, Rule] = {
    **{name.upper(): functools.partial(call, name) for name in ("abs", "exp", "floor", "sin", "cos")},
    "LN": functools.partial(call, "log"),
    "CEILING": _ceiling,
    "TAN": lambda x: join("/", call("sin", x), call("cos", x)),
    "COT": lambda x: join("/", call("cos", x), call("sin", x)),
    "SEC": lambda x: _over(call("cos", x)),
    "CSC": lambda x: _over(call("sin", x)),
    "SINH": _sinh,
    "COSH": lambda x: _sinh(x, "+"),
    "TANH": _tanh,
    "CSCH": lambda x: _over(_sinh(x)),
    "SECH": lambda x: _over(_sinh(x, "+")),
    "COTH": lambda x: _over(_tanh(x)),
    "ARCSINH": _arcsinh,
    "ARCCOSH": _arccosh,
    "ARCTANH": _arctanh,
    "ARCCSCH": lambda x: _arcsinh(_over(x)),
    "ARCSECH": lambda x: _arccosh(_over(x)),
    "ARCCOTH": lambda x: _arctanh(_over(x)),
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}

# By libsbml's name for a node's type, without "AST_": the least and the most arguments, and the translation.
OPERATORS: dict[str, tuple[int, int, Rule]] = {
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
