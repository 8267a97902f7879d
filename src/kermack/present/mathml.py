"""Expressions as MathML, which browsers set with no script and no network."""

from collections.abc import Iterable

from markupsafe import Markup

from kermack.model.syntax import Array, Call, Chain, Date, Expression, Name, Number, Over, Sum, Text
from kermack.model.to_text import ATOM, strength, write_number
from kermack.present.symbols import symbol

_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "and": "∧", "or": "∨", "not": "¬"}
_PRODUCT = 6
_MOST_ITEMS = 8
THIN = Markup('<mspace width="0.17em"></mspace>')


def tag(name: str, *parts: str) -> Markup:
    """An element around parts, which are escaped unless they are Markup."""
    return Markup(f"<{name}>") + Markup().join(parts) + Markup(f"</{name}>")


def row(*parts: str) -> Markup:
    return tag("mrow", *parts)


def operator(sign: str) -> Markup:
    return tag("mo", _SIGNS.get(sign, sign))


def inline(*parts: str) -> Markup:
    return Markup('<math displaystyle="true">{}</math>').format(Markup().join(parts))


def fenced(inside: Markup, left: str = "(", right: str = ")") -> Markup:
    return row(operator(left), inside, operator(right))


def listed(parts: Iterable[Markup]) -> Markup:
    return row(operator(",").join(parts))


def name(node: Name) -> Markup:
    letter, mark = ("π", "") if node.name == "pi" else symbol(node.name)
    below = ([tag("mn" if mark.isdecimal() else "mi", mark)] if mark else []) + [mathml(i) for i in node.indices]
    return tag("msub", tag("mi", letter), listed(below)) if below else tag("mi", letter)


def summation(over: Over) -> Markup:
    parts = [
        row(tag("mi", each.variable), operator("∈"), tag("mi", each.group)) if each.variable else tag("mi", each.group)
        for each in over.bindings
    ]
    return tag("munder", operator("∑"), listed([*parts, *([mathml(over.condition)] if over.condition else [])]))


def _number(value: float) -> Markup:
    digits, _, exponent = write_number(float(f"{value:.10g}")).partition("e")
    if not exponent:
        return tag("mn", digits)
    power = tag("msup", tag("mn", "10"), tag("mn", str(int(exponent)).replace("-", "−")))
    return power if digits == "1" else row(tag("mn", digits), operator("×"), power)


def _is_word(node: Expression) -> bool:
    return isinstance(node, Name) and node.name != "pi" and len(symbol(node.name)[0]) > 1


def _starts_with_digit(node: Expression) -> bool:
    if isinstance(node, Call) and node.function == "^":
        return _starts_with_digit(node.arguments[0])
    return isinstance(node, Number)


def _factors(nodes: list[Expression]) -> Markup:
    """Factors side by side, with a dot where a word or a number would otherwise run into its neighbour."""
    parts = []
    for position, node in enumerate(nodes):
        if position:
            apart = _is_word(node) or _is_word(nodes[position - 1]) or _starts_with_digit(node)
            parts.append(operator("⋅") if apart else THIN)
        is_choice = isinstance(node, Call) and node.function == "if"
        open_ended = (is_choice or isinstance(node, Sum)) and position + 1 < len(nodes)
        signed = strength(node) == 7 and position > 0
        parts.append(fenced(mathml(node)) if open_ended or signed else mathml(node, _PRODUCT * (len(nodes) > 1)))
    return row(*parts)


def _chain(node: Chain) -> Markup:
    if strength(node) != _PRODUCT:
        first, *rest = (mathml(operand, strength(node) + 1) for operand in node.operands)
        return row(first, *(operator(sign) + part for sign, part in zip(node.operators, rest, strict=True)))
    signs = ("*", *node.operators)
    above, below = ([each for sign, each in zip(signs, node.operands, strict=True) if sign == side] for side in "*/")
    return tag("mfrac", _factors(above), _factors(below)) if below else _factors(above)


def _call(node: Call) -> Markup:
    first, last, own = node.arguments[0], node.arguments[-1], strength(node)
    match node.function:
        case "^":
            base = fenced(mathml(first)) if isinstance(first, Sum) else mathml(first, ATOM)
            return tag("msup", base, mathml(last))
        case "-" | "not":
            return row(operator(node.function), mathml(first, min(own, _PRODUCT)))
        case "sqrt":
            return tag("msqrt", mathml(first))
        case "abs":
            return fenced(mathml(first), "|", "|")
        case "floor":
            return fenced(mathml(first), "⌊", "⌋")
        case "next" | "previous":
            return row(mathml(first), operator("+" if node.function == "next" else "-"), tag("mn", "1"))
        case "if":
            cases = [(node.arguments[1], tag("mtext", "if\u00a0") + mathml(first)), (last, tag("mtext", "otherwise"))]
            lines = (tag("mtr", tag("mtd", mathml(value)), tag("mtd", when)) for value, when in cases)
            return row(operator("{"), tag("mtable", *lines))
    if own < ATOM:
        return row(mathml(first, own + 1), operator(node.function), mathml(last, own + 1))
    return row(tag("mtext", node.function), fenced(listed(map(mathml, node.arguments))))


def mathml(node: Expression, least: int = 0) -> Markup:
    """One element for an expression, in brackets if it binds less tightly than ``least``. Long lists are cut short."""
    is_step = isinstance(node, Call) and node.function in ("next", "previous")
    if (5 if is_step else strength(node)) < least:
        return fenced(mathml(node))
    match node:
        case Number():
            return _number(node.value)
        case Text() | Date():
            return tag("mtext", node.value)
        case Name():
            return name(node)
        case Array():
            more = [operator("…")] if len(node.items) > _MOST_ITEMS else []
            return fenced(listed([*map(mathml, node.items[:_MOST_ITEMS]), *more]), "[", "]")
        case Chain():
            return _chain(node)
        case Call():
            return _call(node)
    return row(summation(node.over), mathml(node.body, _PRODUCT))
