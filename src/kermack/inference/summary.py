"""Standard errors, profile intervals, and the sentences that say when they cannot be taken at face value."""

import math
import numbers
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from kermack.errors import ModelError, NumericalError, listing
from kermack.inference.parameters import LINEAR_REACH, LOG_REACH, Derived
from kermack.inference.profiles import HigherPoint, Limit, Profile, outward_slopes
from kermack.inference.search import Guarded, Maximum, polish
from kermack.inference.surface import Surface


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
