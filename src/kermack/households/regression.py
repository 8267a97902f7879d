"""Chain-binomial regression: covariates set each household's secondary attack rate, by link(1 − q) = Xβ.

This module holds the links, the design matrix and the likelihood. With a q for each household, Reed–Frost and Greenwood
probabilities are written as explicit functions of q. An outcome with k further cases has probability (1 − q)ᵏ qᵐ times
a polynomial with no negative coefficient, because 1 − qⁱ = (1 − q)(1 + q + ... + qⁱ⁻¹). Working that out once makes
each household cost a few multiplications.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from kermack.errors import DataError, listing
from kermack.households.chain_binomial import LOG_ZERO, Design, steps
from kermack.households.data import Group, Sample, Sheet
from kermack.households.families import Family
from kermack.tables.levels import warn_of_near_twins

_MOST_LEVELS = 50
_MOST_POLYNOMIAL_SUSCEPTIBLES = 25
_CHUNK_CELLS = 1_000_000
# The log and identity links can leave 0 to 1. A penalty this stiff, for each person exposed, holds them at the edge
# to within about a millionth while the search slides along it.
_PENALTY_WEIGHT = 1e5

LinkName = Literal["logit", "log", "cloglog", "identity"]
_LoglikAndGradient = tuple[Callable[[np.ndarray], float], Callable[[np.ndarray], np.ndarray] | None]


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


class _Factored(NamedTuple):
    """(1 − q)^cases · q^escapes · Σ coefficients[j] qʲ."""

    cases: int
    escapes: int
    coefficients: np.ndarray

    def log(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        total = np.log(polynomial.polyval(q, self.coefficients))
        for power, base in ((self.cases, p), (self.escapes, q)):
            if power:
                total += power * np.log(base)
        return total

    def log_derivative(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """d log / dp."""
        total = np.zeros_like(q)
        if len(self.coefficients) > 1:
            derivative = self.coefficients[1:] * np.arange(1, len(self.coefficients))
            total -= polynomial.polyval(q, derivative) / polynomial.polyval(q, self.coefficients)
        for power, base in ((self.cases, p), (-self.escapes, q)):
            if power:
                total += power / base
        return total


def _factored(cases: int, coefficients: np.ndarray) -> _Factored:
    return _Factored(cases, int(np.argmax(coefficients > 0)), np.trim_zeros(coefficients))


def _product(moves: Iterable[tuple[int, int, int]], greenwood: bool) -> np.ndarray:
    """The polynomial of some steps (s, i, x), without their factors 1 − q."""
    total = np.ones(1)
    for s, i, x in moves:
        met = 1 if greenwood else i
        total = np.convolve(total, np.pad(math.comb(s, x) * polynomial.polypow(np.ones(met), x), (met * (s - x), 0)))
    return total


def _sizes(design: Design, greenwood: bool) -> list[_Factored]:
    n, primaries, seen = design
    ended: list[np.ndarray] = [np.zeros(1)] * (n + 1)
    states = {(n, primaries): np.ones(1)}
    moves: dict[tuple[int, int, int], np.ndarray] = {}
    for generation in range((n if seen is None else seen) + 1):
        following: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(1))
        for (s, i), so_far in states.items():
            if not (s and i) or generation == seen:
                ended[n - s] = polynomial.polyadd(ended[n - s], so_far)
                continue
            for x in range(s + 1):
                if (s, i, x) not in moves:
                    moves[s, i, x] = _product([(s, i, x)], greenwood)
                following[s - x, x] = polynomial.polyadd(following[s - x, x], np.convolve(so_far, moves[s, i, x]))
        states = following
    return [_factored(k, coefficients) for k, coefficients in enumerate(ended)]


def _outcome_polynomials(group: Group, greenwood: bool) -> list[_Factored]:
    """The probability of each of the group's outcomes."""
    if group.chains is None:
        return _sizes(group.design, greenwood)
    return [_factored(sum(chain[1:]), _product(steps(chain, group.design), greenwood)) for chain in group.chains]


def _affected_polynomial(design: Design, greenwood: bool) -> _Factored:
    """The probability of any further case."""
    return _Factored(1, 0, np.ones(design.susceptibles * (1 if greenwood else design.primaries)))


def batched_log_chances(
    group: Group, family: Family, q: np.ndarray, others: Sequence[float], affected_only: bool
) -> Iterator[tuple[slice, np.ndarray]]:
    """log P(outcome) as [q, outcome], for a slice of ``q`` at a time so that memory stays small."""
    step = max(1, _CHUNK_CELLS // ((group.design.susceptibles + 1) ** 2 + 4 * len(group.chains or ())))
    for part in (slice(start, start + step) for start in range(0, len(q), step)):
        yield part, group.log_chances(family.law(q[part], others), affected_only)


def _patterns(matrix: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct covariates among ``rows``, their households, and which of them each row has."""
    frame = pd.DataFrame(matrix[rows])
    which = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    return matrix[rows[np.unique(which, return_index=True)[1]]], np.bincount(which, weights[rows]), which


def _general(sample: Sample, family: Family, matrix: np.ndarray, link: Link) -> _LoglikAndGradient:
    width = matrix.shape[1]
    prepared = [(group, *_patterns(matrix, group.rows, sample.weights)) for group in sample.groups]

    def loglik(x: np.ndarray) -> float:
        total = 0.0
        for group, patterns, _, which in prepared:
            _, q, _ = link.inverse(patterns @ x[:width])
            if q.min() < 0 or q.max() > 1:
                return -np.inf
            parts = batched_log_chances(group, family, q, x[width:].tolist(), sample.affected_only)
            logs = np.concatenate([logs for _, logs in parts])
            total += sample.weights[group.rows] @ logs[which, group.outcomes]
        return total if total > LOG_ZERO / 2 else -np.inf

    return loglik, None


def _polynomial(sample: Sample, greenwood: bool, matrix: np.ndarray, link: Link) -> _LoglikAndGradient:
    terms: list[tuple[_Factored, slice, np.ndarray]] = []
    blocks, filled = [], 0
    for group in sample.groups:
        for outcome, factored in enumerate(_outcome_polynomials(group, greenwood)):
            if len(rows := group.rows[group.outcomes == outcome]):
                patterns, weights, _ = _patterns(matrix, rows, sample.weights)
                part = slice(filled, filled := filled + len(patterns))
                blocks.append(patterns)
                terms.append((factored, part, weights))
                if sample.affected_only:
                    terms.append((_affected_polynomial(group.design, greenwood), part, -weights))
    stacked = np.asfortranarray(np.concatenate(blocks))
    penalty_weight = _PENALTY_WEIGHT * float(sample.weights @ sample.susceptibles)

    def loglik(x: np.ndarray) -> float:
        p, q, _ = link.inverse(stacked @ x)
        excess = p - p.clip(0, 1)
        total = sum(weights @ factored.log(p[part], q[part]) for factored, part, weights in terms)
        return float(total - penalty_weight * (excess @ excess))

    def gradient(x: np.ndarray) -> np.ndarray:
        p, q, rise = link.inverse(stacked @ x)
        slopes = -2 * penalty_weight * (p - p.clip(0, 1))
        for factored, part, weights in terms:
            slopes[part] += weights * factored.log_derivative(p[part], q[part])
        return (slopes * rise) @ stacked

    return loglik, gradient


def regression_objective(sample: Sample, family: Family, matrix: np.ndarray, link: Link) -> _LoglikAndGradient:
    """The log-likelihood of the coefficients and then the family's other parameters, and its gradient if known."""
    largest = max(group.design.susceptibles for group in sample.groups)
    if family.name == family.base and largest <= _MOST_POLYNOMIAL_SUSCEPTIBLES:
        return _polynomial(sample, family.base == "greenwood", matrix, link)
    return _general(sample, family, matrix, link)
