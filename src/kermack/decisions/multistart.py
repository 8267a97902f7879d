"""Constrained minimisation of a batched function: SciPy's SLSQP from several starts, checked by polling.

SLSQP (Kraft 1988) gets its gradients from one batch of central differences. Outcomes have corners and plateaus, where
it stops early and reports success. So each descent ends with a poll of points around it at many distances, as in
generating set search (Kolda, Lewis and Torczon 2003, SIAM Review 45, 385), and goes on from any that is better.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize
from scipy.stats import qmc

SLACK = 1e-6  # by which a constraint may be missed, as a share of its size
_PROGRESS = 1e-6  # the least gain that counts, as a share of the objective
_DIFFERENCE = 1e-4
_DISTANCES = 0.3 * 0.2 ** np.arange(7)
_ROUNDS, _ITERATIONS = 12, 200
_STALLING, _HARD_SEARCH = 7, 7  # iterations in a row, and the points that each tries
_FAILED = 1e6  # what a point without a value counts as, on SLSQP's scale
_FURTHEST = 1e12  # sizes, for a value without a bound
_APART = 0.15  # the least distance between two starts, in the unit cube
_STATIONARY = 1e-2  # the share of the gradient that active constraints may leave unexplained


@dataclass(frozen=True)
class Box:
    """Bounds, which may be infinite. A value that lacks one is taken to be of about its ``size``."""

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    def unit(self, x: np.ndarray) -> np.ndarray:
        width = self.high - self.low
        return np.where(np.isfinite(width), width, np.maximum(abs(x), self.size))

    def clip(self, x: np.ndarray) -> np.ndarray:
        far = _FURTHEST * self.size
        return np.clip(x, np.maximum(self.low, -far), np.minimum(self.high, far))

    def spread(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit cube, and of the box. Towards a missing bound they span four powers of ten."""
        shares = qmc.LatinHypercube(len(self.low), seed=rng).random(count)
        reach = self.size * 10 ** (4 * shares - 2)
        with np.errstate(invalid="ignore"):
            points = np.select(
                [np.isfinite(self.high - self.low), np.isfinite(self.low), np.isfinite(self.high)],
                [self.low + shares * (self.high - self.low), self.low + reach, self.high - reach],
                self.size * np.sinh(8 * shares - 4),
            )
        return shares, points


class Values(NamedTuple):
    """``[point, piece]`` for the objective, which is the greatest piece, and for what must be 0 or less.

    The ``equalities`` must be 0. A point without a value is NaN throughout.
    """

    pieces: np.ndarray
    limits: np.ndarray
    equalities: np.ndarray

    @property
    def misses(self) -> np.ndarray:
        return np.hstack([self.limits, self.equalities, -self.equalities])


class Point(NamedTuple):
    """``miss`` is by how much the worst constraint is missed."""

    x: np.ndarray
    objective: float
    miss: float
    converged: bool = False

    @property
    def feasible(self) -> bool:
        return self.miss <= SLACK

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.miss, self.objective


Function = Callable[[np.ndarray], Values]


def points_of(xs: np.ndarray, values: Values) -> list[Point]:
    found = np.array([values.pieces.max(axis=1), values.misses.max(axis=1, initial=0)])
    found[:, np.isnan(found).any(axis=0)] = np.inf
    return [Point(x, *pair) for x, pair in zip(xs, found.T.tolist(), strict=True)]


def choose_starts(own: Point, shares: np.ndarray, tried: list[Point], count: int) -> list[Point]:
    """The model's own values, and then the best of the points tried that lie apart. None is without a value."""
    chosen: list[int] = []
    for k in sorted(range(len(tried)), key=lambda k: tried[k].rank):
        if all(abs(shares[k] - shares[other]).max() > min(_APART, 0.5 / count) for other in chosen):
            chosen.append(k)
    return [each for each in (own, *(tried[k] for k in chosen)) if each.objective < np.inf][:count]


@dataclass(frozen=True)
class Search:
    """``spread`` is how much the objective differs over the box, and ``noise`` its relative error."""

    function: Function
    box: Box
    spread: float
    noise: float
    rng: np.random.Generator

    def tolerance(self, objective: float) -> float:
        """The least difference from this value that counts."""
        size = min(max(abs(objective), 1e-4 * self.spread), self.spread)
        return max(_PROGRESS * size, 10 * self.noise * abs(objective))

    def evaluate(self, xs: np.ndarray) -> list[Point]:
        return points_of(xs := self.box.clip(xs), self.function(xs))

    def descend(self, point: Point) -> Point:
        """A local optimum, or else the nearest that it came to meeting the constraints."""
        settled = False
        for _ in range(_ROUNDS):
            found = self._slsqp(self.function, point.x, self.tolerance(point.objective))
            if not found.feasible and not point.feasible:
                nearest = self._slsqp(self._misses, min(found, point, key=lambda each: each.rank).x, SLACK / 10)
                found = self.evaluate(nearest.x[None])[0]
            if self._gains(found, point) and not found.converged:
                point, settled = found, False
                continue
            if self._gains(found, point) or (found.converged and not self._gains(point, found)):
                moved, point, settled = self._gains(found, point), found, True
                if moved:  # once more, on the scales of the new point
                    continue
            if not self._gains(polled := self._poll(point), point):
                is_optimum = point.feasible and (settled or len(point.x) == 1 or self._is_stationary(point))
                return point._replace(converged=is_optimum)
            point, settled = polled, False
        return point._replace(converged=False)

    def _gains(self, new: Point, old: Point) -> bool:
        if not old.feasible:
            return new.feasible or new.miss < old.miss * (1 - 1e-4)
        return new.feasible and new.objective < old.objective - self.tolerance(old.objective)

    def _misses(self, xs: np.ndarray) -> Values:
        """The problem of missing the constraints by the least."""
        misses = self.function(xs).misses
        return Values(np.column_stack([misses, 0 * misses[:, 0] - 100 * SLACK]), misses[:, :0], misses[:, :0])

    def _poll(self, point: Point) -> Point:
        """The best of the points along each axis and some random directions. None may use up more of the slack."""
        count = len(point.x)
        slanted = self.rng.normal(size=(8 * (count > 1), count)) / np.sqrt(count)
        steps = np.multiply.outer([*_DISTANCES, *-_DISTANCES], np.vstack([np.eye(count), slanted]))
        xs = np.unique(self.box.clip(point.x + steps.reshape(-1, count) * self.box.unit(point.x)), axis=0)
        tried = [each for each in self.evaluate(xs) if each.miss <= point.miss]
        return min([point, *tried], key=lambda each: each.rank)

    def _slopes(self, function: Function, x: np.ndarray) -> Values:
        """Jacobians ``[piece, value]``. A difference is one-sided at a bound, or beside a point without a value."""
        unit = self.box.unit(x)
        step = np.diag(_DIFFERENCE * np.clip(abs(x), 0.01 * unit, unit))
        xs = self.box.clip(np.vstack([x, x + step, x - step]))
        values = function(xs)
        rows = np.where(np.isnan(values.pieces[1:, 0]), 0, np.arange(1, len(xs)))
        up, down = np.split(rows, 2)
        width = np.diag(xs[up] - xs[down])
        return Values(*(np.nan_to_num((each[up] - each[down]).T / np.where(width, width, np.inf)) for each in values))

    def _is_stationary(self, point: Point) -> bool:
        """The Karush-Kuhn-Tucker condition: the active constraints and bounds balance the gradient."""
        x, unit = point.x, self.box.unit(point.x)
        values, slopes, axes = self.function(x[None]), self._slopes(self.function, x), np.eye(len(x))
        top = slopes.pieces[values.pieces[0] >= point.objective - 100 * self.tolerance(point.objective)] * unit
        top /= np.linalg.norm(top, axis=1).max() or 1.0
        active = np.vstack([slopes.limits[values.limits[0] > -100 * SLACK], slopes.equalities, -slopes.equalities])
        bounds = -axes[x - self.box.low < SLACK * unit], axes[self.box.high - x < SLACK * unit]
        columns = np.vstack([top, active * unit, *bounds]).T
        weights = np.arange(columns.shape[1]) < len(top)  # those of the pieces add up to 1
        # Not nnls: these columns are often dependent, where SciPy 1.14's fails and later ones can give a false 0.
        found = lsq_linear(np.vstack([columns, weights]), np.append(0 * x, 1), (0, np.inf), method="bvls")
        return bool(np.linalg.norm(found.fun) < _STATIONARY)

    def _slsqp(self, function: Function, start: np.ndarray, tolerance: float) -> Point:
        """Where SLSQP ends if it succeeds, or else the best point that it saw."""
        scaled = _Scaled(self, function, start)
        low, high = ((self.box.clip(end) - start) / scaled.unit for end in (self.box.low, self.box.high))
        bounds = [(a if a > -1e6 else None, b if b < 1e6 else None) for a, b in zip(low, high, strict=True)]
        constraints = [
            {"type": kind, "fun": lambda z, k=k: scaled.values(z)[k], "jac": lambda z, k=k: scaled.slopes(z)[k]}
            for k, kind in ((1, "ineq"), (2, "eq"))
            if scaled.values(scaled.origin)[k].size
        ]
        result = None
        with warnings.catch_warnings(), suppress(_Stalled):
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            result = minimize(
                lambda z: scaled.values(z)[0].item(),
                scaled.origin,
                jac=lambda z: scaled.slopes(z)[0].ravel(),
                method="SLSQP",
                bounds=bounds + [(None, None)] * scaled.has_ceiling,
                constraints=constraints,
                options={"maxiter": _ITERATIONS, "ftol": np.clip(0.01 * tolerance / scaled.scale, 1e-10, 1e-8)},
            )
        best = min(scaled.seen, key=lambda each: each.rank)
        if result is not None and result.success:
            last = scaled.point(result.x)
            if last.feasible and last.objective <= best.objective + 100 * tolerance:
                return last._replace(converged=True)
        return best


class _Stalled(Exception):
    """SLSQP's line searches keep failing, as they do at a corner, and it would go on to its last iteration."""


class _Scaled:
    """The problem as SLSQP sees it: in steps from the start, with a gradient of length 1 there.

    An objective of several pieces becomes one more variable, a ceiling that each must stay below (the epigraph form).
    """

    def __init__(self, search: Search, function: Function, start: np.ndarray) -> None:
        self._search, self._function, self._start = search, function, start
        self.unit, self.seen = search.box.unit(start), list[Point]()
        self._counts = [0]  # of the points seen, at each iteration
        self._values: tuple[np.ndarray, Values] | None = None
        self._slopes = start, search._slopes(function, start)
        self._first = self._values_at(start)
        pieces = self._first.pieces[0]
        self._base, self.has_ceiling = pieces.max(), len(pieces) > 1
        self.scale = float(np.linalg.norm(self._slopes[1].pieces[pieces.argmax()] * self.unit))
        self.scale = max(self.scale, 1e-2 * min(abs(self._base), search.spread)) or search.spread
        self.origin = np.zeros(len(start) + self.has_ceiling)

    def _x(self, z: np.ndarray) -> np.ndarray:
        box = self._search.box
        x = box.clip(self._start + np.nan_to_num(z[: len(self.unit)]) * self.unit)
        near = 1e-12 * self.unit  # rounding would leave a value just off its bound
        return np.where(x - box.low < near, box.low, np.where(box.high - x < near, box.high, x))

    def _values_at(self, x: np.ndarray) -> Values:
        if self._values is None or not np.array_equal(x, self._values[0]):
            self._values = x, self._function(x[None])
            self.seen += points_of(x[None], self._values[1])
        return self._values[1]

    def point(self, z: np.ndarray) -> Point:
        return points_of(self._x(z)[None], self._values_at(self._x(z)))[0]

    def values(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The objective, what must be 0 or more, and what must be 0."""
        pieces, limits, equalities = (each[0] for each in self._values_at(self._x(z)))
        pieces = (pieces - self._base) / self.scale
        if self.has_ceiling:
            pieces, limits = z[-1:], np.concatenate([pieces - z[-1], limits])
        pieces, limits, equalities = (np.nan_to_num(each, nan=_FAILED) for each in (pieces, limits, equalities))
        return pieces, -limits, equalities

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        if not np.array_equal(x := self._x(z), self._slopes[0]):
            self._counts.append(len(self.seen))
            if self._counts[-1] - self._counts[-_STALLING:][0] > _HARD_SEARCH * (_STALLING - 1):
                raise _Stalled
            self._slopes = x, self._search._slopes(self._function, x)
        pieces, limits, equalities = (each * self.unit for each in self._slopes[1])
        pieces = pieces / self.scale
        if self.has_ceiling:
            limits, equalities = (np.pad(each, ((0, 0), (0, 1))) for each in (limits, equalities))
            limits = np.vstack([np.column_stack([pieces, -np.ones(len(pieces))]), limits])
            pieces = np.eye(len(z))[-1:]
        return np.ascontiguousarray(pieces), np.ascontiguousarray(-limits), np.ascontiguousarray(equalities)
