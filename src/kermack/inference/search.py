"""The search for the maximum of a likelihood, from several starts."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import LimitError, NumericalError
from kermack.inference.descent import Point, descend
from kermack.inference.parameters import Parameter, Space
from kermack.inference.surface import Surface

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
