"""The observation models that ``likelihood`` names, for the columns that state no law of their own.

Each is a law around the expected value, whose dispersion is estimated along the way. ``logliks`` is the sum over the
data for a batch of expected values, with all that depends on the data alone worked out once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from kermack.fitting.data import Column
from kermack.inference import Parameter
from kermack.jit import kernel
from kermack.model.laws import NEGBIN, NORMAL, POISSON, Law
from kermack.runtime.log_densities import logpdf, negbin_deviance, negbin_spread, stirling_error

# A mean that underflows is very bad but finite, so that the other rows can still show the search the way.
LEAST_MEAN = 1e-200
_FIRST_SIZE = 3.0
FEWEST_FOR_SIZE = 4
_POISSON_SIZE = 1e30
# Residuals below this share of the data are the solver's own error, and no evidence.
_RESOLUTION = 1e-6


class ObservationModel(ABC):
    """Independent observations. ``nuisance`` are the model's own parameters, and ``profiled_out`` counts any others.

    A ``dispersion`` is the size of a negative binomial (infinite for Poisson counts), or a normal standard deviation.
    ``law`` takes the mean and then that. ``others`` counts the columns of the fit that have laws of their own.
    """

    title = ""
    law: Law
    profiled_out = 0

    def __init__(self, columns: Sequence[Column], size_name: str = "size", others: int = 0) -> None:
        self._seen = [column.seen for column in columns]
        self.counts = [column.values[column.seen] for column in columns]
        self.nuisance: list[Parameter] = []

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

    def _squares(self, means: Sequence[np.ndarray]) -> np.ndarray:
        residuals = (mean[..., seen] - y for mean, seen, y in zip(means, self._seen, self.counts, strict=True))
        return np.sum([(each * each).sum(axis=-1) for each in residuals], axis=0)

    def sum_of_squares(self, means: Sequence[np.ndarray]) -> float:
        return float(self._squares(means))


class LeastSquares(ObservationModel):
    """Normal errors with one variance for all columns, which is profiled out: ln L = −n/2 (ln(2π SS/n) + 1)."""

    title = "least squares"
    law = NORMAL
    profiled_out = 1

    def __init__(self, columns: Sequence[Column], size_name: str = "size", others: int = 0) -> None:
        super().__init__(columns)
        self._n = sum(map(len, self.counts))
        self._floor = _RESOLUTION**2 * (sum(float(y @ y) for y in self.counts) or 1.0)

    def logliks(self, means: Sequence[np.ndarray], nuisance: np.ndarray) -> np.ndarray:
        return -self._n / 2 * (np.log(2 * math.pi * (self._squares(means) + self._floor) / self._n) + 1)

    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        rows = self._n if rng is None else rng.chisquare(self._n)
        return [math.sqrt((self.sum_of_squares(means) + self._floor) / rows)] * len(means)


class Poisson(ObservationModel):
    """Counts whose variance is their mean."""

    title = "Poisson likelihood"
    law = POISSON

    def __init__(self, columns: Sequence[Column], size_name: str = "size", others: int = 0) -> None:
        super().__init__(columns)
        # Each row is measured from its own best value, so that large counts lose no digits to cancellation.
        self._scales = [np.where(y > 0, y, 1.0) for y in self.counts]
        self._saturated = math.fsum(float(np.sum(logpdf(POISSON, y, [y]))) for y in self.counts)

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


@kernel
def _negative_binomial(counts: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each point, the log-likelihood less that of Poisson counts at their own values. A gap in ``counts`` is NaN.

    Neighbouring points with the same size share the part that holds no mean.
    """
    totals, shared = np.empty(len(sizes)), 0.0
    for point in range(len(sizes)):
        size, total = sizes[point], 0.0
        if point == 0 or size != sizes[point - 1]:
            shared, error = 0.0, stirling_error(size)
            for y in counts:
                shared += negbin_spread(y, size, error)
        for row in range(len(counts)):
            y, mean = counts[row], LEAST_MEAN if means[point, row] < LEAST_MEAN else means[point, row]
            if y >= 0:
                total -= negbin_deviance(y, mean, size)
        totals[point] = shared + total
    return totals


class NegativeBinomial(Poisson):
    """Counts with the variance μ + μ²/k, where each column has its own size k.

    Among several columns, one with very few values (a single survey, say) is ``lone``, and taken as Poisson counts. A
    size of its own would be no estimate of its scatter: it would shrink until it excused any misfit.
    All outbreaks share a column's size. ``places`` has its position among the ``nuisance``, or None if it is lone.
    """

    title = "negative binomial likelihood"
    law = NEGBIN

    def __init__(self, columns: Sequence[Column], size_name: str = "size", others: int = 0) -> None:
        super().__init__(columns)
        several = any((len(each.outbreak.pooled) if each.outbreak else len(columns) + others) > 1 for each in columns)
        names = [f"{size_name}[{column.name}]" if several else size_name for column in columns]
        self._values = [np.array(column.values) for column in columns]
        self.lone = [several and column.pooled_rows < FEWEST_FOR_SIZE for column in columns]
        self._sized = np.flatnonzero(np.logical_not(self.lone))
        sized = list(dict.fromkeys(names[k] for k in self._sized))
        self.places = [sized.index(name) if name in sized else None for name in names]
        self.nuisance = [Parameter(name, _FIRST_SIZE, low=0, scale="log") for name in sized]

    def _sizes(self, nuisance: np.ndarray) -> np.ndarray:
        """``[column, point]``, from ``nuisance[point, parameter]``."""
        sizes = np.full((len(self.counts), len(nuisance)), _POISSON_SIZE)
        sizes[self._sized] = nuisance.T[[place for place in self.places if place is not None]]
        return sizes

    def dispersions(
        self, means: Sequence[np.ndarray], nuisance: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[float]:
        return self._sizes(nuisance[None])[:, 0].tolist()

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
