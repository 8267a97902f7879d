"""What every fit reports."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from kermack.formatting import table_number
from kermack.inference import Summary

ATTACK_RATE = "secondary attack rate"


class Estimate(NamedTuple):
    estimate: float
    standard_error: float
    low: float
    high: float

    def complement(self) -> "Estimate":
        """The same for one minus the quantity."""
        return Estimate(1 - self.estimate, self.standard_error, 1 - self.high, 1 - self.low)


UNKNOWN = Estimate(math.nan, math.nan, 0.0, 1.0)


def rows_of(summary: Summary) -> dict[str, Estimate]:
    return {
        name: Estimate(value, summary.standard_errors[name], *summary.intervals.get(name, (math.nan, math.nan)))
        for name, value in summary.estimates.items()
    }


def common_fields(summary: Summary, households: int, level: float, **changed: Any) -> dict[str, Any]:
    """The fields of ``Estimates`` that a summary gives, unless they are ``changed``."""
    return {
        "loglik": summary.maximum.loglik,
        "parameters": len(summary.maximum.values),
        "households": households,
        "converged": summary.maximum.converged,
        "level": level,
        "at_bound": summary.at_bound,
        "unidentified": summary.unidentified,
        "notes": summary.notes,
    } | changed


def aligned(header: Iterable[str], rows: Iterable[Iterable[str]]) -> list[str]:
    """The lines of a table with its first column to the left and the rest to the right."""
    table = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))]).rstrip()
        for row in table
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """Maximum-likelihood estimates with profile-likelihood intervals at ``level``.

    ``loglik`` is the sum of ln P over households. ``notes`` says in words what is on a boundary (``at_bound``), what
    the data cannot identify (``unidentified``), and whether the search failed to converge. A standard error is NaN
    where it has no meaning.
    """

    loglik: float
    parameters: int
    households: int
    converged: bool
    level: float
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    title: str
    _rows: dict[str, Estimate]
    _keys: tuple[str, ...]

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

    def _remarks(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        table = aligned(
            ["", "estimate", "standard error", f"{100 * self.level:g}% interval"],
            (
                [name, table_number(value), table_number(error), f"{table_number(low)} to {table_number(high)}"]
                for name, (value, error, low, high) in self._rows.items()
            ),
        )
        head = f"{self.title}, fitted to {self.households:,} households"
        scores = f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}."
        return "\n".join([head, *table, scores, *self._remarks(), *(f"Note: {note}" for note in self.notes)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AttackRateEstimates(Estimates):
    """Estimates from which one secondary attack rate follows."""

    @property
    def secondary_attack_rate(self) -> float:
        """The probability that one infective infects a given susceptible at home: 1 − q, or 1 − E Q."""
        return self._rows[ATTACK_RATE].estimate

    @property
    def secondary_attack_rate_interval(self) -> tuple[float, float]:
        return self._rows[ATTACK_RATE].low, self._rows[ATTACK_RATE].high
