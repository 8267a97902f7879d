"""A quasi-Newton trust-region descent in a box.

SciPy's bounded methods stop at the first infinite value, and cannot start from a known Hessian. Starting from one is
what lets each point of a profile settle in two or three steps.

The search for the maximum of a likelihood, from several starts.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import LimitError, NumericalError
from kermack.inference.objective import Surface
from kermack.inference.parameters import Parameter, Space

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


_SCATTER_FACTOR = 8.0


class Guarded:
    """A function of the parameters, as a function of coordinates that gives NaN where it fails, and remembers why."""

    def __init__(self, function: Callable[[np.ndarray], float], space: Space) -> None:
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


@dataclass(frozen=True)
class Maximum:
    """The best point found. ``rivals`` are where the other starts ended."""

    surface: Surface
    point: Point
    rivals: tuple[Point, ...] = ()

    @property
    def values(self) -> np.ndarray:
        """The estimates, in the order of the parameters."""
        return self.surface.space.values(self.point.z)

    @property
    def estimates(self) -> dict[str, float]:
        return dict(zip(self.surface.space.names, self.values.tolist(), strict=True))

    @property
    def loglik(self) -> float:
        return 0.0 - self.point.height

    @property
    def converged(self) -> bool:
        return self.point.converged


def _scatter(space: Space, count: int, widen: float) -> np.ndarray:
    """Evenly spread points around the start (a Kronecker sequence, so that a fit needs no seed)."""
    size = len(space.home)
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    shares = (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, size + 1))) % 1
    reach = widen * np.where(space.logarithmic, math.log(_SCATTER_FACTOR), 1.0)
    low, high = np.maximum(space.home - reach, space.low), np.minimum(space.home + reach, space.high)
    return low + shares * (high - low)


def _screen(surface: Surface, count: int, widen: float) -> list[tuple[np.ndarray, float]]:
    """The best ``count`` of many scattered points: looking at a point costs far less than descending from it."""
    points = _scatter(surface.space, 4 * count * len(surface.space.home), widen)
    seen = [(z, height) for z in points if math.isfinite(height := surface.height(z))]
    return sorted(seen, key=lambda each: each[1])[:count]


def polish(surface: Surface, z: np.ndarray, height: float) -> Point:
    """Descend to full accuracy. A parameter that is drifting towards 0 or infinity is sent to the end of its box."""
    space = surface.space
    point = descend(surface, z, height, np.arange(len(z)), tolerance=1e-10, thorough=True)
    for j in np.flatnonzero(space.logarithmic & (np.diag(point.hessian) < 1e-2)):
        ends = [point.z.copy(), point.z.copy()]
        ends[0][j], ends[1][j] = space.low[j], space.high[j]
        heights = [surface.height(end) for end in ends]
        if min(heights) <= point.height + 1e-8 and max(heights) > point.height + 1e-6:
            point = Point(ends[int(np.argmin(heights))], min(heights), point.hessian, point.converged)
    return point


def maximise(
    loglik: Callable[[np.ndarray], float],
    parameters: Sequence[Parameter],
    *,
    gradient: Callable[[np.ndarray], np.ndarray] | None = None,
    starts: int = 4,
    guesses: Iterable[ArrayLike] = (),
) -> Maximum:
    """Find the maximum of ``loglik``, which takes an array of values in the order of ``parameters``.

    A point is bad, and is stepped around, where ``loglik`` is not finite or raises NumericalError, LimitError or
    ArithmeticError. ``gradient`` gives d loglik / d value; without it, differences are used. The search descends from
    the parameters' own start, from each of ``guesses``, and from the best ``starts`` − 1 of some points scattered
    within a factor of eight of the start. It raises NumericalError if every point that it tries is bad.
    """
    space = Space(parameters)
    guarded = Guarded(loglik, space)

    def height(z: np.ndarray) -> float:
        value = guarded(z)
        return -value if math.isfinite(value) else math.inf

    def slope(z: np.ndarray) -> np.ndarray:
        assert gradient is not None
        with np.errstate(all="ignore"):
            return -gradient(space.values(z)) * space.slopes(z)

    surface = Surface(space, height, None if gradient is None else slope)
    given = [np.clip(space.coordinates(np.array(guess, dtype=float)), space.low, space.high) for guess in guesses]
    origins = [(z, here) for z in (space.home, *given) if math.isfinite(here := height(z))]
    origins += _screen(surface, starts - 1, 1.0)
    origins = origins or _screen(surface, max(starts, 4), 3.0)
    if not origins:
        start = ", ".join(f"{each.name} = {each.start:g}" for each in parameters)
        cause = guarded.failure or "The model gives the data no chance there."
        raise NumericalError(
            f"The likelihood is zero or cannot be computed at the start ({start}) and at {guarded.calls - 1} points "
            f"around it. {cause} Check that the model can produce these data, or start nearer to them."
        )
    free = np.arange(len(parameters))
    if len(origins) == 1:
        return Maximum(surface, polish(surface, *origins[0]))
    best, *rivals = sorted((descend(surface, *each, free, tolerance=1e-5) for each in origins), key=lambda p: p.height)
    return Maximum(surface, polish(surface, best.z, best.height), tuple(rivals))
