"""A chain-binomial model fitted to households."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kermack.households.base import HouseholdModel
from kermack.households.covariates import LINKS, Covariate, design_matrix
from kermack.households.families import Family
from kermack.households.goodness import SPARSE, ChiSquare, expected_counts, goodness_of_fit
from kermack.households.plots import plot_counts
from kermack.households.results import AttackRateEstimates, Estimates, figure
from kermack.households.sample import Sample
from kermack.households.sheets import Data, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountFit(Estimates):
    """A fit whose expected counts can be set against the observed. ``name`` is the model's, as given to ``fit``."""

    _sample: Sample
    _family: Family
    _q: np.ndarray  # for each row of the sample
    _others: tuple[float, ...]

    @property
    def name(self) -> str:
        return self._family.name

    @property
    def crude_attack_rate(self) -> float:
        """The share of all susceptibles who were infected, in any generation and from any source."""
        return self._sample.crude_attack_rate

    def expected(self) -> pd.DataFrame:
        """The ``observed`` and ``expected`` households for each ``outcome`` (of ``kind`` chain or size)."""
        return expected_counts(self._sample, self._family, self._q, self._others)

    def goodness_of_fit(self, *, min_expected: float = SPARSE) -> ChiSquare:
        """Pearson's test, with cells pooled until each expects ``min_expected`` households. Give 0 for no pooling."""
        return goodness_of_fit(self.expected(), 1 + len(self._others), min_expected)

    def plot(self, ax: Axes | None = None) -> Axes | Figure:
        """Observed against expected counts: a Figure if there are several kinds of household and no ``ax``."""
        return plot_counts(self.expected(), self._family.title, ax)

    def _remarks(self) -> list[str]:
        counts, parameters = self.expected(), 1 + len(self._others)
        pooled, plain = goodness_of_fit(counts, parameters, SPARSE), goodness_of_fit(counts, parameters, 0)
        if len(pooled.table) == len(counts):
            return [f"Goodness of fit: {plain}."]
        unpooled = f" (χ² = {plain.statistic:.3f} on {plain.df} df unpooled)" if plain.df else ""
        return [f"Goodness of fit, with sparse cells pooled: {pooled}{unpooled}."]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(CountFit, AttackRateEstimates):
    """A fitted model. ``estimates``, ``standard_errors`` and ``intervals`` are keyed as its constructor's arguments."""

    @property
    def model(self) -> HouseholdModel:
        """The model at the estimates. A random model that shows no variation becomes the plain one that it nests."""
        return self._family.model(float(self._q[0]), self._others)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(CountFit):
    """A fit of link(secondary attack rate) = Xβ, keyed ``intercept``, ``age``, ``virus[seasonal]`` and so on."""

    link: str
    _covariates: tuple[Covariate, ...]

    def _terms(self) -> list[str]:
        return [term for each in self._covariates for term in each.terms]

    def predict(self, data: Data) -> pd.Series:
        """The secondary attack rate for each row of covariates. NaN where a log or identity link leaves 0 to 1."""
        sheet = Sheet(data)
        coefficients = [self.estimates[name] for name in ("intercept", *self._terms())]
        p = LINKS[self.link].inverse(design_matrix(sheet, self._covariates) @ coefficients)[0]
        rates = np.where(np.abs(p - 0.5) < 0.5 + 1e-4, p.clip(0, 1), np.nan)
        return pd.Series(rates, sheet.frame.index, name="secondary_attack_rate")

    def effects(self) -> pd.DataFrame:
        """Each covariate's odds, risk or hazard ratio (by link), or its risk difference, with ``low`` and ``high``."""
        table, ratio = self.to_frame().loc[self._terms(), ["estimate", "low", "high"]], LINKS[self.link].ratio
        with np.errstate(over="ignore"):
            table = np.exp(table) if ratio else table
        return table.rename(columns={"estimate": (ratio or "risk difference").replace(" ", "_")})

    def goodness_of_fit(self, *, min_expected: float = SPARSE) -> ChiSquare:
        """As for a fit without covariates, with the expected counts summed over them."""
        test = super().goodness_of_fit(min_expected=min_expected)
        caveat = "The cells are summed over the covariates, whose slopes cost no degrees of freedom: p is approximate."
        return replace(test, notes=(*test.notes, caveat))

    def _remarks(self) -> list[str]:
        effects = self.effects()
        kind = effects.columns[0].replace("_", " ")
        against = {term: f"against {each.levels[0]}" for each in self._covariates if each.levels for term in each.terms}
        lines = []
        for term, *numbers in effects.itertuples():
            digits = 4 if figure(numbers[1], 3) != figure(numbers[2], 3) else 6
            value, low, high = (figure(each, digits) for each in numbers)
            lines.append(f"{term}: {kind} {value} ({low} to {high}) {against.get(term, 'for each unit')}.")
        return lines
