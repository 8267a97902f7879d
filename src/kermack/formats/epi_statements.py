"""Splitting a model's text into statements, without comments and with pasted characters made plain.

Building the nodes of ``model.syntax`` from what the grammar has matched.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from lark import Token
from lark.visitors import Transformer_NonRecursive, v_args

from kermack.errors import LimitError, listing
from kermack.model import syntax as s, validate
from kermack.model.syntax import Expression, Level, Place
from kermack.tables.time_column import DAYS

_PASTED = str.maketrans(
    {"≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "…": ".."}
    | dict.fromkeys("→⟶➝➔➜⇒", "->")
    | dict.fromkeys("−–—‐‑‒", "-")
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F) if chr(code) not in '"#'}  # full-width forms
    | {chr(code): " " for code in range(0x3001) if chr(code).isspace() and chr(code) != "\t"}
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff\u00ad", "")
)
_PIECES = re.compile(r'(?P<quoted>"(?:[^"\\]|\\.)*")|[“„](?P<curly>[^"“”\\]*)[”“]|#(?P<comment>.*)|[^"#“„]+|.')
_CLOSERS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Statement:
    """One statement, over several lines where a bracket is open. ``line`` is the number of the first."""

    file: str
    line: int
    lines: tuple[str, ...]
    comment: str

    @property
    def text(self) -> str:
        return "\n".join(self.lines)

    def place(self, line: int | None = 1, column: int | None = 1) -> Place:
        """The place of a line and a column that count from the statement's start."""
        offset = (line or 1) - 1
        return Place(self.file, self.line + offset, column or 1, self.lines[offset])


def _clean(line: str) -> tuple[str, str, str]:
    """A line's code; the same with its quoted text blanked; and its comment."""
    code, bare, comment = [], [], ""
    for piece in _PIECES.finditer(line):
        if piece["comment"] is not None:
            comment = " ".join(piece["comment"].split())
        elif piece["quoted"] or piece["curly"] is not None:
            code.append(piece["quoted"] or f'"{piece["curly"]}"')
            bare.append(" " * len(code[-1]))
        else:
            code.append(piece[0].translate(_PASTED))
            bare.append(code[-1])
    return "".join(code).rstrip(), "".join(bare), comment


def split_lines(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def description(text: str) -> str:
    """The comment that opens a file."""
    lines = []
    for line in split_lines(text.lstrip("\ufeff \r\n")):
        if not line.startswith("#"):
            break
        lines.append(" ".join(line[1:].split()))
    return "\n".join(lines)


def statements(text: str, file: str) -> Iterator[Statement]:
    pending: list[str] = []
    first_comment = ""
    brackets: list[tuple[str, Place]] = []
    for number, line in enumerate(split_lines(text), start=1):
        code, bare, comment = _clean(line)
        for mark in re.finditer(r'[][()"]', bare):
            place = Place(file, number, mark.end(), code)
            if mark[0] == '"':
                raise place.error('This quotation is never closed. End it with " on the same line.')
            if mark[0] in _CLOSERS:
                brackets.append((mark[0], place))
                if len(brackets) > validate.NESTING:
                    message = f"Brackets are nested past the limit of {validate.NESTING}. Name inner parts with 'let'."
                    raise place.error(message, LimitError)
            elif not brackets:
                raise place.error(f"This '{mark[0]}' closes nothing. Remove it, or add the bracket that opens it.")
            elif (wanted := _CLOSERS[brackets.pop()[0]]) != mark[0]:
                raise place.error(f"This '{mark[0]}' does not match the open bracket, which needs '{wanted}'.")
        if code.strip() or pending:
            first_comment = first_comment if pending else comment
            pending.append(code)
            if not brackets:
                yield Statement(file, number - len(pending) + 1, tuple(pending), first_comment or comment)
                pending = []
    if brackets:
        bracket, place = brackets[-1]
        raise place.error(f"This '{bracket}' is never closed. Add '{_CLOSERS[bracket]}'.")


Compound = TypeVar("Compound", bound=s.Node)


@v_args(inline=True)
class Builder(Transformer_NonRecursive[Token, Any]):
    """Each method takes the parts of the grammar's rule of the same name."""

    def __init__(self, statement: Statement) -> None:
        super().__init__(visit_tokens=False)
        self.statement = statement
        self._depths: dict[int, int] = {}

    def _place(self, token: Token) -> Place:
        return self.statement.place(token.line, token.column)

    def _name(self, token: Token) -> str:
        name = unicodedata.normalize("NFKC", str(token))
        if not name.isidentifier():
            raise self._place(token).error(f"{str(token)!r} is not a name. Names hold letters, digits and '_'.")
        return name

    def _nested(self, node: Compound) -> Compound:
        depth = self._depths[id(node)] = 1 + max((self._depths.get(id(c), 0) for c in s.children(node)), default=0)
        if depth > validate.NESTING:
            message = f"This expression is nested past the limit of {validate.NESTING}. Name inner parts with 'let'."
            raise node.place.error(message, LimitError)
        return node

    def number(self, token: Token) -> Expression:
        if math.isinf(value := float(token)):
            raise self._place(token).error("This number is too large. The largest is about 1e308.")
        return s.Number(value, place=self._place(token))

    def text(self, token: Token) -> s.Text:
        return s.Text(re.sub(r'\\(["\\])', r"\1", token[1:-1]), place=self._place(token))

    def reference(self, name: Token, indices: tuple[Expression, ...] | None) -> s.Name:
        return self._nested(s.Name(self._name(name), indices or (), place=self._place(name)))

    def arguments(self, *items: Any) -> tuple[Any, ...]:
        return items

    side = effects = levels = infected = arguments

    def lone(self, item: Any) -> Any:
        return item

    until = unit = lone

    def call(self, name: Token, arguments: tuple[Expression, ...]) -> Expression:
        return self._nested(s.Call(self._name(name), arguments, place=self._place(name)))

    def sum(self, name: Token, body: Expression, over: s.Over) -> Expression:
        if name != "sum":
            raise self._place(name).error("Only sum(...) can run over a group with 'for'.")
        return self._nested(s.Sum(body, over, place=self._place(name)))

    def array(self, items: tuple[Expression, ...]) -> Expression:
        return self._nested(s.Array(items, place=items[0].place))

    def chain(self, *parts: Any) -> Expression:
        if len(parts) == 1:
            return parts[0]
        return self._nested(s.Chain(tuple(map(str, parts[1::2])), parts[::2], place=parts[0].place))

    def compare(self, *parts: Any) -> Expression:
        """``a < b < c`` means ``a < b and b < c``."""
        if len(parts) > 3 and any(self._depths.get(id(part), 0) > 8 for part in parts[2:-1:2]):
            raise parts[2].place.error("This chain of comparisons is too involved. Write it with 'and'.")
        joined: list[Any] = []
        for i in range(1, len(parts), 2):
            pair = s.Call(str(parts[i]), (parts[i - 1], parts[i + 1]), place=parts[i - 1].place)
            joined += ["and", self._nested(pair)]
        return self.chain(*joined[1:])

    def prefix(self, operator: Token, operand: Expression) -> Expression:
        if operator == "+":
            return operand
        return self._nested(s.Call(str(operator), (operand,), place=self._place(operator)))

    def power(self, base: Expression, _: Token, exponent: Expression) -> Expression:
        return self._nested(s.Call("^", (base, exponent), place=base.place))

    def word(self, token: Token) -> str:
        return self.text(token).value if token.type == "STRING" else self._name(token)

    def integer(self, sign: Token | None, digits: Token) -> int:
        value = float(digits)
        if not (value.is_integer() and value < 1e15):
            raise self._place(digits).error(f'A level is a word or a whole number. For a label, write "{digits}".')
        return -int(value) if sign else int(value)

    def span(self, first: int, last: int) -> range:
        return range(first, last + 1)

    def title(self, token: Token) -> str:
        return self.text(token).value

    def group(self, name: Token, levels: range | tuple[Level, ...]) -> s.Group:
        place = self._place(name)
        if len(levels) > validate.LEVELS:
            message = f"This group has {len(levels):,} levels, past the limit of {validate.LEVELS:,}."
            raise place.error(message, LimitError)
        if not levels:
            raise place.error("This range is empty. Put the smaller number first, as in 1..40.")
        if any(isinstance(level, str) for level in levels):
            levels = tuple(map(str, levels))
        if len(set(levels)) < len(levels):
            raise place.error("This group names a level twice. Remove one.")
        return s.Group(self._name(name), tuple(levels), place=place)

    def binding(self, first: Token, group: Token | None) -> s.Binding:
        variable = None if group is None else self._name(first)
        return s.Binding(variable, self._name(group or first), place=self._place(group or first))

    def over(self, *parts: Any) -> s.Over:
        return self._nested(s.Over(parts[:-1], parts[-1], place=parts[0].place))

    def ranging(self, over: s.Over | None) -> s.Over:
        return over or s.Over()

    def definition(self, _: Token, name: Token, over: s.Over, value: Expression) -> s.Definition:
        return s.Definition(self._name(name), over, value, self.statement.comment, place=self._place(name))

    def party(self, count: Token | None, compartment: s.Name) -> s.Party:
        value = 1.0 if count is None else float(count)
        if not (1 <= value <= 1e9 and value.is_integer()):
            raise compartment.place.error(
                f"An event takes and gives whole numbers from 1 to 1e9, not {count}. "
                "For a choice of destination, write: A (0.4) | B (0.6)"
            )
        return s.Party(int(value), compartment, place=compartment.place)

    def branch(self, targets: tuple[s.Party, ...], share: Expression | None) -> s.Branch:
        return s.Branch(targets, share)

    def rate(self, rate: Expression) -> tuple[str, tuple[Expression, ...]]:
        return "@", (rate,)

    def wait(self, kind: Token, arguments: tuple[Expression, ...]) -> tuple[str, tuple[Expression, ...]]:
        if (str(kind), len(arguments)) not in (("erlang", 2), ("fixed", 1)):
            raise self._place(kind).error(
                "A wait is 'after erlang(mean, stages)' or 'after fixed(time)'. An exponential one is erlang(mean, 1). "
                "Commas split arguments; write a decimal comma as a point."
            )
        return str(kind), arguments

    def event(self, name: Token, over: s.Over, sources: tuple[s.Party, ...], *rest: Any) -> s.Event:
        place, branches, (timing, arguments) = self._place(name), rest[:-1], rest[-1]
        if timing != "@" and [party.count for party in sources] != [1]:
            raise place.error("An event with 'after' takes one person from one compartment, as in: I -> R after ...")
        if len(branches) > 1 and any(branch.share is None for branch in branches):
            raise place.error("Each destination of a choice needs its share, as in: E -> I (0.4) | A (0.6)")
        comment = self.statement.comment
        return s.Event(self._name(name), over, sources, branches, timing, arguments, comment, place=place)

    def assign(self, target: s.Name, value: Expression, over: s.Over | None) -> s.Effect:
        return s.Effect(target, value, None, over or s.Over(), place=target.place)

    def move(self, _: Token, amount: Expression, source: s.Name, target: s.Name, over: s.Over | None) -> s.Effect:
        return s.Effect(target, amount, source, over or s.Over(), place=amount.place)

    def rule(self, keyword: Token, effect: s.Effect) -> s.Effect:
        if effect.source:
            raise self._place(keyword).error(f"Write this as: {keyword} beta = 0.03")
        return effect

    def at(self, time: Expression, effects: tuple[s.Effect, ...]) -> s.Action:
        return s.Action("at", time, effects, place=time.place)

    def when(self, condition: Expression, effects: tuple[s.Effect, ...]) -> s.Action:
        return s.Action("when", condition, effects, place=condition.place)

    def every(self, period: Expression, first: Any, last: Any, effects: tuple[s.Effect, ...]) -> s.Action:
        return s.Action("every", period, effects, first, last, place=period.place)

    def observe(self, column: str, value: Expression, data: Expression | None, unit: Token | None) -> s.Observation:
        if unit is not None and (unit not in DAYS or isinstance(data, s.Text)):
            raise self._place(unit).error(f"Only inline times take a unit, which is one of: {listing(DAYS)}.")
        if data is None or isinstance(data, s.Text):
            return s.Observation(column, value, file=data.value if data else None, place=value.place)
        rows = tuple(_row(row) for row in (data.items if isinstance(data, s.Array) else (data,)))
        return s.Observation(column, value, rows, unit=unit and str(unit), place=value.place)


def _literal(node: Expression) -> float | None:
    if isinstance(node, s.Call) and node.function == "-" and isinstance(node.arguments[0], s.Number):
        return -node.arguments[0].value
    return node.value if isinstance(node, s.Number) else None


def _row(row: Expression) -> tuple[float | str, float | None]:
    """A time and its value; a time alone is a gap."""
    if isinstance(row, s.Array) and len(row.items) <= 2:
        time = row.items[0].value if isinstance(row.items[0], s.Text) else _literal(row.items[0])
        if time is not None and len(row.items) == 1:
            return time, None
        if time is not None and (value := _literal(row.items[1])) is not None:
            return time, value
    raise row.place.error("After 'from' comes a file name in quotes, or pairs of numbers: [[time, value], ...].")
