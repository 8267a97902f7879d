"""The rows of a spreadsheet.

Calamine gives the values. What it does not tell is read from the file's XML (ECMA-376, part 1): which cells are
merged, which dates are shown as months, and whether the workbook counts its days from 1904.
"""

import io
import re
import zipfile
import zlib
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from datetime import date
from itertools import chain
from typing import Any
from xml.etree import ElementTree

from kermack.errors import DataError, KermackError, LimitError, listing, suggest
from kermack.tables.cells import Exact, Merged, as_cell, fold, is_number
from kermack.tables.delimited import CELL_LIMIT, Rows
from kermack.tables.options import advice

UNPACKED_LIMIT = 200 * 2**20
EPOCH, _EPOCH_1904 = date(1899, 12, 30), date(1904, 1, 1)

_REFERENCE = re.compile(rb"""[<:]c\s[^<>]{0,300}?\br\s*=\s*["']([A-Za-z]+)(\d+)["'][^<>]{0,300}(?<!/)>""")
_ROW = re.compile(rb"""[<:]row\s[^<>]{0,300}?\br\s*=\s*["'](\d+)["'][^<>]{0,300}>\s*<(?:\w+:)?c(?: t="\w+")?>""")
_MERGE = re.compile(rb"""[<:]mergeCell\s[^<>]{0,100}?\bref\s*=\s*["'](([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7}))["']""")
_STYLE = re.compile(rb"""\ss\s*=\s*["'](\d+)["']""")
_BUILT_IN_FORMATS = {"17": "mmm-yy"}


@dataclass
class Sheet:
    """A sheet's rows, and the day from which its dates are counted."""

    rows: Rows
    epoch: date


def is_workbook(data: bytes) -> bool:
    """Whether the bytes begin as a spreadsheet's do, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(data: bytes, name: str, sheet: str | int | None) -> Sheet:
    """The chosen sheet of an xlsx file, or the only visible one that holds a table."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    _check_size(data, name)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None:
            title = _find_sheet(book.sheet_names, sheet, name)
            return _as_shown(data, title, _rows(book, title))
        visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        sheets = {title: rows for title in visible if (rows := _rows(book, title))}
        # A sheet of notes has no cell that is a number.
        tables = [title for title, rows in sheets.items() if any(map(is_number, chain(*rows.values())))] or list(sheets)
        if len(tables) > 1:
            raise DataError(
                f"{name} has several sheets with data: {listing(tables)}. "
                + advice("sheet", f'Choose one, as in sheet="{tables[0]}" / --sheet "{tables[0]}".')
            )
        return _as_shown(data, tables[0], sheets[tables[0]]) if tables else Sheet({}, EPOCH)
    except (KermackError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise DataError(f"Cannot read {name} as a spreadsheet: {error}. Save it again as xlsx or CSV.") from error


def _as_shown(data: bytes, title: str, rows: Rows) -> Sheet:
    """The sheet as its author sees it, with months as months and a merged cell in all of its rows."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {part.lower(): part for part in archive.namelist()}

        def read(part: str) -> bytes:
            return archive.read(parts[part.lower()])

        book = ElementTree.fromstring(read("xl/workbook.xml"))
        entry = next(each for each in book.iterfind("{*}sheets/*") if each.get("name") == title)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        xml = read("xl/" + target.lstrip("/").removeprefix("xl/"))
        if "xl/styles.xml" in parts and (styles := _month_styles(read("xl/styles.xml"))):
            _show_months(rows, xml, styles)
    _fill_merged(rows, xml)
    from_1904 = any(each.get("date1904") in ("1", "true") for each in book.iterfind("{*}workbookPr"))
    return Sheet(rows, _EPOCH_1904 if from_1904 else EPOCH)


def _month_styles(xml: bytes) -> set[int]:
    """The styles whose number format shows the month of a date and not its day."""
    styles = ElementTree.fromstring(xml)
    own = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/*")}
    found = set()
    for k, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        key = style.get("numFmtId", "")
        code = own.get(key, _BUILT_IN_FORMATS.get(key, "")).lower()
        if set(re.sub(r'"[^"]*"|\[[^]]*]|\\.', "", code)) & set("mdhs") == {"m"}:
            found.add(k)
    return found


def _show_months(rows: Rows, xml: bytes, styles: set[int]) -> None:
    """A typed "Jan 2020" is stored as 1 January. A column with other days in that format holds dates all the same."""
    columns: dict[int, list[list[str]]] = {}
    for found in _REFERENCE.finditer(xml):
        if (style := _STYLE.search(found[0])) and int(style[1]) in styles:
            row, k = rows.get(int(found[2]), []), _column_number(found[1]) - 1
            if k < len(row) and re.fullmatch(r"\d{4}-\d\d-\d\d", row[k]):
                columns.setdefault(k, []).append(row)
    for k, dated in columns.items():
        if all(row[k].endswith("-01") for row in dated):
            for row in dated:
                row[k] = f"{row[k][:4]}M{row[k][5:7]}"


def _fill_merged(rows: Rows, xml: bytes) -> None:
    """Repeat each merged cell down its rows. One that is merged across, as a title is, stays in its first column."""
    numbers = list(rows)
    for block, letters, top, bottom in _MERGE.findall(xml):
        k, first = _column_number(letters) - 1, rows.get(int(top), [])
        if k >= len(first):
            continue
        cell = first[k]
        if type(cell) is Exact:
            cell = Merged(cell)
            cell.block = block.decode()
        for number in numbers[bisect_left(numbers, int(top)) : bisect_right(numbers, int(bottom))]:
            rows[number][k] = cell


def _column_number(letters: bytes) -> int:
    return sum((char - 64) * 26**k for k, char in enumerate(reversed(letters.upper())))


def _find_sheet(titles: list[str], sheet: str | int, name: str) -> str:
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    named = {fold(title): title for title in titles}
    found = (numbered if isinstance(sheet, int) else numbered | named).get(fold(sheet))
    if found is None:
        raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    return found


def _rows(book: Any, title: str) -> Rows:
    values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    rows = ([as_cell(value) for value in row] for row in values)
    return {number: row for number, row in enumerate(rows, 1) if any(row)}


def _check_size(data: bytes, name: str) -> None:
    """Refuse a small file that unpacks to a huge one, or whose far corner would make a huge grid in memory."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise zipfile.BadZipFile
            if sum(part.file_size for part in archive.infolist()) > UNPACKED_LIMIT:
                raise LimitError(
                    f"Cannot read {name}: it unpacks to more than the limit of {UNPACKED_LIMIT:,} bytes. "
                    "Save the sheet that you need as CSV."
                )
            cells = uses = longest = 0
            for part in archive.infolist():
                with archive.open(part) as file:
                    xml = file.read(part.file_size + 1)
                cells += _area(xml)
                uses += xml.count(b't="s"')
                if "sharedstrings" in part.filename.lower():
                    longest = max(longest, *map(len, xml.split(b"si>")))
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError, OverflowError) as error:
        raise DataError(
            f"Cannot read {name}: it is not an xlsx file, or it is damaged or has a password. "
            "Unpack it if it is an archive, or save the sheet as xlsx or CSV."
        ) from error
    # Each use of a shared string becomes a copy of it.
    if uses * longest > 10 * UNPACKED_LIMIT:
        raise LimitError(f"Cannot read {name}: its texts are too long and many. Save the sheet that you need as CSV.")
    if cells > CELL_LIMIT:
        raise LimitError(
            f"Cannot read {name}: its sheets span more than the limit of {CELL_LIMIT:,} cells. "
            "Delete stray cells far from the table, or save the sheet that you need as CSV."
        )


def _area(xml: bytes) -> int:
    """The cells up to a sheet's far corner. Styled cells that are empty take no memory, and do not count."""
    rows = max((int(row) for row in _ROW.findall(xml)), default=0)
    letters = {b"A"}
    for found in _REFERENCE.finditer(xml):
        letters.add(found[1][:8])
        rows = max(rows, int(found[2]))
    return rows * max(map(_column_number, letters))
