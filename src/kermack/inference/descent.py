"""A quasi-Newton trust-region descent in a box.

SciPy's bounded methods stop at the first infinite value, and cannot start from a known Hessian. Starting from one is
what lets each point of a profile settle in two or three steps.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from kermack.inference.surface import Surface

_MOST_STEPS = 400
# A descent that can get no lower has converged if the model promises less than this, which is noise to any inference.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Point:
    """Where a descent ended, with its last estimate of the Hessian."""

    z: np.ndarray
    height: float
    hessian: np.ndarray
    converged: bool


def _newton_step(
    surface: Surface, z: np.ndarray, free: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The best step of at most ``radius`` along each eigenvector that leaves no bound, and the fall it promises."""
    at_low, at_high = z <= surface.space.low, z >= surface.space.high
    blocked = (at_low & (gradient >= 0)) | (at_high & (gradient <= 0))
    while len(free := free[~blocked[free]]):
        curvatures, axes = np.linalg.eigh(hessian[free][:, free])
        curvatures, slopes = np.abs(curvatures), gradient[free] @ axes
        along = -slopes / np.maximum(curvatures + 1e-9, np.abs(slopes) / radius)
        step = np.zeros(len(z))
        step[free] = axes @ along
        blocked = (at_low & (step < 0)) | (at_high & (step > 0))
        if not blocked.any():
            return step, float(-along @ (slopes + curvatures * along / 2))
    return np.zeros(len(z)), 0.0


def _advance(surface: Surface, z: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Take the step as far as the first bound, landing on it exactly."""
    walls = np.where(step > 0, surface.space.high, surface.space.low)
    room = np.divide(walls - z, step, out=np.full(len(z), np.inf), where=step != 0)
    share = min(1.0, room.min())
    return np.where(room <= share * (1 + 1e-12), walls, z + share * step)


def _positive(hessian: np.ndarray) -> np.ndarray:
    curvatures, axes = np.linalg.eigh(hessian)
    return (axes * np.abs(curvatures)) @ axes.T


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the Hessian positive."""
    expected = hessian @ step
    bend, seen = step @ expected, step @ change
    if not bend > 1e-100:
        return hessian
    if seen < 0.2 * bend:
        weight = 0.8 * bend / (bend - seen)
        change, seen = weight * change + (1 - weight) * expected, 0.2 * bend
    updated = hessian + np.outer(change, change / seen) - np.outer(expected, expected / bend)
    return updated if np.isfinite(updated).all() else hessian


def _walk(
    surface: Surface, z: np.ndarray, height: float, free: np.ndarray, hessian: np.ndarray | None, tolerance: float
) -> Point:
    age = 0 if hessian is None else 1  # steps since the Hessian was measured
    hessian = _positive(surface.hessian(z, height, free) if hessian is None else hessian)
    gradient = surface.gradient(z, height, free, hessian)
    radius = 1.0
    for _ in range(_MOST_STEPS):
        step, promise = _newton_step(surface, z, free, gradient, hessian, radius)
        settled = promise < tolerance
        if not settled or promise > 0:
            trial = _advance(surface, z, step)
            fall = height - (lower := surface.height(trial))
            length = float(np.abs(step).max())
            # A step that only reaches a bound a hair away may show no fall, but it frees the others to move.
            if not (fall > 0 or (fall > -tolerance and np.abs(trial - z).max() < 1e-6 * length)):
                radius = length / 4
                if not settled:
                    continue
            else:
                moved, z, height = trial - z, trial, lower
                if not settled:
                    radius = max(radius, 2 * length) if fall > 0.6 * promise else radius
                    before, gradient = gradient, surface.gradient(z, height, free, hessian)
                    hessian, age = _updated(hessian, moved, gradient - before), age + 1
                    if age < 10 + 3 * len(free):
                        continue
        near = _newton_step(surface, z, free, gradient, hessian, 1.0)[1] < _NEGLIGIBLE
        if settled and (age == 0 or (near and age < 5)):
            return Point(z, height, hessian, near)
        hessian, age, radius = _positive(surface.hessian(z, height, free, hessian)), 0, max(radius, 0.1)
        gradient = surface.gradient(z, height, free, hessian)
    return Point(z, height, hessian, False)


def _elsewhere(surface: Surface, point: Point, free: np.ndarray, tolerance: float) -> tuple[np.ndarray, float] | None:
    """A lower point that no gradient leads to.

    Far out on a log scale the gradient vanishes even where the way home is down, and a parameter between two bounds
    may have a second minimum at either.
    """
    space, z = surface.space, point.z
    best, least = None, point.height - 10 * tolerance
    for j in free.tolist():
        places: list[float] = []
        if space.logarithmic[j] and abs(z[j] - space.home[j]) > 5:
            places += np.arange(space.home[j], z[j], math.copysign(2.5, z[j] - space.home[j])).tolist()
        elif not (space.logarithmic[j] or space.open_low[j] or space.open_high[j]):
            places += [end for end in (space.low[j], space.high[j]) if end != z[j]]
        for place in places:
            trial = z.copy()
            trial[j] = place
            if (height := surface.height(trial)) < least:
                best, least = trial, height
    return None if best is None else (best, least)


def _walk_in_piece(surface: Surface, z: np.ndarray, free: np.ndarray, tolerance: float) -> Point | None:
    piece = surface.piece(z, free)
    z = np.clip(z, piece.space.low, piece.space.high)
    return _walk(piece, z, height, free, None, tolerance) if math.isfinite(height := surface.height(z)) else None


def _over_seams(surface: Surface, point: Point, free: np.ndarray, tolerance: float, thorough: bool) -> Point:
    """Differences across a seam mislead a walk, so it is finished between seams, and then from piece to piece."""
    point = _walk_in_piece(surface, point.z, free, tolerance) or point
    for j, side in itertools.product(sorted(surface.space.seams.keys() & free.tolist()), (-1, 1)):
        while (z := surface.space.across(point.z, j, side)) is not None and (thorough or abs(z - point.z)[j] < 1e-6):
            other = _walk_in_piece(surface, z, free, tolerance)
            if other is None or other.height > point.height - tolerance:
                break
            point = other
    return point


def descend(
    surface: Surface,
    z: np.ndarray,
    height: float,
    free: np.ndarray,
    *,
    hessian: np.ndarray | None = None,
    tolerance: float,
    thorough: bool = False,
) -> Point:
    """Go down from z, at a finite ``height``, in the coordinates ``free``, until under ``tolerance`` is left.

    A ``thorough`` descent looks beyond the nearest seams even if it has not come to rest against them.
    """
    if not len(free):
        return Point(z, height, np.zeros((len(z), len(z))) if hessian is None else hessian, True)
    point = _walk(surface, z, height, free, hessian, tolerance)
    for _ in free:
        if (lower := _elsewhere(surface, point, free, tolerance)) is None:
            break
        point = _walk(surface, *lower, free, None, tolerance)
    if surface.space.seams.keys() & free.tolist():
        return _over_seams(surface, point, free, tolerance, thorough)
    return point
