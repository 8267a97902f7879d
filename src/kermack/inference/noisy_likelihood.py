"""A likelihood that can only be estimated, as by a particle filter, and the choice of how many particles to use.

The estimate of the likelihood is unbiased, so that of its logarithm is too low, by about half its variance. That
variance changes from place to place, and would bend a surface. So each point gets two independent estimates, whose gap
measures the noise there, and the jackknife (Quenouille 1956) takes the bias out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# For rows of coordinates and a number of particles: a new, independent estimate of each log-likelihood, or −∞.
Estimator = Callable[[np.ndarray, int], np.ndarray]

FEWEST_PARTICLES, FIRST_PARTICLES, MOST_PARTICLES = 64, 256, 32_768
_WIDEST_GAP = 3.0  # between an estimate and the mean of its pair; one that collapsed counts as this


@dataclass(frozen=True)
class Readings:
    """At each row of ``z``: the log-likelihood, an estimate of its variance (NaN at −∞), and the particles used."""

    z: np.ndarray
    loglik: np.ndarray
    variance: np.ndarray
    particles: np.ndarray

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: np.ndarray | slice) -> Readings:
        return Readings(*(each[rows] for each in vars(self).values()))

    def __add__(self, other: Readings) -> Readings:
        return Readings(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def best(self, count: int) -> Readings:
        return self[np.argsort(-self.loglik, kind="stable")[:count]]

    def noise(self, particles: int) -> float:
        """The standard deviation that one estimate from so many ``particles`` has here."""
        known = np.isfinite(self.variance)
        return math.sqrt(2 * np.mean((self.variance * self.particles)[known]) / particles) if known.any() else math.inf


class NoisyLikelihood:
    """``particles`` is kept if it is given. Otherwise ``adjust`` sets it for a standard deviation of ``aim``."""

    def __init__(self, estimator: Estimator, particles: int | None, aim: float) -> None:
        self._estimator, self.aim, self._is_fixed = estimator, aim, particles is not None
        self.particles = particles or FIRST_PARTICLES

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._estimator(z, self.particles)

    def read(self, z: np.ndarray) -> Readings:
        pairs = self(np.repeat(z, 2, axis=0)).reshape(-1, 2)
        low, high = pairs.min(axis=1), pairs.max(axis=1)
        with np.errstate(invalid="ignore"):
            gap = np.minimum((high - low) / 2, _WIDEST_GAP)
        # The jackknife would pass the higher of the two where they lie far apart, and is held to it.
        loglik = high + np.minimum(2 * np.log(np.cosh(np.nan_to_num(gap))) - np.nan_to_num(gap), 0)
        return Readings(z, loglik, gap**2, np.full(len(z), self.particles))

    def adjust(self, typical: Readings, *, may_fall: bool = False) -> bool:
        """Change the particles, by a factor of 4 at most, if the noise at these points is well off the aim."""
        ratio = (typical.noise(self.particles) / self.aim) ** 2
        if self._is_fixed or not (ratio > 1.4 or (may_fall and ratio < 0.5)):
            return False
        wanted = FEWEST_PARTICLES * math.ceil(self.particles * min(max(ratio, 0.25), 4) / FEWEST_PARTICLES)
        before, self.particles = self.particles, min(wanted, MOST_PARTICLES)
        return self.particles != before
