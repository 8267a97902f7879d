"""Profile likelihoods, and the limits at which they have fallen far enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kermack.inference.descent import Point, descend
from kermack.inference.parameters import Space
from kermack.inference.surface import Surface

_TOLERANCE = 1e-7
_MOST_POINTS = 60
_MOST_FAILURES = 14
# A spring this much stiffer than the likelihood holds a derived quantity near its target without a narrow valley.
_STIFFNESS = 10.0


class HigherPoint(Exception):
    """A profile has come upon a point that beats the maximum."""

    def __init__(self, z: np.ndarray, height: float) -> None:
        self.z, self.height = z, height


@dataclass(frozen=True)
class Stop:
    """A point of a profile: where it was aimed, the ``value`` it has, and the signed root √(2 · fall)."""

    target: float
    value: float
    root: float
    point: Point


@dataclass(frozen=True)
class Limit:
    """The end of an interval. Unless ``crossed``, the profile ran out of range, or was ``blocked`` by bad points."""

    value: float
    crossed: bool
    blocked: bool = False


def outward_slopes(space: Space, quantity: Callable[[np.ndarray], float], z: np.ndarray) -> np.ndarray:
    """How fast a quantity rises as each coordinate goes on past the edge of the search; 0 where it has levelled off."""
    slopes, inward = np.zeros(len(z)), space.inward(z)
    for j in np.flatnonzero(inward):
        slopes[j] = (quantity(z) - quantity(z + 0.01 * inward * (np.arange(len(z)) == j))) / 0.01
    return np.where(np.abs(slopes) > 0.05, slopes, 0.0)


class Profile:
    """The likelihood maximised with coordinate ``index`` held, or with the function ``quantity`` held.

    A quantity is held by a spring: the minimum of height + k (quantity − target)² / 2 is exactly a point of the
    profile, at the value that the quantity takes there. So no constraint has to be solved.

    ``direction`` is dz / d value along the profile at the top, ``spread`` the standard error there, and ``ends`` the
    range of the value.
    """

    def __init__(
        self,
        surface: Surface,
        top: Point,
        held: int | Callable[[np.ndarray], float],
        direction: np.ndarray,
        spread: float,
        ends: tuple[float, float],
    ) -> None:
        self._surface, self._held, self._direction, self._spread, self.ends = surface, held, direction, spread, ends
        value = float(top.z[held]) if isinstance(held, int) else held(top.z)
        self.top = Stop(value, value, 0.0, top)

    def _sprung(self, quantity: Callable[[np.ndarray], float], target: float, near: Stop) -> Surface:
        # Far from the top the profile is flatter than the standard error says, so the spring softens with it.
        # It stops softening when the value lags behind the target, or it could never pull up a steep end.
        spread = max(self._spread, min(abs(target - self.top.value), 3 * abs(near.value - self.top.value)) / 4)

        def height(z: np.ndarray) -> float:
            plain = self._surface.height(z)
            stretch = (quantity(z) - target) / spread if math.isfinite(plain) else math.inf
            return plain + _STIFFNESS * stretch * stretch / 2 if math.isfinite(stretch) else math.inf

        def slope(z: np.ndarray) -> np.ndarray:
            assert self._surface.slope is not None
            here = quantity(z)
            rise = Surface(self._surface.space, quantity).gradient(z, here, np.arange(len(z)), self.top.point.hessian)
            return self._surface.slope(z) + _STIFFNESS * (here - target) / spread**2 * rise

        return Surface(self._surface.space, height, None if self._surface.slope is None else slope)

    def visit(self, target: float, near: Stop, other: Stop | None = None) -> Stop | None:
        """The profile at ``target``, started on the line through two earlier stops. None if no good point is found."""
        held, space = self._held, self._surface.space
        direction = self._direction if other is None else (other.point.z - near.point.z) / (other.target - near.target)
        guesses = [np.clip(near.point.z + (target - near.target) * direction, space.low, space.high)]
        free = np.arange(len(space.home))
        if len(free) > 1 or not isinstance(held, int):
            guesses.append(near.point.z.copy())
        hessian: np.ndarray | None
        if isinstance(held, int):
            surface, free, hessian = self._surface, free[free != held], near.point.hessian
            for guess in guesses:
                guess[held] = target
        else:
            surface, hessian = self._sprung(held, target, near), None if near is self.top else near.point.hessian
        height, z = min(((surface.height(guess), guess) for guess in guesses), key=lambda each: each[0])
        if math.isinf(height):
            return None
        point = descend(surface, z, height, free, hessian=hessian, tolerance=_TOLERANCE)
        value, height = (
            (target, point.height) if isinstance(held, int) else (held(point.z), self._surface.height(point.z))
        )
        fall = height - self.top.point.height
        if fall < -1e-3:
            raise HigherPoint(point.z, height)
        return Stop(target, value, math.sqrt(2 * max(fall, 0.0)), point)

    def is_flat(self, distance: float) -> bool:
        """Whether the likelihood stays level over ``distance`` to either side: a standard error would be above 14."""
        for target in (self.top.value - distance, self.top.value + distance):
            stop = self.visit(target, self.top) if self.ends[0] <= target <= self.ends[1] else None
            if stop is not None and stop.root < abs(stop.value - self.top.value) / 14 > distance / 28:
                return True
        return False

    def _pressure(self, point: Point) -> float:
        """How steeply the likelihood still rises at the points that stand in for ends out of reach."""
        z, inward = point.z, 1e-4 * self._surface.space.inward(point.z)
        if isinstance(self._held, int):
            inward[self._held] = 0
        rise = (self._surface.height(z + inward) - self._surface.height(z)) / 1e-4 if inward.any() else 0.0
        return rise if math.isfinite(rise) else 0.0

    def _runs_off(self, point: Point, side: int) -> bool:
        """Whether the quantity would go on to ``side`` with a parameter that has reached the edge of the search."""
        if isinstance(self._held, int):
            return False
        return bool((side * outward_slopes(self._surface.space, self._held, point.z) > 0).any())

    def limit(self, side: int, critical: float) -> Limit:
        """Where the signed root, which is nearly linear, reaches ``critical`` below (``side`` −1) or above (+1)."""
        sprung = not isinstance(self._held, int)
        end = self.ends[side > 0]
        inner, before, outer = self.top, None, None
        step = critical * self._spread * (1 + sprung / _STIFFNESS)
        failures, last_width = 0, math.inf
        for _ in range(_MOST_POINTS):
            if side * (end - inner.value) <= 0:
                return Limit(end, crossed=False)
            if outer is not None:
                width = abs(outer.target - inner.target)
                share = (critical - inner.root) / (outer.root - inner.root)
                step, last_width = width * (0.5 if width > 0.7 * last_width else share), width
            target = inner.target + side * step
            if not sprung and side * (target - end) > 0:
                target, step = end, abs(end - inner.target)
            stop = self.visit(target, inner, outer or before) if target != inner.target else None
            if stop is None:
                if (failures := failures + 1) > _MOST_FAILURES:
                    break
                outer, step = None, step / 3
                continue
            if stop.root < critical and self._runs_off(stop.point, side):
                return Limit(end, crossed=False)
            if abs(stop.root - critical) < 3e-4:
                far = abs(stop.value - self.top.value) > max(1.0, 5 * self._spread)
                if far and self._pressure(stop.point) > 1 + 3 * abs(self._pressure(self.top.point)):
                    return Limit(end, crossed=False)  # the fall comes from the edge of the search, not from the data
                nearest = min((inner, outer or inner), key=lambda each: abs(each.root - critical))
                slope = (stop.value - nearest.value) / (stop.root - nearest.root or math.inf)
                return Limit(min(max(stop.value + (critical - stop.root) * slope, self.ends[0]), self.ends[1]), True)
            if stop.root > critical:
                if step < 1e-7 * self._spread:
                    return Limit(stop.value, crossed=True)
                outer = stop
                continue
            if sprung and outer is None and step > self._spread and abs(stop.value - inner.value) < 1e-7 * step:
                return Limit(stop.value, crossed=False)
            before, inner = inner, stop
            if outer is not None and abs(outer.target - inner.target) < 1e-3 * abs(inner.target - self.top.target):
                # The outer point may have been a poor local minimum, so the way beyond it is tried again from here.
                again = self.visit(outer.target, inner) or outer
                if again.root < critical - 3e-4:
                    before, inner, outer = inner, again, None
            rise = (inner.root - before.root) / abs(inner.target - before.target)
            most = step if failures else 2 * abs(inner.target - self.top.target)
            step = min((critical - inner.root) / rise, most) if rise > 0 else most
        return Limit(inner.value, crossed=False, blocked=True)
