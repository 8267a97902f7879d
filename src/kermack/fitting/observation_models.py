"""How observations scatter around what the equations expect."""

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


class Scatter(ABC):
    """The law of the observations. ``extra`` are its own parameters, and ``hidden`` counts those profiled out.

    A ``spread`` is the size of a negative binomial, or the standard deviation of least squares.
    """

    title = ""
    hidden = 0

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        self._seen = [column.seen for column in columns]
        self.counts = [column.values[column.seen] for column in columns]
        self.extra: list[Parameter] = []

    @abstractmethod
    def loglik(self, means: Sequence[np.ndarray], extra: np.ndarray) -> float: ...

    @abstractmethod
    def spreads(
        self, means: Sequence[np.ndarray], extra: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        """One for each column. With ``rng``, a spread that was profiled out is drawn with its own uncertainty."""

    @abstractmethod
    def variance(self, mean: np.ndarray, spread: float) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, share: float, mean: np.ndarray, spread: float) -> np.ndarray: ...

    @abstractmethod
    def draw(self, mean: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray: ...

    def sum_of_squares(self, means: Sequence[np.ndarray]) -> float:
        residuals = (mean[seen] - y for mean, seen, y in zip(means, self._seen, self.counts, strict=True))
        return float(sum(each @ each for each in residuals))


class LeastSquares(Scatter):
    """Normal errors with one variance for all columns, which is profiled out: ln L = −n/2 (ln(2π SS/n) + 1)."""

    title = "least squares"
    hidden = 1

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        self._n = sum(map(len, self.counts))
        self._floor = _RESOLUTION**2 * (sum(float(y @ y) for y in self.counts) or 1.0)

    def loglik(self, means: Sequence[np.ndarray], extra: np.ndarray) -> float:
        return -self._n / 2 * (math.log(2 * math.pi * (self.sum_of_squares(means) + self._floor) / self._n) + 1)

    def spreads(
        self, means: Sequence[np.ndarray], extra: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        rows = self._n if rng is None else rng.chisquare(self._n)
        return [math.sqrt((self.sum_of_squares(means) + self._floor) / rows)] * len(means)

    def variance(self, mean: np.ndarray, spread: float) -> np.ndarray:
        return np.full_like(mean, spread**2)

    def quantile(self, share: float, mean: np.ndarray, spread: float) -> np.ndarray:
        return mean + spread * special.ndtri(share)

    def draw(self, mean: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(mean, spread)


class Poisson(Scatter):
    """Counts whose variance is their mean."""

    title = "Poisson likelihood"

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        # Each row is measured from its own best value, so that large counts lose no digits to cancellation.
        self._scales = [np.where(y > 0, y, 1.0) for y in self.counts]
        self._saturated = sum(float(np.sum(special.xlogy(y, y) - y - special.gammaln(y + 1))) for y in self.counts)

    def _means(self, means: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.maximum(mean[seen], LEAST_MEAN) for mean, seen in zip(means, self._seen, strict=True)]

    def loglik(self, means: Sequence[np.ndarray], extra: np.ndarray) -> float:
        rows = zip(self.counts, self._scales, self._means(means), strict=True)
        return self._saturated + sum(float(y @ np.log(mean / scale) + (y - mean).sum()) for y, scale, mean in rows)

    def spreads(
        self, means: Sequence[np.ndarray], extra: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        return extra.tolist() or [math.inf] * len(means)

    def variance(self, mean: np.ndarray, spread: float) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN) * (1 + np.maximum(mean, 0) / spread)

    def quantile(self, share: float, mean: np.ndarray, spread: float) -> np.ndarray:
        from scipy import stats

        mean = np.maximum(mean, 1e-6)
        if spread > 1e4 * mean.max():
            return stats.poisson.ppf(share, mean)
        return stats.nbinom.ppf(share, spread, spread / (spread + mean))

    def draw(self, mean: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
        mixing = rng.gamma(spread, 1 / spread, len(mean)) if math.isfinite(spread) else 1.0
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


class NegativeBinomial(Poisson):
    """Counts with the variance μ + μ²/k, where each column has its own size k."""

    title = "negative binomial likelihood"

    def __init__(self, columns: Sequence[Column], size_name: str = "size") -> None:
        super().__init__(columns)
        names = [f"{size_name}[{column.name}]" for column in columns] if len(columns) > 1 else [size_name]
        self._values = [np.array(column.values) for column in columns]
        self.extra = [Parameter(name, _FIRST_SIZE, low=0, scale="log") for name in names]

    def loglik(self, means: Sequence[np.ndarray], extra: np.ndarray) -> float:
        return self._saturated + sum(map(_negative_binomial, self._values, means, extra.tolist()))


SCATTERS: dict[str, type[Scatter]] = {"negbin": NegativeBinomial, "poisson": Poisson, "least-squares": LeastSquares}
LIKELIHOODS = (*SCATTERS, "exact")
