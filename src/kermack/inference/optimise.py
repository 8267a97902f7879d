"""Maximum likelihood by multistart trust-region BFGS in a box.

The local method is BFGS with Powell's damping, in a trust region, with an active set for the bounds (Nocedal and
Wright 2006, Numerical Optimization, chapters 4, 6 and 18). It is not SciPy's because SciPy's bounded methods stop at
the first infinite value, and cannot start from a known Hessian. Starting from one is what lets each point of a profile
converge in two or three steps.

Where the likelihood also gives its predictions, Fisher scoring (for least squares, the Gauss–Newton method) goes first.
Its curvature comes free with each gradient and is never out of date, so it follows a curved ridge in far fewer steps.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import NumericalError
from kermack.inference.objective import Batch, Expansion, GuardedFunction, Objective
from kermack.inference.parameters import Parameter, SearchSpace

# Tolerances are falls in the negative log-likelihood. Distances are in the coordinates of SearchSpace.
_ROUGH_TOLERANCE = 1e-5  # enough to rank the starts
_FULL_TOLERANCE = 1e-10
# A search that can get no lower has converged if its model predicts less than this, which is noise to any inference.
_NEGLIGIBLE = 1e-4

_MOST_STEPS = 400
_UNIT_RADIUS = 1.0
_RESTART_RADIUS = 0.1  # the least trust radius with a newly measured Hessian
_SHRINK, _GROW = 4, 2
_GOOD_RATIO = 0.6  # of the actual to the predicted fall, above which the trust region grows
_TINY_SHARE = 1e-6  # of a step, within which a bound counts as already reached
_DAMPING = 0.2  # the least share of the model's curvature along a step that an update keeps
# The Hessian is measured again after so many BFGS updates, and so many more for each free coordinate.
_MOST_UPDATES, _UPDATES_PER_COORDINATE = 10, 3
_TRUSTED_UPDATES = 5  # with fewer than these, the Hessian is good enough to declare convergence

_MOST_SCORING_STEPS = 60
_SCORING_TOLERANCE = 1e-5  # it converges only linearly, so BFGS takes over where more is wanted
_LEAST_INFORMATION = 1e-3  # keeps the gradient's noise from driving steps along a level ridge

_NEAR = 0.5  # a predicted fall within which the gradient's change over a step tells of the curvature at the minimum
_SAME_CURVATURE, _MOST_RESCALING = 0.1, 4.0

_FAR_OUT = 5  # from the start on a log scale, where a gradient may have vanished
_PROBE_SPACING = 2.5
_TOUCHING = 1e-6  # the distance within which a point rests against a discontinuity
# A parameter drifts if its curvature is this small, one end of its range is as good, and the other is worse.
_DRIFT_CURVATURE, _AS_GOOD, _WORSE = 1e-2, 1e-8, 1e-6

_START_FACTOR = 8.0  # further starts lie within this factor of the given one
_CANDIDATES = 4  # points screened for each start and coordinate
_RESCUE_STARTS, _RESCUE_WIDENING = 4, 3.0  # where all the usual starts are bad points
_LEVEL = 0.1  # a curvature so small that the search may have ended on a plateau
_SCAN_SPACING = 0.5
_DIPS = 2  # of each scan, from which a search starts
_MOST_SCANS = 3
_SAME_PEAK, _CLOSE_RIVAL, _RIVAL = 0.01, 2.0, 10.0  # how far one optimum lies above another
_HOP, _LEAST_HOP, _MOST_CENTRES = 3.0, 1.0, 2
_SETTLED = 0.05  # the share of its rise that a hop may still expect to lose

# For a point and its value, how far above the minimum that may be and still serve.
Slack = Callable[[np.ndarray, float], float]


@dataclass(frozen=True)
class Point:
    """Where a minimisation ended, with its last estimate of the Hessian."""

    z: np.ndarray
    nll: float
    hessian: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Maximum:
    """The best point found. ``other_optima`` are where the other starts ended."""

    objective: Objective
    point: Point
    other_optima: tuple[Point, ...] = ()

    @property
    def values(self) -> np.ndarray:
        """The estimates, in the order of the parameters."""
        return self.objective.space.values(self.point.z)

    @property
    def estimates(self) -> dict[str, float]:
        return dict(zip(self.objective.space.names, self.values.tolist(), strict=True))

    @property
    def loglik(self) -> float:
        return 0.0 - self.point.nll

    @property
    def converged(self) -> bool:
        return self.point.converged


def _newton_step(
    objective: Objective, z: np.ndarray, free: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The best step of at most ``radius`` along each eigenvector that leaves no bound, and the fall it predicts."""
    inward = (z <= objective.space.low) * 1.0 - (z >= objective.space.high)
    blocked = (inward != 0) & (inward * gradient >= 0)
    while len(free := free[~blocked[free]]):
        curvatures, axes = np.linalg.eigh(hessian[free][:, free])
        curvatures, slopes = np.abs(curvatures), gradient[free] @ axes
        along = -slopes / np.maximum(curvatures + 1e-9, np.abs(slopes) / radius)
        step = np.zeros(len(z))
        step[free] = axes @ along
        blocked = inward * step < 0
        if not blocked.any():
            return step, float(-along @ (slopes + curvatures * along / 2))
    return np.zeros(len(z)), 0.0


def _step_within_bounds(objective: Objective, z: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Take the step as far as the first bound, landing on it exactly."""
    if ((objective.space.low < (whole := z + step)) & (whole < objective.space.high)).all():
        return whole
    bounds = np.where(step > 0, objective.space.high, objective.space.low)
    room = np.divide(bounds - z, step, out=np.full(len(z), np.inf), where=step != 0)
    share = min(1.0, room.min())
    return np.where(room <= share * (1 + 1e-12), bounds, z + share * step)


def _positive_definite(hessian: np.ndarray) -> np.ndarray:
    curvatures, axes = np.linalg.eigh(hessian)
    return (axes * np.abs(curvatures)) @ axes.T


def _bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the Hessian positive definite."""
    expected = hessian @ step
    modelled, observed = step @ expected, step @ change
    if not modelled > 1e-100:
        return hessian
    if observed < _DAMPING * modelled:
        weight = (1 - _DAMPING) * modelled / (modelled - observed)
        change, observed = weight * change + (1 - weight) * expected, _DAMPING * modelled
    updated = hessian + np.outer(change, change / observed) - np.outer(expected, expected / modelled)
    return updated if np.isfinite(updated).all() else hessian


class _TrustRegion:
    """One local minimisation in the coordinates ``free``. ``updates`` counts those since the Hessian was measured."""

    def __init__(
        self,
        objective: Objective,
        z: np.ndarray,
        nll: float,
        free: np.ndarray,
        hessian: np.ndarray | None,
        tolerance: float,
    ) -> None:
        self.objective, self.free, self.tolerance = objective, free, tolerance
        self.z, self.nll, self.radius = z, nll, _UNIT_RADIUS
        self.updates = 0 if hessian is None else 1
        self.hessian = _positive_definite(objective.hessian(z, nll, free) if hessian is None else hessian)
        self.gradient = objective.gradient(z, nll, free, self.hessian)

    def run(self) -> Point:
        most_updates = _MOST_UPDATES + _UPDATES_PER_COORDINATE * len(self.free)
        for _ in range(_MOST_STEPS):
            step, predicted = self._propose(self.radius)
            if predicted < self.tolerance:
                if predicted > 0:
                    self._try_step(step)
                # A small prediction may only mean that the trust region has collapsed, so a full one is asked too.
                converged = self._propose(_UNIT_RADIUS)[1] < _NEGLIGIBLE
                if self.updates == 0 or (converged and self.updates < _TRUSTED_UPDATES):
                    return Point(self.z, self.nll, self.hessian, converged)
                self._measure_hessian()
            else:
                self._bfgs_iteration(step, predicted)
                if self.updates >= most_updates:
                    self._measure_hessian()
        return Point(self.z, self.nll, self.hessian, False)

    def _propose(self, radius: float) -> tuple[np.ndarray, float]:
        return _newton_step(self.objective, self.z, self.free, self.gradient, self.hessian, radius)

    def _try_step(self, step: np.ndarray) -> bool:
        """Take the step if it goes down, and otherwise shrink the trust region."""
        trial = _step_within_bounds(self.objective, self.z, step)
        fall = self.nll - (nll := self.objective.nll(trial))
        length = float(np.abs(step).max())
        # A step that only reaches a bound a hair away may show no fall, but it frees the others to move.
        if fall > 0 or (fall > -self.tolerance and np.abs(trial - self.z).max() < _TINY_SHARE * length):
            self.z, self.nll = trial, nll
            return True
        self.radius = length / _SHRINK
        return False

    def _bfgs_iteration(self, step: np.ndarray, predicted: float) -> None:
        z, nll, gradient = self.z, self.nll, self.gradient
        if not self._try_step(step):
            return
        if nll - self.nll > _GOOD_RATIO * predicted:
            self.radius = max(self.radius, _GROW * float(np.abs(step).max()))
        self.gradient = self.objective.gradient(self.z, self.nll, self.free, self.hessian)
        self.hessian = _bfgs_update(self.hessian, self.z - z, self.gradient - gradient)
        self.updates += 1

    def _measure_hessian(self) -> None:
        self.hessian = _positive_definite(self.objective.hessian(self.z, self.nll, self.free, self.hessian))
        self.gradient = self.objective.gradient(self.z, self.nll, self.free, self.hessian)
        self.updates, self.radius = 0, max(self.radius, _RESTART_RADIUS)


def _rescaled(information: np.ndarray, step: np.ndarray, factor: float) -> np.ndarray:
    """The information with ``factor`` times its curvature along ``step``, as a BFGS update would make it.

    It leaves out the curvature that comes from the residuals, which counts along a ridge. Scoring would zigzag there.
    """
    if abs(factor - 1) < _SAME_CURVATURE:
        return information
    change = information @ step
    return information + (min(max(factor, 1 / _MOST_RESCALING), _MOST_RESCALING) - 1) / (step @ change) * np.outer(
        change, change
    )


def _fisher_scoring(objective: Objective, start: Point, free: np.ndarray, slack: Slack | None) -> Point:
    """Go down in a trust region, with the information for the Hessian. If that stalls, it has not ``converged``."""

    def propose(at: Expansion, radius: float) -> tuple[np.ndarray, float]:
        return _newton_step(objective, at.z, free, at.gradient, _rescaled(at.information + floor, *last), radius)

    def take(at: Expansion, step: np.ndarray) -> Expansion | None:
        return objective.expand(_step_within_bounds(objective, at.z, step), free, at.information)

    if (here := objective.expand(start.z, free, start.hessian)) is None:
        return start
    radius, floor, last = _UNIT_RADIUS, _LEAST_INFORMATION * np.eye(len(here.z)), (here.z, 1.0)
    for _ in range(_MOST_SCORING_STEPS):
        step, predicted = propose(here, radius)
        enough = _SCORING_TOLERANCE if slack is None else max(slack(here.z, here.nll), _SCORING_TOLERANCE)
        if predicted < enough:
            converged = radius >= _UNIT_RADIUS or propose(here, _UNIT_RADIUS)[1] < max(enough, _NEGLIGIBLE)
            if converged or predicted < _SCORING_TOLERANCE:
                return Point(here.z, here.nll, here.information, converged)
        trial, length = take(here, step), float(np.abs(step).max())
        if trial is not None and trial.nll >= here.nll:
            # A straight step leaves a curved ridge. A short second one, back onto it, often saves the first.
            correction, gain = propose(trial, length / _SHRINK)
            trial = take(trial, correction) if trial.nll - gain < here.nll else None
        if trial is None or trial.nll >= here.nll:
            radius = length / _SHRINK
            continue
        if here.nll - trial.nll > _GOOD_RATIO * predicted:
            radius = max(radius, _GROW * length)
        step = trial.z - here.z
        modelled = step @ (here.information + trial.information + 2 * floor) @ step / 2
        factor = float(step @ (trial.gradient - here.gradient) / modelled) if predicted < _NEAR else 1.0
        here, last = trial, (step, factor)
    return Point(here.z, here.nll, here.information, False)


def _descend(
    objective: Objective,
    z: np.ndarray,
    nll: float,
    free: np.ndarray,
    hessian: np.ndarray | None,
    tolerance: float,
    slack: Slack | None = None,
) -> Point:
    if objective.batch is not None:
        start = Point(z, nll, 1e4 * np.eye(len(z)) if hessian is None else hessian, False)
        point = _fisher_scoring(objective, start, free, slack)
        if point.converged and tolerance > _FULL_TOLERANCE:
            return point
        z, nll, hessian = point.z, point.nll, None
    return _TrustRegion(objective, z, nll, free, hessian, tolerance).run()


def _probe(objective: Objective, point: Point, free: np.ndarray, tolerance: float) -> tuple[np.ndarray, float] | None:
    """A lower point that no gradient leads to.

    Far out on a log scale the gradient vanishes even where the way back is down, and a parameter between two bounds
    may have a second minimum at either.
    """
    space, z = objective.space, point.z
    trials: list[np.ndarray] = []
    for j in free.tolist():
        places: list[float] = []
        if space.logarithmic[j] and abs(z[j] - space.start[j]) > _FAR_OUT:
            places += np.arange(space.start[j], z[j], math.copysign(_PROBE_SPACING, z[j] - space.start[j])).tolist()
        elif not (space.logarithmic[j] or space.open_low[j] or space.open_high[j]):
            places += [end for end in (space.low[j], space.high[j]) if end != z[j]]
        trials += [np.where(np.arange(len(z)) == j, place, z) for place in places]
    nlls = objective.nlls(np.array(trials))
    return (trials[nlls.argmin()], float(nlls.min())) if (nlls < point.nll - 10 * tolerance).any() else None


def _minimise_in_piece(objective: Objective, z: np.ndarray, free: np.ndarray, tolerance: float) -> Point | None:
    piece = objective.smooth_piece(z, free)
    z = np.clip(z, piece.space.low, piece.space.high)
    nll = objective.nll(z)
    return _descend(piece, z, nll, free, None, tolerance) if math.isfinite(nll) else None


def _minimise_piecewise(
    objective: Objective, point: Point, free: np.ndarray, tolerance: float, thorough: bool
) -> Point:
    """Differences across a discontinuity mislead, so the search ends within a smooth piece, and then tries the next."""
    point = _minimise_in_piece(objective, point.z, free, tolerance) or point
    for j, side in itertools.product(sorted(objective.space.discontinuities.keys() & free.tolist()), (-1, 1)):
        while (z := objective.space.across(point.z, j, side)) is not None and (
            thorough or abs(z - point.z)[j] < _TOUCHING
        ):
            other = _minimise_in_piece(objective, z, free, tolerance)
            if other is None or other.nll > point.nll - tolerance:
                break
            point = other
    return point


def minimise(
    objective: Objective,
    z: np.ndarray,
    nll: float,
    free: np.ndarray,
    *,
    hessian: np.ndarray | None = None,
    tolerance: float,
    thorough: bool = False,
    slack: Slack | None = None,
) -> Point:
    """A local minimum in the coordinates ``free``, to within ``tolerance``, from z, where ``nll`` is finite.

    A ``thorough`` search looks beyond the nearest discontinuities even if it has not come to rest against them. Fisher
    scoring stops once it expects to gain less than ``slack``.
    """
    if not len(free):
        return Point(z, nll, np.zeros((len(z), len(z))) if hessian is None else hessian, True)
    point = _descend(objective, z, nll, free, hessian, tolerance, slack)
    for _ in free:
        if (lower := _probe(objective, point, free, tolerance)) is None:
            break
        point = _descend(objective, *lower, free, None, tolerance, slack)
    if objective.space.discontinuities.keys() & free.tolist():
        return _minimise_piecewise(objective, point, free, tolerance, thorough)
    return point


def _quasi_random_points(space: SearchSpace, count: int, widen: float) -> np.ndarray:
    """Evenly spread points around the start, by a Kronecker sequence, so that a fit needs no seed.

    ``scipy.stats.qmc`` would serve, but importing it takes about 0.6 s, which is longer than a small fit.
    """
    size = len(space.start)
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    shares = (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, size + 1))) % 1
    half_width = widen * np.where(space.logarithmic, math.log(_START_FACTOR), 1.0)
    low, high = np.maximum(space.start - half_width, space.low), np.minimum(space.start + half_width, space.high)
    return low + shares * (high - low)


def _screen(objective: Objective, count: int, widen: float) -> list[tuple[np.ndarray, float]]:
    """The best ``count`` of many quasi-random points: one evaluation costs far less than a minimisation."""
    points = _quasi_random_points(objective.space, _CANDIDATES * count * len(objective.space.start), widen)
    good = [(z, nll) for z, nll in zip(points, objective.nlls(points).tolist(), strict=True) if math.isfinite(nll)]
    return sorted(good, key=lambda each: each[1])[:count]


def _dips(objective: Objective, centre: np.ndarray, direction: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """The lowest local minima along a line right across the box, but for any that screening would have reached."""
    space, moving = objective.space, direction != 0
    ends = np.sort([(space.low - centre)[moving], (space.high - centre)[moving]] / direction[moving], axis=0)
    distances = np.arange(ends[0].max(), ends[1].min(), _SCAN_SPACING)
    points = np.clip(centre + np.outer(distances, direction), space.low, space.high)
    nlls = objective.nlls(points)
    dips = 1 + np.flatnonzero(nlls[1:-1] < np.minimum(nlls[:-2], nlls[2:]) - _FULL_TOLERANCE)
    dips = dips[np.abs(points[dips] - space.start).max(axis=1) > math.log(_START_FACTOR)]
    return [(points[k], float(nlls[k])) for k in dips[np.argsort(nlls[dips])[:_DIPS]]]


def _is_level(space: SearchSpace, point: Point) -> bool:
    """Whether some direction among the ``scanned`` coordinates hardly matters, or one of them has run to its end."""
    scanned = np.array([each.scanned for each in space.parameters])
    curvatures = np.linalg.eigvalsh(point.hessian[np.ix_(scanned, scanned)])
    return bool((curvatures < _LEVEL).any() or space.inward(point.z)[scanned].any())


def _off_the_plateau(objective: Objective, best: Point) -> list[Point]:
    """Further optima, if ``best`` lies where some direction no longer matters, as after a guess in the wrong unit.

    No gradient leads from there. So each ``scanned`` coordinate is tried over its whole range, and so are all those
    together whose range is cut short on one side, as rates' are. That is done from the start, and then from each gain.
    """
    space, free, found = objective.space, np.arange(len(best.z)), list[Point]()
    scanned = np.array([each.scanned for each in space.parameters])
    together = scanned * np.sign([each.log_range[0] - each.log_range[1] for each in space.parameters])
    lines = [*np.eye(len(free))[scanned], *([together] if np.count_nonzero(together) > 1 else [])]
    centre = space.start
    for _ in range(_MOST_SCANS if lines else 0):
        if best.converged and not _is_level(space, best):
            break
        origins = [origin for line in lines for origin in _dips(objective, centre, line)]
        found += [minimise(objective, *origin, free, tolerance=_ROUGH_TOLERANCE) for origin in origins]
        if (lowest := min(found, key=lambda each: each.nll, default=best)).nll > best.nll - 1:
            break
        best, centre = lowest, lowest.z
    return found


def _hops(objective: Objective, centre: Point) -> Iterator[Point]:
    """Searches from an optimum, with each ``scanned`` coordinate in turn far below, far above, and at its start.

    The others first settle around it, so that it does not just fall back. This is a kind of basin hopping. A hop that
    lands where nothing fits may have passed over a peak, and is tried again at half the length.
    """
    space, free = objective.space, np.arange(len(centre.z))

    def slack(z: np.ndarray, nll: float) -> float:
        return _SETTLED * (nll - centre.nll)

    for j, places in itertools.product(free.tolist(), (centre.z - _HOP, centre.z + _HOP, space.start)):
        z = np.clip(np.where(free == j, places, centre.z), space.low, space.high)
        while space.parameters[j].scanned and abs(z[j] - centre.z[j]) > _LEAST_HOP:
            held = _fisher_scoring(objective, Point(z, math.inf, centre.hessian, False), free[free != j], slack)
            if held.nll < centre.nll + _RIVAL:
                yield minimise(objective, held.z, held.nll, free, tolerance=_ROUGH_TOLERANCE)
                break
            z = (z + centre.z) / 2


def _with_rivals(objective: Objective, optima: Sequence[Point]) -> list[Point]:
    """The optima and any that lie a hop away from the best, if there are signs of several.

    One sign is a direction that hardly matters. The other is a rival: where two stages can trade places, say, one of
    them can often vanish too.
    """
    found, centres = sorted(optima, key=lambda each: each.nll), list[Point]()
    rivalled = any(_SAME_PEAK < each.nll - found[0].nll < _RIVAL for each in found)
    while len(centres) < _MOST_CENTRES and (rivalled or _is_level(objective.space, found[0])):
        fresh = [each for each in found if all(abs(each.nll - centre.nll) > _SAME_PEAK for centre in centres)]
        if not fresh or fresh[0].nll > found[0].nll + _CLOSE_RIVAL:
            break
        centres.append(fresh[0])
        found = sorted([*found, *_hops(objective, fresh[0])], key=lambda each: each.nll)
    return found


def polish(objective: Objective, z: np.ndarray, nll: float) -> Point:
    """Minimise to full accuracy. A parameter that is drifting towards 0 or infinity is sent to the end of its box."""
    space = objective.space
    point = minimise(objective, z, nll, np.arange(len(z)), tolerance=_FULL_TOLERANCE, thorough=True)
    for j in np.flatnonzero(space.logarithmic & (np.diag(point.hessian) < _DRIFT_CURVATURE)):
        ends = [point.z.copy(), point.z.copy()]
        ends[0][j], ends[1][j] = space.low[j], space.high[j]
        nlls = [objective.nll(end) for end in ends]
        if min(nlls) <= point.nll + _AS_GOOD and max(nlls) > point.nll + _WORSE:
            point = Point(ends[int(np.argmin(nlls))], min(nlls), point.hessian, point.converged)
    return point


def maximise(
    loglik: Callable[[np.ndarray], float],
    parameters: Sequence[Parameter],
    *,
    gradient: Callable[[np.ndarray], np.ndarray] | None = None,
    batch: Batch | None = None,
    starts: int = 4,
    guesses: Iterable[ArrayLike] = (),
    report: Callable[[float], None] = lambda share: None,
) -> Maximum:
    """Find the maximum of ``loglik``, which takes an array of values in the order of ``parameters``.

    A point is bad, and is stepped around, where ``loglik`` is not finite or raises NumericalError, LimitError or
    ArithmeticError. ``gradient`` gives d loglik / d value; without it, differences are used. The search runs from
    the parameters' own start, from each of ``guesses``, and from the best ``starts`` − 1 of some quasi-random points
    within a factor of eight of the start. It raises NumericalError if every point that it tries is bad.

    ``batch`` gives ``loglik`` for rows of values at once (−∞ at a bad point), and what each predicts for the data, in
    standard deviations at the first. It makes the search far quicker, so that one which ends on a plateau can
    afford to look orders of magnitude away. ``report`` hears the share of the work that is done.
    """
    space = SearchSpace(parameters)
    guarded = GuardedFunction(loglik, space)

    def nll(z: np.ndarray) -> float:
        value = guarded(z)
        return -value if math.isfinite(value) else math.inf

    def nll_gradient(z: np.ndarray) -> np.ndarray:
        assert gradient is not None
        with np.errstate(all="ignore"):
            return -gradient(space.values(z)) * space.jacobian(z)

    def nll_batch(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert batch is not None
        guarded.calls += len(points)
        logliks, predictions = batch(space.values(points))
        return np.where(np.isfinite(logliks), -logliks, np.inf), predictions

    objective = Objective(space, nll, None if gradient is None else nll_gradient, None if batch is None else nll_batch)
    given = [np.clip(space.coordinates(np.array(guess, dtype=float)), space.low, space.high) for guess in guesses]
    origins = [(z, here) for z in (space.start, *given) if math.isfinite(here := nll(z))]
    origins += _screen(objective, starts - 1, 1.0)
    origins = origins or _screen(objective, max(starts, _RESCUE_STARTS), _RESCUE_WIDENING)
    if not origins:
        start = ", ".join(f"{each.name} = {each.start:g}" for each in parameters)
        cause = guarded.failure or "The model gives the data no chance there."
        raise NumericalError(
            f"The likelihood is zero or cannot be computed at the start ({start}) and at {guarded.calls - 1} points "
            f"around it. {cause} Check that the model can produce these data, or start nearer to them."
        )
    free, optima = np.arange(len(parameters)), list[Point]()
    if batch is not None:
        probed = objective.expand(origins[0][0], free, np.eye(len(free)))
        inert = free if probed is None else free[~probed.jacobian.any(axis=1)]
        objective = replace(objective, inert=frozenset(inert.tolist()))
    for origin in origins:
        report(len(optima) / len(origins))
        optima.append(
            polish(objective, *origin)
            if len(origins) == 1
            else minimise(objective, *origin, free, tolerance=_ROUGH_TOLERANCE)
        )
    if batch is not None:
        optima += _off_the_plateau(objective, min(optima, key=lambda each: each.nll))
        optima = _with_rivals(objective, optima) if starts > 1 else optima
    best, *other_optima = sorted(optima, key=lambda each: each.nll)
    return Maximum(objective, polish(objective, best.z, best.nll) if other_optima else best, tuple(other_optima))
