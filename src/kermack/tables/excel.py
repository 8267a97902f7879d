"""The rows of a spreadsheet."""

import io
import re
import zipfile
import zlib
from itertools import chain
from typing import Any

from kermack.errors import DataError, KermackError, LimitError, listing, suggest
from kermack.tables.cells import as_cell, fold, is_number
from kermack.tables.delimited import CELL_LIMIT, Rows
from kermack.tables.options import advice

UNPACKED_LIMIT = 200 * 2**20

_REFERENCE = re.compile(rb"""[<:]c\s[^<>]{0,300}?\br\s*=\s*["']([A-Za-z]+)(\d+)["'][^<>]{0,300}(?<!/)>""")
_ROW = re.compile(rb"""[<:]row\s[^<>]{0,300}?\br\s*=\s*["'](\d+)["'][^<>]{0,300}>\s*<(?:\w+:)?c(?: t="\w+")?>""")


def is_workbook(data: bytes) -> bool:
    """Whether the bytes begin as a spreadsheet's do, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(data: bytes, name: str, sheet: str | int | None) -> Rows:
    """The rows of the chosen sheet of an xlsx file, or of the only visible one that holds a table."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    _check_size(data, name)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None:
            return _rows(book, _find_sheet(book.sheet_names, sheet, name))
        visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        sheets = {title: rows for title in visible if (rows := _rows(book, title))}
    except (KermackError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise DataError(f"Cannot read {name} as a spreadsheet: {error}. Save it again as xlsx or CSV.") from error
    # A sheet of notes has no cell that is a number.
    tables = [title for title, rows in sheets.items() if any(map(is_number, chain(*rows.values())))] or list(sheets)
    if len(tables) > 1:
        raise DataError(
            f"{name} has several sheets with data: {listing(tables)}. "
            + advice("sheet", f'Choose one, as in sheet="{tables[0]}" / --sheet "{tables[0]}".')
        )
    return sheets[tables[0]] if tables else {}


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
        letters.add(found[1][:8].upper())
        rows = max(rows, int(found[2]))
    return rows * max(sum((char - 64) * 26**k for k, char in enumerate(reversed(each))) for each in letters)
