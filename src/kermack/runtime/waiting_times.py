"""The laws of ``model.laws`` in kernels: exact variates from a run's own stream, and survival functions.

A kernel knows a law by its ``code``. All are for the standard variate of a shape, which the caller scales. Numba can
neither give its samplers that stream, nor cache a kernel that calls SciPy's incomplete gamma function.
"""

from __future__ import annotations

import math

import numpy as np

from kermack.jit import borrowing, inner
from kermack.model.laws import GAMMA, LOGNORMAL, WEIBULL, WaitLaw
from kermack.runtime.rng import exponential, uniform
from kermack.runtime.samplers import normal

FIXED, _GAMMA, _LOGNORMAL, _WEIBULL = range(4)
_CODES = {None: FIXED, GAMMA: _GAMMA, LOGNORMAL: _LOGNORMAL, WEIBULL: _WEIBULL}
_NEARLY_NORMAL = 1e6  # a gamma shape


def code(law: WaitLaw | None) -> int:
    return _CODES[law]


@inner
def standard_gamma(generator: np.ndarray, shape: float) -> float:
    """Marsaglia and Tsang (2000). A shape below 1 is that of one more, times a power of a uniform."""
    factor = math.exp(-exponential(generator) / shape) if shape < 1 else 1.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(generator)
        root = 1 + c * x
        if root > 0:
            cube, u = root * root * root, uniform(generator) + 2.0**-53
            if u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - cube + math.log(cube)):
                return d * cube * factor


@borrowing
def variate(generator: np.ndarray, law: int, shape: float) -> float:
    if law == _GAMMA:
        return standard_gamma(generator, shape)
    if law == _LOGNORMAL:
        return math.exp(shape * normal(generator))
    return math.exp(math.log(exponential(generator)) / shape)


@inner
def _upper_gamma(shape: float, x: float) -> float:
    """Q(shape, x): by its series below the mode, and by Legendre's continued fraction (Lentz's method) above it.

    Both need about √shape terms, so a vast shape takes the cube-root normal form (Wilson and Hilferty 1931), which is
    then within 1e-8.
    """
    if shape > _NEARLY_NORMAL:
        return math.erfc(((x / shape) ** (1 / 3) - 1 + 1 / (9 * shape)) * math.sqrt(4.5 * shape)) / 2
    front, step = math.exp(shape * math.log(x) - x - math.lgamma(shape)), 0
    if x < shape + 1:
        total = term = 1 / shape
        while term > 1e-16 * total:
            step += 1
            term *= x / (shape + step)
            total += term
        return max(1 - front * total, 0.0)
    b = x + 1 - shape
    c, d = np.inf, 1 / b
    total, change = d, 0.0
    while abs(change - 1) > 1e-15 and front > 0:
        step += 1
        a, b = step * (shape - step), b + 2
        c, d = b + a / c, 1 / (b + a * d)
        change = c * d
        total *= change
    return front * total


@borrowing
def survival(law: int, shape: float, x: float) -> float:
    """The chance that the variate exceeds x."""
    if not 0 < x < np.inf:
        return 0.0 if x > 0 else 1.0
    if law == _GAMMA:
        return _upper_gamma(shape, x)
    if law == _LOGNORMAL:
        return math.erfc(math.log(x) / (shape * math.sqrt(2))) / 2
    return math.exp(-(x**shape))
