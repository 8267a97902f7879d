"""Numbers, shares, times, paragraphs and tables as text."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_POWER = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = {"−": "-", "–": "-", "—": "-", "‐": "-", "×": "x", "·": "*", "±": "+/-", "∞": "inf", "≤": "<=", "≥": ">="}
_SIGNS |= {"→": "->", "⟶": "->", "‘": "'", "’": "'", "“": '"', "”": '"', "\ufffd": "?"}
_PLURALS = {unit: f"{unit}s" for unit in ("second", "minute", "hour", "day", "week", "fortnight", "month", "year")}
_PLURALS |= {"generation": "generations", "step": "steps"}
_SOLVER_ERROR = 1e-6


def power_of_ten(log10: float, digits: int = 3) -> str:
    """The number with this logarithm, which may lie past the range of a double, as in ``2.5 × 10¹²``."""
    exponent = math.floor(log10)
    mantissa, carry = f"{10 ** (log10 - exponent):.{digits - 1}e}".split("e")
    return f"{float(mantissa):g} × 10{str(exponent + int(carry)).translate(_SUPERSCRIPTS)}"


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, but never rounded left of the point while it is below a billion."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "∞" if value > 0 else "−∞"
    size = abs(value)
    if size >= 1e9 or 0 < size < 1e-4:
        text = power_of_ten(math.log10(size), digits)
    else:
        text = f"{size:,.0f}" if size >= 10 ** (digits - 1) else f"{size:.{digits}g}"
    return f"−{text}" if value < 0 else text


def _as_share(value: float) -> float:
    """The value, taken to 0 or 1 from within a solver's error outside them."""
    nearest = min(max(value, 0.0), 1.0)
    return nearest if abs(value - nearest) < _SOLVER_ERROR else value


def percent(share: float) -> str:
    """A share as a percentage that is 0% or 100% only when it is exactly so. What is no share is never printed."""
    share = _as_share(share)
    if not 0 <= share <= 1:
        return "undefined"
    if 0 < share < 1e-4:
        return "under 0.01%"
    if 1 - 1e-4 < share < 1:
        return "over 99.99%"
    decimals = 2 if 0 < min(share, 1 - share) < 0.001 else 1
    return f"{100 * share:.{decimals}f}".removesuffix(".0") + "%"


def per_head(ratio: float, digits: int | None = None) -> str:
    """A count over a population, which births or reinfection can take past 1: ``80%``, ``1.3 per head``.

    A percentage is as ``percent`` gives it, unless its ``digits`` are given.
    """
    ratio = _as_share(ratio)
    if ratio > 1:
        return f"{number(ratio, digits or 3)} per head"
    return f"{number(100 * ratio, digits)}%" if digits and ratio >= 0 else percent(ratio)


def units(unit: str | None) -> str:
    """The model's unit of time in the plural."""
    return _PLURALS.get(unit, unit) if unit else "time units"


def span(time: float, unit: str | None) -> str:
    """A length of time: ``14 days``."""
    text = number(time)
    return f"{text} {(unit or 'time unit') if text == '1' else units(unit)}"


def joined(words: Iterable[str]) -> str:
    """``a, b and c``."""
    *first, last = list(words) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    """``1 run``, ``1,000 runs``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """A wait of a few seconds or more, roughly: ``3 minutes``."""
    size, unit = next(each for each in ((3600, "hour"), (60, "minute"), (1, "second")) if seconds >= 1.5 * each[0])
    return counted(int(float(f"{seconds / size:.{1 + (seconds < 20 * size) * (seconds >= 10 * size)}g}")), unit)


def scientific(log10_value: float, digits: int = 6) -> str:
    """A number, given by its logarithm, as ``format`` would print it if doubles had the range."""
    if not 300 < abs(log10_value) < math.inf:
        return f"{10**log10_value:.{digits}g}"
    exponent = math.floor(log10_value)
    mantissa = f"{10 ** (log10_value - exponent):.{digits}g}"
    return f"1e{exponent + 1:+d}" if mantissa == "10" else f"{mantissa}e{exponent:+d}"


def table_number(value: float, digits: int = 4) -> str:
    """A number for a table."""
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def wrap(text: str, width: int = 110, *, indent: str = "", hanging: str = "  ") -> str:
    """A paragraph in lines that never break at a hyphen or beside an equals sign."""
    kept = text.replace(" = ", "\xa0=\xa0")
    lines = textwrap.fill(kept, width, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False)
    return lines.replace("\xa0=\xa0", " = ")


def text_table(header: Iterable[str] | None, rows: Iterable[Iterable[str]], *, left: int = 1) -> list[str]:
    """The lines of a table whose first ``left`` columns are set to the left, and the rest to the right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, show_header=False)
    for row in rows if header is None else (header, *rows):
        table.add_row(*map(Text, row))
    for column in table.columns[left:]:
        column.justify = "right"
    console = Console(width=1_000_000, force_jupyter=False)
    return ["".join(part.text for part in line).rstrip() for line in console.render_lines(table, pad=False)]


def inert(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell


def spelled_out(text: str) -> str:
    """The text with Greek letters by name, and without accents: ``β`` becomes ``beta``, and ``é`` ``e``."""

    def spelled(letter: str) -> str:
        words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] == ["GREEK"]:
            return words[-1].title() if letter.isupper() else words[-1].lower()
        return "" if unicodedata.combining(letter) else letter

    return "".join(map(spelled, unicodedata.normalize("NFKD", text)))


def encodable(text: str, encoding: str) -> str:
    """The text with ASCII in place of what the encoding lacks: ``χ² ≥ 10⁻⁴`` may become ``chi^2 >= 10^-4``."""

    def fits(part: str) -> bool:
        return part.encode(encoding, "ignore").decode(encoding) == part

    def plain(letter: str) -> str:
        written = "".join(_SIGNS.get(each, each) for each in spelled_out(letter))
        return written if written.isascii() else letter.encode("ascii", "backslashreplace").decode()

    if fits(text):
        return text
    # An exponent goes as a whole, since Windows' code pages have ¹, ² and ³, and no other digits.
    text = _POWER.sub(lambda power: power[0] if fits(power[0]) else "^" + "".join(map(plain, power[0])), text)
    return text.translate({ord(letter): plain(letter) for letter in set(text) if not fits(letter)})
