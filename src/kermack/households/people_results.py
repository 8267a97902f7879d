"""The result of a fit to a table of people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kermack.errors import DataError, LimitError
from kermack.formatting import counted
from kermack.households.goodness_of_fit import SPARSE, ChiSquare, goodness_of_fit, p_text
from kermack.households.people_contrasts import Coefficients, Contrast, attack_rate_contrasts, kinds_of
from kermack.households.plots import plot_counts, plot_intervals
from kermack.households.results import HouseholdEstimates
from kermack.inference.results import Estimate
from kermack.tables.yes_no import UNKNOWN, YES
from kermack.validation import check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _table(contrasts: Sequence[Contrast], rows: Mapping[str, Estimate], labels: list[str]) -> pd.DataFrame:
    cells = [(*each.labels, *rows[each.name]) for each in contrasts]
    return pd.DataFrame(cells, columns=[*labels, *Estimate._fields])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeopleFit(HouseholdEstimates):
    """Susceptibility and infectivity by kind of person, from ``fit_people``.

    Attributes
    ----------
    estimates, standard_errors, intervals : dict
        Keyed ``beta``, ``susceptibility[age=child]``, ``infectivity[age=child]``, ``size_exponent`` and ``community``.
    tests : DataFrame
        A likelihood-ratio test of each covariate, of a free size exponent and of infection from the community.
    loglik : float
        The log of the chance that just these people were infected, times each household's binomial coefficient. With
        no covariates it is that of the outbreaks' sizes, and fits with different covariates can be compared by it.
    household_size : int
        The median size, for which attack rates are given.
    """

    tests: pd.DataFrame
    household_size: int
    _coefficients: Coefficients
    _theta: np.ndarray
    _rates: tuple[Contrast, ...]
    _efficacies: tuple[Contrast, ...]

    @property
    def crude_attack_rate(self) -> float:
        """The share infected of those at risk whose outcome is known, in any generation and from any source."""
        people = self._coefficients.model.people
        return float((people.outcome[people.exposed & (people.outcome != UNKNOWN)] == YES).mean())

    def secondary_attack_rates(self, size: int | None = None) -> pd.DataFrame:
        """The chance that one case infects a given housemate directly, ``from`` each kind ``to`` each kind.

        ``size`` is the household's, by default ``household_size``. Numeric covariates are at their means.
        """
        contrasts, rows, coefficients = list(self._rates), self._rows, self._coefficients
        if size is not None and check_count("size", size, 2) != self.household_size and coefficients.exponent != 0:
            contrasts = attack_rate_contrasts(coefficients, size)
            rows = coefficients.summarise(
                coefficients.maximum(near=self._theta), contrasts, self.level, parameters=False
            )[1]
        return _table(contrasts, rows, ["from", "to"]).set_index(["from", "to"])

    def vaccine_efficacy(self) -> pd.DataFrame:
        """One minus the ratio of rates, ``against`` infection, transmission and both. Empty if there is no vaccine."""
        table = _table(self._efficacies, self._rows, ["vaccine", "compared_with", "against"])
        return table.set_index(["vaccine", "against"])[[*Estimate._fields, "compared_with"]]

    @cached_property
    def _expected(self) -> tuple[pd.DataFrame, np.ndarray]:
        counts, risks = self._coefficients.model.expected(self._theta)
        if counts.empty:
            raise LimitError("There are no expected counts: every household has too many outcomes to work through.")
        return counts, risks

    def expected(self) -> pd.DataFrame:
        """The ``observed`` and ``expected`` households for each ``outcome``, the number of further cases."""
        return self._expected[0].copy()

    def expected_cases(self) -> pd.DataFrame:
        """The people ``at_risk``, and the ``observed`` and ``expected`` cases, for each kind of person."""
        risks, people = self._expected[1], self._coefficients.model.people
        labels, which = kinds_of(self._coefficients, ["susceptibility", "infectivity"], among := ~np.isnan(risks))
        columns = {
            "at_risk": np.bincount(which[among]),
            "observed": np.bincount(which[among], people.outcome[among] == YES).astype(int),
            "expected": np.bincount(which[among], risks[among]),
        }
        return pd.DataFrame(columns, pd.Index(labels, name="kind"))

    def goodness_of_fit(self, *, min_expected: float = SPARSE) -> ChiSquare:
        """Pearson's test on ``expected()``, with cells pooled until each expects ``min_expected`` households."""
        effects = self._coefficients.model.effects
        test = goodness_of_fit(
            self.expected(), self.parameters - sum(len(each.names) for each in effects), min_expected
        )
        caveat = (
            "The cells are summed over the kinds of people, whose ratios cost no degrees of freedom: p is approximate."
        )
        return replace(test, notes=(*test.notes, *[caveat] * bool(effects), *self._left_out()))

    def _left_out(self) -> list[str]:
        count = self.households - int(self._expected[0]["observed"].sum())
        return [f"The expected counts leave out {counted(count, 'household')} with too many outcomes."] * (count > 0)

    def plot(self, ax: Axes | None = None) -> Axes | Figure:
        """Observed against expected counts: a Figure if there are several sizes of household and no ``ax``.

        Where there are no expected counts, it draws the attack rates.
        """
        try:
            return plot_counts(self.expected(), "fitted model", ax)
        except (DataError, LimitError):
            return self.plot_attack_rates(ax)

    def plot_attack_rates(self, ax: Axes | None = None) -> Axes:
        """The secondary attack rate from each kind to each kind, with its interval."""
        rates = self.secondary_attack_rates()
        labels = [f"{source} → {target}" for source, target in rates.index]
        return plot_intervals(rates.set_axis(labels), f"secondary attack rate, with {100 * self.level:g}% interval", ax)

    def _conditions(self) -> list[str]:
        """What the numbers refer to."""
        coefficients = self._coefficients
        covariates = {each.covariate.name: each.covariate.levels for each in coefficients.model.effects}
        ratios = [
            f"for each unit of {name}" if levels is None else f"to {name}={levels[0]}"
            for name, levels in covariates.items()
        ]
        held = [f"in a household of {self.household_size}"] * (coefficients.exponent != 0)
        held += [f"at the mean {name}" for name, levels in covariates.items() if levels is None]
        return [
            f"{lead} {', and '.join(parts)}."
            for lead, parts in (("Ratios are", ratios), ("Attack rates are", held))
            if parts
        ]

    def _summary_lines(self) -> list[str]:
        return self._conditions() + [
            f"Likelihood-ratio test of {name}: χ² = {statistic:.3f} on {df} df, {p_text(p_value)}."
            for name, statistic, df, p_value in self.tests.itertuples()
        ]
