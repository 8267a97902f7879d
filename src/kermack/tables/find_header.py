"""Finding the table among the rows of a file: its header, and the titles, notes and totals around it."""

import math
import re
from collections import Counter
from itertools import islice, pairwise, zip_longest

from kermack.errors import DataError
from kermack.tables.cells import Kind, fold, kind, to_number
from kermack.tables.delimited import Rows, is_comment

TOTAL = re.compile(
    r"(?:grand |overall |column |row )?(?:totals?|totale[ns]?|totaal|totaux|sum|summe|suma|somme|gesamt\w*|insgesamt"
    r"|zusammen|razem|итого|всего|合計|合计|总计)(?P<rest>\W.*)?"
)
_NOTE = re.compile(r"\*|©|(?:sources?|notes?|quelle|fuente|fonte|stand|generated|exported|(?:last )?updated)\b")
_SUMMARY = re.compile(r"(?:all|overall|mean|average|median)\b")
_NO_DATE = re.compile(r"un(?:k|bek)|not? |asympt|pending|inconnu|desconoc|ignorad|onbekend")
_RULE = re.compile(r"[-=_+:| ]*[-=_]{3}[-=_+:| ]*")
_UNITS = re.compile(r"[(\[]\D.*[)\]]")
_YEAR = re.compile(r"(?:19|20)\d\d")
_LETTERS = re.compile(r"[^\W\d_]+")
_VALUES = ("number", "date")


def filled_width(row: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _column_kinds(rows: Rows) -> list[Kind]:
    """The usual kind of each column, from a sample of the rows that hold values."""
    every = list(rows.values())
    spread = [row for row in every[:: max(1, len(every) // 100)] if not is_comment(row[0])]
    plain = [row for row in spread if not any(words.match(fold(row[0])) for words in (_NOTE, _SUMMARY, TOTAL))]
    sample = [[kind(cell) for cell in row] for row in (plain if len(plain) > 1 else spread)]
    data = [row for row in sample if any(each in _VALUES for each in row)] or sample
    usual = Counter(map(len, reversed(data))).most_common(1)[0][0] if data else 0
    data = [row for row in data if len(row) >= usual]
    kinds: list[Kind] = []
    for column in zip(*reversed(data), strict=False):
        present = Counter(each for each in column if each != "missing")
        kinds.append(present.most_common(1)[0][0] if present else "missing")
    return kinds


def find_table(rows: Rows, name: str, header: int | None) -> tuple[int | None, Rows, list[str]]:
    """The header's line, the rows of data, and notices of what was left out.

    A header shows itself by text above columns of numbers or dates. Where nothing does so, the line is None, and
    the caller judges whether the first row is a header. ``header`` gives the line instead, or 0 for none.
    """
    rows = {line: row for line, row in rows.items() if line >= (header or 0) and not _is_rule(row)}
    if header and header not in rows:
        raise DataError(f"{name}: line {header} holds no names, so it is not the header. Correct header= / --header.")
    kinds = _column_kinds(rows)
    line = _find_header(rows, kinds) if header is None else header or None
    # Files that were joined repeat their header.
    below = {number: row for number, row in rows.items() if number > (line or 0) and not (line and row == rows[line])}
    body = {number: row for number, row in below.items() if not _is_remark(row, kinds)}
    # "% of total" and "# of cases" begin as comments do.
    last = max(body, default=0)
    marked = [_summary_notice(name, k, row[0]) for k, row in below.items() if k > last and _holds_figures(row, kinds)]
    for number, row in list(islice(body.items(), 200)):
        if not (_is_units(row) and len(row) > 1 if line else _is_title(row, kinds)):
            break
        del body[number]
    notices = _drop_subtotals(body, kinds, name) + _drop_footer(body, kinds, name, rows[line] if line else [])
    if line and len(body) > 1 and kinds and kinds[0] in _VALUES:
        first, (top, *rest) = next(iter(body)), body.values()
        if TOTAL.fullmatch(fold(top[0])) or (_is_word(top[0]) and _columns_summed(top, rest)):
            notices.insert(0, _totals_notice(name, first))
            del body[first]
    return line, body, notices + marked


def _is_rule(row: list[str]) -> bool:
    """A line drawn across the table."""
    return row[0][:1] in "-=_+:|" and all(len(cell) < 500 and _RULE.fullmatch(cell) for cell in row if cell)


def _is_remark(row: list[str], kinds: list[Kind]) -> bool:
    """A comment line, unless it is a row of data whose label starts with a hash, as #1 does."""
    return is_comment(row[0]) and not (kinds[:1] == ["text"] and len(row) == len(kinds) and not _misfits(row, kinds))


def _misfits(row: list[str], kinds: list[Kind]) -> int:
    """How many cells are not of their column's kind. Over numbers, the name X is a name and not a gap."""
    pairs = [(cell, kind(cell), usual) for cell, usual in zip(row, kinds, strict=False) if usual in _VALUES]
    wrong = sum(found not in (usual, "missing") for _, found, usual in pairs)
    return wrong and wrong + sum(cell.isalpha() and found == "missing" for cell, found, _ in pairs)


def _used(kinds: list[Kind]) -> int:
    return len(kinds) - kinds.count("missing")


def _is_title(row: list[str], kinds: list[Kind]) -> bool:
    words = [cell for cell in row if cell]
    return bool(row[0]) and kind(words[0]) == "text" and len(words) == 1 < _used(kinds)


def _could_head(names: list[str], kinds: list[Kind]) -> bool:
    """Whether a row with text over numbers is like a header. Any numbers in one are whole and differ."""
    numbers = [cell for cell in names if kind(cell) == "number" and not cell.isalpha()]
    if len(set(numbers)) < len(numbers) or not all(map(str.isdecimal, numbers)):
        return False
    return 2 * _filled(names) >= _used(kinds) and not _is_title(names, kinds) and not _is_units(names)


def _is_units(row: list[str]) -> bool:
    return all(_UNITS.fullmatch(cell) or cell in ("", "-", "%") for cell in row)


def _find_header(rows: Rows, kinds: list[Kind]) -> int | None:
    """The row before the data that has the most text over numbers and dates."""
    used = _used(kinds)
    head = list(islice(rows.items(), 200))
    best, best_score = None, (False, 0)
    for (line, row), (_, after) in zip_longest(head, head[1:], fillvalue=(0, [""])):
        names = uncomment(row)
        wrong = _misfits(names, kinds)
        fitting = any(usual in _VALUES and kind(cell) == usual for cell, usual in zip(row, kinds, strict=False))
        if is_comment(row[0]):
            if len(names) != len(kinds) or used == 1:
                continue
        elif fitting and not wrong and _filled(row) >= (min(2, used) if best else used):
            # "Measles, 1960" over a header has the form of a row of data.
            dated_title = not best and kind(row[0]) == "text" and _YEAR.fullmatch(row[filled_width(row) - 1])
            if not (dated_title and _misfits(after, kinds)):
                break
        # A sentence that commas cut into more cells than the table has is a title.
        score = (filled_width(names) <= len(kinds), wrong)
        if not wrong or score < best_score or not _could_head(names, kinds):
            continue
        undated = any(usual == "date" and _NO_DATE.match(fold(cell)) for cell, usual in zip(row, kinds, strict=False))
        if score == best_score and (fitting or undated or _is_spoilt_data(row, [each for k, each in head if k > line])):
            break
        best, best_score = line, score
    return best


def _is_spoilt_data(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row that is no better a header than the one above it is rather data with a bad cell."""
    labels = {cell for other in below if other != row for cell in other if cell}
    return not labels.isdisjoint(row) or any(re.search(r"(?<![^\W\d]|_)\d", cell) for cell in row)


def uncomment(row: list[str]) -> list[str]:
    """A header without the hash that some programs put before it."""
    return [row[0].lstrip("#/% ") or row[0], *row[1:]] if is_comment(row[0]) else row


def _totals_notice(name: str, line: int) -> str:
    return f"{name}, line {line}: the row of totals was left out."


def _summary_notice(name: str, line: int, label: str) -> str:
    return f"{name}, line {line}: the summary row {label[:40]!r} was left out."


def _holds_figures(row: list[str], kinds: list[Kind]) -> bool:
    """Whether a row that is marked as a note has a label and numbers in the table's columns. Years are no figures."""
    rest = [cell for cell in row[1:] if kind(cell) != "missing"]
    if len(row) != len(kinds) or kind(row[0].lstrip("#/% ")) in _VALUES:  # a row of data that was commented out
        return False
    return all(kind(cell.strip("()")) == "number" for cell in rest) and not all(map(_YEAR.fullmatch, rest))


def _drop_subtotals(body: Rows, kinds: list[Kind], name: str) -> list[str]:
    """Remove each row that has a word for its date and adds up the rows since the last such, and give notices."""
    if "date" not in kinds:
        return []
    k, notices, run = kinds.index("date"), [], list[list[str]]()
    for line, row in list(body.items()):
        if k < len(row) and _is_word(row[k]):
            if _columns_summed([""] * k + row[k:], run):  # Before the date stand ids, and 3 is 1 + 2.
                notices.append(_totals_notice(name, line))
                del body[line]
            run = []
        else:
            run.append(row)
    return notices


def _drop_footer(body: Rows, kinds: list[Kind], name: str, header: list[str]) -> list[str]:
    """Remove the totals and notes from the end of ``body``, and give notices of them."""
    notices = []
    while len(body) > 1:
        line, row = body.popitem()
        label = next(cell for cell in row if cell)
        known_note = _NOTE.match(fold(label)) and (_misfits(row, kinds) or _filled(row) < _used(kinds))
        if _is_total(row, label, body, kinds):
            notices.append(_totals_notice(name, line))
        elif known_note or (header and len(row) > 1 and _is_units(row)):
            if _holds_figures(row, kinds):
                notices.append(_summary_notice(name, line, label))
        elif _used(kinds) > 1 and _is_prose(row, kinds):
            notices.append(f"{name}, line {line}: the note {label[:40]!r} below the table was left out.")
        elif _is_percentages(row, body, kinds) or _is_summary(row, label, list(body.values()), kinds, header):
            notices.append(_summary_notice(name, line, label))
        else:
            body[line] = row
            break
    return notices[::-1]


def _is_prose(row: list[str], kinds: list[Kind]) -> bool:
    if not all(kind(cell) == "text" for cell in row if cell):
        return False
    return _is_title(row, kinds) or (_misfits(row, kinds) > 0 and " " in row[0])


def _is_percentages(row: list[str], above: Rows, kinds: list[Kind]) -> bool:
    """Whether a row has no time, and only percentages, in columns that otherwise have none."""
    figures = {k: cell.strip("()") for k, cell in enumerate(row) if kind(cell.strip("()")) in _VALUES}
    if not figures or not all(cell.endswith("%") for cell in figures.values()):
        return False
    labelled = kinds[:1] == ["text"] and any(row[0] in other for other in above.values())
    return not labelled and not any(
        "%" in cell for other in above.values() for k in figures for cell in other[k : k + 1]
    )


def _is_total(row: list[str], label: str, above: Rows, kinds: list[Kind]) -> bool:
    named = TOTAL.fullmatch(fold(label))
    k = row.index(label)
    # In place of a time or a number, the word may stand anywhere: "2021 total", "Q1 mean", "(all)".
    worded = any(TOTAL.fullmatch(word) or _SUMMARY.match(word) for word in _LETTERS.findall(fold(label)))
    if (named or worded) and k < len(kinds) and kinds[k] in _VALUES:
        return True
    # A level called Total, with a row at each time, is data.
    if named and any(label in other for other in above.values()):
        return False
    if named and not any(map(str.isalpha, named["rest"] or "")):
        return True
    # "Total cases" may be a series of its own, so that row, like one with no label, must add up.
    if not named and (row[0] or len(above) < 3 or not all(other[0] for other in above.values())):
        return False
    totals = [(k, cell) for k, cell in enumerate(row) if cell and not (named and cell == label)]
    return all(_sums_to(cell, [other[k : k + 1] for other in above.values()]) for k, cell in totals)


def _is_word(cell: str) -> bool:
    """Whether a cell is a label in words, such as "(blank)", "%" or "2021 i alt", and no spoilt number or date."""
    worded = cell[:1].isalpha() or "%" in cell or any(len(word) > 2 for word in _LETTERS.findall(cell))
    return worded and kind(cell) == "text"


def _is_summary(row: list[str], label: str, above: list[list[str]], kinds: list[Kind], header: list[str]) -> bool:
    """Whether a last row sums up the others, in whatever language: it has one label, and otherwise only numbers."""
    k = row.index(label)
    rest = {kind(cell) for cell in row[k + 1 :]} - {"missing"}
    if not _is_word(label) or k >= len(kinds) or rest != {"number"}:
        return False
    if kinds[k] not in _VALUES:
        # Among labels only its sums show it, and they must be beyond chance. A level or a series is named elsewhere.
        if any(label in other for other in (header, *above)) or "date" in map(kind, header):
            return False
        lacks = any(not cell and all(other[j : j + 1] != [""] for other in above) for j, cell in enumerate(row))
        summed = _columns_summed(row, above)
        return summed > 0 if lacks else len(above) > 2 and summed == _filled(row) - 1 > 1
    # Its word stands below the last of a run of times, or below a row of totals, or it is that row.
    end = len(above)
    while end and _is_word("".join(above[end - 1][k : k + 1])):
        end -= 1
    keys = [to_number(cell) or 0 for other in above[:end] for cell in other[k : k + 1]]
    in_order = len(keys) > 2 and (all(a < b for a, b in pairwise(keys)) or all(a > b for a, b in pairwise(keys)))
    # A mistyped date has a year, and a last class is like "5 or more", so such a row must add up.
    if (kinds[k] == "date" or in_order) and not re.search(r"^\W*\d|(?:19|20)\d\d", label):
        return True
    return any(_columns_summed(each, above[:end]) for each in (row, *above[end:]))


def _columns_summed(row: list[str], others: list[list[str]]) -> int:
    """How many of a row's numbers are the sum of their column in the other rows, where that has several terms."""
    columns = ((cell, [other[k : k + 1] for other in others]) for k, cell in enumerate(row) if kind(cell) == "number")
    return sum(
        _sums_to(total, column) and sum(cells not in ([], [""], ["0"]) for cells in column) > 1
        for total, column in columns
    )


def _sums_to(total: str, column: list[list[str]]) -> bool:
    for mark in ".,":
        found = sum(to_number(cell, mark) or 0 for cells in column for cell in cells)
        if (stated := to_number(total, mark)) is not None and math.isclose(found, stated):
            return True
    return False
