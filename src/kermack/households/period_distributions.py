"""The distributions of latent and infectious periods, each set by its mean and standard deviation."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Terms this far below the largest, in logarithms, add nothing to an integral.
_NEGLIGIBLE = 25.0


@dataclass(frozen=True)
class PeriodDistribution(ABC):
    mean: float
    sd: float

    @property
    @abstractmethod
    def lowest(self) -> float:
        """Where the density starts."""

    @property
    @abstractmethod
    def highest(self) -> float:
        """A time beyond which the probability is negligible."""

    @abstractmethod
    def log_density(self, x: np.ndarray) -> np.ndarray:
        """For x above ``lowest``."""

    @abstractmethod
    def characteristic(self, t: np.ndarray) -> np.ndarray:
        """E exp(itX)."""


class Normal(PeriodDistribution):
    lowest = -math.inf

    @property
    def highest(self) -> float:
        return self.mean + 8 * self.sd

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return (x - self.mean) ** 2 * (-0.5 / self.sd**2) - math.log(self.sd * math.sqrt(2 * math.pi))

    def characteristic(self, t: np.ndarray) -> np.ndarray:
        return np.exp(1j * self.mean * t - (self.sd * t) ** 2 / 2)


class ShiftedExponential(PeriodDistribution):
    """A least period of mean − sd, and then an exponential one."""

    @property
    def lowest(self) -> float:
        return self.mean - self.sd

    @property
    def highest(self) -> float:
        return self.mean + _NEGLIGIBLE * self.sd

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return (self.lowest - x) / self.sd - math.log(self.sd)

    def characteristic(self, t: np.ndarray) -> np.ndarray:
        return np.exp(1j * self.lowest * t) / (1 - 1j * self.sd * t)


class Gamma(PeriodDistribution):
    lowest = 0.0

    @property
    def scale(self) -> float:
        return self.sd**2 / self.mean

    @property
    def shape(self) -> float:
        return (self.mean / self.sd) ** 2

    @property
    def highest(self) -> float:
        return self.mean + 6 * self.sd + 20 * self.scale

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return (
            (self.shape - 1) * np.log(x / self.scale) - x / self.scale - math.lgamma(self.shape) - math.log(self.scale)
        )

    def characteristic(self, t: np.ndarray) -> np.ndarray:
        turn = self.scale * t
        return np.exp(self.shape * (1j * np.arctan(turn) - np.log1p(turn * turn) / 2))

    def log_escape(self, beta: float) -> float:
        """log E exp(−βX)."""
        return -self.shape * math.log1p(beta * self.scale)


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre on 0 to 1, drawn towards the ends, where a gamma density need not be smooth."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    t = (nodes + 1) / 2
    return t * t * (3 - 2 * t), 3 * weights * t * (1 - t)


def log_integrals(
    log_integrand: Callable[[np.ndarray, np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, count: int
) -> np.ndarray:
    """log ∫ exp(log_integrand(x, rows)) dx from ``low`` to ``high``, for many single-peaked integrands at once.

    SciPy's quadrature takes one integral at a time and works on values, which underflow for a poor guess. Here a row
    whose mass covers few of the ``count`` nodes is done again on the part that matters.
    """
    nodes, weights = _rule(count)
    result = np.full(len(low), -np.inf)
    rows = np.flatnonzero(high > low)
    low, high = low[rows], high[rows]
    for _ in range(8):
        x = low[:, None] + (high - low)[:, None] * nodes
        logs = log_integrand(x, rows)
        top = logs.max(axis=1)
        logs -= top[:, None]
        result[rows] = top + np.log((np.exp(np.maximum(logs, -100)) @ weights) * (high - low))
        matter = logs > -_NEGLIGIBLE
        narrow = np.flatnonzero(matter.sum(axis=1) < 0.6 * count)
        if not len(narrow):
            break
        edges = np.column_stack([low[narrow], x[narrow], high[narrow]])
        first, last = matter[narrow].argmax(axis=1), count - matter[narrow, ::-1].argmax(axis=1)
        rows, low, high = rows[narrow], edges[np.arange(len(narrow)), first], edges[np.arange(len(narrow)), last + 1]
    return result
