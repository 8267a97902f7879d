"""The probability laws of the language, for waits, priors, observations and ranges.

The field has rival conventions for the arguments of some laws, so each *form* is a set of names. Every form leads to
the law's ``standard`` arguments, which are ``shape`` and ``scale`` for the laws of waits. Those are terms, so whatever
changes a parameter changes the law with it. The log-densities are compiled, in ``runtime.log_densities``.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import suggest
from kermack.expr.terms import ONE, ZERO, Term, apply, where
from kermack.model.syntax import Expression, LawCall

SIGNED = frozenset({"meanlog"})  # every other argument of a wait must be above 0
_WIDEST_WEIBULL = 100.0  # as sd / mean
_MOST_SUMMED = 100_000  # trials of a beta-binomial
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SYNONYMS = {"mu": "meanlog mean", "sigma": "sdlog sd", "std": "sd", "k": "shape size", "theta": "scale size"}
_SYNONYMS |= {"lambda": "rate mean", "prob": "p", "min": "low", "max": "high", "shape1": "a", "shape2": "b"}


class Domain(NamedTuple):
    """The values that an argument may take."""

    holds: Callable[[Any], Any]
    words: str


ANY = Domain(lambda x: (x > -math.inf) * (x < math.inf), "a finite number")
POSITIVE = Domain(lambda x: (x > 0) * (x < math.inf), "above 0")
NOT_NEGATIVE = Domain(lambda x: (x >= 0) * (x < math.inf), "0 or more")
SHARE = Domain(lambda x: (x >= 0) * (x <= 1), "from 0 to 1")


class Parameters(NamedTuple):
    """A variate is ``scale`` times the standard one of that ``shape``. ``cv`` is its sd over its ``mean``."""

    shape: Term
    scale: Term
    mean: Term
    cv: Term


@dataclass(frozen=True, eq=False, repr=False)
class Law:
    """A family of distributions, whose arguments are those of ``domains``, in that order.

    All the functions take the ``standard`` arguments, as numbers or arrays that broadcast. ``mean`` takes terms too.
    ``scipy`` gives the frozen distribution, for its ``cdf``, ``sf``, ``ppf`` and ``isf``. ``draw`` takes a NumPy
    generator first, and gives one variate for each element. ``support`` gives the least and the greatest value.
    """

    name: str
    domains: Mapping[str, Domain]
    mean: Callable[..., Any]
    variance: Callable[..., Any]
    scipy: Callable[..., Any]
    draw: Callable[..., Any]
    support: Callable[..., tuple[Any, Any]] = lambda *_: (0.0, math.inf)
    discrete: bool = False

    def __repr__(self) -> str:
        return f"<law {self.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (self.name,)

    @property
    def standard(self) -> tuple[str, ...]:
        return tuple(self.domains)

    @property
    def usage(self) -> str:
        return f"{self.name}({', '.join(self.domains)})"

    def names(self, given: Sequence[str | None]) -> list[str]:
        """The name of each argument. Those that were given none take that of their position."""
        return [name or self.standard[i] for i, name in enumerate(given)]

    def arguments(self, given: Mapping[str, Term]) -> tuple[Term, ...]:
        """The standard arguments, from those of any form."""
        return tuple(given[name] for name in self.domains)

    def expectation(self, given: Mapping[str, Term]) -> Term:
        return self.mean(*self.arguments(given))

    def complaint(self, names: Sequence[str | None]) -> str | None:
        """What is wrong with arguments of these names, where None is one without a name."""
        count = len(self.domains)
        if len(names) != count:
            cause = f"{self.name} takes {count} argument{'s' * (count > 1)}, not {len(names)}."
            cause += " Write a decimal comma as a point." * (len(names) > count)
        elif None in names[names.count(None) :]:
            cause = "Arguments without a name must come first."
        elif not (cause := self._misnamed(self.names(names))):
            return None
        return f"{cause} Write {self.usage}."

    def _misnamed(self, names: Sequence[str]) -> str:
        if twice := [name for name in names if names.count(name) > 1]:
            return f"'{twice[0]}' is given twice."
        if unknown := [name for name in names if name not in self.domains]:
            meant = [each for each in _SYNONYMS.get(unknown[0], "").split() if each in self.domains]
            advice = f"Did you mean '{meant[0]}'?" if meant else suggest(unknown[0], self.domains)
            if unknown[0] == "median":  # spelt like 'mean', which is another number
                advice = "A median m is meanlog=log(m)." if "meanlog" in self.domains else "It is not the mean."
            return f"{self.name} has no argument '{unknown[0]}'. {advice}"
        return ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WaitLaw(Law):
    """A family of distributions on the positive numbers, which can be that of a wait. Its arguments must be named.

    ``survival(x, shape)`` is the chance that the standard variate exceeds x, and ``quantile(z, shape)`` is its value
    at the normal score z, which keeps both tails accurate. A shape is ``heavy`` if its tail is longer than any
    exponential's.
    """

    forms: Mapping[tuple[str, ...], Callable[..., Parameters]]
    survival: Callable[[np.ndarray, float], np.ndarray]
    quantile: Callable[[np.ndarray, float], np.ndarray]
    heavy: Callable[[float], bool]

    @property
    def standard(self) -> tuple[str, ...]:
        return "shape", "scale"

    @property
    def usage(self) -> str:
        return " or ".join(f"{self.name}({', '.join(f'{name}=...' for name in names)})" for names in self.forms)

    def parameters(self, arguments: Mapping[str, Term]) -> Parameters:
        return next(make for names, make in self.forms.items() if set(names) == set(arguments))(**arguments)

    def arguments(self, given: Mapping[str, Term]) -> tuple[Term, ...]:
        return self.parameters(given)[:2]

    def expectation(self, given: Mapping[str, Term]) -> Term:
        return self.parameters(given).mean

    def complaint(self, names: Sequence[str | None]) -> str | None:
        if any(len(form) == len(names) and set(form) == set(names) for form in self.forms):
            return None
        if None in names:
            cause = f"The arguments of {self.name} must be named, because papers and programs order them differently."
        elif not (cause := self._misnamed(self.names(names))):
            cause = f"{self.name} cannot be given by {' and '.join(map(str, names))}{' alone' * (len(names) == 1)}."
        scales = " mean and sd are of the value itself, and meanlog and sdlog of its logarithm."
        return f"{cause} Write {self.usage}.{scales * ('sdlog' in self.domains)}"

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


def _stats() -> Any:
    from scipy import stats

    return stats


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


def _weibull_moment(order: int, shape: Any, scale: Any) -> Any:
    return scale**order * _special().gamma(1 + order / shape)


def _negbin(mean: Any, size: Any) -> Any:
    """SciPy's form rounds the mean away as the size grows, so the variance is kept 1e-7 above the Poisson's."""
    mean = np.maximum(mean, 1e-100)
    size = np.minimum(size, 1e7 * mean)
    return _stats().nbinom(size, size / (size + mean))


def _draw_poisson(rng: np.random.Generator, mean: Any) -> Any:
    return rng.poisson(np.minimum(mean, 1e18))


def _draw_binomial(rng: np.random.Generator, n: Any, p: Any) -> Any:
    """A fraction of a trial, which only the equations give, is one trial with that chance. The mean is then n p."""
    whole = np.floor(n + rng.random(np.broadcast(n, p).shape))
    return rng.binomial(whole.astype(np.int64), p)


def _beta_shapes(p: Any, size: Any) -> tuple[Any, Any]:
    return np.maximum(p * size, 1e-100), np.maximum((1 - p) * size, 1e-100)


class _BetaBinomial:
    """SciPy sums the chances anew for each step of a quantile's search. Here they are summed once.

    Past ``_MOST_SUMMED`` trials the quantiles are approximate: those of the beta law with the same two moments.
    """

    def __init__(self, n: Any, p: Any, size: Any) -> None:
        self._arguments = np.rint(n), *_beta_shapes(p, np.minimum(size, 1e7 * np.maximum(n, 1)))
        twin = _stats().betabinom(*self._arguments)
        self.cdf, self.sf = twin.cdf, twin.sf

    @staticmethod
    def _quantile(share: float, n: float, a: float, b: float) -> float:
        if not n + a + b > 0:
            return math.nan
        if n > _MOST_SUMMED:
            narrowing = (n - 1) / (n + a + b)
            return float(np.rint(n * _special().betaincinv(a * narrowing, b * narrowing, share)))
        below = np.cumsum(_stats().betabinom.pmf(np.arange(n + 1), n, a, b))
        return float(np.searchsorted(below / below[-1], share))

    def ppf(self, share: Any) -> Any:
        return np.vectorize(self._quantile, otypes=[float])(share, *self._arguments)[()]

    def isf(self, share: Any) -> Any:
        return self.ppf(1 - np.asarray(share))


class _RoundedNormal:
    """A normal variate rounded to the nearest count. All that is below 0 counts as 0."""

    def __init__(self, mean: Any, sd: Any) -> None:
        self._mean, self._sd = mean, np.maximum(sd, 1e-100)

    def _score(self, x: Any) -> Any:
        return np.where(np.less(x, 0), -np.inf, (np.floor(x) + 0.5 - self._mean) / self._sd)

    def cdf(self, x: Any) -> Any:
        return _special().ndtr(self._score(x))

    def sf(self, x: Any) -> Any:
        return _special().ndtr(-self._score(x))

    def ppf(self, share: Any) -> Any:
        return _nearest_count(self._mean + self._sd * _special().ndtri(share))

    def isf(self, share: Any) -> Any:
        return _nearest_count(self._mean - self._sd * _special().ndtri(share))


def _nearest_count(x: Any) -> Any:
    return np.maximum(np.floor(x + 0.5), 0)


def _positive(*names: str) -> dict[str, Domain]:
    return {name: ANY if name in SIGNED else POSITIVE for name in names}


NORMAL = Law(
    "normal",
    {"mean": ANY, "sd": POSITIVE},
    mean=lambda mean, sd: mean,
    variance=lambda mean, sd: sd**2,
    scipy=lambda mean, sd: _stats().norm(mean, sd),
    draw=lambda rng, mean, sd: rng.normal(mean, sd),
    support=lambda *_: (-math.inf, math.inf),
)
UNIFORM = Law(
    "uniform",
    {"low": ANY, "high": ANY},
    mean=lambda low, high: (low + high) / 2,
    variance=lambda low, high: (high - low) ** 2 / 12,
    scipy=lambda low, high: _stats().uniform(low, high - low),
    draw=lambda rng, low, high: rng.uniform(low, high),
    support=lambda low, high: (low, high),
)
BETA = Law(
    "beta",
    _positive("a", "b"),
    mean=lambda a, b: a / (a + b),
    variance=lambda a, b: a * b / ((a + b) ** 2 * (a + b + 1)),
    scipy=lambda a, b: _stats().beta(a, b),
    draw=lambda rng, a, b: rng.beta(a, b),
    support=lambda *_: (0.0, 1.0),
)
POISSON = Law(
    "poisson",
    {"mean": NOT_NEGATIVE},
    mean=lambda mean: mean,
    variance=lambda mean: mean,
    scipy=lambda mean: _stats().poisson(mean),
    draw=_draw_poisson,
    discrete=True,
)
NEGBIN = Law(
    "negbin",
    {"mean": NOT_NEGATIVE, "size": POSITIVE},
    mean=lambda mean, size: mean,
    variance=lambda mean, size: mean * (1 + mean / size),
    scipy=_negbin,
    draw=lambda rng, mean, size: _draw_poisson(rng, rng.gamma(size, mean / size)),
    discrete=True,
)
BINOMIAL = Law(
    "binomial",
    {"n": NOT_NEGATIVE, "p": SHARE},
    mean=lambda n, p: n * p,
    variance=lambda n, p: n * p * (1 - p),
    scipy=lambda n, p: _stats().binom(np.rint(n), p),
    draw=_draw_binomial,
    support=lambda n, p: (0.0, n),
    discrete=True,
)
BETABINOMIAL = Law(
    "betabinomial",
    {"n": NOT_NEGATIVE, "p": SHARE, "size": POSITIVE},
    mean=lambda n, p, size: n * p,
    variance=lambda n, p, size: n * p * (1 - p) * (size + n) / (size + 1),
    scipy=_BetaBinomial,
    draw=lambda rng, n, p, size: _draw_binomial(rng, n, rng.beta(*_beta_shapes(p + 0 * n, size))),
    support=lambda n, p, size: (0.0, n),
    discrete=True,
)
# Its moments are those before rounding.
ROUNDED_NORMAL = Law(
    "rounded normal",
    {"mean": ANY, "sd": NOT_NEGATIVE},
    NORMAL.mean,
    NORMAL.variance,
    scipy=_RoundedNormal,
    draw=lambda rng, mean, sd: _nearest_count(rng.normal(mean, sd)),
    discrete=True,
)
GAMMA = WaitLaw(
    "gamma",
    _positive("mean", "sd", "shape", "rate", "scale"),
    mean=lambda shape, scale: shape * scale,
    variance=lambda shape, scale: shape * scale**2,
    scipy=lambda shape, scale: _stats().gamma(shape, scale=scale),
    draw=lambda rng, shape, scale: rng.gamma(shape, scale),
    forms={
        ("mean", "sd"): _gamma_by_moments,
        ("shape", "rate"): lambda shape, rate: _gamma(shape, 1 / rate, shape / rate),
        ("shape", "scale"): lambda shape, scale: _gamma(shape, scale, shape * scale),
    },
    survival=lambda x, shape: _special().gammaincc(shape, x),
    quantile=_gamma_quantile,
    heavy=lambda shape: False,
)
LOGNORMAL = WaitLaw(
    "lognormal",
    _positive("mean", "sd", "meanlog", "sdlog"),
    mean=lambda shape, scale: scale * np.exp(shape**2 / 2),
    variance=lambda shape, scale: scale**2 * np.exp(shape**2) * np.expm1(shape**2),
    scipy=lambda shape, scale: _stats().lognorm(shape, scale=scale),
    draw=lambda rng, shape, scale: rng.lognormal(np.log(scale), shape),
    forms={("mean", "sd"): _lognormal_by_moments, ("meanlog", "sdlog"): _lognormal},
    survival=lambda x, shape: _special().ndtr(-np.log(x) / shape),
    quantile=lambda z, shape: np.exp(shape * z),
    heavy=lambda shape: True,
)
WEIBULL = WaitLaw(
    "weibull",
    _positive("mean", "sd", "shape", "scale"),
    mean=functools.partial(_weibull_moment, 1),
    variance=lambda shape, scale: _weibull_moment(2, shape, scale) - _weibull_moment(1, shape, scale) ** 2,
    scipy=lambda shape, scale: _stats().weibull_min(shape, scale=scale),
    draw=lambda rng, shape, scale: scale * rng.weibull(shape + 0 * scale),
    forms={("mean", "sd"): _weibull_by_moments, ("shape", "scale"): _weibull},
    survival=lambda x, shape: np.exp(-(x**shape)),
    quantile=lambda z, shape: (-_special().log_ndtr(-z)) ** (1 / shape),
    heavy=lambda shape: shape < 1,
)
EXPONENTIAL = replace(
    GAMMA,
    name="exponential",
    domains=_positive("mean", "rate"),
    forms={("mean",): lambda mean: _gamma(ONE, mean, mean), ("rate",): lambda rate: _gamma(ONE, 1 / rate, 1 / rate)},
)
WAITS = {law.name: law for law in (GAMMA, LOGNORMAL, WEIBULL, EXPONENTIAL)}
LAWS: dict[str, Law] = {law.name: law for law in (NORMAL, UNIFORM, BETA, POISSON, NEGBIN, BINOMIAL, BETABINOMIAL)}
LAWS |= WAITS


def named(name: str) -> Law:
    return ROUNDED_NORMAL if name == ROUNDED_NORMAL.name else LAWS[name]


class AppliedLaw(NamedTuple):
    """A law with terms for its arguments, which are ``given`` by name as they were written."""

    law: Law
    given: Mapping[str, Term]

    @classmethod
    def of(cls, call: LawCall, term: Callable[[Expression], Term]) -> AppliedLaw:
        law = ROUNDED_NORMAL if call.rounded else LAWS[call.law]
        return cls(law, dict(zip(law.names(call.keywords), map(term, call.arguments), strict=True)))

    @property
    def arguments(self) -> tuple[Term, ...]:
        """The standard ones, which the functions of the law take."""
        return self.law.arguments(self.given)

    @property
    def mean(self) -> Term:
        return self.law.expectation(self.given)

    @property
    def conditions(self) -> list[tuple[str, Term, Domain]]:
        """What must hold of the arguments: for each condition, a name, its value, and the values that it may take."""
        found = [(name, term, self.law.domains[name]) for name, term in self.given.items()]
        if self.law is UNIFORM:
            found.append(("width (high - low)", self.given["high"] - self.given["low"], POSITIVE))
        elif isinstance(self.law, WaitLaw):
            standard = zip(self.law.standard, self.arguments, strict=True)
            found += [(name, term, POSITIVE) for name, term in standard if name not in self.given]
        return found
