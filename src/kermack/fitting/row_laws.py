"""A column's law with numbers for its arguments in each row: its log-densities, spread, quantiles and draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.fitting.observation_models import LEAST_MEAN
from kermack.model.laws import NOT_NEGATIVE, SHARE, Law
from kermack.runtime.log_densities import logpdf

_SLACK = 1e-6  # by which the solver's error may take a mean or a chance out of its range
_MOST_CHANCE = 1 - 2**-53


class RowLaws(NamedTuple):
    """``mean`` and each of the law's standard ``arguments`` are arrays ``[..., row]``."""

    law: Law
    mean: np.ndarray
    arguments: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, law: Law, mean: np.ndarray, arguments: Sequence[np.ndarray]) -> RowLaws:
        """Means and chances are kept just inside their ranges, so that a hopeless row still guides a search."""
        kept = list(arguments)
        for k, name in enumerate(law.standard):
            if (domain := law.domains.get(name)) is SHARE:
                kept[k] = np.where(abs(kept[k] - 0.5) <= 0.5 + _SLACK, kept[k].clip(LEAST_MEAN, _MOST_CHANCE), kept[k])
            elif domain is NOT_NEGATIVE:
                least = LEAST_MEAN if name == "mean" else 0.0
                kept[k] = np.where((kept[k] < least) & (kept[k] >= -_SLACK), least, kept[k])
        return cls(law, mean, tuple(kept))

    def at(self, index: Any) -> RowLaws:
        return RowLaws(self.law, self.mean[index], tuple(each[index] for each in self.arguments))

    def around(self, mean: np.ndarray) -> RowLaws:
        """A law of counts with another mean and the same dispersion. Any other law keeps its spread."""
        first, *rest = self.arguments
        if self.law.standard[0] == "n":
            rest[0] = np.divide(mean, first, out=np.zeros(np.shape(mean)), where=first > 0).clip(0, 1)
        elif self.law.discrete:
            first = np.maximum(mean, LEAST_MEAN)
        return RowLaws(self.law, mean, (first, *rest))

    def logpdf(self, observed: np.ndarray) -> np.ndarray:
        return logpdf(self.law, observed, self.arguments)

    @property
    def valid(self) -> np.ndarray:
        """Where the law can take its arguments."""
        return ~np.isnan(self.logpdf(np.ones(())))

    @property
    def deviation(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.sqrt(self.law.variance(*self.arguments) + 0 * self.mean)

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        """``[share, row]``, with NaN where the law is not valid."""
        valid, found = self.valid, np.full((len(shares), *self.mean.shape), np.nan)
        found[:, valid] = self.law.scipy(*self.at(valid).arguments).ppf(np.array(shares)[:, None])
        return found

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """NaN where the law is not valid."""
        valid, found = self.valid, np.full(self.mean.shape, np.nan)
        found[valid] = self.law.draw(rng, *self.at(valid).arguments)
        return found

    @property
    def unreachable(self) -> tuple[np.ndarray, np.ndarray]:
        """Where only the floor of ``of`` allows a count above 0, and where only its ceiling allows one below n."""
        nowhere = np.zeros(self.mean.shape, dtype=bool)
        if self.law.standard[0] == "n":
            return self.arguments[1] <= LEAST_MEAN, self.arguments[1] >= _MOST_CHANCE
        return (self.arguments[0] <= LEAST_MEAN if self.law.domains.get("mean") is NOT_NEGATIVE else nowhere), nowhere

    def impossible(self, observed: np.ndarray) -> np.ndarray:
        """The rows whose value cannot occur."""
        none, every = self.unreachable
        return np.isneginf(self.logpdf(observed)) | (none & (observed > 0)) | (every & (observed < self.arguments[0]))

    def describe(self, row: int) -> str:
        """The arguments in one row, for a message."""
        values = (0.0 if each[row] == LEAST_MEAN else each[row] for each in self.arguments)
        return " and ".join(f"{name} = {value:.6g}" for name, value in zip(self.law.standard, values, strict=True))
