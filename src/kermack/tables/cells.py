"""Single cells: what kind of thing each holds, and when two labels are the same."""

import datetime
import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any, Literal

from kermack.tables.dates import looks_like_date

Kind = Literal["missing", "number", "date", "text"]

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "n.d.", "k.a.", "\\n"}
    | {"x", "?", "*", ".", "..", "...", "…", ":", "-", "--", "---", "–", "—", "−", "‐", "‑"}
)

_SPACES = " \xa0\u2009\u202f'’"


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    # The third form is the Indian grouping, 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    if mark == ",":
        whole = whole.rpartition("|")[0]
    return re.compile(rf"[-+−–]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?(?:\s?%)?")


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# Most cells are of this form, which float() reads as it stands and which cannot overflow.
_ORDINARY = re.compile(r"-?\d{1,30}(?:\.\d*)?(?:e[-+]\d\d)?")
_SIGNS: dict[str, str | int | None] = {"−": "-", "–": "-", "%": "", **dict.fromkeys(_SPACES, "")}
_PLAIN = {".": str.maketrans({**_SIGNS, ",": ""}), ",": str.maketrans({**_SIGNS, ".": "", ",": "."})}
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# What a failed formula leaves in place of a number.
_ERROR = r"#[¡¿]?[^\W\d_]{3,12}(?:/0)?[!?]|#N(?:/[ABD]|V)\b|Err:5\d\d"
ERROR_CELL = re.compile(_ERROR, re.IGNORECASE)
FAILED = re.compile(rf"[-+]?inf(?:inity)?$|{_ERROR}", re.IGNORECASE)
_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060"


class Exact(str):
    """A number that came from a spreadsheet or DataFrame as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class Merged(Exact):
    """A spreadsheet's number in each of the cells that were merged to hold it, whose range is ``block``."""

    block: str


class Duration(Exact):
    """A length of time, in days."""

    __slots__ = ()


class LastDay(str):
    """A date that is known to end a period."""

    __slots__ = ()


def as_cell(value: Any) -> str:
    """A value of a spreadsheet or DataFrame as a cell. Dates become ISO text."""
    if isinstance(value, str):
        return tidy(str(value))
    if isinstance(value, numbers.Real | Decimal):
        if isinstance(value, numbers.Integral):
            return Exact(int(value))
        number = float(value)
        if math.isnan(number):
            return ""
        return Exact(int(number) if number.is_integer() and abs(number) < 2**53 else number)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        return Duration(as_cell(value / datetime.timedelta(1)))
    if hasattr(value, "end_time"):  # A pandas Period, which like any week or month stands at its end.
        after = (value + 1).start_time
        days = (after - value.start_time).days
        return as_cell(after) if days == 0 else (LastDay if days > 1 else str)(value.end_time.date())
    return "" if value is None else str(value)


def tidy(cell: str) -> str:
    """A cell without its padding, or the wrapping ``="007"`` by which exports keep it as text."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.strip(_INVISIBLE).strip()).translate(_NARROW)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def fold(label: object) -> str:
    """A label in the form in which labels are compared: any letter case, padding or kind of dash."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(re.sub("[‐‑–—−]", "-", text).split())


def header_words(header: str) -> str:
    """A header as folded words, however it joins them: weekStart, week_start or Week.Start."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", header))


def to_number(cell: str, mark: str = ".") -> float | None:
    """The finite number that a cell spells with this decimal mark, or None. 5% is 0.05."""
    if isinstance(cell, Exact):
        mark = "."
    if (mark == "." or "." not in cell) and _ORDINARY.fullmatch(cell):
        return float(cell)
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    try:
        number = float(cell.translate(_PLAIN[mark]))
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    return number / 100 if cell.endswith("%") else number


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return to_number(cell) is not None or to_number(cell, ",") is not None


def fraction(cell: str) -> float | None:
    """The value of a cell such as 1/3, or None."""
    found = re.fullmatch(r"([-+]?\d{1,15}) ?/ ?([1-9]\d{0,14})", cell)
    return int(found[1]) / int(found[2]) if found else None


def kind(cell: str) -> Kind:
    """What a cell holds, for telling headers and notes from data."""
    if cell.casefold() in MISSING:
        return "missing"
    if is_number(cell) or FAILED.match(cell):
        return "number"
    if looks_like_date(cell):
        return "date"
    return "text" if fraction(cell) is None else "number"
