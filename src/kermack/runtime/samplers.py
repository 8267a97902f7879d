"""Exact binomial, Poisson, hypergeometric and normal variates from a run's own stream.

Numba's samplers cannot take that stream, and its binomial takes time in proportion to the mean. Counts are doubles,
exact up to 2⁵³. Small means use inversion, and large ones transformed rejection (BTRS and PTRS, Hörmann 1993), with
the test written around the mode so that no large logarithms cancel. Normal variates come from the ziggurat method
(Marsaglia and Tsang 2000).
"""

import math
from typing import NamedTuple

import numpy as np

from kermack.jit import borrowing, inner
from kermack.runtime.rng import exponential, next_word, uniform

LEAST_FOR_REJECTION = 10.0
_LOG_TWO = math.log(2)
EXPONENTIAL_SERIES = np.array([1 / math.factorial(k) for k in range(16, 0, -1)])
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_STIRLING = np.array([math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_TWO_PI for k in range(32)])
_TAIL = 3.6541528853610088  # where the ziggurat's lowest layer ends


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
def _log_ratio(k: float, mode: float, n: float, p: float) -> float:
    """ln(P(k) / P(mode))."""
    tilt = (k - mode) * math.log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
    return tilt - _log_factorials(k, mode) - _log_factorials(n - k, n - mode)


@inner
def _hat(n: float, p: float) -> tuple[float, float, float]:
    """The standard deviation, and Hörmann's a and b."""
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    return deviation, -0.0873 + 0.0248 * b + 0.01 * p, b


@inner
def _propose(n: float, p: float, u: float, v: float) -> tuple[float, bool]:
    """The candidate for two uniforms, and whether it is accepted at sight."""
    _, a, b = _hat(n, p)
    edge = 0.5 - abs(u - 0.5)
    return np.floor((2 * a / edge + b) * (u - 0.5) + (n * p + 0.5)), (edge >= 0.07) & (v * b <= 0.92 * b - 4.2)


@inner
def accepts(k: float, n: float, p: float, u: float, v: float) -> bool:
    """The full test. P(k) / P(mode) is a product of d ratios, nearly the d-th power of the middle one.

    Σ ln(c + i) over d steps about c falls short of d ln c by at most d³ / (24 × first × last), which mostly decides.
    """
    if not 0 <= k <= n:
        return False
    deviation, a, b = _hat(n, p)
    square, mode = (0.5 - abs(u - 0.5)) ** 2, np.floor((n + 1) * p)
    level = math.log(v * (2.83 * b + 5.1) * deviation * square / ((a + b * square) * b))
    low, high = min(k, mode), max(k, mode)
    gap = level - (k - mode) * math.log(p * (2 * n + 1 - k - mode) / ((1 - p) * (k + mode + 1)))
    if 24 * abs(gap) * min((low + 1) * high, (n - high + 1) * (n - low)) > (high - low) ** 3:
        return gap < 0
    return level <= _log_ratio(k, mode, n, p)


@inner
def _invert(generator: np.ndarray, n: float, p: float, hazard: float) -> float:
    """Search upwards from 0. ``hazard`` is −ln(1 − p)."""
    u = uniform(generator)
    if u < 1 - n * p:  # P(0) is at least this
        return 0.0
    odds, none = p / (1 - p), math.exp(-n * hazard)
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
    if n * rarer < LEAST_FOR_REJECTION:
        k = _invert(generator, n, rarer, -math.log1p(-rarer))
    else:
        while True:
            u, v = uniform(generator), uniform(generator)
            k, sure = _propose(n, rarer, u, v)
            if sure or accepts(k, n, rarer, u, v):
                break
    return n - k if p > 0.5 else k


class BinomialBatch(NamedTuple):
    """Draws to make: ``trials`` people, each with the chance 1 − exp(−hazard). The other arrays are scratch."""

    trials: np.ndarray
    hazards: np.ndarray
    chances: np.ndarray
    uniforms: np.ndarray
    small: np.ndarray
    large: np.ndarray


def new_batch(size: int) -> BinomialBatch:
    return BinomialBatch._make([*np.zeros((3, size)), np.zeros(2 * size), *np.zeros((2, size), np.uint64)])


@inner
def _chance(hazard: float) -> float:
    """1 − exp(−hazard) to rounding error, for a hazard up to ln 2, by a series that a loop can vectorise."""
    total = 0.0
    for power in range(16):
        total = EXPONENTIAL_SERIES[power] - hazard * total
    return hazard * total


@inner
def draw_batch(generator: np.ndarray, batch: BinomialBatch, drawn: np.ndarray) -> None:
    """Make all the draws. Sorting them into lists, without branches, lets the processor overlap the work on each."""
    trials, hazards, chances, uniforms, small, large = batch
    for i in range(len(trials)):
        chances[i] = _chance(hazards[i])
        drawn[i] = 0.0
    smalls = larges = np.uint64(0)
    for i in range(len(trials)):
        if hazards[i] > _LOG_TWO:
            drawn[i] = trials[i] - binomial(generator, trials[i], math.exp(-hazards[i]))
        else:
            mean = trials[i] * chances[i]
            small[smalls] = large[larges] = i
            smalls += np.uint64((mean > 0) & (mean < LEAST_FOR_REJECTION))
            larges += np.uint64(mean >= LEAST_FOR_REJECTION)
    for j in small[:smalls]:
        drawn[j] = _invert(generator, trials[j], chances[j], hazards[j])
    us, vs = uniforms[: len(trials)], uniforms[len(trials) :]
    while larges:
        undecided = np.uint64(0)
        for j in large[:larges]:
            us[j], vs[j] = u, v = uniform(generator), uniform(generator)
            drawn[j], sure = _propose(trials[j], chances[j], u, v)
            small[undecided] = j
            undecided += np.uint64(not sure)
        larges = np.uint64(0)
        for j in small[:undecided]:
            large[larges] = j
            larges += np.uint64(not accepts(drawn[j], trials[j], chances[j], us[j], vs[j]))


@borrowing
def poisson(generator: np.ndarray, mean: float) -> float:
    while mean < LEAST_FOR_REJECTION:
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


@borrowing
def hypergeometric(generator: np.ndarray, marked: float, total: float, draws: float) -> float:
    """How many of ``marked`` are among ``draws`` taken from ``total``: by inversion, outwards from the mode."""
    others = total - marked
    low, high = max(0.0, draws - others), min(marked, draws)
    if low >= high:
        return high
    mode = min(max(np.floor((draws + 1) * (marked + 1) / (total + 2)), low), high)
    # Weights relative to the mode need no factorials. The first pass finds their sum, and the second the draw.
    goal = np.inf
    found = mode
    for _ in range(2):
        mass, found = 1.0, mode
        weight, k = 1.0, mode
        while k < high and weight > 1e-18 and mass <= goal:
            weight *= (marked - k) * (draws - k) / ((k + 1) * (others - draws + k + 1))
            k += 1
            mass, found = mass + weight, k
        weight, k = 1.0, mode
        while k > low and weight > 1e-18 and mass <= goal:
            weight *= k * (others - draws + k) / ((marked - k + 1) * (draws - k + 1))
            k -= 1
            mass, found = mass + weight, k
        goal = uniform(generator) * mass
    return found


def _ziggurat() -> np.ndarray:
    """The widths of 256 layers of equal area under exp(−x²/2), the lowest with the tail."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < 256:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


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
