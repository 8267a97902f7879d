"""What reading and exporting share: unique names, units of time, and kermack's own annotation."""

from collections.abc import Iterable

NAMESPACE = "urn:kermack:sbml:1"
SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 365.25 / 12 * 86400,
    "year": 365.25 * 86400,
}


class Names:
    """Hands out names that differ from each other and from those already ``taken``."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def fresh(self, wanted: str) -> str:
        name, repeat = wanted, 1
        while name in self._taken:
            repeat += 1
            name = f"{wanted}_{repeat}"
        self._taken.add(name)
        return name
