"""A function to be minimised over a box, with derivatives that step around bounds and bad points."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kermack.inference.parameters import Space


def _step(curvature: float, share: float, most: float) -> float:
    """A share of the distance over which the log-likelihood falls by a half.

    That keeps differences well above the noise of an adaptive solver, however sharp or flat the surface is.
    """
    return min(max(share / math.sqrt(abs(curvature) + 1e-300), 1e-8), most)


@dataclass(frozen=True)
class Surface:
    """``height(z)`` is minus the log-likelihood, and infinite at a bad point. ``slope`` is its gradient, if known."""

    space: Space
    height: Callable[[np.ndarray], float]
    slope: Callable[[np.ndarray], np.ndarray] | None = None

    def piece(self, z: np.ndarray, free: np.ndarray) -> "Surface":
        """The smooth part of the surface around z."""
        return replace(self, space=self.space.piece(z, free))

    def _beside(self, z: np.ndarray, j: int, step: float) -> float:
        moved = z.copy()
        moved[j] += step
        return self.height(moved) if self.space.low[j] <= moved[j] <= self.space.high[j] else math.inf

    def _partial(self, z: np.ndarray, here: float, j: int, step: float) -> float:
        up, down = self._beside(z, j, step), self._beside(z, j, -step)
        if math.isfinite(up + down):
            return (up - down) / (2 * step)
        near, step = (up, step) if math.isfinite(up) else (down, -step)
        partial = (4 * self._beside(z, j, step / 2) - near - 3 * here) / step
        return partial if math.isfinite(partial) else 0.0

    def gradient(self, z: np.ndarray, here: float, free: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The gradient in the coordinates listed in ``free``, and 0 in the rest. ``hessian`` sets the steps."""
        gradient = np.zeros(len(z))
        if self.slope is not None:
            gradient[free] = self.slope(z)[free]
            if np.isfinite(gradient).all():
                return gradient
        for j in free.tolist():
            gradient[j] = self._partial(z, here, j, _step(hessian[j, j], 2e-3, 3e-4))
        return gradient

    def _bend(self, z: np.ndarray, here: float, j: int, curvature: float) -> tuple[float, float, float, float]:
        """A signed step along j, the heights one step on and one back (infinite if barred), and the curvature."""
        step = _step(curvature, 1e-2, 3e-3)
        for attempt in range(4):
            on, back = self._beside(z, j, step), self._beside(z, j, -step)
            if math.isinf(on):
                step, on, back = -step, back, on
            if math.isfinite(back):
                curvature = (on - 2 * here + back) / step**2
            else:
                curvature = (self._beside(z, j, 2 * step) - 2 * on + here) / step**2
            fitting = _step(curvature, 1e-2, 3e-3) if math.isfinite(curvature) else abs(step) / 30
            if attempt == 3 or 0.25 < fitting / abs(step) < 4:
                break
            step = fitting
        return step, on, back, curvature

    def hessian(self, z: np.ndarray, here: float, free: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The second derivatives among ``free``, with 0 elsewhere and wherever bad points hide them."""
        hessian = np.zeros((len(z), len(z)))
        unit = np.eye(len(z))
        bends = {j: self._bend(z, here, j, 1e2 if guess is None else guess[j, j]) for j in free.tolist()}
        if self.slope is not None:
            for j, (step, on, back, _) in bends.items():
                if math.isfinite(on):
                    behind = step if math.isfinite(back) else 0.0
                    change = self.slope(z + step * unit[j]) - self.slope(z - behind * unit[j])
                    hessian[free, j] = change[free] / (step + behind)
            return np.nan_to_num((hessian + hessian.T) / 2, nan=0.0, posinf=0.0, neginf=0.0)
        for j in free:
            hessian[j, j] = bends[j][3]
        for j, k in itertools.combinations(free, 2):
            (step_j, on_j, back_j, _), (step_k, on_k, back_k, _) = bends[j], bends[k]
            if math.isfinite(on_j + on_k):
                diagonal = step_j * unit[j] + step_k * unit[k]
                twist = self.height(z + diagonal) - on_j - on_k + here
                if math.isfinite(back_j + back_k):
                    twist = (twist + self.height(z - diagonal) - back_j - back_k + here) / 2
                hessian[j, k] = hessian[k, j] = twist / (step_j * step_k)
        return np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)
