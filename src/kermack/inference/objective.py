"""The negative log-likelihood over a box, with finite differences that step around bounds and bad points.

A bad point is one where the likelihood is zero or cannot be computed. Differences are central where they can be, and
one-sided beside a bound or a bad point. The points of a difference are asked for together, as one batch.
"""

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
_AXIS_STEP = _StepRule(0.1, 1e-2)
_LEAST_STEP = 1e-8
_MOST_REFINEMENTS, _AGREEMENT = 3, 0.1
_LEAST_ROOM = 0.05  # the share of its steps below which a difference would be mostly noise

# For rows of points: a number for each, and its predictions [point, row] in standard deviations of the first point's.
Batch = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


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


def _step_sizes(curvatures: np.ndarray, rule: _StepRule) -> np.ndarray:
    """A share of the distance over which the log-likelihood falls by a half.

    That keeps differences well above the noise of an adaptive solver, however sharp or flat the likelihood is.
    """
    return np.minimum(np.maximum(rule.share / np.sqrt(np.abs(curvatures) + 1e-300), _LEAST_STEP), rule.most)


class Expansion(NamedTuple):
    """The objective around z. ``jacobian[coordinate, row]`` is that of the scaled predictions."""

    z: np.ndarray
    nll: float
    gradient: np.ndarray
    information: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True)
class Objective:
    """``nll(z)`` is the negative log-likelihood, and infinite at a bad point. The other functions are optional.

    ``batch`` takes rows of points. It gives their ``nll`` and their scaled predictions, as a ``Batch`` does.
    ``inert`` lists the coordinates that move no prediction, as a dispersion does not.
    """

    space: SearchSpace
    nll: Callable[[np.ndarray], float]
    exact_gradient: Callable[[np.ndarray], np.ndarray] | None = None
    batch: Batch | None = None
    inert: frozenset[int] = frozenset()

    def smooth_piece(self, z: np.ndarray, free: np.ndarray) -> "Objective":
        """The smooth part of the objective around z."""
        return replace(self, space=self.space.smooth_piece(z, free))

    def nlls(self, points: np.ndarray) -> np.ndarray:
        if self.batch is None or not len(points):
            return np.array([self.nll(z) for z in points], dtype=float)
        return self.batch(points)[0]

    def _shifted(self, z: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The objective at z plus each row of ``shifts``, and infinity where that leaves the box."""
        points, found = z + shifts, np.full(len(shifts), np.inf)
        inside = ((shifts == 0) | ((points >= self.space.low) & (points <= self.space.high))).all(axis=1)
        found[inside] = self.nlls(points[inside])
        return found

    def _either_side(self, z: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return self._shifted(z, np.vstack([shifts, -shifts])).reshape(2, -1)

    def _sided(
        self, z: np.ndarray, axes: np.ndarray, steps: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Steps turned away from what is barred, and the values one step on, one back, and ``share`` of a step on.

        The last are found only where the way back is barred.
        """
        up, down = self._either_side(z, steps[:, None] * axes)
        steps, on, back = np.where(np.isinf(up), [-steps, down, up], [steps, up, down])
        third, lone = np.full(len(steps), np.inf), np.isinf(back) & np.isfinite(on)
        third[lone] = self._shifted(z, share * steps[lone, None] * axes[lone])
        return steps, on, back, third

    def gradient(self, z: np.ndarray, here: float, free: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The gradient in the coordinates listed in ``free``, and 0 in the rest. ``hessian`` sets the steps."""
        gradient = np.zeros(len(z))
        if self.exact_gradient is not None:
            gradient[free] = self.exact_gradient(z)[free]
            if np.isfinite(gradient).all():
                return gradient
        steps = _step_sizes(hessian[free, free], _GRADIENT_STEP)
        steps, on, back, half = self._sided(z, np.eye(len(z))[free], steps, 0.5)
        with np.errstate(invalid="ignore"):
            gradient[free] = np.where(np.isfinite(back), (on - back) / 2, 4 * half - on - 3 * here) / steps
        return _finite(gradient)

    def expand(self, z: np.ndarray, free: np.ndarray, hessian: np.ndarray) -> Expansion | None:
        """The value, the gradient and the Fisher information from one batch. None beside a bad point.

        The information is JᵀJ, for the Jacobian J of the scaled predictions. Differences are forward, which halves the
        work, and the information takes out their leading error. An ``inert`` coordinate has none, and needs a second
        difference of its own.
        """
        assert self.batch is not None
        count, lone = len(free), np.array([k for k, j in enumerate(free.tolist()) if j in self.inert], dtype=int)
        below, above = (z - self.space.low)[free], (self.space.high - z)[free]
        steps = np.minimum(_step_sizes(hessian[free, free], _GRADIENT_STEP), np.maximum(below, above))
        steps[above < steps] *= -1
        others = steps[lone] * np.where(np.minimum(below, above) < np.abs(steps), 0.5, -1)[lone]
        points = np.repeat(z[None], 1 + count + len(lone), axis=0)
        points[np.arange(1, len(points)), np.concatenate([free, free[lone]])] += np.concatenate([steps, others])
        nlls, predictions = self.batch(points)
        if not np.isfinite(nlls).all():
            return None
        gradient, jacobian = np.zeros(len(z)), np.zeros((len(z), predictions.shape[1]))
        with np.errstate(all="ignore"):
            jacobian[free] = (predictions[1 : 1 + count] - predictions[0]) / steps[:, None]
            information, slopes = jacobian @ jacobian.T, (nlls[1 : 1 + count] - nlls[0]) / steps
            diagonal = information[free, free]
            curvatures = diagonal.copy()
            curvatures[lone] = 2 * (slopes[lone] - (nlls[1 + count :] - nlls[0]) / others) / (steps[lone] - others)
            gradient[free] = slopes - curvatures * steps / 2
            information[free, free] = np.where(diagonal > 0, diagonal, np.abs(curvatures))
        return Expansion(z, nlls[0], gradient, information, jacobian) if np.isfinite(information).all() else None

    def _second_differences(self, z: np.ndarray, here: float, free: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Four rows: signed steps, the values one step on and one back (infinite if barred), and the curvatures."""
        found, axes = np.empty((4, len(free))), np.eye(len(z))[free]
        pending, wanted = np.arange(len(free)), _step_sizes(guess, _HESSIAN_STEP)
        for _ in range(4):
            steps, on, back, twice = self._sided(z, axes[pending], wanted, 2.0)
            with np.errstate(invalid="ignore"):
                curvatures = np.where(np.isfinite(back), on - 2 * here + back, twice - 2 * on + here) / steps**2
                wanted = np.where(np.isfinite(curvatures), _step_sizes(curvatures, _HESSIAN_STEP), abs(steps) / 30)
            found[:, pending] = steps, on, back, curvatures
            again = (wanted <= abs(steps) / 4) | (wanted >= 4 * abs(steps))
            pending, wanted = pending[again], wanted[again]
            if not len(pending):
                break
        return found

    def hessian(self, z: np.ndarray, here: float, free: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The second derivatives among ``free``, with 0 elsewhere and wherever bad points hide them."""
        hessian = np.zeros((len(z), len(z)))
        curvatures = np.full(len(free), 1e2) if guess is None else guess[free, free]
        steps, on, back, curvatures = self._second_differences(z, here, free, curvatures)
        shifts = steps[:, None] * np.eye(len(z))[free]
        if self.exact_gradient is not None:
            for i in np.flatnonzero(np.isfinite(on)):
                behind = math.isfinite(back[i])
                change = self.exact_gradient(z + shifts[i]) - self.exact_gradient(z - behind * shifts[i])
                hessian[free, free[i]] = change[free] / (steps[i] * (1 + behind))
            return _finite((hessian + hessian.T) / 2)
        j, k = np.triu_indices(len(free), 1)
        ahead, behind = self._either_side(z, shifts[j] + shifts[k])
        with np.errstate(invalid="ignore"):
            ahead, behind = ahead - on[j] - on[k] + here, behind - back[j] - back[k] + here
            mixed = np.where(np.isfinite(behind), (ahead + behind) / 2, ahead) / (steps[j] * steps[k])
        hessian[free, free] = curvatures
        hessian[free[j], free[k]] = hessian[free[k], free[j]] = mixed
        return _finite(hessian)

    def observed_information(self, z: np.ndarray, here: float, free: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The Hessian at a minimum, accurate enough to be inverted.

        On a ridge the least curvature is a small difference between large entries, so their noise swamps it. It is
        therefore measured again along the Hessian's own axes, each with a step to suit it, until they agree.
        """
        hessian = self.hessian(z, here, free, guess)
        for _ in range(_MOST_REFINEMENTS if self.exact_gradient is None and len(free) else 0):
            curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
            steps = _step_sizes(curvatures, _AXIS_STEP)
            shifts = (steps * axes).T @ np.eye(len(z))[free]
            if (measured := self._extrapolated_differences(z, here, shifts)) is None:
                break
            hessian[np.ix_(free, free)] = (axes / steps) @ measured @ (axes / steps).T
            if np.abs(measured - np.diag(curvatures * steps**2)).max() < _AGREEMENT * _AXIS_STEP.share**2:
                break
        return hessian

    def _extrapolated_differences(self, z: np.ndarray, here: float, shifts: np.ndarray) -> np.ndarray | None:
        """S H Sᵀ for the rows S of ``shifts``, or None where bounds or bad points leave too little room.

        A straight step leaves a curved ridge, and climbs as its fourth power. Richardson extrapolation takes that out.
        """
        j, k = np.triu_indices(len(shifts))
        lines = (shifts[j] + shifts[k]) / 2
        room = np.minimum(z - self.space.low, self.space.high - z)
        reach = np.abs(lines).max(axis=0)
        if (share := np.min(0.99 * room[reach > 0] / reach[reach > 0], initial=1.0)) < _LEAST_ROOM:
            return None
        rises = self._either_side(z, share * np.vstack([lines, lines / 2])).sum(axis=0) - 2 * here
        if not np.isfinite(rises).all():
            return None
        along = np.empty((len(shifts), len(shifts)))
        along[j, k] = along[k, j] = (16 * rises[len(lines) :] - rises[: len(lines)]) / (3 * share**2)
        return 2 * along - np.add.outer(np.diag(along), np.diag(along)) / 2


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
