"""A law with numbers for its arguments, cut to a range: a prior, or the range of a value in a sensitivity analysis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import ModelError
from kermack.model.laws import Law


@dataclass(frozen=True)
class FrozenLaw:
    """``law`` with its standard ``arguments``, given that the value lies from ``low`` to ``high``.

    ``text`` is the law as it was written. For the log-density, see ``runtime.log_densities.frozen_logpdf``.
    """

    law: Law
    arguments: tuple[float, ...]
    text: str
    low: float
    high: float

    @classmethod
    def of(cls, law: Law, arguments: tuple[float, ...], text: str) -> FrozenLaw:
        return cls(law, arguments, text, *law.support(*arguments))

    def cut(self, low: float = -math.inf, high: float = math.inf, name: str = "the value") -> FrozenLaw:
        """The same law within a narrower range, which is that of ``name``."""
        if not max(low, self.low) < min(high, self.high):
            raise ModelError(
                f"{self.text} allows only {self.low:g} to {self.high:g}, but {name} must lie from {low:g} to "
                f"{high:g}. Choose a law that covers some of that range."
            )
        return replace(self, low=max(low, self.low), high=min(high, self.high))

    @property
    def uncut(self) -> FrozenLaw:
        return self.of(self.law, self.arguments, self.text)

    @property
    def is_cut(self) -> bool:
        return (self.low, self.high) != self.law.support(*self.arguments)

    def __str__(self) -> str:
        if not self.is_cut:
            return self.text
        if math.isfinite(self.high - self.low):
            return f"{self.text} cut at {self.low:g} and {self.high:g}"
        return f"{self.text} cut " + (f"below {self.low:g}" if self.high == math.inf else f"above {self.high:g}")

    @cached_property
    def _whole(self) -> Any:
        return self.law.scipy(*self.arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _tail(self) -> tuple[bool, float, float]:
        """Whether the range lies above the median, and the chances of that tail at its ends, which lose no digits."""
        ends = math.ceil(self.low) - 1 if self.law.discrete else self.low, self.high
        is_upper = bool(self._whole.cdf(ends[0]) > 0.5)
        first, last = (float((self._whole.sf if is_upper else self._whole.cdf)(end)) for end in ends)
        if first == last:
            raise ModelError(f"Nothing is left of {self}. Choose a law that covers some of that range.")
        return is_upper, first, last

    @property
    def mass(self) -> float:
        """The share of the whole law that lies within the range."""
        return abs(self._tail[2] - self._tail[1]) if self.is_cut else 1.0

    def cdf(self, x: ArrayLike) -> np.ndarray:
        is_upper, first, last = self._tail
        return np.clip(((self._whole.sf if is_upper else self._whole.cdf)(x) - first) / (last - first), 0, 1)

    def quantile(self, share: ArrayLike) -> np.ndarray:
        is_upper, first, last = self._tail
        chance = first + np.asarray(share) * (last - first)
        return np.clip((self._whole.isf if is_upper else self._whole.ppf)(chance), self.low, self.high)

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> np.ndarray:
        if self.is_cut:
            return self.quantile(rng.random(size))
        return np.asarray(self.law.draw(rng, *(np.full(size, each) for each in self.arguments)), dtype=float)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """Those of a law that is cut come from the trapezoid rule over normal scores."""
        if not self.is_cut:
            return float(self.law.mean(*self.arguments)), math.sqrt(self.law.variance(*self.arguments))
        from scipy.special import ndtr

        scores = np.linspace(-7, 7, 1401)
        values, weights = self.quantile(ndtr(scores)), np.exp(-(scores**2) / 2)
        values, weights = values[np.isfinite(values)], weights[np.isfinite(values)]
        mean = float(np.average(values, weights=weights))
        return mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def sd(self) -> float:
        return self._moments[1]
