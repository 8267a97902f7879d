"""Splitting a model's text into statements, without comments and with pasted characters made plain."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from kermack.errors import LimitError
from kermack.model.syntax import Place
from kermack.model.validate import MAX_NESTING

_PASTED = str.maketrans(
    {"≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "…": "..", "∼": "~", "˜": "~"}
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


def _split_lines(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def description(text: str) -> str:
    """The comment that opens a file."""
    lines = []
    for line in _split_lines(text.lstrip("\ufeff \r\n")):
        if not line.startswith("#"):
            break
        lines.append(" ".join(line[1:].split()))
    return "\n".join(lines)


def statements(text: str, file: str) -> Iterator[Statement]:
    """Each statement of ``text``, with its brackets checked. ``file`` is the name that messages give it."""
    pending: list[str] = []
    first_comment = ""
    brackets: list[tuple[str, Place]] = []
    for number, line in enumerate(_split_lines(text), start=1):
        code, bare, comment = _clean(line)
        for mark in re.finditer(r'[][()"]', bare):
            place = Place(file, number, mark.end(), code)
            if mark[0] == '"':
                raise place.error('This quotation is never closed. End it with " on the same line.')
            if mark[0] in _CLOSERS:
                brackets.append((mark[0], place))
                if len(brackets) > MAX_NESTING:
                    message = f"Brackets are nested past the limit of {MAX_NESTING}. Name inner parts with 'let'."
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
