"""Covariates as columns of numbers, and the links that tie them to the secondary attack rate."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kermack.errors import DataError, listing
from kermack.households.sheets import Sheet
from kermack.tables.labels import warn_of_near_twins

_MOST_LEVELS = 50


class Link(NamedTuple):
    """``inverse`` gives the attack rate p, q = 1 − p and dp/dη. ``ratio`` is what exp(coefficient) means."""

    forward: Callable[[float], float]
    inverse: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    ratio: str | None


def _from_logit(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    odds = np.exp(eta.clip(-600, 600))
    q = 1 / (1 + odds)
    return odds * q, q, odds * q * q


def _from_log(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    p = np.exp(eta.clip(-600, 600))
    return p, 1 - p, p


def _from_cloglog(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    hazard = np.exp(eta.clip(-600, 6.4))
    q = np.exp(-hazard)
    return -np.expm1(-hazard), q, hazard * q


LINKS = {
    "logit": Link(lambda p: np.log(p / (1 - p)), _from_logit, "odds ratio"),
    "log": Link(np.log, _from_log, "risk ratio"),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), _from_cloglog, "hazard ratio"),
    "identity": Link(float, lambda eta: (eta, 1 - eta, np.ones_like(eta)), None),
}


def filled_column(sheet: Sheet, name: str, purpose: str) -> pd.Series:
    header = sheet.require(name, purpose)
    sheet.refuse(sheet.blank(header), f"{header} is empty. Fill it in, or drop the row.")
    return sheet.frame[header]


@dataclass(frozen=True)
class Covariate:
    """A numeric column, or one of ``levels``, of which the first is the reference."""

    name: str
    levels: tuple[Any, ...] | None

    @property
    def terms(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[{level}]" for level in self.levels[1:]]

    def columns(self, sheet: Sheet) -> np.ndarray:
        cells = filled_column(sheet, self.name, "to use as a covariate")
        if self.levels is None:
            values = sheet.numbers(self.name)
            sheet.refuse(np.isinf(values), f"{self.name} is infinite. Give a finite number.")
            return values[:, None]
        codes = pd.Index(self.levels, dtype=object).get_indexer(cells.astype(object))
        if (codes < 0).any():
            problem = f"{self.name} is '{cells.iloc[codes.argmin()]}', but the fit knows only {listing(self.levels)}."
            raise sheet.error(int(codes.argmin()), problem)
        return np.eye(len(self.levels))[codes, 1:]


def find_covariates(sheet: Sheet, names: Sequence[str], categorical: Collection[str]) -> list[Covariate]:
    """Text, pandas categories and the columns in ``categorical`` have levels, in sorted or the categories' order."""
    forced = {sheet.require(name, "to treat as categorical") for name in categorical}
    found: dict[str, Covariate] = {}
    for name in (*names, *categorical):
        cells = filled_column(sheet, name, "to use as a covariate")
        distinct = cells.drop_duplicates().sort_values(key=lambda c: c.map(str) if c.dtype == object else c)
        if len(distinct) < 2:
            raise DataError(f"The covariate {cells.name} is the same in every row, so it has no effect to estimate.")
        # One stray word among numbers is a typing error, which reading the column as numbers will name.
        numeric = cells.dtype.kind in "biuf" or (
            cells.dtype != "category" and pd.to_numeric(cells.map(str), errors="coerce").notna().mean() >= 0.8
        )
        levels = None if numeric and cells.name not in forced else tuple(distinct)
        if levels is not None and len(levels) > _MOST_LEVELS:
            raise DataError(
                f"The covariate {cells.name} has {len(levels):,} levels, above the limit of {_MOST_LEVELS}. "
                "Merge levels, or give it as numbers."
            )
        warn_of_near_twins(map(str, levels or ()), sheet.source, f"levels of {cells.name}")
        found[cells.name] = Covariate(str(cells.name), levels)
    if "intercept" in found:
        raise DataError("A covariate cannot be named 'intercept', which the fit adds itself. Drop or rename it.")
    return list(found.values())


def design_matrix(sheet: Sheet, covariates: Sequence[Covariate]) -> np.ndarray:
    return np.hstack([np.ones((len(sheet.frame), 1)), *(each.columns(sheet) for each in covariates)])
