"""Observation models: the normal, Poisson or negative binomial distribution of each row around its expected value.

``logpdf`` gives each row's log-density. ``loglik`` is its sum over the data, with all that depends on the data alone
worked out once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from kermack.fitting.data import Column
from kermack.inference import Parameter
from kermack.jit import inner, kernel

# A mean that underflows is very bad but finite, so that the other rows can still show the search the way.
LEAST_MEAN = 1e-200
_FIRST_SIZE = 3.0
_STIRLING_FROM = 100.0
# Residuals below this share of the data are the solver's own error, and no evidence.
_RESOLUTION = 1e-6


class ObservationModel(ABC):
    """Independent observations. ``nuisance`` are the model's own parameters, and ``profiled_out`` counts any others.

    A ``dispersion`` is the size of a negative binomial (infinite for Poisson counts), or a normal standard deviation.
    """

    title = ""
    profiled_out = 0

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        self._seen = [column.seen for column in columns]
        self.counts = [column.values[column.seen] for column in columns]
        self.nuisance: list[Parameter] = []

    @abstractmethod
    def logpdf(self, observed: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
        """The log-density of each row, and 0 for a gap (NaN). ``observed`` and ``mean`` broadcast."""

    @abstractmethod
    def loglik(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> float: ...

    @abstractmethod
    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        """One for each column. With ``rng``, one that was profiled out is drawn with its own uncertainty."""

    @abstractmethod
    def variance(self, mean: np.ndarray, dispersion: float) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, share: float, mean: np.ndarray, dispersion: float) -> np.ndarray: ...

    @abstractmethod
    def draw(self, mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray: ...

    def sum_of_squares(self, means: Sequence[np.ndarray]) -> float:
        residuals = (mean[seen] - y for mean, seen, y in zip(means, self._seen, self.counts, strict=True))
        return float(sum(each @ each for each in residuals))


class LeastSquares(ObservationModel):
    """Normal errors with one variance for all columns, which is profiled out: ln L = −n/2 (ln(2π SS/n) + 1)."""

    title = "least squares"
    profiled_out = 1

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        self._n = sum(map(len, self.counts))
        self._floor = _RESOLUTION**2 * (sum(float(y @ y) for y in self.counts) or 1.0)

    def logpdf(self, observed: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
        rows = -(((observed - mean) / dispersion) ** 2) / 2 - math.log(dispersion * math.sqrt(2 * math.pi))
        return np.where(np.isnan(observed), 0.0, rows)

    def loglik(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> float:
        return -self._n / 2 * (math.log(2 * math.pi * (self.sum_of_squares(means) + self._floor) / self._n) + 1)

    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        rows = self._n if rng is None else rng.chisquare(self._n)
        return [math.sqrt((self.sum_of_squares(means) + self._floor) / rows)] * len(means)

    def variance(self, mean: np.ndarray, dispersion: float) -> np.ndarray:
        return np.full_like(mean, dispersion**2)

    def quantile(self, share: float, mean: np.ndarray, dispersion: float) -> np.ndarray:
        return mean + dispersion * special.ndtri(share)

    def draw(self, mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(mean, dispersion)


def _saturated(counts: np.ndarray) -> np.ndarray:
    """The Poisson log-probability of each count at a mean equal to itself."""
    return special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)


class Poisson(ObservationModel):
    """Counts whose variance is their mean."""

    title = "Poisson likelihood"

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        # Each row is measured from its own best value, so that large counts lose no digits to cancellation.
        self._scales = [np.where(y > 0, y, 1.0) for y in self.counts]
        self._saturated = sum(float(np.sum(_saturated(y))) for y in self.counts)

    def logpdf(self, observed: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
        mean = np.maximum(mean, LEAST_MEAN)
        rows = (
            _saturated(observed) + observed * np.log(mean / np.where(observed > 0, observed, 1.0)) + (observed - mean)
        )
        return np.where(np.isnan(observed), 0.0, rows)

    def _means(self, means: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.maximum(mean[seen], LEAST_MEAN) for mean, seen in zip(means, self._seen, strict=True)]

    def loglik(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> float:
        rows = zip(self.counts, self._scales, self._means(means), strict=True)
        return self._saturated + sum(float(y @ np.log(mean / scale) + (y - mean).sum()) for y, scale, mean in rows)

    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        return nuisance.tolist() or [math.inf] * len(means)

    def variance(self, mean: np.ndarray, dispersion: float) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN) * (1 + np.maximum(mean, 0) / dispersion)

    def quantile(self, share: float, mean: np.ndarray, dispersion: float) -> np.ndarray:
        from scipy import stats

        mean = np.maximum(mean, 1e-6)
        if dispersion > 1e4 * mean.max():
            return stats.poisson.ppf(share, mean)
        return stats.nbinom.ppf(share, dispersion, dispersion / (dispersion + mean))

    def draw(self, mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
        mixing = rng.gamma(dispersion, 1 / dispersion, len(mean)) if math.isfinite(dispersion) else 1.0
        return rng.poisson(np.clip(mean * mixing, 0, 1e18)).astype(float)


@inner
def _stirling_error(x: float) -> float:
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


@kernel
def _negative_binomial(counts: np.ndarray, means: np.ndarray, size: float) -> float:
    """The log-likelihood, less that of Poisson counts at their own values. A gap in ``counts`` is NaN.

    It needs ln Γ(y + k) − ln Γ(k) − y ln k. The plain form, as in SciPy's nbinom, turns to noise as the size k grows,
    just where the search must tell whether the counts are Poisson. Stirling's series takes over there.
    """
    total = 0.0
    for row in range(len(counts)):
        y, mean = counts[row], LEAST_MEAN if means[row] < LEAST_MEAN else means[row]
        if y >= 0:
            total -= (y + size) * math.log1p(mean / size)
        if y > 0:
            if size < _STIRLING_FROM:
                rising = math.lgamma(y + size) - math.lgamma(size) - y * math.log(size)
            else:
                rising = (y + size - 0.5) * math.log1p(y / size) - y + _stirling_error(y + size) - _stirling_error(size)
            total += rising + y * (math.log(mean / y) + 1)
    return total


@kernel
def _negative_binomial_rows(counts: np.ndarray, means: np.ndarray, size: float) -> np.ndarray:
    rows = np.empty(len(counts))
    for row in range(len(counts)):
        rows[row] = _negative_binomial(counts[row : row + 1], means[row : row + 1], size)
    return rows


class NegativeBinomial(Poisson):
    """Counts with the variance μ + μ²/k, where each column has its own size k."""

    title = "negative binomial likelihood"

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        names = [f"{size_name}[{column.name}]" for column in columns] if len(columns) > 1 else [size_name]
        self._values = [np.array(column.values) for column in columns]
        self.nuisance = [Parameter(name, _FIRST_SIZE, low=0, scale="log") for name in names]

    def logpdf(self, observed: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
        counts, means = (np.array(each, dtype=float) for each in np.broadcast_arrays(observed, mean))
        rows = _negative_binomial_rows(counts.ravel(), means.ravel(), float(dispersion)).reshape(counts.shape)
        return np.where(np.isnan(observed), 0.0, _saturated(observed) + rows)

    def loglik(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> float:
        return self._saturated + sum(map(_negative_binomial, self._values, means, nuisance.tolist()))


OBSERVATION_MODELS: dict[str, type[ObservationModel]] = {
    "negbin": NegativeBinomial,
    "poisson": Poisson,
    "least-squares": LeastSquares,
}
