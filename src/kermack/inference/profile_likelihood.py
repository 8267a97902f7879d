"""Profile likelihoods, and the limits at which they have fallen far enough.

Standard errors, profile intervals, and the sentences that say when they cannot be taken at face value.
"""

import math
import numbers
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from kermack.errors import ModelError, NumericalError, listing
from kermack.inference.objective import Surface
from kermack.inference.optimise import Guarded, Maximum, Point, descend, polish
from kermack.inference.parameters import LINEAR_REACH, LOG_REACH, Derived, Space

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


@dataclass(frozen=True)
class Summary:
    """Estimates, standard errors and intervals of the parameters and then the derived quantities, keyed by name.

    ``maximum`` may be higher than the one that was given, since profiles search too. A standard error is NaN for a
    name in ``at_bound`` or ``unidentified``. ``covariance`` is that of the coordinates, from the observed
    information, with zeros for parameters on a bound. ``notes`` says in words all that a reader must know.
    """

    maximum: Maximum
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    covariance: np.ndarray
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]


class _Report:
    """Gathers the summary, one quantity at a time."""

    def __init__(self, maximum: Maximum, critical: float) -> None:
        self.maximum, self.critical = maximum, critical
        self.surface, self.top, self.space = maximum.surface, maximum.point, maximum.surface.space
        self.bound = (self.top.z <= self.space.low) | (self.top.z >= self.space.high)
        self.free = np.flatnonzero(~self.bound)
        smooth = self.surface.piece(self.top.z, self.free)
        self.hessian = smooth.hessian(self.top.z, self.top.height, self.free, self.top.hessian)
        # Scaling to a unit diagonal lets a singular direction spoil only the parameters that lie along it.
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(self.hessian)), 1e-8))
        curvatures, axes = np.linalg.eigh(self.hessian * np.outer(scale, scale))
        inverse = (axes / np.maximum(np.abs(curvatures), 1e-10)) @ axes.T
        scale[self.bound] = 0
        self.covariance = inverse * np.outer(scale, scale)
        self.suspect = bool(self.bound.any() or np.diag(inverse).max() > 100)
        self.estimates = maximum.estimates
        self.errors: dict[str, float] = {}
        self.intervals: dict[str, tuple[float, float]] = {}
        self.unidentified: list[str] = []
        self.notes: list[str] = []

    def _interval(
        self, name: str, profile: Profile, natural: Callable[[float], float], ends: tuple[float, float]
    ) -> None:
        def reported(limit: Limit, side: int) -> float:
            if limit.blocked:
                self.notes.append(
                    f"The likelihood could not be followed past {name} = {natural(limit.value):.4g}, where it was "
                    f"still high, so the interval is left open {('below', 'above')[side]}."
                )
            unlimited = limit.blocked or limit.value == profile.ends[side]
            if unlimited and not limit.blocked and profile.top.value != limit.value and name not in self.unidentified:
                reach = "is open" if math.isinf(ends[side]) else f"runs to {ends[side]:g}"
                self.notes.append(f"The data give {name} no {('lower', 'upper')[side]} limit: its interval {reach}.")
            return ends[side] if unlimited else natural(limit.value)

        low, high = profile.limit(-1, self.critical), profile.limit(1, self.critical)
        self.intervals[name] = (reported(low, 0), reported(high, 1))

    def add_parameter(self, j: int, profiled: bool) -> None:
        space, z, name = self.space, self.top.z, self.space.names[j]
        variance = self.covariance[j, j]
        spread = math.sqrt(variance) or 0.3 / math.sqrt(max(self.top.hessian[j, j], 0.1))
        direction = self.covariance[j] / variance if 0 < variance < 1e4 else np.zeros(len(z))
        width = space.high[j] - space.low[j]
        profile = Profile(
            self.surface, self.top, j, direction, min(spread, 0.3, width / 8), (space.low[j], space.high[j])
        )
        upper = z[j] >= space.high[j]
        ends = (float(space.least[j]), float(space.most[j]))
        endless = self.bound[j] and (space.open_high[j] if upper else space.open_low[j])
        if (self.suspect or spread > 1) and not endless and profile.is_flat(min(0.2, width / 50)):
            self.unidentified.append(name)
        elif endless:
            goal = "without limit" if math.isinf(ends[int(upper)]) else f"towards {ends[int(upper)]:g}"
            self.notes.append(
                f"The likelihood keeps rising as {name} {'grows' if upper else 'falls'} {goal}, "
                "so the estimate is on that boundary and has no standard error."
            )
        elif self.bound[j]:
            self.notes.append(
                f"The estimate of {name} is on its {'upper' if upper else 'lower'} boundary, {ends[int(upper)]:g}, "
                "so it has no standard error and its interval is one-sided."
            )
        regular = not self.bound[j] and name not in self.unidentified
        self.errors[name] = float(spread * space.slopes(z)[j]) if regular else math.nan
        if profiled:
            self._interval(
                name, profile, lambda value: float(space.values(np.where(np.arange(len(z)) == j, value, z))[j]), ends
            )

    def add_derived(self, derived: Derived, profiled: bool) -> None:
        name, logarithmic = derived.name, derived.scale == "log"
        guarded = Guarded(derived.function, self.space)
        ends = (max(derived.low, 0.0) if logarithmic else derived.low, derived.high)
        coordinate = derived.coordinate

        def quantity(z: np.ndarray) -> float:
            return coordinate(guarded(z))

        self.estimates[name] = estimate = guarded(self.top.z)
        self.errors[name] = math.nan
        if not math.isfinite(here := coordinate(estimate)):
            if profiled:
                self.intervals[name] = ends
                self.notes.append(f"{name} is {estimate:g} at the estimates, so its interval is left open.")
            return
        slope = Surface(self.space, quantity).gradient(self.top.z, here, self.free, self.hessian)
        variance = float(slope @ self.covariance @ slope)
        spread = math.sqrt(max(variance, 0.0))
        # A linear quantity that happens to lie near 0 is no less free to move than its error says.
        size = max(abs(here), 0.0 if self.unidentified else spread) or 1.0
        unit = 1.0 if logarithmic else min(size, ends[1] - ends[0])
        reach = LOG_REACH / 2 if logarithmic else LINEAR_REACH * unit / 100
        # An estimate that has run off towards 0 or infinity may still have a limit among ordinary values.
        least, most = (min(here, 0.0), max(here, 0.0)) if logarithmic else (here, here)
        span = (max(coordinate(ends[0]), least - reach), min(coordinate(ends[1]), most + reach))
        direction = self.covariance @ slope / variance if 0 < spread < 100 * unit else np.zeros(len(slope))
        if (outward := outward_slopes(self.space, quantity, self.top.z)).any():
            # The quantity has run off with a parameter, and comes back most cheaply the same way.
            direction, spread = -self.space.inward(self.top.z) * outward / (outward @ outward), 0.0
            unit = 10 * unit
        profile = Profile(self.surface, self.top, quantity, direction, min(spread or 0.03 * unit, 0.3 * unit), span)
        if self.unidentified and not outward.any() and profile.is_flat(0.05 * unit):
            self.unidentified.append(name)
        elif spread > 0:
            self.errors[name] = spread * (estimate if logarithmic else 1.0)
        if profiled:
            self._interval(name, profile, derived.value, ends)

    def _rival(self) -> str | None:
        """A sentence about another peak that fits nearly as well and lies outside the intervals."""
        for rival in self.maximum.rivals:
            if (gap := rival.height - self.top.height) < self.critical**2 / 2 - 0.01:
                values = dict(zip(self.space.names, self.space.values(rival.z), strict=True))
                if any(
                    name in values and not low <= values[name] <= high for name, (low, high) in self.intervals.items()
                ):
                    place = listing(f"{name} = {value:.4g}" for name, value in values.items())
                    return (
                        f"The likelihood has another peak, only {max(gap, 0):.2g} lower in its logarithm, at {place}. "
                        "The intervals cover the highest peak alone."
                    )
        return None

    def finish(self) -> Summary:
        notes = []
        if not self.top.converged:
            notes.append(
                "The search did not converge: it stopped where the likelihood was still rising, or at the edge of the "
                "values for which it can be computed. Do not rely on these estimates; try other starts or bounds."
            )
        if self.unidentified:
            notes.append(
                f"The data cannot identify {listing(self.unidentified)}: other values fit equally well, so the "
                "estimate shown is one of many and has no standard error. Fix a parameter or add other data."
            )
        notes += [*self.notes, *filter(None, [self._rival()])]
        at_bound = tuple(self.space.names[j] for j in np.flatnonzero(self.bound))
        return Summary(
            self.maximum,
            self.estimates,
            self.errors,
            self.intervals,
            self.covariance,
            tuple(name for name in at_bound if name not in self.unidentified),
            tuple(self.unidentified),
            tuple(notes),
        )


def check_level(level: object) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ModelError(f"The level of an interval lies between 0 and 1, not at {level!r}. For 95%, give 0.95.")
    return float(level)


def summarise(
    maximum: Maximum, derived: Sequence[Derived] = (), *, level: float = 0.95, profiled: Collection[str] | None = None
) -> Summary:
    """Add standard errors and profile-likelihood intervals to a maximum.

    An interval holds the values at which twice the fall of the profile log-likelihood is within the ``level``
    quantile of χ²₁. ``profiled`` picks the names that get one (by default, all): intervals are most of the cost.
    """
    critical = -NormalDist().inv_cdf((1 - check_level(level)) / 2)
    for _ in range(20):
        report = _Report(maximum, critical)
        try:
            for j, name in enumerate(maximum.surface.space.names):
                report.add_parameter(j, profiled is None or name in profiled)
            for each in derived:
                report.add_derived(each, profiled is None or each.name in profiled)
            return report.finish()
        except HigherPoint as higher:
            rivals = (maximum.point, *maximum.rivals)
            maximum = Maximum(maximum.surface, polish(maximum.surface, higher.z, higher.height), rivals)
    place = listing(f"{name} = {value:.4g}" for name, value in maximum.estimates.items())
    raise NumericalError(
        f"The likelihood has no maximum that the search can find: it was still rising at {place}. "
        "Give the parameters bounds, or free fewer of them."
    )
