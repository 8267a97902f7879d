"""The parameter and the range that a diagram is drawn over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from kermack.errors import ModelError, UnsupportedError
from kermack.model import settings, terms
from kermack.model.flat import Flat
from kermack.model.terms import Term


@dataclass(frozen=True)
class Sweep:
    name: str
    leaves: list[Term]
    low: float
    high: float

    @classmethod
    def of(cls, flat: Flat, name: Any, span: Any) -> Sweep:
        leaves = settings.leaves_of(*settings.find(flat, name))
        try:
            low, high = settings.numbers(name, span).tolist()
            increasing = bool(low < high) and isinstance(low, float)
        except (ModelError, TypeError, ValueError):
            increasing = False
        if not increasing:
            raise ModelError(f"The range of {name} must be two finite numbers, the lower first, not {span!r:.60}.")
        moved = set(leaves)
        for leaf, term in flat.definitions.items():
            if not moved.isdisjoint(terms.walk([term])):
                moved.add(leaf)
        if moved & flat.structural:
            raise UnsupportedError(
                f"'{name}' sets a number of stages, so it cannot vary smoothly. Call equilibria or attractor on "
                f"model.set({name}=...) for each whole number."
            )
        return cls(name.strip(), leaves, low, high)

    @property
    def is_wide(self) -> bool:
        return self.low > 0 and self.high >= 100 * self.low
