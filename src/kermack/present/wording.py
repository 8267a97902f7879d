"""Numbers, shares and times as a reader would write them."""

import math
from collections.abc import Iterable

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLURALS = {unit: f"{unit}s" for unit in ("second", "minute", "hour", "day", "week", "fortnight", "month", "year")}
_PLURALS |= {"generation": "generations", "step": "steps"}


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


def percent(share: float) -> str:
    """A share as a percentage that is 0% or 100% only when it is exactly so."""
    if 0 < share < 1e-4:
        return "under 0.01%"
    if 1 - 1e-4 < share < 1:
        return "over 99.99%"
    decimals = 2 if 0 < min(share, 1 - share) < 0.001 else 1
    return f"{100 * share:.{decimals}f}".removesuffix(".0") + "%"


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
