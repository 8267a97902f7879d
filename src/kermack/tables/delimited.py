"""Delimited and column-aligned text as rows of cells, with the delimiter sniffed from a sample of the lines."""

import csv
import io
import re
from collections import Counter
from itertools import pairwise
from typing import Any

from kermack.errors import DataError, LimitError
from kermack.tables.cells import FAILED, kind, tidy

Rows = dict[int, list[str]]
"""The cells of each row that is not empty, by its line number."""

CELL_LIMIT = 20_000_000
SPACE, GAP = " ", "  "

# A cell of an aligned table: between any spaces, or only between gaps of two or more.
_TOKENS = {SPACE: re.compile(r'"[^"]*"|[^ \t]+'), GAP: re.compile(r"[^ \t]+(?: [^ \t]+)*")}
_COMMENT = re.compile(r"[ \t]*(?:#|//|%[ %])")
_DECLARED = re.compile(r'"?sep=(.)"?[,; ]*\n', re.IGNORECASE)
_UNSPLIT = re.compile(r"[,;\t|]|\d +[-+]?\d|  ")


def is_comment(line: str) -> bool:
    """Whether a line, or a row's first cell, starts a comment."""
    return bool(_COMMENT.match(line)) and not FAILED.match(line)


def find_delimiter(text: str) -> str:
    """The delimiter that splits the lines most evenly into cells that each hold one thing."""
    if declared := _DECLARED.match(text):
        return declared[1]
    lines = [line[:2000] for line in text[:200_000].split("\n")[:300] if line.strip() and not is_comment(line)]
    lines = lines[-60:]
    if 2 * sum(kind(line.strip()) == "date" for line in lines) > len(lines) and not any("," in line for line in lines):
        return ";"  # A single column of dates such as 13 March 2020, which is not to be split at its spaces.
    scores = {each: _score(lines, each) for each in ("\t", ";", "|", ",", GAP, SPACE)}
    if scores["\t"] > 0.4:
        del scores[GAP], scores[SPACE]
    elif _lines_of_equal_width(lines, GAP) >= _lines_of_equal_width(lines, SPACE):
        del scores[SPACE]
    best = max(scores, key=scores.__getitem__)
    # What is left is a single column, in which a comma may be a decimal mark.
    return best if scores[best] > 0.2 else ";"


def _lines_of_equal_width(lines: list[str], delimiter: str) -> int:
    """The most lines that split into the same number of cells."""
    widths = Counter(len(_tokens(line, delimiter)) for line in lines)
    return max((count for width, count in widths.items() if width > 1), default=0)


def _score(lines: list[str], delimiter: str) -> float:
    if delimiter in _TOKENS:
        rows = [_tokens(line, delimiter) for line in lines]
    else:
        rows = [next(_reader(line, delimiter)) for line in lines if delimiter in line]
    rows = [row for row in rows if len(row) > 1]
    cells = [cell for row in rows for cell in map(str.strip, row[:20]) if cell]
    if not cells:
        return 0
    # Lines of data count for more than titles and notes, which split at their spaces and commas by chance.
    width, even = Counter(map(len, rows)).most_common(1)[0]
    with_data = sum(
        any(kind(cell.strip()) in ("number", "date") for cell in row[:20]) for row in rows if len(row) == width
    )
    single = sum(not _UNSPLIT.search(cell.replace(delimiter, "_")) or kind(cell) != "text" for cell in cells)
    return (len(rows) + 2 * even + with_data) / (4 * len(lines)) * single / len(cells)


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _tokens(line: str, delimiter: str) -> list[str]:
    if line.startswith("# "):
        line = "#" + line[1:].lstrip()
    return [token.removeprefix('"').removesuffix('"') for token in _TOKENS[delimiter].findall(line)]


def check_cells(count: int, name: str) -> None:
    """Refuse a table that would fill the memory."""
    if count > CELL_LIMIT:
        raise LimitError(f"Cannot read {name}: it passes the limit of {CELL_LIMIT:,} cells. Give a smaller table.")


def split_rows(text: str, delimiter: str, name: str) -> Rows:
    """The rows of a text, each cell without its padding."""
    lines = text.count("\n") + 1
    check_cells(lines + (len(text) // 4 if delimiter in _TOKENS else text.count(delimiter)), name)
    if _DECLARED.match(text):
        text = text[text.index("\n") :]
    if delimiter in _TOKENS:
        return _split_aligned(text.split("\n"), delimiter)
    rows, line = {}, 1
    text = re.sub(r"(?m)^#.*", lambda comment: comment[0].replace('"', ""), text)
    # A quotation mark that is never closed shows itself by swallowing the blank lines added here.
    reader = _reader(text + "\n\n", delimiter)
    try:
        for row in reader:
            if row and row[-1].endswith("\n\n") and reader.line_num > lines:
                raise csv.Error
            if any(cells := [tidy(cell) for cell in row]):
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(f"{name}, line {line}: a cell has no end. Look for an unclosed quotation mark.") from None
    return rows


def _split_aligned(lines: list[str], delimiter: str) -> Rows:
    """Split at spaces. Where the columns line up, the cells of a short row go under the columns they stand in."""
    rows = {number: [tidy(cell) for cell in _tokens(line, delimiter)] for number, line in enumerate(lines, 1)}
    rows = {number: row for number, row in rows.items() if any(row)}
    widths = Counter(len(row) for row in rows.values() if not is_comment(row[0]))
    if len(widths) < 2:
        return rows

    def spans(number: int) -> list[tuple[int, int]]:
        return [found.span() for found in _TOKENS[delimiter].finditer(lines[number - 1].expandtabs())]

    data = [row for row in rows.values() if kind(row[-1]) != "text" and not is_comment(row[0])]
    width = max(map(len, data), default=0)
    full = [number for number, row in rows.items() if len(row) == width and not is_comment(row[0])]
    columns = [(min(s for s, _ in each), max(e for _, e in each)) for each in zip(*map(spans, full), strict=False)]
    if any(left[1] >= right[0] for left, right in pairwise(columns)):
        return rows
    for number, row in rows.items():
        if len(row) < width <= 200:
            homes = [[k for k, (s, e) in enumerate(columns) if start < e and s < end] for start, end in spans(number)]
            placed = {home[0]: cell for home, cell in zip(homes, row, strict=False) if len(home) == 1}
            if len(placed) == len(row):
                rows[number] = [placed.get(k, "") for k in range(width)]
    return rows
