"""The results of fits to households."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kermack.formatting import table_number, text_table
from kermack.households.data import Data, Sample, Sheet
from kermack.households.families import Family
from kermack.households.goodness_of_fit import SPARSE, ChiSquare, expected_counts, goodness_of_fit
from kermack.households.models import HouseholdModel
from kermack.households.plots import plot_counts
from kermack.households.regression import LINKS, Covariate, design_matrix
from kermack.inference.results import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ATTACK_RATE = "secondary attack rate"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HouseholdEstimates(Estimates):
    """Estimates from so many ``households``. ``loglik`` is the sum of ln P over them."""

    title: str
    households: int

    def _summary_lines(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        table = text_table(
            ["", "estimate", "standard error", f"{100 * self.level:g}% interval"],
            (
                [name, table_number(value), table_number(error), f"{table_number(low)} to {table_number(high)}"]
                for name, (value, error, low, high) in self._rows.items()
            ),
        )
        head = f"{self.title}, fitted to {self.households:,} households"
        scores = f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}."
        return "\n".join([head, *table, scores, *self._summary_lines(), *(f"Note: {note}" for note in self.notes)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AttackRateEstimates(HouseholdEstimates):
    """Estimates from which one secondary attack rate follows."""

    @property
    def secondary_attack_rate(self) -> float:
        """The probability that one infective infects a given susceptible at home: 1 − q, or 1 − E Q."""
        return self._rows[ATTACK_RATE].estimate

    @property
    def secondary_attack_rate_interval(self) -> tuple[float, float]:
        return self._rows[ATTACK_RATE].low, self._rows[ATTACK_RATE].high


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountFit(HouseholdEstimates):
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

    def _summary_lines(self) -> list[str]:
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

    def _summary_lines(self) -> list[str]:
        effects = self.effects()
        kind = effects.columns[0].replace("_", " ")
        against = {term: f"against {each.levels[0]}" for each in self._covariates if each.levels for term in each.terms}
        lines = []
        for term, *numbers in effects.itertuples():
            digits = 4 if table_number(numbers[1], 3) != table_number(numbers[2], 3) else 6
            value, low, high = (table_number(each, digits) for each in numbers)
            lines.append(f"{term}: {kind} {value} ({low} to {high}) {against.get(term, 'for each unit')}.")
        return lines


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeriodFit(AttackRateEstimates):
    """Estimates keyed ``beta``, ``latent_mean``, ``latent_sd``, ``infectious_mean`` and, if free, ``infectious_sd``."""
