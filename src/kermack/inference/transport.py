"""A triangular polynomial transport map that straightens curved ridges (after Parno and Marzouk 2018).

A mixture needs a component for each piece of a ridge, and for each combination of the pieces of several. But on a ridge
one coordinate is nearly a function of the others, as β is of the periods once the growth rate is known. Subtracting
that function leaves something far nearer to normal, and changes no volume, so densities need no Jacobian.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

_POINTS_PER_TERM = 12
_MOST_TERMS = 250
_LEAST_GAIN = 0.15  # in the logarithm of the variance that is left, over a linear fit
_REACH = 1.3  # as a multiple of the range of the points, past which a polynomial is not followed


class _Shear(NamedTuple):
    """A polynomial in the coordinates ``others``, for the coordinate ``own``. ``terms[term, factor]`` index them."""

    own: int
    others: list[int]
    terms: np.ndarray
    coefficients: np.ndarray


def _terms(count: int, degree: int) -> np.ndarray:
    """The index ``count`` stands for a factor of 1."""
    return np.array(list(itertools.combinations_with_replacement(range(count + 1), degree)))


class Straightening:
    """The map that is fitted to the rows of ``z``. It is false, and the identity, where they show no curve."""

    def __init__(self, z: np.ndarray) -> None:
        self._centre, self._scale = z.mean(axis=0), z.std(axis=0) + 1e-300
        x = (z - self._centre) / self._scale
        self._range = _REACH * x.min(axis=0), _REACH * x.max(axis=0)
        self._shears: list[_Shear] = []
        left, most = list(range(z.shape[1])), min(len(z) / _POINTS_PER_TERM, _MOST_TERMS)
        while len(left) > 1 and (degrees := [k for k in (2, 3) if math.comb(len(left) - 1 + k, k) <= most]):
            fits = [self._regress(z, j, [k for k in left if k != j], degrees[-1]) for j in left]
            gain, shear = max(fits, key=lambda fit: fit[0])
            if not gain > _LEAST_GAIN:
                break
            self._shears.append(shear)
            left = shear.others

    def __bool__(self) -> bool:
        return bool(self._shears)

    def _basis(self, z: np.ndarray, others: list[int], terms: np.ndarray) -> np.ndarray:
        x = np.clip((z - self._centre) / self._scale, *self._range)
        return np.vstack([x.T[others], np.ones(len(z))])[terms].prod(axis=1).T

    def _regress(self, z: np.ndarray, own: int, others: list[int], degree: int) -> tuple[float, _Shear]:
        """The shear, and its gain by generalised cross-validation."""
        scores = []
        for terms in (_terms(len(others), 1), _terms(len(others), degree)):
            basis = self._basis(z, others, terms)
            coefficients = np.linalg.lstsq(basis.T @ basis, basis.T @ z[:, own])[0]
            scores.append(math.log((z[:, own] - basis @ coefficients).var() / (1 - len(terms) / len(z)) ** 2 + 1e-300))
        return scores[0] - scores[1], _Shear(own, others, terms, coefficients)

    def forward(self, z: np.ndarray) -> np.ndarray:
        u = z.copy()
        for own, others, terms, coefficients in self._shears:
            u[:, own] -= self._basis(z, others, terms) @ coefficients
        return u

    def inverse(self, u: np.ndarray) -> np.ndarray:
        z = u.copy()
        for own, others, terms, coefficients in reversed(self._shears):
            z[:, own] += self._basis(z, others, terms) @ coefficients
        return z
