"""The units of time that a model or a column's header can name, and their lengths in days."""

from __future__ import annotations

import re

DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "fortnight": 14.0,
    "month": 365.25 / 12,
    "year": 365.25,
}


def known_unit(word: str | None) -> str | None:
    """The unit of time that a model's ``unit`` or a header such as "Weeks" or "day since onset" names."""
    found = re.fullmatch(r"([a-z]+?)s?(?:[ _](?:since|after|from|number|no)(?:[ _].*)?)?", (word or "").strip().lower())
    return found[1] if found and found[1] in DAYS else None
