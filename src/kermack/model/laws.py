"""The probability laws of the language: their names, the ways to give their arguments, and their distributions.

The field has rival conventions for the arguments of these laws, so each *form* is a set of names. Every form leads to
the ``shape`` and ``scale`` that SciPy uses. Those are terms, so whatever changes a parameter changes the law with it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import suggest
from kermack.expr.terms import ONE, ZERO, Term, apply, where

SIGNED = frozenset({"meanlog"})  # every other argument must be above 0
_WIDEST_WEIBULL = 100.0  # as sd / mean
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SYNONYMS = {"mu": "meanlog", "sigma": "sdlog", "std": "sd", "k": "shape", "theta": "scale", "lambda": "rate"}


class Parameters(NamedTuple):
    """A variate is ``scale`` times the standard one of that ``shape``. ``cv`` is its sd over its ``mean``."""

    shape: Term
    scale: Term
    mean: Term
    cv: Term


@dataclass(frozen=True, eq=False)
class Law:
    """A family of distributions on the positive numbers.

    ``survival(x, shape)`` is the chance that the standard variate exceeds x, and ``quantile(z, shape)`` is its value
    at the normal score z, which keeps both tails accurate. A shape is ``heavy`` if its tail is longer than any
    exponential's.
    """

    name: str
    forms: Mapping[tuple[str, ...], Callable[..., Parameters]]
    survival: Callable[[np.ndarray, float], np.ndarray]
    quantile: Callable[[np.ndarray, float], np.ndarray]
    heavy: Callable[[float], bool]

    def parameters(self, arguments: Mapping[str, Term]) -> Parameters:
        return next(make for names, make in self.forms.items() if set(names) == set(arguments))(**arguments)

    @property
    def usage(self) -> str:
        return " or ".join(f"{self.name}({', '.join(f'{name}=...' for name in names)})" for names in self.forms)

    def complaint(self, names: Sequence[str | None]) -> str | None:
        """What is wrong with arguments of these names, where None is one without a name."""
        known = list(dict.fromkeys(name for form in self.forms for name in form))
        if any(len(form) == len(names) and set(form) == set(names) for form in self.forms):
            return None
        if None in names:
            cause = f"The arguments of {self.name} must be named, because papers and programs order them differently."
        elif twice := [name for name in names if names.count(name) > 1]:
            cause = f"'{twice[0]}' is given twice."
        elif unknown := [str(name) for name in names if name not in known]:
            meant = _SYNONYMS.get(unknown[0])
            advice = f"Did you mean '{meant}'?" if meant in known else suggest(unknown[0], known)
            cause = f"{self.name} has no argument '{unknown[0]}'. {advice}"
        else:
            cause = f"{self.name} cannot be given by {' and '.join(map(str, names))}{' alone' * (len(names) == 1)}."
        scales = " mean and sd are of the value itself, and meanlog and sdlog of its logarithm." * ("sdlog" in known)
        return f"{cause} Write {self.usage}.{scales}"

    def quadrature(self, shape: float, scale: float, step: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
        """Values and their probabilities, for expectations: the trapezoid rule over normal scores.

        Its error falls geometrically with ``step``. A heavy tail, over which no growing exponential has an
        expectation, ends where the chance of going further is 1e-17.
        """
        scores = np.arange(-9, 8.5 if self.heavy(shape) else 30, step)
        weights = np.exp(-(scores**2) / 2)
        return scale * self.quantile(scores, shape), weights / weights.sum()


def _special() -> Any:
    """SciPy takes longer to import than most models take to load."""
    from scipy import special

    return special


def _horner(coefficients: Sequence[float], x: Term) -> Term:
    return functools.reduce(lambda total, each: total * x + each, coefficients, ZERO)


def _log_gamma(x: Term) -> Term:
    """ln Γ(x) to 1e-14, by Stirling's series at x + 12, in operations that every back end of a term has."""
    far = x + 12
    rising = functools.reduce(Term.__mul__, (x + i for i in range(12)))
    series = _horner(_STIRLING, 1 / (far * far)) / far
    return (far - 0.5) * apply("log", far) - far + math.log(2 * math.pi) / 2 + series - apply("log", rising)


def _gamma(shape: Term, scale: Term, mean: Term) -> Parameters:
    return Parameters(shape, scale, mean, 1 / apply("sqrt", shape))


def _gamma_by_moments(mean: Term, sd: Term) -> Parameters:
    return Parameters((mean / sd) ** 2, sd**2 / mean, mean, sd / mean)


def _gamma_quantile(z: np.ndarray, shape: float) -> np.ndarray:
    special = _special()
    tail = special.ndtr(-np.abs(z))
    return np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))


def _lognormal(meanlog: Term, sdlog: Term) -> Parameters:
    cv = apply("sqrt", apply("exp", sdlog**2) - 1)
    return Parameters(sdlog, apply("exp", meanlog), apply("exp", meanlog + sdlog**2 / 2), cv)


def _lognormal_by_moments(mean: Term, sd: Term) -> Parameters:
    ratio = 1 + (sd / mean) ** 2
    return Parameters(apply("sqrt", apply("log", ratio)), mean / apply("sqrt", ratio), mean, sd / mean)


def _weibull(shape: Term, scale: Term) -> Parameters:
    first, second = _log_gamma(1 + 1 / shape), _log_gamma(1 + 2 / shape)
    return Parameters(shape, scale, scale * apply("exp", first), apply("sqrt", apply("exp", second - 2 * first) - 1))


@functools.cache
def _weibull_inverse() -> list[float]:
    """1 / (shape × s) as a polynomial in s / 1.6 − 1, where s² = ln(1 + cv²). The equation has no closed form."""
    inverses = 4.3 * (1 - np.cos(np.pi * (np.arange(100) + 0.5) / 100))
    s = np.sqrt([math.lgamma(1 + 2 * u) - 2 * math.lgamma(1 + u) for u in inverses[3:]])
    fit = np.polynomial.chebyshev.chebfit(s / 1.6 - 1, inverses[3:] / s, 20)
    return np.polynomial.chebyshev.cheb2poly(fit)[::-1].tolist()


def _weibull_by_moments(mean: Term, sd: Term) -> Parameters:
    cv = sd / mean
    s = apply("sqrt", apply("log", 1 + cv**2))
    inverse = where(cv <= _WIDEST_WEIBULL, s * _horner(_weibull_inverse(), s / 1.6 - 1), math.inf)
    return Parameters(1 / inverse, mean / apply("exp", _log_gamma(1 + inverse)), mean, cv)


GAMMA = Law(
    "gamma",
    {
        ("mean", "sd"): _gamma_by_moments,
        ("shape", "rate"): lambda shape, rate: _gamma(shape, 1 / rate, shape / rate),
        ("shape", "scale"): lambda shape, scale: _gamma(shape, scale, shape * scale),
    },
    survival=lambda x, shape: _special().gammaincc(shape, x),
    quantile=_gamma_quantile,
    heavy=lambda shape: False,
)
LOGNORMAL = Law(
    "lognormal",
    {("mean", "sd"): _lognormal_by_moments, ("meanlog", "sdlog"): _lognormal},
    survival=lambda x, shape: _special().ndtr(-np.log(x) / shape),
    quantile=lambda z, shape: np.exp(shape * z),
    heavy=lambda shape: True,
)
WEIBULL = Law(
    "weibull",
    {("mean", "sd"): _weibull_by_moments, ("shape", "scale"): _weibull},
    survival=lambda x, shape: np.exp(-(x**shape)),
    quantile=lambda z, shape: (-_special().log_ndtr(-z)) ** (1 / shape),
    heavy=lambda shape: shape < 1,
)
EXPONENTIAL = Law(
    "exponential",
    {("mean",): lambda mean: _gamma(ONE, mean, mean), ("rate",): lambda rate: _gamma(ONE, 1 / rate, 1 / rate)},
    GAMMA.survival,
    GAMMA.quantile,
    GAMMA.heavy,
)
LAWS = {law.name: law for law in (GAMMA, LOGNORMAL, WEIBULL, EXPONENTIAL)}
