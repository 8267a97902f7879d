"""A waiting time as exponential stages: an acyclic phase-type distribution in canonical form (Cumani 1982).

With stages whose mean lengths d₀ ≤ d₁ ≤ … are given, every acyclic distribution is a mixture of the *paths* through
the first 1, 2, … of them. The weights of that mixture follow by non-negative least squares on the distribution
function, with the mean as a constraint and with extra weight on the tails and the variance. The lengths lie on a curve
with three coefficients, which are searched for, and stages are added until the error is small.

One set of stages serves a whole range of sd / mean (the ``cv``). The lengths scale with the mean, and the weights are a
cubic B-spline in ln cv. So the stages stay as they are while a parameter changes, and every result is twice
differentiable in it, as a fit needs. A gamma law of whole shape needs none of this, being an Erlang law.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.expr import terms
from kermack.expr.terms import Term, apply
from kermack.model.laws import GAMMA, WaitLaw
from kermack.model.validate import MAX_STAGES

TOLERANCE = 0.01  # on the distribution function
MOST_FITTED_STAGES = 150
_AIM = 0.005
_SD_AIM = 0.02
_SPACING = 0.05  # of the spline's knots, in ln cv
_ROUNDING = 1e-9
_TRICKLE = 1e-7  # through every stage, since one that empties as a parameter moves would end a branch of equilibria
_SHORTEST, _LONGEST = 1e-8, 1e3  # stages, in means

# The Euler algorithm for inverting a Laplace transform (Abate and Whitt 1995), good to about 1e-6 here.
_DAMPING, _PLAIN, _AVERAGED = 14.0, 22, 10
_ABSCISSAE = _DAMPING / 2 + 1j * np.pi * np.arange(_PLAIN + _AVERAGED + 1)
_BINOMIAL_TAILS = np.cumsum([math.comb(_AVERAGED, k) / 2**_AVERAGED for k in range(_AVERAGED)])[::-1]
_EULER = np.r_[0.5, np.ones(_PLAIN), _BINOMIAL_TAILS] * (-1.0) ** np.arange(len(_ABSCISSAE)) * math.exp(_DAMPING / 2)


@dataclass(frozen=True, eq=False)
class PhaseType:
    """Stages with mean ``lengths``, for a wait of mean 1 whose cv lies from ``low`` to ``high``.

    ``weights[i, j]`` is the chance of path j at the knot ``first + i``. ``error`` is the largest difference from the
    law's distribution function over that range, and ``sd_error`` the largest relative one from its sd.
    """

    low: float
    high: float
    lengths: np.ndarray
    weights: np.ndarray
    first: int = 0
    error: float = 0.0
    sd_error: float = 0.0

    def covers(self, cv: Any) -> Any:
        """Whether the stages serve a cv, which may be numbers or a term."""
        return (cv >= self.low * (1 - _ROUNDING)) * (cv <= self.high * (1 + _ROUNDING))

    def chances(self, cv: Term) -> list[Term]:
        """The chance of each path."""
        if len(self.weights) == 1:
            return [terms.number(each) for each in self.weights[0]]
        position = apply("log", cv) / _SPACING
        distances = (apply("abs", position - (self.first + i)) for i in range(len(self.weights)))
        basis = [(apply("max", 2 - u, 0) ** 3 - 4 * apply("max", 1 - u, 0) ** 3) / 6 for u in distances]
        return [terms.add_up(b * w for b, w in zip(basis, column.tolist(), strict=True)) for column in self.weights.T]


def phase_type(law: WaitLaw, low: float, high: float) -> PhaseType | None:
    """Stages for every cv from ``low`` to ``high``; None where the limit on their number leaves too large an error."""
    if not 1e-3 < low <= high < 1e3:
        return None
    count = round(low**-2)
    if law is GAMMA and 1 <= count <= MAX_STAGES:
        erlang = PhaseType(count**-0.5, count**-0.5, np.full(count, 1 / count), np.eye(1, count, count - 1))
        if np.all(erlang.covers(np.array([low, high]))):
            return erlang
    first = math.floor(math.log(low) / _SPACING + _ROUNDING)
    return _fit(law, first, max(first + 1, math.ceil(math.log(high) / _SPACING - _ROUNDING)))


def same_stages(lengths: ArrayLike, others: ArrayLike) -> bool:
    """Whether people in one set of stages can go on in the other. Machines may round the search differently."""
    return np.shape(lengths) == np.shape(others) and np.allclose(lengths, others, rtol=1e-4, atol=0)


def _path_distributions(lengths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The distribution function of each path, shape (times, paths)."""
    transforms = np.cumprod(1 / (1 + (lengths[:, None] / times)[..., None] * _ABSCISSAE), axis=0)
    return (transforms @ (_EULER / _ABSCISSAE)).real.T


class _Target:
    """A law with the mean 1, at one cv."""

    def __init__(self, law: WaitLaw, knot: float) -> None:
        self.law, self.cv = law, math.exp(knot * _SPACING)
        found = law.parameters({"mean": terms.ONE, "sd": terms.number(self.cv)})
        self.shape, self.scale = found.shape.value, found.scale.value

    def quantile(self, score: float) -> float:
        return self.scale * float(self.law.quantile(np.array(score), self.shape))

    def distribution(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return 1 - self.law.survival(times / self.scale, self.shape)


def _moments(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each path's mean, and its mean square distance from 1."""
    means = np.cumsum(lengths)
    return means, np.cumsum(lengths**2) + (means - 1) ** 2


def _weights(lengths: np.ndarray, paths: np.ndarray, wanted: np.ndarray, cv: float) -> tuple[np.ndarray, float]:
    """The best mixture, and its residual. Rows are weighted as in the Anderson–Darling statistic."""
    from scipy.optimize import nnls

    means, squares = _moments(lengths)
    emphasis = (len(wanted) * (wanted * (1 - wanted) + 0.01)) ** -0.5
    rows = np.vstack([np.full(len(means), 1e4), 1e4 * means, 0.2 * squares / cv**2, paths * emphasis[:, None]])
    sizes = np.linalg.norm(rows, axis=0)
    weights, residual = nnls(rows / sizes, np.r_[1e4, 1e4, 0.2, wanted * emphasis], maxiter=100 * len(means))
    return weights / sizes, residual


def _with_unit_mean(weights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The slight tilt that makes the sum and the mean 1 to rounding error."""
    rows = np.vstack([np.ones(len(lengths)), np.cumsum(lengths)])
    return weights * (1 + np.linalg.lstsq((rows * weights) @ rows.T, 1 - rows @ weights)[0] @ rows)


def _lengths(curve: np.ndarray, count: int) -> np.ndarray:
    """ln d is a level, with a fall towards the first stage and a rise towards the last."""
    along = (np.arange(count) + 0.5) / count
    logs = curve[0] - curve[1] ** 2 * (1 - along) ** 3 + curve[2] ** 2 * along**3
    return np.exp(np.clip(logs, math.log(_SHORTEST), math.log(_LONGEST)))


def _times(targets: list[_Target], count: int) -> np.ndarray:
    earliest = max(min(each.quantile(-3.5) for each in targets), _SHORTEST / 100)
    return np.geomspace(earliest, max(each.quantile(3.7) for each in targets), count)


def _search(probes: list[_Target], count: int, curve: np.ndarray) -> np.ndarray:
    """The curve of lengths that suits all the probes best, by the Nelder–Mead method from ``curve``."""
    from scipy.optimize import minimize

    times = _times(probes, 30 + 10 * len(probes))
    wanted = [each.distribution(times) for each in probes]

    def misfit(trial: np.ndarray) -> float:
        lengths = _lengths(trial, count)
        paths = _path_distributions(lengths, times)
        return math.log(sum(_weights(lengths, paths, f, p.cv)[1] ** 2 for f, p in zip(wanted, probes, strict=True)))

    simplex = np.vstack([curve, curve + np.diag([-0.15, 0.4, 0.4])])
    options = {"initial_simplex": simplex, "maxfev": 60, "xatol": 0.05, "fatol": 0.05}
    return minimize(misfit, curve, method="Nelder-Mead", options=options).x


def _spline(law: WaitLaw, first: int, last: int, lengths: np.ndarray) -> PhaseType:
    """The weights at every knot, and the errors at the knots and halfway between them."""
    knots = [_Target(law, knot) for knot in range(first - 1, last + 2)]
    times = _times(knots, 300)
    paths = _path_distributions(lengths, times)
    w = np.array([_weights(lengths, paths[::2], each.distribution(times[::2]), each.cv)[0] for each in knots])
    used = np.flatnonzero(w.any(axis=0))[-1] + 1
    lengths, paths, w = lengths[:used], paths[:, :used], w[:, :used]
    w[:, -1] += _TRICKLE
    w = np.array([_with_unit_mean(each, lengths) for each in w])
    blends = np.vstack([(w[:-2] + 4 * w[1:-1] + w[2:]) / 6, (w[:-3] + 23 * (w[1:-2] + w[2:-1]) + w[3:]) / 48])
    targets = [*knots[1:-1], *(_Target(law, knot + 0.5) for knot in range(first, last))]
    means, squares = _moments(lengths)
    wanted = np.array([each.distribution(times) for each in targets])
    error = 1.02 * max(np.abs(blends @ paths.T - wanted).max(), wanted[:, 0].max())  # with what the times could miss
    sd_error = np.abs(np.sqrt(np.abs(blends @ squares)) / [each.cv for each in targets] - 1).max()
    valid = w.min() >= 0 and np.abs(w @ means - 1).max() < 1e-12 and np.abs(w.sum(axis=1) - 1).max() < 1e-12
    low, high = knots[1].cv, knots[-2].cv
    return PhaseType(low, high, lengths, w, first - 1, error if valid else 1.0, sd_error)


@lru_cache(maxsize=256)
def _fit(law: WaitLaw, first: int, last: int) -> PhaseType | None:
    """Stages for the cv from one knot to another. No fewer than 1 / cv² can do (Aldous and Shepp 1987)."""
    probes = [_Target(law, knot) for knot in np.linspace(first, last, 2 + min((last - first) // 8, 3))]
    narrowest, widest = probes[0], probes[-1]
    count, best = max(3, math.ceil(1.2 * narrowest.cv**-2) + 1), None
    level, spread = 2 * math.log(min(narrowest.cv, 0.7)) - 0.15, math.log(widest.cv / min(narrowest.cv, 0.7))
    curve = np.array([level, math.sqrt(max(level - math.log(widest.quantile(-1.5) + _SHORTEST), 0)), spread**0.5])
    most = min(3 * count + 8, MOST_FITTED_STAGES)
    while count <= most:
        curve = _search(probes, count, curve)
        found = _spline(law, first, last, _lengths(curve, count))
        if found.error <= _AIM and found.sd_error <= _SD_AIM:
            return found
        best = found if best is None or found.error < best.error else best
        grown = max(count + 1, round(1.2 * count))
        curve[0] -= math.log(grown / count)
        count = grown
    return best if best is not None and best.error <= TOLERANCE else None
