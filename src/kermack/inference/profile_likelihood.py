"""Profile-likelihood intervals, and standard errors from the observed information.

An interval holds the values that a likelihood-ratio test does not reject (Wilks 1938). Each limit is a root of the
signed root deviance, found by a safeguarded secant method. A function of the parameters is profiled with a quadratic
penalty. A profile is followed outwards from the maximum, and then on from any point that is known to fit well enough
but lies beyond its limit, as a second mode does. Notes say where the results cannot be taken at face value: on a
boundary, not identified, or beside a second mode.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from kermack.errors import NumericalError, listing
from kermack.inference.objective import GuardedFunction, Objective
from kermack.inference.optimise import Maximum, Point, minimise, polish
from kermack.inference.parameters import LINEAR_RANGE, LOG_RANGE, Derived, SearchSpace
from kermack.notes import Note
from kermack.validation import check_level

_TOLERANCE = 1e-7
_MOST_POINTS = 60
_MOST_FAILURES = 14
_MOST_RESTARTS = 20
_MOST_ROUNDS = 4
# A penalty this much more curved than the likelihood holds a derived quantity near its target without a narrow valley.
_PENALTY_WEIGHT = 10.0
_ROOT_TOLERANCE = 2e-3  # in the signed root, before a last step of interpolation
_ROUGHNESS = 0.05  # the error allowed in a point's fall, as a share of its distance from the fall that is sought
_LEAST_ROUGHNESS = 3e-5  # in the signed root
_PROGRESS = 0.7  # a secant step must leave less than this share of the miss, or bisection follows
_RETRY = 3  # an outer point is in doubt once an inner one is this many times nearer than that from which it was found
_IMPROVEMENT = 1e-3  # in the log-likelihood, by which a profile must beat the maximum to restart from there
_SLACK, _LEAST_SLACK = 2e-3, 1e-9  # the share of the way to a limit, and the distance, that may be its own error
_FLAT_ERROR = 14  # a standard error above this, in the search's coordinates, means that a profile is flat
_BORNE_OUT = 1.5  # times the distance to a limit that the standard error foretells
_MOST_INFLATION = 100  # the variance inflation factor above which every parameter is tested for a flat profile


@dataclass(frozen=True, kw_only=True)
class InferenceNote(Note):
    """A note with the names of the quantities that it is ``about``."""

    about: tuple[str, ...] = ()


NOT_CONVERGED = InferenceNote(
    "not-converged",
    "The search did not converge: it stopped where the likelihood was still rising, or at the edge of the values for "
    "which it can be computed. Do not rely on these estimates; try other starts or bounds.",
)


@dataclass(frozen=True)
class Summary:
    """Estimates, standard errors and intervals of the parameters and then the derived quantities, keyed by name.

    ``maximum`` may be higher than the one that was given, since profiles search too. A standard error is NaN for a
    name in ``at_bound`` or ``unidentified``. ``covariance`` is that of the coordinates, from the observed
    information, with zeros for parameters on a bound. ``slopes`` holds the gradient, by the coordinates, of each
    quantity that has a standard error. ``notes`` holds all that a reader must know.
    """

    maximum: Maximum
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    covariance: np.ndarray
    slopes: dict[str, np.ndarray]
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[InferenceNote, ...]


class _BetterPoint(Exception):
    """A profile has come upon a point that beats the maximum."""

    def __init__(self, z: np.ndarray, nll: float) -> None:
        self.z, self.nll = z, nll


@dataclass(frozen=True)
class _ProfilePoint:
    """A point of a profile: where it was aimed, the ``value`` it has, and the signed root √(2 · fall)."""

    target: float
    value: float
    signed_root: float
    optimum: Point


@dataclass(frozen=True)
class _Limit:
    """The end of an interval: that of the range if the profile ran out of it or was ``blocked`` by bad points."""

    value: float
    blocked: bool = False


def _outward_slopes(space: SearchSpace, quantity: Callable[[np.ndarray], float], z: np.ndarray) -> np.ndarray:
    """How fast a quantity rises as each coordinate goes on past the edge of the search; 0 where it has levelled off."""
    slopes, inward = np.zeros(len(z)), space.inward(z)
    for j in np.flatnonzero(inward):
        slopes[j] = (quantity(z) - quantity(z + 0.01 * inward * (np.arange(len(z)) == j))) / 0.01
    return np.where(np.abs(slopes) > 0.05, slopes, 0.0)


class _Profile:
    """The likelihood maximised with one thing ``held``: a coordinate, by its index, or a quantity, by its function.

    A quantity is held by a penalty: the minimum of nll + k (quantity − target)² / 2 is exactly a point of the
    profile, at the value that the quantity takes there. So no constraint has to be solved.

    ``direction`` is dz / d value along the profile at the maximum, ``error`` the standard error there, and ``ends``
    the range of the value. ``passed`` gathers the points on the way to a limit, which all fit well enough.
    """

    def __init__(
        self,
        objective: Objective,
        best: Point,
        held: int | Callable[[np.ndarray], float],
        direction: np.ndarray,
        error: float,
        ends: tuple[float, float],
    ) -> None:
        self._objective, self._held, self._direction, self._error, self.ends = objective, held, direction, error, ends
        value = self.value(best.z)
        self.best = _ProfilePoint(value, value, 0.0, best)
        self.passed: list[_ProfilePoint] = []

    def value(self, z: np.ndarray) -> float:
        return float(z[self._held]) if isinstance(self._held, int) else self._held(z)

    def _penalty_scale(self, target: float, near: _ProfilePoint) -> float:
        # Far from the maximum the profile is flatter than the standard error says, so the penalty weakens with it.
        # It stops weakening when the value lags behind the target, or it could never pull up a steep end.
        return max(self._error, min(abs(target - self.best.value), 3 * abs(near.value - self.best.value)) / 4)

    def _penalised(self, quantity: Callable[[np.ndarray], float], target: float, error: float) -> Objective:
        def nll(z: np.ndarray) -> float:
            plain = self._objective.nll(z)
            gap = (quantity(z) - target) / error if math.isfinite(plain) else math.inf
            return plain + _PENALTY_WEIGHT * gap * gap / 2 if math.isfinite(gap) else math.inf

        def gradient(z: np.ndarray) -> np.ndarray:
            assert self._objective.exact_gradient is not None
            here = quantity(z)
            rise = Objective(self._objective.space, quantity).gradient(
                z, here, np.arange(len(z)), self.best.optimum.hessian
            )
            return self._objective.exact_gradient(z) + _PENALTY_WEIGHT * (here - target) / error**2 * rise

        def batch(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert self._objective.batch is not None
            plain, predictions = self._objective.batch(points)
            values = [quantity(z) if good else math.inf for z, good in zip(points, np.isfinite(plain), strict=True)]
            gaps = math.sqrt(_PENALTY_WEIGHT) * (np.array(values) - target) / error  # one more observation, in effect
            return np.where(np.isfinite(gaps), plain + gaps * gaps / 2, np.inf), np.column_stack([predictions, gaps])

        plain = self._objective
        return replace(plain, nll=nll, exact_gradient=plain.exact_gradient and gradient, batch=plain.batch and batch)

    def _guesses(self, target: float, near: _ProfilePoint, others: Sequence[_ProfilePoint]) -> np.ndarray:
        """Where the profile may be at ``target``: as at ``near``, or on the line from there to one of ``others``.

        A ridge on which a product is fixed is straight in the logarithms, and one on which a sum is, in the values.
        """
        held, space, z = self._held, self._objective.space, near.optimum.z
        chords = [(each.optimum.z - z, each.target - near.target) for each in others if each.target != near.target]
        guesses, distance = [z] if len(z) > 1 or not isinstance(held, int) else [], target - near.target
        for change, length in chords or [(1e-6 * self._direction, 1e-6)]:
            guesses.append(z + change * distance / length)
            if self._objective.batch is not None:  # or else a further guess costs as much as it saves
                growing = isinstance(held, int) and space.logarithmic[held]
                share = math.expm1(distance) / math.expm1(length) if growing else distance / length
                factors = 1 + share * np.expm1(change * space.logarithmic)
                guesses.append(np.where(space.logarithmic, z + np.log(np.maximum(factors, 0.05)), guesses[-1]))
        points = np.clip(guesses, space.low, space.high)
        if isinstance(held, int):
            points[:, held] = target
        return points

    def at(self, target: float, aim: float, near: _ProfilePoint, *others: _ProfilePoint | None) -> _ProfilePoint | None:
        """The profile at ``target``, started from earlier points. None if all there is bad.

        It is the more exact the nearer its signed root is to ``aim``: far from that, only the side matters.
        """
        held, free = self._held, np.arange(len(near.optimum.z))
        hessian: np.ndarray | None
        if isinstance(held, int):
            objective, free, hessian = self._objective, free[free != held], near.optimum.hessian
        else:
            error = self._penalty_scale(target, near)
            objective = self._penalised(held, target, error)
            hessian = None if near is self.best else near.optimum.hessian

        def slack(z: np.ndarray, nll: float) -> float:
            fall = nll - self.best.optimum.nll
            if isinstance(held, int):
                return max(_ROUGHNESS * abs(fall - aim * aim / 2), _LEAST_ROUGHNESS * aim)
            # Under a penalty the value is as rough as the point itself, which is the square root of this.
            fall -= _PENALTY_WEIGHT * ((held(z) - target) / error) ** 2 / 2
            return _ROUGHNESS * (math.sqrt(2 * max(fall, 0.0)) - aim) ** 2 / 2

        guesses = self._guesses(target, near, [each for each in others if each is not None])
        nlls = objective.nlls(guesses)
        if math.isinf(nll := float(nlls.min())):
            return None
        point = minimise(
            objective, guesses[nlls.argmin()], nll, free, hessian=hessian, tolerance=_TOLERANCE, slack=slack
        )
        value, nll = (target, point.nll) if isinstance(held, int) else (held(point.z), self._objective.nll(point.z))
        fall = nll - self.best.optimum.nll
        if fall < -_IMPROVEMENT:
            raise _BetterPoint(point.z, nll)
        return _ProfilePoint(target, value, math.sqrt(2 * max(fall, 0.0)), point)

    def is_flat(self, distance: float, sides: Sequence[int] = (-1, 1)) -> bool:
        """Whether the likelihood stays level over ``distance`` to one of the ``sides``."""
        for target in (self.best.value + side * distance for side in sides):
            point = self.at(target, 0.0, self.best) if self.ends[0] <= target <= self.ends[1] else None
            if point is not None:
                moved = abs(point.value - self.best.value)
                if moved > distance / 2 and point.signed_root < moved / _FLAT_ERROR:
                    return True
        return False

    def _edge_slope(self, point: Point) -> float:
        """How steeply the likelihood still rises at the points that stand in for ends out of reach."""
        z, inward = point.z, 1e-4 * self._objective.space.inward(point.z)
        if isinstance(self._held, int):
            inward[self._held] = 0
        rise = (self._objective.nll(z + inward) - self._objective.nll(z)) / 1e-4 if inward.any() else 0.0
        return rise if math.isfinite(rise) else 0.0

    def _diverges(self, point: Point, side: int) -> bool:
        """Whether the quantity would go on to ``side`` with a parameter that has reached the edge of the search."""
        if isinstance(self._held, int):
            return False
        return bool((side * _outward_slopes(self._objective.space, self._held, point.z) > 0).any())

    def _crossing(self, side: int, critical: float, point: _ProfilePoint, nearest: _ProfilePoint) -> float:
        """The limit, from a point that is all but on it and the next ``nearest``."""
        far = abs(point.value - self.best.value) > max(1.0, 5 * self._error)
        if far and self._edge_slope(point.optimum) > 1 + 3 * abs(self._edge_slope(self.best.optimum)):
            return self.ends[side > 0]  # the fall comes from the edge of the search, not from the data
        slope = (point.value - nearest.value) / (point.signed_root - nearest.signed_root or math.inf)
        return min(max(point.value + (critical - point.signed_root) * slope, self.ends[0]), self.ends[1])

    def limit(self, side: int, critical: float, origin: _ProfilePoint) -> _Limit:
        """Where the signed root, which is nearly linear, reaches ``critical`` on this ``side`` of ``origin``.

        Once that is bracketed, this is Dekker's method: the secant of the last two points, or else bisection.
        """
        penalised = not isinstance(self._held, int)
        end = self.ends[side > 0]
        inner, before, outer, last = origin, None, None, origin
        step = critical * self._error * (1 + penalised / _PENALTY_WEIGHT)
        failures, leap = 0, math.inf
        for _ in range(_MOST_POINTS):
            if side * (end - inner.value) <= 0:
                return _Limit(end)
            target = inner.target + side * step
            if not penalised and side * (target - end) > 0:
                target, step = end, abs(end - inner.target)
            point = self.at(target, critical, inner, outer, before) if target != inner.target else None
            if point is None:
                if (failures := failures + 1) > _MOST_FAILURES:
                    break
                outer, step = None, step / 3
                continue
            miss = point.signed_root - critical
            if miss < 0 and self._diverges(point.optimum, side):
                return _Limit(end)
            if abs(miss) < _ROOT_TOLERANCE:
                nearest = min((inner, outer or inner), key=lambda each: abs(each.signed_root - critical))
                return _Limit(self._crossing(side, critical, point, nearest))
            if miss > 0:
                if step < 1e-7 * self._error:
                    return _Limit(point.value)
                outer, leap = point, step
            elif penalised and outer is None and step > self._error and abs(point.value - inner.value) < 1e-7 * step:
                return _Limit(point.value)
            else:
                before, inner = inner, point
                self.passed.append(point)
            rise = side * (point.signed_root - last.signed_root) / (point.target - last.target or math.inf)
            secant = side * (point.target - inner.target) - miss / rise if rise > 0 else math.inf
            slow = last is not origin and abs(miss) > _PROGRESS * abs(last.signed_root - critical)
            most = step if failures else 2 * abs(inner.target - self.best.target)
            if outer is not None and (width := abs(outer.target - inner.target)) < min(leap / _RETRY, secant):
                # The outer point may have been a poor local minimum, so it is tried again from this much nearer.
                again, leap = self.at(outer.target, critical, inner, before) or outer, width
                if again.signed_root < critical - _ROOT_TOLERANCE:
                    before, inner, outer, point, most = inner, again, None, again, 4 * width
            if outer is None:
                step = min(secant, most)
            else:
                step = secant if 0 < secant < width and not (slow and miss > 0) else width / 2
            last = point
        return _Limit(inner.value, blocked=True)


@dataclass
class _Interval:
    """The two ``limits`` of a profile. ``natural`` turns its values into the quantity, which has these ``ends``."""

    profile: _Profile
    natural: Callable[[float], float]
    ends: tuple[float, float]
    limits: list[_Limit]

    def is_open(self, upper: bool) -> bool:
        return self.limits[upper].blocked or self.limits[upper].value == self.profile.ends[upper]

    def reported(self, upper: bool) -> float:
        return self.ends[upper] if self.is_open(upper) else self.natural(self.limits[upper].value)

    def stretch(self, z: np.ndarray, signed_root: float, critical: float) -> bool:
        """Whether a limit had to move to take in a point that fits well enough."""
        best, value = self.profile.best, self.profile.value(z)
        upper, side = (True, 1) if value > best.value else (False, -1)
        slack = _SLACK * abs(value - best.value) + _LEAST_SLACK
        if self.is_open(upper) or not side * (value - self.limits[upper].value) > slack:
            return False
        origin = _ProfilePoint(value, value, signed_root, replace(best.optimum, z=z))
        limit = self.profile.limit(side, critical, origin)
        beyond = side * (limit.value - value) >= 0 or limit.value in self.profile.ends
        self.limits[upper] = limit if beyond else _Limit(value)
        return True


class _SummaryBuilder:
    """Gathers the summary, one quantity at a time."""

    def __init__(self, maximum: Maximum, critical: float) -> None:
        self.maximum, self.critical = maximum, critical
        self.objective, self.best, self.space = maximum.objective, maximum.point, maximum.objective.space
        self.bound = (self.best.z <= self.space.low) | (self.best.z >= self.space.high)
        self.free = np.flatnonzero(~self.bound)
        smooth = self.objective.smooth_piece(self.best.z, self.free)
        self.hessian = smooth.observed_information(self.best.z, self.best.nll, self.free, self.best.hessian)
        # Scaling to a unit diagonal lets a singular direction spoil only the parameters that lie along it.
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(self.hessian)), 1e-8))
        curvatures, axes = np.linalg.eigh(self.hessian * np.outer(scale, scale))
        inverse = (axes / np.maximum(np.abs(curvatures), 1e-10)) @ axes.T
        scale[self.bound] = 0
        self.covariance = inverse * np.outer(scale, scale)
        self.suspect = bool(self.bound.any() or np.diag(inverse).max() > _MOST_INFLATION)
        self.estimates = maximum.estimates
        self.errors: dict[str, float] = {}
        self.slopes: dict[str, np.ndarray] = {}
        self.intervals: dict[str, _Interval | tuple[float, float]] = {}
        self.unidentified: list[str] = []
        self.notes: list[InferenceNote] = []

    def _note(self, kind: str, name: str, text: str) -> None:
        self.notes.append(InferenceNote(kind, text, about=(name,)))

    def _interval(
        self, name: str, profile: _Profile, natural: Callable[[float], float], ends: tuple[float, float]
    ) -> list[_Limit]:
        limits = [profile.limit(side, self.critical, profile.best) for side in (-1, 1)]
        self.intervals[name] = _Interval(profile, natural, ends, limits)
        return limits

    def _report(self, name: str, interval: _Interval) -> tuple[float, float]:
        for upper, limit in zip((False, True), interval.limits, strict=True):
            end = interval.ends[upper]
            if limit.blocked:
                self._note(
                    "blocked",
                    name,
                    f"The likelihood could not be followed past {name} = {interval.natural(limit.value):.4g}, where it "
                    f"was still high, so the interval is left open {('below', 'above')[upper]}.",
                )
            elif (
                interval.is_open(upper) and interval.profile.best.value != limit.value and name not in self.unidentified
            ):
                extent, word = "is open" if math.isinf(end) else f"runs to {end:g}", ("lower", "upper")[upper]
                self._note(f"no-{word}-limit", name, f"The data give {name} no {word} limit: its interval {extent}.")
        return interval.reported(False), interval.reported(True)

    def add_parameter(self, j: int, profiled: bool) -> None:
        space, z, name = self.space, self.best.z, self.space.names[j]
        variance = self.covariance[j, j]
        error = math.sqrt(variance) or 0.3 / math.sqrt(max(self.best.hessian[j, j], 0.1))
        direction = self.covariance[j] / variance if 0 < variance < 1e4 else np.zeros(len(z))
        width = space.high[j] - space.low[j]
        profile = _Profile(
            self.objective, self.best, j, direction, min(error, 0.3, width / 8), (space.low[j], space.high[j])
        )
        upper = z[j] >= space.high[j]
        ends = (float(space.low_values[j]), float(space.high_values[j]))
        endless = self.bound[j] and (space.open_high[j] if upper else space.open_low[j])
        sides = [-1, 1]
        if profiled:
            limits = self._interval(
                name, profile, lambda value: float(space.values(np.where(np.arange(len(z)) == j, value, z))[j]), ends
            )
            if error < 1 and not self.bound[j]:  # a side whose limit bears out the standard error is not flat
                near = _BORNE_OUT * self.critical * error
                sides = [
                    side
                    for side, limit in zip(sides, limits, strict=True)
                    if limit.blocked or limit.value in profile.ends or abs(limit.value - z[j]) > near
                ]
        if (self.suspect or error > 1) and not endless and profile.is_flat(min(0.2, width / 50), sides):
            self.unidentified.append(name)
        elif endless:
            goal = "without limit" if math.isinf(ends[int(upper)]) else f"towards {ends[int(upper)]:g}"
            self._note(
                "diverges-up" if upper else "diverges-down",
                name,
                f"The likelihood keeps rising as {name} {'grows' if upper else 'falls'} {goal}, "
                "so the estimate is on that boundary and has no standard error.",
            )
        elif self.bound[j]:
            self._note(
                "at-upper-bound" if upper else "at-lower-bound",
                name,
                f"The estimate of {name} is on its {'upper' if upper else 'lower'} boundary, {ends[int(upper)]:g}, "
                "so it has no standard error and its interval is one-sided.",
            )
        regular = not self.bound[j] and name not in self.unidentified
        self.errors[name] = float(error * space.jacobian(z)[j]) if regular else math.nan
        if regular:
            self.slopes[name] = np.eye(len(z))[j] * space.jacobian(z)

    def add_derived(self, derived: Derived, profiled: bool) -> None:
        name, logarithmic = derived.name, derived.scale == "log"
        guarded = GuardedFunction(derived.function, self.space)
        ends = (max(derived.low, 0.0) if logarithmic else derived.low, derived.high)
        coordinate = derived.coordinate

        def quantity(z: np.ndarray) -> float:
            return coordinate(guarded(z))

        self.estimates[name] = estimate = guarded(self.best.z)
        self.errors[name] = math.nan
        if not math.isfinite(here := coordinate(estimate)):
            if profiled:
                self.intervals[name] = ends
                self._note(
                    "not-finite", name, f"{name} is {estimate:g} at the estimates, so its interval is left open."
                )
            return
        slope = Objective(self.space, quantity).gradient(self.best.z, here, self.free, self.hessian)
        variance = float(slope @ self.covariance @ slope)
        error = math.sqrt(max(variance, 0.0))
        # A linear quantity that happens to lie near 0 is no less free to move than its error says.
        size = max(abs(here), 0.0 if self.unidentified else error) or 1.0
        unit = 1.0 if logarithmic else min(size, ends[1] - ends[0])
        extent = LOG_RANGE / 2 if logarithmic else LINEAR_RANGE * unit / 100
        # An estimate that has run off towards 0 or infinity may still have a limit among ordinary values.
        least, most = (min(here, 0.0), max(here, 0.0)) if logarithmic else (here, here)
        span = (max(coordinate(ends[0]), least - extent), min(coordinate(ends[1]), most + extent))
        direction = self.covariance @ slope / variance if 0 < error < 100 * unit else np.zeros(len(slope))
        if (outward := _outward_slopes(self.space, quantity, self.best.z)).any():
            # The quantity has run off with a parameter, and comes back most cheaply the same way.
            direction, error = -self.space.inward(self.best.z) * outward / (outward @ outward), 0.0
            unit = 10 * unit
        profile = _Profile(self.objective, self.best, quantity, direction, min(error or 0.03 * unit, 0.3 * unit), span)
        if self.unidentified and not outward.any() and profile.is_flat(0.05 * unit):
            self.unidentified.append(name)
        elif error > 0:
            factor = estimate if logarithmic else 1.0
            self.errors[name], self.slopes[name] = error * factor, slope * factor
        if profiled:
            self._interval(name, profile, derived.value, ends)

    def _is_apart(self, z: np.ndarray) -> bool:
        """Whether a point lies far outside what the standard errors of parameters without an interval allow."""
        known = [j for j, name in enumerate(self.space.names) if name in self.slopes and name not in self.intervals]
        return bool((np.abs(z - self.best.z) > 2 * self.critical * np.sqrt(np.diag(self.covariance)))[known].any())

    def _take_in_known_points(self) -> Point | None:
        """Stretch the intervals over all points that fit well enough, and give the highest other mode among them.

        Those are where other starts ended, and where the other profiles went.
        """
        intervals = [each for each in self.intervals.values() if isinstance(each, _Interval)]

        def take_in(z: np.ndarray, signed_root: float) -> bool:
            return sum(each.stretch(z, signed_root, self.critical) for each in intervals) > 0

        modes = []
        for other in sorted(self.maximum.other_optima, key=lambda each: each.nll):
            gap = max(other.nll - self.best.nll, 0.0)
            if gap < self.critical**2 / 2 - 0.01 and (take_in(other.z, math.sqrt(2 * gap)) or self._is_apart(other.z)):
                modes.append(other)
        for _, each in itertools.product(range(_MOST_ROUNDS), intervals):  # to stretch one is to pass further points
            passed, each.profile.passed = each.profile.passed, []
            for point in reversed(passed):
                take_in(point.optimum.z, point.signed_root)
        return modes[0] if modes else None

    def _second_mode(self, other: Point) -> InferenceNote:
        values = zip(self.space.names, self.space.values(other.z), strict=True)
        spanned = "The intervals span both peaks, though some values between them may fit badly. " * bool(
            self.intervals
        )
        return InferenceNote(
            "second-mode",
            f"The likelihood has another peak, only {max(other.nll - self.best.nll, 0):.2g} lower in its logarithm, at "
            f"{listing(f'{name} = {value:.4g}' for name, value in values)}. {spanned}The estimates and standard errors "
            "are those of the highest peak alone.",
        )

    def finish(self) -> Summary:
        other = self._take_in_known_points()
        intervals = {
            name: self._report(name, each) if isinstance(each, _Interval) else each
            for name, each in self.intervals.items()
        }
        notes = [] if self.best.converged else [NOT_CONVERGED]
        if self.unidentified:
            text = (
                f"The data cannot identify {listing(self.unidentified)}: other values fit equally well, so the "
                "estimate shown is one of many and has no standard error. Fix a parameter or add other data."
            )
            notes.append(InferenceNote("unidentified", text, about=tuple(self.unidentified)))
        notes += sorted(self.notes, key=lambda note: list(self.estimates).index(note.about[0]))
        notes += [] if other is None else [self._second_mode(other)]
        at_bound = tuple(self.space.names[j] for j in np.flatnonzero(self.bound))
        return Summary(
            self.maximum,
            self.estimates,
            self.errors,
            intervals,
            self.covariance,
            self.slopes,
            tuple(name for name in at_bound if name not in self.unidentified),
            tuple(self.unidentified),
            tuple(notes),
        )


def summarise(
    maximum: Maximum,
    derived: Sequence[Derived] = (),
    *,
    level: float = 0.95,
    profiled: Collection[str] | None = None,
    report: Callable[[float], None] = lambda share: None,
) -> Summary:
    """Add standard errors and profile-likelihood intervals to a maximum.

    An interval holds the values at which twice the fall of the profile log-likelihood is within the ``level``
    quantile of χ²₁. ``profiled`` picks the names that get one (by default, all): intervals are most of the cost.
    ``report`` hears the share of the work that is done.
    """
    critical = -NormalDist().inv_cdf((1 - check_level(level)) / 2)
    count = len(maximum.values) + len(derived)
    for _ in range(_MOST_RESTARTS):
        builder = _SummaryBuilder(maximum, critical)
        try:
            for j, name in enumerate(maximum.objective.space.names):
                report(j / count)
                builder.add_parameter(j, profiled is None or name in profiled)
            for j, each in enumerate(derived, start=len(maximum.values)):
                report(j / count)
                builder.add_derived(each, profiled is None or each.name in profiled)
            return builder.finish()
        except _BetterPoint as better:
            other_optima = (maximum.point, *maximum.other_optima)
            maximum = Maximum(maximum.objective, polish(maximum.objective, better.z, better.nll), other_optima)
    place = listing(f"{name} = {value:.4g}" for name, value in maximum.estimates.items())
    raise NumericalError(
        f"The likelihood has no maximum that the search can find: it was still rising at {place}. "
        "Give the parameters bounds, or free fewer of them."
    )
