"""Observation models: the normal, Poisson or negative binomial distribution of each row around its expected value.

``logpdf`` gives each row's log-density. ``logliks`` is its sum over the data for a batch of expected values, with all
that depends on the data alone worked out once.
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
FEWEST_FOR_SIZE = 4
_POISSON_SIZE = 1e30
_STIRLING_FROM = 15.0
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
    def logliks(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> np.ndarray:
        """For each point of a batch, from each column's ``means[point, row]`` and ``nuisance[point, parameter]``."""

    def loglik(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> float:
        return float(self.logliks([mean[None] for mean in means], nuisance[None])[0])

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

    def _squares(self, means: Sequence[np.ndarray]) -> np.ndarray:
        residuals = (mean[..., seen] - y for mean, seen, y in zip(means, self._seen, self.counts, strict=True))
        return np.sum([(each * each).sum(axis=-1) for each in residuals], axis=0)

    def sum_of_squares(self, means: Sequence[np.ndarray]) -> float:
        return float(self._squares(means))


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

    def logliks(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> np.ndarray:
        return -self._n / 2 * (np.log(2 * math.pi * (self._squares(means) + self._floor) / self._n) + 1)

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

    def logliks(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> np.ndarray:
        total = np.full(len(nuisance), self._saturated)
        for y, scale, seen, mean in zip(self.counts, self._scales, self._seen, means, strict=True):
            mean = np.maximum(mean[:, seen], LEAST_MEAN)
            total += (y * np.log(mean / scale) + (y - mean)).sum(axis=1)
        return total

    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        return [math.inf] * len(means)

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
    """ln Γ(x) less Stirling's formula for it."""
    if x < _STIRLING_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * math.log(2 * math.pi)
    r = 1 / (x * x)
    return (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - r / 1188) * r) * r) * r) / x


@inner
def _log_ratio(above: float, below: float, difference: float) -> float:
    """ln(above / below), given their ``difference`` without its rounding."""
    return math.log1p(difference / below) if difference > -0.5 * below else math.log(above / below)


@kernel
def _negative_binomial(counts: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each point, the log-likelihood less that of Poisson counts at their own values. A gap in ``counts`` is NaN.

    The plain form, as in SciPy's nbinom, turns to noise as the size or the counts grow, just where the search must tell
    whether the counts are Poisson. This is the saddle-point form (Loader 2000, Fast and accurate computation of
    binomial probabilities): a deviance, and a part without the means, which neighbours with the same size share.
    """
    totals, shared = np.empty(len(sizes)), 0.0
    for point in range(len(sizes)):
        k, total = sizes[point], 0.0
        if point == 0 or k != sizes[point - 1]:
            shared, at_zero = 0.0, _stirling_error(k)
            for y in counts:
                if y > 0:
                    shared += _stirling_error(y + k) - at_zero - 0.5 * math.log1p(y / k)
        for row in range(len(counts)):
            y, mean = counts[row], LEAST_MEAN if means[point, row] < LEAST_MEAN else means[point, row]
            if y >= 0:
                total -= k * _log_ratio(k + mean, k + y, mean - y)
            if y > 0:
                total += y * _log_ratio(mean * (k + y), y * (k + mean), k * (mean - y))
        totals[point] = shared + total
    return totals


@kernel
def _negative_binomial_rows(counts: np.ndarray, means: np.ndarray, size: float) -> np.ndarray:
    rows, sizes = np.empty(len(counts)), np.full(1, size)
    for row in range(len(counts)):
        rows[row] = _negative_binomial(counts[row : row + 1], means[row : row + 1].reshape(1, 1), sizes)[0]
    return rows


class NegativeBinomial(Poisson):
    """Counts with the variance μ + μ²/k, where each column has its own size k.

    Among several columns, one with very few values (a single survey, say) is ``lone``, and taken as Poisson counts. A
    size of its own would be no estimate of its scatter: it would shrink until it excused any misfit.
    """

    title = "negative binomial likelihood"

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        names = [f"{size_name}[{column.name}]" for column in columns] if len(columns) > 1 else [size_name]
        self._values = [np.array(column.values) for column in columns]
        self.lone = [len(columns) > 1 and len(y) < FEWEST_FOR_SIZE for y in self.counts]
        self._sized = np.flatnonzero(np.logical_not(self.lone))
        self.nuisance = [Parameter(names[k], _FIRST_SIZE, low=0, scale="log") for k in self._sized]

    def _sizes(self, nuisance: np.ndarray) -> np.ndarray:
        """``[column, point]``, from ``nuisance[point, parameter]``."""
        sizes = np.full((len(self.counts), len(nuisance)), _POISSON_SIZE)
        sizes[self._sized] = nuisance.T
        return sizes

    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        return self._sizes(nuisance[None])[:, 0].tolist()

    def logpdf(self, observed: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
        counts, means = (np.array(each, dtype=float) for each in np.broadcast_arrays(observed, mean))
        rows = _negative_binomial_rows(counts.ravel(), means.ravel(), float(dispersion)).reshape(counts.shape)
        return np.where(np.isnan(observed), 0.0, _saturated(observed) + rows)

    def logliks(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> np.ndarray:
        total = np.full(len(nuisance), self._saturated)
        for y, mean, sizes in zip(self._values, means, self._sizes(nuisance), strict=True):
            total += _negative_binomial(y, np.ascontiguousarray(mean), sizes)
        return total


OBSERVATION_MODELS: dict[str, type[ObservationModel]] = {
    "negbin": NegativeBinomial,
    "poisson": Poisson,
    "least-squares": LeastSquares,
}
