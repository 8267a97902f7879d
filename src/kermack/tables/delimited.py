"""A file's bytes as text, whatever program saved it.

Text into rows of cells.
"""

import codecs
import csv
import io
import os
import re
import stat
from collections import Counter
from itertools import pairwise
from typing import Any

from kermack.errors import DataError, LimitError, warn
from kermack.files import PathLike
from kermack.tables.cells import FAILED, kind, tidy

SIZE_LIMIT = 100 * 2**20

_FIX = 'save it as UTF-8 (for a table of data you can instead name its encoding: encoding="cp1250" / --encoding cp1250)'
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_PAGES = ("cp1252", "cp1250", "cp850", "mac_roman")
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "koi8_r", "cp932", "gb18030", "cp949", "big5", "cp874")
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1f\ud800-\udfff]")
_WORDS = re.compile(rb"[@-~\x80-\xff]+")
_STRAY = re.compile(r"[\udc80-\udcff]")
# What a wrong code page makes of a word: a sign among its letters, or an accented capital after a small letter.
_GARBLED = re.compile(r"[^\W\d][^\w’´·–—\xa0°][^\W\d]|[a-z][À-ÞŠŽŒŸ]|[ƒˆ¹³¼½¾‚„†‡‰‹›¤¦¨¯¸]")


def read_bytes(path: PathLike, limit: int = SIZE_LIMIT) -> bytes:
    """The whole of a file or pipe, of at most ``limit`` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not a value of type {type(path).__name__}.")
    try:
        full = os.path.expanduser(path)
        if stat.S_ISDIR(os.stat(full).st_mode):
            raise DataError(f"Cannot read {path}: it is a folder. Give a file name.")
        with open(full, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        fix = "Download it first." if "://" in str(path) else "Check its name and folder."
        raise DataError(f"Cannot read {path}: there is no such file. {fix}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {str(path)[:200]}: {getattr(error, 'strerror', None) or error}.") from error
    if len(data) > limit:
        raise LimitError(f"Cannot read {path}: it is larger than the limit of {limit:,} bytes. Give a smaller file.")
    return data


def read_text(path: PathLike, *, encoding: str | None = None, limit: int = SIZE_LIMIT) -> str:
    """A file's text, without a byte-order mark and with every line ending as a line feed.

    UTF-8, UTF-16 and UTF-32 are recognised. A legacy code page cannot be known for sure, so the likeliest is
    taken with a warning, unless ``encoding`` names it.
    """
    return decode(read_bytes(path, limit), str(path), encoding)


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of the file called ``name``. A byte-order mark outranks ``encoding``."""
    known = next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or encoding or _wide(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            raise DataError(f"Cannot read {name} as {known} text: {error}. Please {_FIX}.") from error
        _refuse_binary(data.decode("latin-1").rstrip("\x1a"), name)
        text = _legacy(data, name)
    except (LookupError, TypeError, ValueError):
        raise DataError(f"There is no text encoding {encoding!r}. Try utf-8, utf-16, cp1252 or cp1250.") from None
    # Joined files keep a mark at each seam, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    for ending in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(ending, "\n")
    _refuse_binary(text, name)
    return text


def _refuse_binary(text: str, name: str) -> None:
    if found := _CONTROLS.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise DataError(
            f"Cannot read {name}: it is not a text file (line {line} holds the control character {found[0]!a}). "
            "Unpack it if it is compressed, or save it as UTF-8 text."
        )


def _wide(data: bytes) -> str | None:
    """UTF-16 with no mark shows as a zero in every other byte of its digits and separators."""
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) <= max(len(data[:4000]) / 10, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _legacy(data: bytes, name: str) -> str:
    """Text that is not UTF-8, in the likeliest code page, with a warning that shows a word of it."""
    words = list(dict.fromkeys(word for word in _WORDS.findall(data) if not word.isascii()))[:500]
    sample = b" ".join(words)
    escaped = sample.decode("utf-8", "surrogateescape")
    if len(re.findall(r"[\xa0-\xff]", escaped)) >= len(_STRAY.findall(escaped)):
        # Mostly UTF-8, with a few letters pasted in from a Windows file.
        page, escaped = "UTF-8 mixed with cp1252", data.decode("utf-8", "surrogateescape")
        text = _STRAY.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), escaped)
    else:
        page = _likeliest_page(data, sample)
        text = data.decode(page)
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(f"{name} is not UTF-8, so it was read as {page}, giving {example and example[0]!r}. If that is wrong, {_FIX}.")
    return text


def _likeliest_page(data: bytes, sample: bytes) -> str:
    # charset-normalizer is poor on a few accents among digits, so it judges only the other scripts.
    others = [page for page in _OTHER_PAGES if _fits(data, page)]
    if others and re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=others).best():
            return best.encoding
    latin = [page for page in _LATIN_PAGES if _fits(data, page)]
    return min(latin, key=lambda page: len(_GARBLED.findall(sample.decode(page))))


def _fits(data: bytes, page: str) -> bool:
    try:
        data.decode(page)
    except UnicodeError:
        return False
    return True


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
    scores = {each: _score(lines, each) for each in ("\t", ";", "|", ",", GAP, SPACE)}
    if scores["\t"] > 0.4:
        del scores[GAP], scores[SPACE]
    elif _even(lines, GAP) >= _even(lines, SPACE):
        del scores[SPACE]
    best = max(scores, key=scores.__getitem__)
    # What is left is a single column, in which a comma may be a decimal mark.
    return best if scores[best] > 0.2 else ";"


def _even(lines: list[str], delimiter: str) -> int:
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
