"""The log-densities of ``model.laws``, for compiled loops and for arrays.

A kernel knows a law by its ``code``, and gives ``log_density`` the law's standard arguments, padded to three. A value
that cannot occur has −∞, and arguments that the law cannot take give NaN. Counts need not be whole: Γ stands for the
factorial.

The plain forms, as in SciPy, turn to noise as counts or sizes grow, just where a search must tell whether counts are
Poisson. These are the saddle-point forms (Loader 2000, Fast and accurate computation of binomial probabilities).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kermack.jit import borrowing, inner, kernel
from kermack.model.frozen_law import FrozenLaw
from kermack.model.laws import Law

_NAMES = "poisson,negbin,binomial,betabinomial,rounded normal,normal,uniform,beta,lognormal,weibull,gamma"
_POISSON, _NEGBIN, _BINOMIAL, _BETABINOMIAL, _ROUNDED, _NORMAL, _UNIFORM, _BETA, _LOGNORMAL, _WEIBULL = range(10)
_STIRLING_FROM = 15.0
_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


def code(law: Law) -> int:
    return _NAMES.split(",").index("gamma" if law.name == "exponential" else law.name)


@inner
def stirling_error(x: float) -> float:
    """ln Γ(x) less Stirling's formula for it."""
    if x < _STIRLING_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - _LOG_ROOT_TAU
    r = 1 / (x * x)
    return (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - r / 1188) * r) * r) * r) / x


@inner
def _log_ratio(above: float, below: float, difference: float) -> float:
    """ln(above / below), given their ``difference`` without its rounding."""
    return math.log1p(difference / below) if difference > -0.5 * below else math.log(above / below)


@inner
def _deviance(count: float, mean: float) -> float:
    return mean - count - (count * _log_ratio(mean, count, mean - count) if count > 0 else 0.0)


@inner
def saturated(count: float) -> float:
    """The Poisson log-probability of a count at a mean equal to itself."""
    return -stirling_error(count) - 0.5 * math.log(count) - _LOG_ROOT_TAU if count > 0 else 0.0


@inner
def negbin_spread(count: float, size: float, error_of_size: float) -> float:
    """The part of the negative binomial that holds no mean, less ``saturated``. It takes ``stirling_error(size)``."""
    return stirling_error(count + size) - error_of_size - 0.5 * math.log1p(count / size) if count > 0 else 0.0


@inner
def negbin_deviance(count: float, mean: float, size: float) -> float:
    """By how much the log-probability of a count falls short of that at a mean equal to itself."""
    found = size * _log_ratio(size + mean, size + count, mean - count)
    if count > 0:
        found -= count * _log_ratio(mean * (size + count), count * (size + mean), size * (mean - count))
    return found


@borrowing
def _binomial(hits: float, misses: float, p: float, q: float) -> float:
    n = hits + misses
    return saturated(hits) + saturated(misses) - saturated(n) - _deviance(hits, n * p) - _deviance(misses, n * q)


@inner
def _betabinomial(hits: float, misses: float, a: float, b: float) -> float:
    """By Bayes's rule, at the posterior's mean: likelihood × prior / posterior."""
    total = a + b + hits + misses
    p, q = (a + hits) / total, (b + misses) / total
    found = _binomial(hits, misses, p, q) + _binomial(a, b, p, q) - _binomial(a + hits, b + misses, p, q)
    return found + math.log(a / (a + hits)) + math.log(b / (b + misses)) + math.log(total / (a + b))


@borrowing
def _log_ndtr(z: float) -> float:
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z / math.sqrt(2)))
    if z > -35:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    r = 1 / (z * z)
    return -0.5 * z * z - math.log(-z) - _LOG_ROOT_TAU + math.log1p(-r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r))))


@inner
def _rounded_normal(count: float, mean: float, sd: float) -> float:
    if sd == 0:
        return 0.0 if mean < count + 0.5 and (count == 0 or mean >= count - 0.5) else -math.inf
    if count == 0:
        return _log_ndtr((0.5 - mean) / sd)
    z, half = -abs(count - mean) / sd, 0.5 / sd
    if half * (1 - z) < 1e-3:
        return -0.5 * z * z - math.log(sd) - _LOG_ROOT_TAU + math.log1p(half * half * (z * z - 1) / 6)
    upper = _log_ndtr(z + half)
    return upper + math.log(-math.expm1(_log_ndtr(z - half) - upper)) if upper > -math.inf else upper


@inner
def _at_edge(shape: float, at_one: float) -> float:
    """At the end of a range where the density goes as x^(shape − 1)."""
    return at_one if shape == 1 else math.inf if shape < 1 else -math.inf


@borrowing
def _of_count(law: int, x: float, a: float, b: float, c: float) -> float:
    if law == _ROUNDED:
        return math.nan if not b >= 0 else _rounded_normal(x, a, b) if x >= 0 else -math.inf
    if not a >= 0:
        return math.nan
    if law == _POISSON or (law == _NEGBIN and b == math.inf):
        return saturated(x) - _deviance(x, a) if x >= 0 else -math.inf
    if law == _NEGBIN:
        if not b > 0:
            return math.nan
        return saturated(x) + negbin_spread(x, b, stirling_error(b)) - negbin_deviance(x, a, b) if x >= 0 else -math.inf
    if not 0 <= b <= 1 or (law == _BETABINOMIAL and not c > 0):
        return math.nan
    if not 0 <= x <= a:
        return -math.inf
    if law == _BINOMIAL or b * c == 0 or (1 - b) * c == 0 or c == math.inf:
        return _binomial(x, a - x, b, 1 - b)
    return _betabinomial(x, a - x, b * c, (1 - b) * c)


@borrowing
def log_density(law: int, x: float, a: float, b: float, c: float) -> float:
    if math.isnan(x) or not abs(a) < math.inf:
        return math.nan
    if law <= _ROUNDED:
        return _of_count(law, x, a, b, c)
    if law == _UNIFORM:
        return math.nan if not a < b else -math.log(b - a) if a <= x <= b else -math.inf
    if not (b > 0 and (a > 0 or law == _NORMAL)):
        return math.nan
    if law == _NORMAL:
        return -0.5 * ((x - a) / b) ** 2 - math.log(b) - _LOG_ROOT_TAU
    if x < 0 or x == math.inf or (law == _BETA and x > 1) or (law == _LOGNORMAL and x == 0):
        return -math.inf
    if law == _BETA:
        if x == 0 or x == 1:
            return _at_edge(a, math.log(b)) if x == 0 else _at_edge(b, math.log(a))
        return _binomial(a, b, x, 1 - x) + math.log(a * b / (a + b)) - math.log(x) - math.log1p(-x)
    if x == 0:
        return _at_edge(a, -math.log(b))
    if law == _LOGNORMAL:
        return -0.5 * (math.log(x / b) / a) ** 2 - math.log(a) - math.log(x) - _LOG_ROOT_TAU
    if law == _WEIBULL:
        return math.log(a) - math.log(x) + a * math.log(x / b) - (x / b) ** a
    return saturated(a) - _deviance(a, x / b) + math.log(a) - math.log(x)


@kernel
def _each(law: int, rows: np.ndarray) -> np.ndarray:
    found = np.empty(rows.shape[1])
    for i in range(len(found)):
        found[i] = log_density(law, rows[0, i], rows[1, i], rows[2, i], rows[3, i])
    return found


def logpdf(law: Law, x: ArrayLike, arguments: Sequence[ArrayLike]) -> np.ndarray:
    """The log-density at each ``x``, which broadcasts with the law's standard ``arguments``."""
    shape = np.broadcast(x, *arguments).shape
    rows = np.zeros((4, *shape))
    for i, each in enumerate((x, *arguments)):
        rows[i] = each
    return _each(code(law), rows.reshape(4, -1)).reshape(shape)


def frozen_logpdf(frozen: FrozenLaw, x: ArrayLike) -> np.ndarray:
    """The log-density of a law that may be cut to a range, such as a prior. It integrates to 1 over that range."""
    inside = np.greater_equal(x, frozen.low) & np.less_equal(x, frozen.high)
    return np.where(inside, logpdf(frozen.law, x, frozen.arguments) - math.log(frozen.mass), -np.inf)
