"""Gaussian-process regression around a quadratic (Rasmussen and Williams 2006, sections 2.2, 2.7 and 5.4).

A log-likelihood is nearly quadratic, so the process has only to follow what is left. Its kernel is rational quadratic,
which is smooth and mixes lengths. scikit-learn's gives no gradient, and would be a large dependency for one solve.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

_MOST_MOVES = 6
_WORTH = 0.3  # a gain in the log marginal likelihood


class Scales(NamedTuple):
    """The ``height`` and ``length`` of departures from the quadratic, and the ``roughness`` that is added to noise."""

    height: float = 2.0
    length: float = 4.0
    roughness: float = 0.1


_LEAST, _MOST, _FACTORS = np.array([0.5, 0.7, 0.1]), np.array([512.0, 16.0, 8.0]), np.array([2.5, 1.5, 2.0])


def _basis(x: np.ndarray) -> np.ndarray:
    """All products of two of 1 and the coordinates."""
    padded = np.column_stack([np.ones(len(x)), x])
    j, k = np.triu_indices(padded.shape[1])
    return padded[:, j] * padded[:, k]


@dataclass(frozen=True)
class Mean:
    """The fitted function, which is small enough to keep. ``form`` is the quadratic's matrix, over 1 and x."""

    points: np.ndarray
    weights: np.ndarray
    form: np.ndarray
    length: float

    def _nearness(self, x: np.ndarray) -> np.ndarray:
        return 1 / (1 + cdist(x, self.points, "sqeuclidean") / self.length**2)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        quadratic = self.form[0, 0] + ((2 * self.form[0, 1:] + x @ self.form[1:, 1:]) * x).sum(axis=1)
        return quadratic + self._nearness(x) @ self.weights

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """At one point."""
        pulls = self.weights * self._nearness(x[None])[0] ** 2 / self.length**2
        return 2 * (self.form[0, 1:] + self.form[1:, 1:] @ x + pulls @ (self.points - x))


class GaussianProcess:
    """The regression of ``y``, which has these ``variances``, on rows ``x`` of about unit spread.

    The quadratic's coefficients may be as large as ``size``. The ``scales`` climb the marginal likelihood from those
    that are given, over a coarse grid.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, variances: np.ndarray, size: float, scales: Scales) -> None:
        self._x, self._size, basis = x, size, size * _basis(x)
        distances, fixed = cdist(x, x, "sqeuclidean"), basis @ basis.T + np.diag(variances)

        def score(trial: Scales) -> tuple[float, np.ndarray]:
            matrix = fixed + trial.height**2 / (1 + distances / trial.length**2)
            matrix.flat[:: len(x) + 1] += trial.roughness**2 + 1e-12 * matrix.diagonal()
            factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
            white = solve_triangular(factor, y, lower=True, check_finite=False)
            return -float(white @ white) / 2 - float(np.log(factor.diagonal()).sum()), factor

        best, self._factor = score(scales)
        # Height and length trade against each other, so they also move together.
        for move in np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1]]):
            for sign in (1, -1):
                before = scales
                for _ in range(_MOST_MOVES):
                    trial = Scales(*np.clip(scales * _FACTORS ** (sign * move), _LEAST, _MOST).tolist())
                    if trial == scales or (found := score(trial))[0] < best + _WORTH:
                        break
                    scales, (best, self._factor) = trial, found
                if scales != before:
                    break
        self.scales, weights = scales, cho_solve((self._factor, True), y, check_finite=False)
        form = np.zeros((x.shape[1] + 1,) * 2)
        form[np.triu_indices(len(form))] = size * weights @ basis
        self.mean = Mean(x, scales.height**2 * weights, (form + form.T) / 2, scales.length)

    def _covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        departure = self.scales.height**2 / (1 + cdist(a, b, "sqeuclidean") / self.scales.length**2)
        return self._size**2 * _basis(a) @ _basis(b).T + departure

    def errors(self, origin: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The standard errors of the function at ``origin``, and of its fall from there to each row of ``x``."""
        points = np.vstack([origin, x])
        white = solve_triangular(self._factor, self._covariance(self._x, points), lower=True, check_finite=False)
        left = self._covariance(points, points) - white.T @ white
        falls = left[0, 0] + left.diagonal()[1:] - 2 * left[0, 1:]
        return math.sqrt(max(left[0, 0], 0)), np.sqrt(np.maximum(falls, 0))
