"""A mixture of multivariate Student's t distributions, fitted to points, as a proposal for Metropolis–Hastings.

Its components follow a curved ridge piece by piece, and give each mode a shape of its own. They are fitted as normal
ones, by expectation–maximisation (Dempster, Laird and Rubin 1977) from k-means++ seeds (Arthur and Vassilvitskii 2007),
and then given heavy tails. scikit-learn's mixtures take no weights, and would be a large dependency for one loop.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

_ITERATIONS = 25
_SETTLED = 4e-3  # a gain in the mean log-density too small to go on for
_MOST_COMPONENTS = 32
_THINNEST = 1e-9  # as a share of the variance of all the points


class Mixture:
    """``weights[k]``, ``centres[k, d]``, and ``factors[k, d, d]``, for which L Lᵀ is a component's scale matrix."""

    def __init__(self, weights: np.ndarray, centres: np.ndarray, factors: np.ndarray) -> None:
        self.weights, self.centres, self.factors = weights / weights.sum(), centres, factors
        self._dimension = centres.shape[1]
        # With fixed degrees of freedom, ever fewer draws would have the right radius as the dimension grows.
        self._freedom = 4.0 + 1.5 * self._dimension
        self._inverses = np.linalg.inv(factors)
        self._heights = np.log(self.weights) - np.linalg.slogdet(factors)[1]

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, Mixture]]) -> Mixture:
        """One mixture of several, each with its share."""
        return cls(
            np.concatenate([share * part.weights for share, part in parts]),
            np.concatenate([part.centres for _, part in parts]),
            np.concatenate([part.factors for _, part in parts]),
        )

    def widened(self, factor: float) -> Mixture:
        return Mixture(self.weights, self.centres, factor * self.factors)

    def _distances(self, z: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, as ``[component, point]``."""
        white = self._inverses @ (np.ascontiguousarray(z.T) - self.centres[:, :, None])
        return np.einsum("kdn,kdn->kn", white, white)

    def _terms(self, distances: np.ndarray) -> np.ndarray:
        return self._heights[:, None] - (self._freedom + self._dimension) / 2 * np.log(1 + distances / self._freedom)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """For each row, up to a constant that depends only on the dimension."""
        return _normalised(self._terms(self._distances(z)))[1]

    def _noise(self, components: np.ndarray, precisions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal((len(components), self._dimension))
        return np.einsum("nij,nj->ni", self.factors[components], normal) / np.sqrt(precisions)[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        components = np.cumsum(self.weights)[:-1].searchsorted(rng.random(count))
        precisions = rng.chisquare(self._freedom, count) / self._freedom
        return self.centres[components] + self._noise(components, precisions, rng)

    def step(self, z: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A move from each row that is reversible with respect to the mixture (Tran, Pitt and Kohn 2016).

        A component and its latent precision are drawn given the row, and a preconditioned Crank–Nicolson step is taken
        in that normal distribution. A size near 0 is a short random walk, and 1 is a fresh draw from the component.
        """
        distances = self._distances(z)
        shares = _normalised(self._terms(distances))[0]
        components = (shares.cumsum(axis=0)[:-1] < rng.random(len(z))).sum(axis=0)
        own = distances[components, np.arange(len(z))]
        precisions = rng.chisquare(self._freedom + self._dimension, len(z)) / (self._freedom + own)
        centres, sizes = self.centres[components], sizes[:, None]
        return centres + np.sqrt(1 - sizes**2) * (z - centres) + sizes * self._noise(components, precisions, rng)


def _normalised(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From logarithms ``[component, point]``: each component's share of a point, and the logarithm of their sum."""
    top = terms.max(axis=0)
    scaled = np.exp(np.maximum(terms - top, -600))  # exp is slow where it underflows
    total = scaled.sum(axis=0)
    return scaled / total, top + np.log(total)


def _seeded(x: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``[component, point]``, true for the nearest of ``count`` seeds that lie far apart among ``x[d, point]``."""
    distances, chances = [], weights
    for _ in range(count):
        seed = np.cumsum(chances)[:-1].searchsorted(rng.random() * chances.sum())
        distances.append(((x - x[:, seed, None]) ** 2).sum(axis=0))
        chances = weights * distances[-1] if len(distances) == 1 else np.minimum(chances, weights * distances[-1])
    return np.argmin(distances, axis=0) == np.arange(count)[:, None]


def _expectation_maximisation(x: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> tuple[float, Mixture] | None:
    """The mean log-density of a normal mixture, and its components. One with too few points to shape it is dropped."""
    size, score = len(x), -math.inf
    for _ in range(_ITERATIONS):
        held = shares * weights
        totals = held.sum(axis=1)
        if not (enough := totals**2 > (2 * size + 2) * np.einsum("kn,kn->k", held, held)).any():
            return None
        held, totals = held[enough] / totals[enough, None], totals[enough]
        centres = held @ x.T
        gaps = x - centres[:, :, None]
        factors = np.linalg.cholesky((gaps * held[:, None]) @ gaps.swapaxes(1, 2) + _THINNEST * np.eye(size))
        white = np.linalg.inv(factors) @ gaps
        heights = np.log(totals) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        shares, densities = _normalised(heights[:, None] - np.einsum("kdn,kdn->kn", white, white) / 2)
        score, before = float(weights @ densities), score
        if abs(score - before) < _SETTLED:
            break
    return score, Mixture(totals, centres, factors)


def fit_mixture(z: np.ndarray, rng: np.random.Generator, weights: np.ndarray | None = None) -> Mixture:
    """The mixture for the rows of ``z``. Components are doubled for as long as a penalised likelihood gains by it."""
    _, first, copies = np.unique(z @ rng.random(z.shape[1]), return_index=True, return_inverse=True)
    z, weights = z[first], np.bincount(copies, weights)  # copies of a point say nothing of the shape around it
    z, weights = z[weights > 0], weights[weights > 0] / weights.sum()
    size, points, centre = z.shape[1], 1 / (weights @ weights), weights @ z
    covariance = ((z - centre).T * weights) @ (z - centre)
    ridge = np.diag(np.diag(covariance) * (1e-12 if points > 2 * size else 0.1) + (1e-12 * (1 + np.abs(centre))) ** 2)
    factor = np.linalg.cholesky(covariance + ridge)
    x = np.linalg.inv(factor) @ (z - centre).T
    each = 1 + size + size * (size + 1) / 2  # numbers in a component
    best, best_score = Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None]), -size / 2
    count, misses = 2, 0
    while count <= min(_MOST_COMPONENTS, max(points / (3 * each), 2)) and misses < 2:
        found = _expectation_maximisation(x, weights, _seeded(x, weights, count, rng))
        score = -math.inf if found is None else found[0] - 2 * each * (len(found[1].weights) - 1) / points
        count, misses = 2 * count, 0 if score > best_score + 0.05 else misses + 1
        if found is not None and score > best_score:
            best, best_score = found[1], score
    return Mixture(best.weights, centre + best.centres @ factor.T, factor @ best.factors)
