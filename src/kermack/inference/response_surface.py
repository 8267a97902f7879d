"""A smooth surface through noisy log-likelihoods, refined where its maximum and its profile limits lie.

This is a sequential design for a Gaussian-process surrogate (as in Wilkinson 2014). Each round fits the surface, finds
on it the maximum and the two limits of each quantity, and runs new filters around those that are least sure. Every
filter informs every limit, which is why it takes far fewer than profiles by iterated filtering do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from kermack.inference.gaussian_process import GaussianProcess, Mean, Scales
from kermack.inference.noisy_likelihood import NoisyLikelihood, Readings

Quantity = Callable[[np.ndarray], float]
_Goal = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MOST_POINTS = 2000  # in one regression
_REACH = 1.25  # times the distance of the furthest good point, up to which the surface is trusted
_WALL = 300.0  # the fall that is added at twice that distance
_MISFIT = 0.3  # of its depth below the good points, the error that a point is allowed
_DEEPEST = 4.0  # times the depth of the good points, past which a point says only that it is low
_NEIGHBOURS = 24  # over which the noise is averaged
_STEPS = 40  # of Metropolis, to place a point
_TOUCHING = 1e-6
_MOST_STARTS = 200  # points at which a further quantity is worked out, to find where to seek its limit
_FAR = 50.0  # standard errors, which stand in for a quantity that is not finite


@dataclass(frozen=True)
class Surface:
    """The log-likelihood over rows of coordinates. It falls steeply past ``reach``, where there are no points.

    ``mean`` takes whitened coordinates x, for which z = centre + factor x.
    """

    mean: Mean
    level: float
    centre: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray
    reach: float

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return (z - self.centre) @ self.inverse.T

    def height(self, x: np.ndarray) -> np.ndarray:
        """Above ``level``, at whitened rows."""
        return self.mean(x) - _WALL * np.maximum(np.sqrt((x * x).sum(axis=1)) / self.reach - 1, 0) ** 3

    def slope(self, x: np.ndarray) -> np.ndarray:
        radius = max(math.sqrt(x @ x), self.reach)
        return self.mean.gradient(x) - 3 * _WALL * (radius / self.reach - 1) ** 2 * x / (radius * self.reach)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.level + self.height(self.whiten(z))

    def trusts(self, z: np.ndarray) -> bool:
        return bool(np.linalg.norm(self.whiten(z)) <= 1.02 * self.reach)

    def optimum(
        self, start: np.ndarray, box: np.ndarray, aim: np.ndarray | Quantity | None = None, floor: float = -math.inf
    ) -> np.ndarray:
        """The highest point of the box; or, above ``floor``, the furthest in a direction or by a quantity."""
        sides, room = np.vstack([self.factor, -self.factor]), np.append(self.centre - box[0], box[1] - self.centre)
        limits = [{"type": "ineq", "fun": lambda x: room + sides @ x, "jac": lambda x: sides}]
        if aim is None:
            goal: _Goal = lambda x: (-self.height(x[None])[0], -self.slope(x))  # noqa: E731
        else:
            goal = self._goal(aim, start, box)
            above = lambda x: self.height(x[None]) + self.level - floor  # noqa: E731
            limits.append({"type": "ineq", "fun": above, "jac": self.slope})
        x = self.whiten(start)
        options = {"ftol": 1e-5, "maxiter": 25} if callable(aim) else {"ftol": 1e-7}  # a quantity may be costly
        found = minimize(goal, x, jac=True, method="SLSQP", constraints=limits, options=options).x
        z = (self.centre + self.factor @ found).clip(*box)
        z = np.where(z < box[0] + _TOUCHING, box[0], np.where(z > box[1] - _TOUCHING, box[1], z))
        is_better = goal(self.whiten(z))[0] <= goal(x)[0] + _TOUCHING and self(z[None])[0] > floor - 1e-3
        return z if is_better else start

    def _goal(self, aim: np.ndarray | Quantity, start: np.ndarray, box: np.ndarray) -> _Goal:
        """What is to be least, and its gradient, at a whitened point. Its slope at the start is about 1."""
        pull = (_gradient(aim, start, box) if callable(aim) else aim) @ self.factor
        unit = float(np.linalg.norm(pull)) or 1.0
        if not callable(aim):
            return lambda x: (-pull @ x / unit, -pull / unit)
        first = aim(start)

        def goal(x: np.ndarray) -> tuple[float, np.ndarray]:
            z = (self.centre + self.factor @ x).clip(*box)
            gain = np.nan_to_num((aim(z) - first) / unit, nan=-_FAR, posinf=_FAR, neginf=-_FAR)
            return -float(gain), -_gradient(aim, z, box) @ self.factor / unit

        return goal

    def wander(
        self,
        z: np.ndarray,
        box: np.ndarray,
        rng: np.random.Generator,
        log_density: Callable[[np.ndarray], np.ndarray],
        steps: int = _STEPS,
    ) -> np.ndarray:
        """Each row of ``z`` after some steps of random-walk Metropolis, of all sizes."""
        here = log_density(z)
        for _ in range(steps):
            sizes = 10 ** rng.uniform(-1, 0.3, (len(z), 1)) / math.sqrt(z.shape[1])
            offered = z + sizes * rng.standard_normal(z.shape) @ self.factor.T
            there = np.where(((offered >= box[0]) & (offered <= box[1])).all(axis=1), log_density(offered), -np.inf)
            taken = there + rng.standard_exponential(len(z)) > here
            z, here = np.where(taken[:, None], offered, z), np.where(taken, there, here)
        return z


@dataclass(frozen=True)
class Limit:
    """Where a quantity is least or greatest among the values that fit well enough.

    ``direction`` is the way out there. The log-likelihood lies ``fall`` below the maximum, give or take ``error``. It
    is ``settled`` if the last round's points left it much as it was. Unless it is that of a coordinate, ``quantity``
    is what is greatest there.
    """

    z: np.ndarray
    direction: np.ndarray
    fall: float
    error: float = math.inf
    settled: bool = False
    quantity: Quantity | None = None


def _negated(quantity: Quantity) -> Quantity:
    return lambda z: -quantity(z)


def _gradient(quantity: Quantity, z: np.ndarray, box: np.ndarray) -> np.ndarray:
    steps = 1e-5 * np.where(z + 1e-5 > box[1], -1, 1)
    here = quantity(z)
    return np.nan_to_num([(quantity(z + shift) - here) / shift.sum() for shift in np.diag(steps)], posinf=0, neginf=0)


class Design:
    """The points so far, and the ``surface`` through them, with its ``peak``. It must hold down to ``fall`` below that.

    The ``limits`` are the lower and the upper of each coordinate in turn, and then of each further quantity.
    """

    def __init__(
        self, likelihood: NoisyLikelihood, readings: Readings, box: np.ndarray, fall: float, rng: np.random.Generator
    ) -> None:
        self.likelihood, self.readings, self.box, self.fall, self._rng = likelihood, readings, box, fall, rng
        size = box.shape[1]
        self._terms = (size + 1) * (size + 2) // 2
        self.batch, self.rounds, self.scales = max(24, 2 * self._terms), 0, Scales()
        self.limits: list[Limit] = []
        self.peak = readings.best(1).z[0]
        self._fit()

    def _fit(self) -> None:
        readings = self.readings[-_MOST_POINTS:]
        possible = np.sort(readings.loglik[np.isfinite(readings.loglik)])[::-1]
        top = float(possible[min(len(possible) // 10, 3)])
        # Until there are enough points near the top, the good ones go deeper.
        enough = possible[: 2 * self._terms][-1]
        depths, good_depth = top - readings.loglik, max(self.fall + 2 + self.box.shape[1] / 2, top - enough)
        good = readings.z[depths <= good_depth]
        centre = good.mean(axis=0)
        covariance = (good - centre).T @ (good - centre) / len(good)
        least = 1e-9 * covariance.diagonal() + (1e-14 if len(good) > self._terms else 1e-4)
        factor = np.linalg.cholesky(covariance + np.diag(least))
        x = (readings.z - centre) @ (inverse := np.linalg.inv(factor)).T
        radii = np.linalg.norm(x, axis=1)
        reach = _REACH * max(radii[depths <= good_depth].max(), 1.0)
        near, deepest = radii < 1.5 * reach, _DEEPEST * good_depth
        used, y = near & (depths < deepest), -np.minimum(depths, deepest)
        variances = (_MISFIT * np.maximum(-y - good_depth, 0)) ** 2
        noises = (readings.variance * readings.particles)[used]
        order = np.argsort(cdist(x[near], x[used], "sqeuclidean"), axis=1)[:, :_NEIGHBOURS]
        variances[near] += (noises[order].mean(axis=1) + noises.mean() / 4) / 1.25 / readings.particles[near]
        for _ in range(2):  # the second time with the very low points that the surface has failed to foresee
            self._process = GaussianProcess(x[used], y[used], variances[used], 3 * good_depth, self.scales)
            self.scales = self._process.scales
            if not (missed := near & ~used & (self._process.mean(x) > -deepest / 2)).any():
                break
            used |= missed
        self.surface = Surface(self._process.mean, top, centre, factor, inverse, reach)
        self._known = readings.z[used & (radii <= reach)]
        self._heights = self.surface(self._known)
        self.peak = self.surface.optimum(self._known[self._heights.argmax()], self.box)
        self.top = float(self.surface(self.peak[None])[0])

    def move(self, z: np.ndarray, box: np.ndarray) -> None:
        """Go on in other coordinates, in which the readings lie at ``z``."""
        self.readings, self.box, self.limits, self.scales = replace(self.readings, z=z), box, [], Scales()
        self._fit()

    def leave_cliff(self) -> bool:
        """Whether the surface has carried the peak over an edge. It then goes back to a point with a likelihood."""
        if np.isfinite(self.likelihood.read(self.peak[None]).loglik[0]):
            return False
        possible = self.readings.z[np.isfinite(self.readings.loglik)]
        heights = self.surface(possible)
        self.peak, self.top = possible[heights.argmax()], float(heights.max())
        return True

    def furthest(self, limit: Limit, fall: float, box: np.ndarray | None = None) -> np.ndarray:
        """The point that lies furthest the way of a limit, within ``fall`` of the top, from the known one that does."""
        box, floor = self.box if box is None else box, self.top - fall
        ends = np.array([self.peak, limit.z, *(each.z for each in self.limits)])
        starts = np.vstack([self._known[self._heights > floor], ends[self.surface(ends) > floor - 1e-3]])
        if not len(starts := starts[((starts >= box[0]) & (starts <= box[1])).all(axis=1)]):
            return self.peak
        if limit.quantity is None:
            return self.surface.optimum(starts[(starts @ limit.direction).argmax()], box, limit.direction, floor)
        values = np.fmax([limit.quantity(z) for z in starts[-_MOST_STARTS:]], -np.inf)
        best = starts[-_MOST_STARTS:][values.argmax()]
        return self.surface.optimum(best, box, limit.quantity, floor) if np.isfinite(values.max()) else best

    def find_limits(self, quantities: Sequence[Quantity]) -> None:
        """A further quantity is followed as it is: a product such as β (1 − efficacy) is far from linear."""
        size, before, found = self.box.shape[1], self.limits, []
        for k in range(2 * (size + len(quantities))):
            (j, upper), old = divmod(k, 2), before[k] if k < len(before) else None
            direction, quantity = (np.arange(size) == j) * (2.0 * upper - 1), None
            if j >= size:
                quantity = quantities[j - size] if upper else _negated(quantities[j - size])
            z = self.furthest(Limit(self.peak, direction, 0.0, quantity=quantity), self.fall)
            if quantity is not None:
                direction = slope if (slope := _gradient(quantity, z, self.box)).any() else z - self.peak
            limit = Limit(z, direction, self.top - float(self.surface(z[None])[0]), quantity=quantity)
            if old is not None and self.surface.trusts(z):
                # Either the old point still has the fall that it had, or the quantity has hardly moved.
                change = abs(self.top - self.surface(old.z[None])[0] - old.fall)
                moved = abs(direction @ (z - old.z)) / (abs(direction @ (z - self.peak)) + _TOUCHING)
                rests = ((z == old.z) & (z == self.box) & (direction != 0)).any()
                limit = replace(limit, settled=bool(moved < 0.08 or (change < 0.25 and (moved < 0.3 or rests))))
            found.append(limit)
        x = self.surface.whiten(np.array([each.z for each in found]))
        self.top_error, errors = self._process.errors(self.surface.whiten(self.peak), x)
        self.limits = [replace(each, error=error) for each, error in zip(found, errors.tolist(), strict=True)]

    def doubts(self) -> np.ndarray:
        """Each limit's Monte Carlo error, as a share of the statistical one: that of the signed root √(2 · fall).

        A limit on the edge of the box is in no doubt if it would stay there, whatever the error.
        """
        errors, falls = np.array([(each.error, each.fall) for each in self.limits]).T
        return np.minimum(errors, np.maximum(falls + 3 * errors - self.fall, 0)) / math.sqrt(2 * self.fall)

    def _next_points(self, needs: np.ndarray) -> np.ndarray:
        """A third go anywhere that the surface is high, and the rest across the ridge at the limits that need them."""
        rng, count = self._rng, self.batch
        picks = np.cumsum(needs / needs.sum())[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        picks, held = rng.permutation(picks), np.arange(count) >= count // 3
        anchors = np.array([self.limits[k].z for k in picks])
        directions = np.array([self.limits[k].direction for k in picks])
        spans = np.maximum(
            ((anchors - self.peak) * directions).sum(axis=1), np.linalg.norm(directions @ self.surface.factor, axis=1)
        )
        pulls = directions * (held / (0.15 * spans + _TOUCHING))[:, None]
        heats = np.where(held, 1.0, rng.uniform(0.3, 1.6, count) ** 2) * min(1, 2 / math.sqrt(len(self.peak)))

        def log_density(z: np.ndarray) -> np.ndarray:
            return self.surface(z) / heats - (((z - anchors) * pulls).sum(axis=1) - 0.6 * held) ** 2 / 2

        return self.surface.wander(np.where(held[:, None], anchors, self.peak), self.box, rng, log_density)

    def refine(
        self,
        quantities: Sequence[Quantity],
        tolerance: float,
        report: Callable[[int], None],
        rounds: int,
    ) -> bool:
        """Add up to so many ``rounds``. True once each limit is settled and in less doubt than ``tolerance``.

        ``report`` hears a guess at the number of estimates that are still to come.
        """
        if len(self.limits) != 2 * (len(self.peak) + len(quantities)):
            self.find_limits(quantities)
        last = self.rounds + rounds
        while True:
            excess = (self.doubts() / tolerance) ** 2
            unsettled = np.array([not each.settled for each in self.limits])
            if (is_done := self.rounds >= 3 and excess.max() <= 1 and not unsettled.any()) or self.rounds == last:
                return bool(is_done)
            left = max(self.rounds * (min(excess.max(), 3) - 1), 3 + len(self.peak) - self.rounds, 1)
            report(2 * self.batch * math.ceil(left))
            self.readings += self.likelihood.read(self._next_points(np.minimum(excess, 4) ** 2 + 2 * unsettled + 0.2))
            self.rounds += 1
            self._fit()
            self.likelihood.adjust(self.typical(), may_fall=self.rounds == 1)
            self.find_limits(quantities)

    def typical(self) -> Readings:
        """The latest points that lie where the intervals do. They are picked by the surface, and not by their luck."""
        latest = self.readings[-2 * self.batch :]
        falls = self.top - self.surface(latest.z)
        return latest[falls <= max(self.fall + len(self.peak) / 2, np.median(falls))]

    def surprises(self) -> float:
        """The share of the typical points that lie far below the surface, as past a cliff that it has missed."""
        typical = self.typical()
        allowed = 3 + 3 * min(typical.noise(self.likelihood.particles), 3)
        return float(np.mean(typical.loglik < self.surface(typical.z) - allowed))

    def rival(self, z: np.ndarray) -> np.ndarray | None:
        """The best of the rows that the surface takes to be far down, if it proves to be about as high as the peak."""
        z = z.clip(*self.box)
        if not len(apart := z[self.surface(z) < self.top - 2 * self.fall - 6]):
            return None
        best = self.likelihood.read(apart).best(1)
        return best.z[0] if best.loglik[0] > self.top - self.fall - 1 else None

    def draws(self, count: int, heat: float = 1.0) -> np.ndarray:
        """Rows in rough proportion to the surface's likelihood, raised to the power 1 / ``heat``."""
        weights = np.exp((self._heights - self._heights.max()) / (2 * heat))
        starts = self._rng.choice(self._known, count, p=weights / weights.sum())
        return self.surface.wander(starts, self.box, self._rng, lambda z: self.surface(z) / heat, 2 * _STEPS)
