"""Maximum likelihood from chains, final sizes, or a mixture of them.

A chain-binomial model fitted to households.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.errors import UnsupportedError, listing, warn
from kermack.formatting import table_number
from kermack.households.chain_binomial import LOG_ZERO
from kermack.households.data import Data, Sample, Sheet
from kermack.households.families import BeckerFamily, Family, escape_parameter, family_named
from kermack.households.goodness_of_fit import SPARSE, ChiSquare, expected_counts, goodness_of_fit
from kermack.households.models import HouseholdModel
from kermack.households.plots import plot_counts
from kermack.households.regression import LINKS, Covariate, design_matrix, find_covariates, regression_objective
from kermack.inference import Derived, Maximum, Parameter, maximise, summarise
from kermack.inference.results import (
    ATTACK_RATE,
    UNKNOWN,
    AttackRateEstimates,
    Estimate,
    Estimates,
    common_fields,
    rows_of,
)
from kermack.validation import choice, sequence, switch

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
            digits = 4 if table_number(numbers[1], 3) != table_number(numbers[2], 3) else 6
            value, low, high = (table_number(each, digits) for each in numbers)
            lines.append(f"{term}: {kind} {value} ({low} to {high}) {against.get(term, 'for each unit')}.")
        return lines


_CENTRED = "intercept at the covariates' means"


def log_likelihood(sample: Sample, family: Family) -> Callable[[np.ndarray], float]:
    """The sum of ln P over households, as a function of the family's parameters."""
    tallies = [(group, tally := sample.tally(group), tally > 0) for group in sample.groups]

    def loglik(x: np.ndarray) -> float:
        law = family.law(x[:1], x[1:].tolist())
        total = sum(tally[met] @ group.log_chances(law, sample.affected_only)[0, met] for group, tally, met in tallies)
        return total if total > LOG_ZERO / 2 else -np.inf

    return loglik


def parameters_of(sample: Sample, family: Family) -> list[Parameter]:
    return [escape_parameter(family.first, family.start(sample), sample), *family.others(sample)]


def search(sample: Sample, family: Family) -> Maximum:
    """The maximum. One start is the best fit of the nested model, so that the larger model never fits worse."""
    parameters = parameters_of(sample, family)
    # Where everyone was infected, the likelihood can be too flat near q = 0 for a search to get there.
    guesses = [[0.0] * len(parameters)] if sample.crude_attack_rate == 1 else []
    if family.nests is not None:
        q = search(sample, family_named(family.nests)).values[0]
        guesses.append([q**i for i in family.seen] if isinstance(family, BeckerFamily) else [q, 0.0])
    return maximise(log_likelihood(sample, family), parameters, starts=2, guesses=guesses)


def _unaffected_note(sample: Sample, family: Family, q: float, others: Sequence[float]) -> list[str]:
    if sample.affected_only or not sample.infected[sample.weights > 0].all():
        return []
    law = family.law(np.array([q]), others)
    due = sum(sample.weights[group.rows].sum() * law.sizes(group.design)[0, 0] for group in sample.groups)
    if due < 4:
        return []
    return [
        f"No household escaped altogether, though the fit expects {due:.0f} to. If such households were left out of "
        "the study, the estimate of risk is too high: use affected_only=True / --affected-only."
    ]


def plain_fit(sample: Sample, family: Family, level: float, *, intervals: bool = True) -> Fit:
    summary = summarise(search(sample, family), level=level, profiled=None if intervals else ())
    q, *others = summary.maximum.values.tolist()
    rows, notes, unidentified = rows_of(summary), list(summary.notes), summary.unidentified
    if isinstance(family, BeckerFamily):
        every = [f"q{i}" for i in range(1, min(family.most, max(10, family.seen[-1])) + 1)]
        if unseen := tuple(f"q{i}" for i in range(1, family.most + 1) if i not in family.seen):
            notes.append(
                f"The data cannot identify {listing(unseen)}: no susceptible met that number of infectives. "
                "The fitted model and its expected counts use the Reed–Frost values there."
            )
        rows, unidentified = {name: rows.get(name, UNKNOWN) for name in every}, unidentified + unseen
    arguments, lost = family.arguments(summary, level) if intervals else ({}, ())
    keys, rows, unidentified = tuple(arguments or rows), arguments | rows, unidentified + lost
    if lost:
        notes.append(f"The data cannot identify {listing(lost)} as a result.")
    rows[ATTACK_RATE] = rows.get("q1", rows[family.first]).complement()
    if family.usual_primaries == 0:
        rows["community risk"] = rows["b"].complement()
    if family.on_boundary and others[0] == 0 and "correlation" not in unidentified:
        notes.append(
            f"The data show no variation in Q, so a and b are infinite and the fit is that of "
            f"{family_named(family.base).title}."
        )
    notes += _unaffected_note(sample, family, q, others)
    return Fit(
        **common_fields(summary, sample.households, level, notes=tuple(notes), unidentified=unidentified),
        title=f"The {family.title} model",
        _rows=rows,
        _keys=keys,
        _sample=sample,
        _family=family,
        _q=np.full(len(sample.weights), q),
        _others=tuple(others),
    )


def regression_fit(
    sample: Sample, family: Family, covariates: Sequence[Covariate], link_name: str, level: float
) -> RegressionFit:
    if isinstance(family, BeckerFamily):
        raise UnsupportedError(
            "Becker's model has no single attack rate for covariates to act on. Use reed-frost or greenwood."
        )
    link, matrix = LINKS[link_name], design_matrix(sample.sheet, covariates)
    terms = [term for each in covariates for term in each.terms]
    means, spreads = matrix.mean(axis=0)[1:], matrix.std(axis=0)[1:]
    # A covariate far from 0, such as a year, would make the intercept nearly collinear with its slope.
    centres = np.where(np.abs(means) > 5 * spreads, means, 0.0)
    matrix[:, 1:] -= centres
    q, *others = search(sample, family).values.tolist()
    risk = min(max(1 - q, 0.5 / (sample.weights @ sample.susceptibles + 1)), 0.99)
    size = risk if link_name == "identity" else 1.0
    parameters = [
        Parameter(_CENTRED if centres.any() else "intercept", float(link.forward(risk)), size=size),
        *(Parameter(term, 0.0, size=size / spread) for term, spread in zip(terms, spreads, strict=True)),
        *family.others(sample),
    ]
    width = matrix.shape[1]
    derived = [Derived("intercept", lambda x: x[0] - centres @ x[1:width])] if centres.any() else []
    loglik, gradient = regression_objective(sample, family, matrix, link)
    guesses = [[each.start for each in parameters[:width]] + others] if others else []
    found = maximise(loglik, parameters, gradient=gradient, starts=1, guesses=guesses)
    keys = ("intercept", *(each.name for each in parameters[1:]))
    summary = summarise(found, derived, level=level, profiled=keys)
    values = summary.maximum.values
    fitted = link.inverse(matrix @ values[:width])[1]
    rows: dict[str, Estimate] = rows_of(summary)
    fields: dict[str, Any] = common_fields(summary, sample.households, level)
    counted = fitted[sample.weights > 0]
    if (link_name == "identity" and counted.max() > 1 - 1e-7) or (
        link_name in ("identity", "log") and counted.min() < 1e-7
    ):
        fields["notes"] += (
            f"The fitted attack rate is on the boundary of 0 to 1 for some households, which the {link_name} link does "
            "not prevent. Standard errors do not apply there; use the intervals, or the logit link.",
        )
        rows = {name: row._replace(standard_error=np.nan) for name, row in rows.items()}
    return RegressionFit(
        **fields,
        link=link_name,
        title=f"The {family.title} model with covariates on the secondary attack rate ({link_name} link)",
        _rows={name: rows[name] for name in keys},
        _keys=keys,
        _sample=sample,
        _family=family,
        _q=fitted.clip(0, 1),
        _others=tuple(values[width:].tolist()),
        _covariates=tuple(covariates),
    )


def _names(what: str, given: Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else [] if given is None else sequence(what, given, '["age", "crowding"]')


def fit(
    data: Data,
    model: str = "reed-frost",
    *,
    covariates: Sequence[str] | None = None,
    link: str = "logit",
    categorical: Sequence[str] | None = None,
    affected_only: bool = False,
    level: float = 0.95,
) -> Fit | RegressionFit:
    """Fit a model to a table of households by maximum likelihood.

    ``data`` is a path, a DataFrame, or the example "common-cold" or "providence". It has the columns ``susceptibles``
    and either ``infected`` (further cases) or ``chain``, and optionally ``primaries``, ``households`` (a count) and
    ``generations`` (seen after the primaries). ``model`` is reed-frost, greenwood, becker, random-infectivity,
    random-household, random-household-greenwood, kermack-mckendrick or longini-koopman.

    ``covariates`` names columns that act on the secondary attack rate through ``link``: logit, log, cloglog or
    identity. Text is categorical, and so are the columns in ``categorical``. Set ``affected_only`` where households
    with no further case were left out of the study.
    """
    family, link = family_named(model), choice("link", link, LINKS)
    sample = Sample(data, family.usual_primaries, switch("affected_only", affected_only))
    family = family.shaped(sample)
    found = find_covariates(sample.sheet, _names("covariates", covariates), _names("categorical", categorical))
    result = regression_fit(sample, family, found, link, level) if found else plain_fit(sample, family, level)
    if not result.converged:
        warn(result.notes[0])
    return result
