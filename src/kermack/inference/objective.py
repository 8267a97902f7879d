"""The negative log-likelihood over a box, with finite differences that step around bounds and bad points.

A bad point is one where the likelihood is zero or cannot be computed. Differences are central where they can be, and
one-sided beside a bound or a bad point.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kermack.errors import LimitError, NumericalError
from kermack.inference.parameters import SearchSpace


class _StepRule(NamedTuple):
    share: float
    most: float


_GRADIENT_STEP = _StepRule(2e-3, 3e-4)
_HESSIAN_STEP = _StepRule(1e-2, 3e-3)
_LEAST_STEP = 1e-8


class GuardedFunction:
    """A function of the parameters, as a function of coordinates that gives NaN where it fails, and remembers why."""

    def __init__(self, function: Callable[[np.ndarray], float], space: SearchSpace) -> None:
        self._function, self._space = function, space
        self.calls = 0
        self.failure = ""

    def __call__(self, z: np.ndarray) -> float:
        self.calls += 1
        try:
            with np.errstate(all="ignore"):
                return float(self._function(self._space.values(z)))
        except (NumericalError, LimitError, ArithmeticError) as error:
            self.failure = self.failure or str(error)
            return math.nan


def _step_size(curvature: float, rule: _StepRule) -> float:
    """A share of the distance over which the log-likelihood falls by a half.

    That keeps differences well above the noise of an adaptive solver, however sharp or flat the likelihood is.
    """
    return min(max(rule.share / math.sqrt(abs(curvature) + 1e-300), _LEAST_STEP), rule.most)


@dataclass(frozen=True)
class Objective:
    """``nll(z)`` is the negative log-likelihood, and infinite at a bad point. ``exact_gradient`` is optional."""

    space: SearchSpace
    nll: Callable[[np.ndarray], float]
    exact_gradient: Callable[[np.ndarray], np.ndarray] | None = None

    def smooth_piece(self, z: np.ndarray, free: np.ndarray) -> "Objective":
        """The smooth part of the objective around z."""
        return replace(self, space=self.space.smooth_piece(z, free))

    def _shifted(self, z: np.ndarray, j: int, step: float) -> float:
        moved = z.copy()
        moved[j] += step
        return self.nll(moved) if self.space.low[j] <= moved[j] <= self.space.high[j] else math.inf

    def _partial(self, z: np.ndarray, here: float, j: int, step: float) -> float:
        up, down = self._shifted(z, j, step), self._shifted(z, j, -step)
        if math.isfinite(up + down):
            return (up - down) / (2 * step)
        near, step = (up, step) if math.isfinite(up) else (down, -step)
        partial = (4 * self._shifted(z, j, step / 2) - near - 3 * here) / step
        return partial if math.isfinite(partial) else 0.0

    def gradient(self, z: np.ndarray, here: float, free: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The gradient in the coordinates listed in ``free``, and 0 in the rest. ``hessian`` sets the steps."""
        gradient = np.zeros(len(z))
        if self.exact_gradient is not None:
            gradient[free] = self.exact_gradient(z)[free]
            if np.isfinite(gradient).all():
                return gradient
        for j in free.tolist():
            gradient[j] = self._partial(z, here, j, _step_size(hessian[j, j], _GRADIENT_STEP))
        return gradient

    def _second_difference(
        self, z: np.ndarray, here: float, j: int, curvature: float
    ) -> tuple[float, float, float, float]:
        """A signed step along j, the values one step on and one back (infinite if barred), and the curvature."""
        step = _step_size(curvature, _HESSIAN_STEP)
        for attempt in range(4):
            on, back = self._shifted(z, j, step), self._shifted(z, j, -step)
            if math.isinf(on):
                step, on, back = -step, back, on
            if math.isfinite(back):
                curvature = (on - 2 * here + back) / step**2
            else:
                curvature = (self._shifted(z, j, 2 * step) - 2 * on + here) / step**2
            wanted = _step_size(curvature, _HESSIAN_STEP) if math.isfinite(curvature) else abs(step) / 30
            if attempt == 3 or 0.25 < wanted / abs(step) < 4:
                break
            step = wanted
        return step, on, back, curvature

    def hessian(self, z: np.ndarray, here: float, free: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The second derivatives among ``free``, with 0 elsewhere and wherever bad points hide them."""
        hessian = np.zeros((len(z), len(z)))
        unit = np.eye(len(z))
        differences = {
            j: self._second_difference(z, here, j, 1e2 if guess is None else guess[j, j]) for j in free.tolist()
        }
        if self.exact_gradient is not None:
            for j, (step, on, back, _) in differences.items():
                if math.isfinite(on):
                    behind = step if math.isfinite(back) else 0.0
                    change = self.exact_gradient(z + step * unit[j]) - self.exact_gradient(z - behind * unit[j])
                    hessian[free, j] = change[free] / (step + behind)
            return np.nan_to_num((hessian + hessian.T) / 2, nan=0.0, posinf=0.0, neginf=0.0)
        for j in free:
            hessian[j, j] = differences[j][3]
        for j, k in itertools.combinations(free, 2):
            (step_j, on_j, back_j, _), (step_k, on_k, back_k, _) = differences[j], differences[k]
            if math.isfinite(on_j + on_k):
                diagonal = step_j * unit[j] + step_k * unit[k]
                mixed = self.nll(z + diagonal) - on_j - on_k + here
                if math.isfinite(back_j + back_k):
                    mixed = (mixed + self.nll(z - diagonal) - back_j - back_k + here) / 2
                hessian[j, k] = hessian[k, j] = mixed / (step_j * step_k)
        return np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)
