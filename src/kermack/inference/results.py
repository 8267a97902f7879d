"""``Estimates``: what every maximum-likelihood fit reports, whether to a case series or to households."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from kermack.inference.profile_likelihood import Summary
from kermack.notes import Note

_NO_INTERVAL = (math.nan, math.nan)


class Estimate(NamedTuple):
    estimate: float
    standard_error: float
    low: float
    high: float

    def complement(self) -> "Estimate":
        """The same for one minus the quantity."""
        return Estimate(1 - self.estimate, self.standard_error, 1 - self.high, 1 - self.low)


def rows_of(summary: Summary) -> dict[str, Estimate]:
    return {
        name: Estimate(value, summary.standard_errors[name], *map(float, summary.intervals.get(name, _NO_INTERVAL)))
        for name, value in summary.estimates.items()
    }


def common_fields(summary: Summary, level: float, notes: Iterable[Note], **changed: Any) -> dict[str, Any]:
    """The public fields of ``Estimates``, from a summary unless they are ``changed``. Notes become their texts."""
    return {
        "loglik": summary.maximum.loglik,
        "parameters": len(summary.maximum.values),
        "converged": summary.maximum.converged,
        "level": level,
        "at_bound": summary.at_bound,
        "unidentified": summary.unidentified,
        "notes": tuple(note.text for note in notes),
    } | changed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """Maximum-likelihood estimates with profile-likelihood intervals at ``level``.

    ``parameters`` counts all that was estimated. ``notes`` says in words what is on a boundary (``at_bound``), what
    the data cannot identify (``unidentified``), whether the search failed to converge, and all else that casts doubt.
    A standard error is NaN where it has no meaning.
    """

    loglik: float
    parameters: int
    converged: bool
    level: float
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    _rows: dict[str, Estimate]
    _keys: tuple[str, ...]  # the rows that are parameters, and not derived from them

    @property
    def estimates(self) -> dict[str, float]:
        return {name: self._rows[name].estimate for name in self._keys}

    @property
    def standard_errors(self) -> dict[str, float]:
        return {name: self._rows[name].standard_error for name in self._keys}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        return {name: (self._rows[name].low, self._rows[name].high) for name in self._keys}

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    def to_frame(self) -> pd.DataFrame:
        """The estimates and what follows from them, with the columns estimate, standard_error, low and high."""
        return pd.DataFrame(list(self._rows.values()), index=pd.Index(list(self._rows), name="quantity"))
