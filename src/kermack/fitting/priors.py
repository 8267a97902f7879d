"""The prior of each value that is sampled, and the unbounded coordinate in which the sampler moves it.

A value without a ``prior`` line gets a proper one by a fixed rule, which ``Prior.text`` states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from kermack.errors import UnsupportedError, listing
from kermack.fitting.free_parameters import dependencies
from kermack.fitting.problem import Problem
from kermack.inference import Parameter
from kermack.model.frozen_law import FrozenLaw
from kermack.model.laws import EXPONENTIAL, UNIFORM
from kermack.runtime.log_densities import frozen_logpdf

_REACH = 1000.0  # how far a value with no prior and no bound may go, as a multiple of the model's own
_TINY = 1e-300

Scale = Literal["linear", "log", "inverse-root"]
_Function = Callable[[np.ndarray], np.ndarray]
# From a value to what the law is of, and back.
_SCALES: dict[Scale, tuple[_Function, _Function]] = {
    "linear": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "inverse-root": (lambda x: x**-0.5, lambda u: u**-2.0),
}


@dataclass(frozen=True)
class Prior:
    """``law`` is that of the value on its ``scale``. It was ``given`` by the user, or else follows the rule.

    ``open_ends`` marks the lower and the upper end where a rule set it, with nothing in the model to go by.
    """

    name: str
    law: FrozenLaw
    text: str
    given: bool = False
    scale: Scale = "linear"
    open_ends: tuple[bool, bool] = (False, False)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            share = self.law.cdf(_SCALES[self.scale][0](x if self.scale == "linear" else np.maximum(x, 0.0)))
        return 1 - share if self.scale == "inverse-root" else share

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return _SCALES[self.scale][1](self.law.quantile(1 - share if self.scale == "inverse-root" else share))

    def _unfolded(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the law is of, and the logarithm of its slope in z, up to a constant."""
        low, high = self.law.low, self.law.high
        if math.isfinite(high - low):
            near = (high - low) * special.expit(-np.abs(z))
            return np.where(z < 0, low + near, high - near), -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))
        if math.isfinite(low) or math.isfinite(high):
            return (low + np.exp(z) if math.isfinite(low) else high - np.exp(z)), z
        return self.law.mean + self.law.sd * z, np.zeros_like(z)

    def _folded(self, u: np.ndarray) -> np.ndarray:
        low, high = self.law.low, self.law.high
        if math.isinf(low) and math.isinf(high):
            return (u - self.law.mean) / self.law.sd
        above, below = np.log(np.maximum(u - low, _TINY)), np.log(np.maximum(high - u, _TINY))
        return above - below if math.isfinite(high - low) else above if math.isfinite(low) else below

    def value(self, z: np.ndarray) -> np.ndarray:
        return _SCALES[self.scale][1](self._unfolded(z)[0])

    def coordinate(self, value: float) -> float:
        """That of the value, or of the nearest one that is not far out in the prior's tails."""
        inner = np.clip(value, *self.quantile(np.array([1e-3, 1 - 1e-3])))
        return float(self._folded(_SCALES[self.scale][0](inner)))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Of the coordinate, up to a constant."""
        u, slope = self._unfolded(z)
        return slope if self.law.law is UNIFORM else frozen_logpdf(self.law, u) + slope

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Coordinates."""
        return self._folded(self.law.sample(rng, count))


def _given_prior(parameter: Parameter, law: FrozenLaw, is_count: bool) -> Prior:
    """The model's own law, cut to the parameter's bounds."""
    cut = law.uncut.cut(parameter.low, parameter.high, parameter.name)
    sign_guessed = not is_count and law.uncut.low < law.low == cut.low
    return Prior(parameter.name, cut, str(cut), given=True, open_ends=(sign_guessed, False))


def _default_prior(parameter: Parameter) -> Prior:
    """Flat between two bounds. Without them, flat within a wide range: in its logarithm, if the value is positive."""
    name, start, low, high = parameter.name, parameter.start, parameter.low, parameter.high
    if math.isfinite(high - low):
        return Prior(name, FrozenLaw.of(UNIFORM, (low, high), ""), f"flat from {low:.4g} to {high:.4g}")
    if parameter.scale == "log":
        down, up = (min(math.log(_REACH), each) for each in parameter.log_range)
        ends = math.log(low) if low > 0 else math.log(start) - down, math.log(start) + up
        text = f"flat in its logarithm from {math.exp(ends[0]):.3g} to {math.exp(ends[1]):.3g}"
        return Prior(name, FrozenLaw.of(UNIFORM, ends, ""), text, scale="log", open_ends=(low <= 0, True))
    reach = _REACH * (abs(start) or 1.0)
    ends = low if math.isfinite(low) else start - reach, high if math.isfinite(high) else start + reach
    text = f"flat from {ends[0]:.4g} to {ends[1]:.4g}"
    return Prior(name, FrozenLaw.of(UNIFORM, ends, ""), text, open_ends=(math.isinf(low), math.isinf(high)))


def _size_prior(parameter: Parameter) -> Prior:
    """For a negative binomial's or a beta-binomial's size. All large sizes are alike, so the prior is on 1/√size."""
    text = f"1/√{parameter.name} is exponential with mean 1"
    return Prior(parameter.name, FrozenLaw.of(EXPONENTIAL, (1.0, 1.0), ""), text, scale="inverse-root")


def _refuse_hierarchy(problem: Problem) -> None:
    """A prior's arguments are numbers, so one that reads a sampled value would silently stay at the model's."""
    model, moving = problem.likelihood.model, dict(zip(problem.likelihood.leaves, problem.names, strict=True))
    for own, _, applied in model.flat.prior_laws:
        read = dependencies(model.flat, applied.given.values())
        if (name := moving.get(own)) and (others := [label for leaf, label in moving.items() if leaf in read]):
            raise UnsupportedError(
                f"The prior of {name} reads {listing(others)}, which is sampled too. Define {name} from that and "
                f"a new parameter with a prior of its own, as in: parameter {name} = {others[0]} * ratio."
            )


def choose_priors(problem: Problem) -> list[Prior]:
    """One for each free value, and then for each of the likelihood's own."""
    _refuse_hierarchy(problem)
    flat = problem.likelihood.model.flat
    known, found = flat.priors, []
    for j, parameter in enumerate([*(each.parameter for each in problem.free), *problem.likelihood.nuisance]):
        if parameter.name in known and j < len(problem.free):
            found.append(_given_prior(parameter, known[parameter.name], flat.is_compartment(problem.free[j].leaf)))
        elif j in problem.likelihood.sizes and (parameter.low, parameter.high) == (0, math.inf):
            found.append(_size_prior(parameter))
        else:
            found.append(_default_prior(parameter))
    return found


class JointPrior:
    """Independent priors. Arrays are ``[point, value]``."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self._priors = priors

    def values(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.column_stack([prior.value(each) for prior, each in zip(self._priors, z.T, strict=True)])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Of one point."""
        return np.array([prior.coordinate(value) for prior, value in zip(self._priors, values, strict=True)])

    def log_density(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.sum([prior.log_density(each) for prior, each in zip(self._priors, z.T, strict=True)], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([prior.draw(count, rng) for prior in self._priors])
