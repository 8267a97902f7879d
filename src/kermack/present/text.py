"""The blocks of a page as plain text, for a terminal."""

import textwrap
from collections.abc import Iterable

from kermack.present.page import Answer, Table, cell_text

_WIDTH = 100


def _table(table: Table) -> str:
    rows = [[str(column) for column in table.columns], *([cell_text(cell) for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def _answer(answer: Answer) -> str:
    sentences = (f"{text} [{label}]" if label else text for text, label in answer.sentences)
    wrapped = (textwrap.fill(each, _WIDTH, initial_indent="  ", subsequent_indent="  ") for each in sentences)
    return "\n".join([f"{answer.question} {answer.headline}".rstrip(), *wrapped])


def as_text(blocks: Iterable[str | Table | Answer]) -> str:
    """Sentences line by line, and an empty line before each table and answer."""
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append(block)
        else:
            parts += ["", _table(block) if isinstance(block, Table) else _answer(block)]
    return "\n".join(parts)
