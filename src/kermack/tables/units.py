"""The units of time, which now live in ``calendars``."""

from kermack.calendars import DAYS, known_unit

__all__ = ["DAYS", "known_unit"]
