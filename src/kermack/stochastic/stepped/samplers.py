"""Exact binomial, Poisson and normal variates from a run's own stream.

Numba's samplers cannot take that stream, and its binomial takes time in proportion to the mean. Counts are doubles,
exact up to 2⁵³. Small means use inversion, and large ones transformed rejection (Hörmann 1993), with the test
written around the mode so that no large logarithms cancel.
"""

import math

import numpy as np

from kermack.jit import borrowing, inner
from kermack.native.random import exponential, next_word, uniform

_LEAST_FOR_REJECTION = 10.0
_NEAR_MODE = 16.0
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_STIRLING = np.array([math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_TWO_PI for k in range(32)])


@inner
def _stirling(k: float) -> float:
    """ln k! − ((k + ½) ln(k + 1) − (k + 1) + ½ ln 2π)."""
    if k < 32:
        return _STIRLING[np.uint64(k)]
    r = 1 / (k + 1)
    square = r * r
    return r * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


@inner
def _log_factorials(k: float, base: float) -> float:
    """ln(k! / base!) − (k − base) ln(base + 1)."""
    return (k + 0.5) * math.log1p((k - base) / (base + 1)) - (k - base) + _stirling(k) - _stirling(base)


@borrowing
def _under_binomial(height: float, k: float, n: float, p: float) -> bool:
    """Whether ``height`` ≤ P(k) / P(mode)."""
    mode, q = np.floor((n + 1) * p), 1 - p
    distance = abs(k - mode)
    if distance <= _NEAR_MODE:
        above, below, i = 1.0, 1.0, min(k, mode)
        for _ in range(int(distance)):
            above *= (n - i) * p
            i += 1
            below *= i * q
        return height * below <= above if k > mode else height * above <= below
    level, spread = math.log(height), 1 / (n * p * q)
    if (2 * distance + 2) * spread < 1:  # the bounds of Kachitvichyanukul and Schmeiser (1988)
        centre = -0.5 * distance * distance * spread
        margin = distance * spread * ((distance * (distance * (1 / 3) + 0.625) + 1 / 6) * spread + 0.5)
        if abs(level - centre) > margin:
            return level < centre
    tilt = (k - mode) * math.log(p * (n - mode + 1) / (q * (mode + 1)))
    return level <= tilt - _log_factorials(k, mode) - _log_factorials(n - k, n - mode)


@inner
def _binomial_by_rejection(generator: np.ndarray, n: float, p: float) -> float:
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(generator) - 0.5, uniform(generator)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + (n * p + 0.5))
        if (edge >= 0.07) & (v * b <= 0.92 * b - 4.2):
            return k
        if 0 <= k <= n and _under_binomial(v * (2.83 + 5.1 / b) * deviation / (a / (edge * edge) + b), k, n, p):
            return k


@inner
def _binomial_by_inversion(generator: np.ndarray, n: float, p: float) -> float:
    u = uniform(generator)
    if u < 1 - n * p:  # P(0) is at least this
        return 0.0
    odds, none = p / (1 - p), math.exp(n * math.log1p(-p))
    while True:
        k, mass = 0.0, none
        while u >= mass > 0:
            u -= mass
            mass *= (n - k) * odds / (k + 1)
            k += 1
        if mass > 0:
            return k
        u = uniform(generator)  # rounding left u beyond the whole mass


@borrowing
def binomial(generator: np.ndarray, n: float, p: float) -> float:
    """Successes in ``n`` trials, for ``p`` from 0 to 1."""
    rarer = min(p, 1 - p)
    if n * rarer < _LEAST_FOR_REJECTION:
        k = _binomial_by_inversion(generator, n, rarer)
    else:
        k = _binomial_by_rejection(generator, n, rarer)
    return n - k if p > 0.5 else k


@borrowing
def poisson(generator: np.ndarray, mean: float) -> float:
    while mean < _LEAST_FOR_REJECTION:
        u = uniform(generator)
        if u < 1 - mean:
            return 0.0
        k, mass = 0.0, math.exp(-mean)
        while u >= mass > 0:
            u -= mass
            k += 1
            mass *= mean / k
        if mass > 0:
            return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(generator) - 0.5, uniform(generator)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b) * math.sqrt(2 * math.pi * (k + 1))
            if math.log(height) <= k + 1 - mean - k * math.log1p((k + 1 - mean) / mean) - _stirling(k):
                return k


def _ziggurat() -> np.ndarray:
    """The widths of 256 layers of equal area under exp(−x²/2), the lowest with the tail (Marsaglia and Tsang 2000)."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < 256:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_TAIL = 3.6541528853610088
_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@borrowing
def normal(generator: np.ndarray) -> float:
    while True:
        word = next_word(generator)
        layer = np.int64(word & np.uint64(255))
        x = float(np.int64(word) >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        while layer == 0:
            beyond = exponential(generator) / _TAIL
            if beyond * beyond < 2 * exponential(generator):
                return math.copysign(_TAIL + beyond, x)
        if _HEIGHTS[layer] + uniform(generator) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x * x / 2):
            return x
