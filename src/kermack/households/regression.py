"""The likelihood in which covariates set each household's secondary attack rate: link(1 − q) = Xβ."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from kermack.households.covariates import Link
from kermack.households.families import Family
from kermack.households.laws import LOG_ZERO
from kermack.households.polynomials import (
    MOST_POLYNOMIAL_SUSCEPTIBLES,
    Factored,
    affected_polynomial,
    outcome_polynomials,
)
from kermack.households.sample import Group, Sample

Objective = tuple[Callable[[np.ndarray], float], Callable[[np.ndarray], np.ndarray] | None]

_CHUNK_CELLS = 1_000_000
# The log and identity links can leave 0 to 1. A penalty this stiff, for each person exposed, holds them at the edge
# to within about a millionth while the search slides along it.
_STIFFNESS = 1e5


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


def _general(sample: Sample, family: Family, matrix: np.ndarray, link: Link) -> Objective:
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


def _polynomial(sample: Sample, greenwood: bool, matrix: np.ndarray, link: Link) -> Objective:
    terms: list[tuple[Factored, slice, np.ndarray]] = []
    blocks, filled = [], 0
    for group in sample.groups:
        for outcome, factored in enumerate(outcome_polynomials(group, greenwood)):
            if len(rows := group.rows[group.outcomes == outcome]):
                patterns, weights, _ = _patterns(matrix, rows, sample.weights)
                part = slice(filled, filled := filled + len(patterns))
                blocks.append(patterns)
                terms.append((factored, part, weights))
                if sample.affected_only:
                    terms.append((affected_polynomial(group.design, greenwood), part, -weights))
    stacked = np.asfortranarray(np.concatenate(blocks))
    stiffness = _STIFFNESS * float(sample.weights @ sample.susceptibles)

    def loglik(x: np.ndarray) -> float:
        p, q, _ = link.inverse(stacked @ x)
        excess = p - p.clip(0, 1)
        total = sum(weights @ factored.log(p[part], q[part]) for factored, part, weights in terms)
        return float(total - stiffness * (excess @ excess))

    def gradient(x: np.ndarray) -> np.ndarray:
        p, q, rise = link.inverse(stacked @ x)
        slopes = -2 * stiffness * (p - p.clip(0, 1))
        for factored, part, weights in terms:
            slopes[part] += weights * factored.slope(p[part], q[part])
        return (slopes * rise) @ stacked

    return loglik, gradient


def regression_objective(sample: Sample, family: Family, matrix: np.ndarray, link: Link) -> Objective:
    """The log-likelihood of the coefficients and then the family's other parameters, and its gradient if known."""
    largest = max(group.design.susceptibles for group in sample.groups)
    if family.name == family.base and largest <= MOST_POLYNOMIAL_SUSCEPTIBLES:
        return _polynomial(sample, family.base == "greenwood", matrix, link)
    return _general(sample, family, matrix, link)
