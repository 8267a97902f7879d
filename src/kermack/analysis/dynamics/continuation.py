"""Pseudo-arclength continuation of a branch of equilibria (Keller 1977), and the detection of its bifurcations.

``Continuation`` is the predictor–corrector. Its lengths are relative: a step changes no state by more than a fraction
of itself. A branch is therefore followed as closely at one case in a million as at one in two, and cannot slip onto
the disease-free branch beside it.

``BifurcationDetector`` finds where the eigenvalues along a branch cross the imaginary axis: at a Hopf point, a fold
(saddle-node), a transcritical point, or a corner of the rates.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.optimize import bisect, brentq, minimize_scalar

from kermack.analysis.dynamics import newton
from kermack.analysis.dynamics.stability import Linearisation, noise_level
from kermack.analysis.dynamics.vector_field import VectorField

_LONGEST_STEP = 0.25
_SHORTEST_STEP = 1e-9
_FLOOR = 1e-8  # the share of the population below which lengths are absolute, so that a state can reach 0
_MOST_STEPS = 5000
# Step control, by the corrector's distance from the prediction as a share of the step.
_WORST_MISS, _GOOD_MISS = 0.2, 0.07
_SHRINK, _GROW = 3, 1.8
_STEP_AFTER_CORNER = 1e-4
# An end is extrapolated once two predictions of it agree this well, and it is this near; both as shares of p.
_END_AGREES, _END_IS_NEAR = 1e-9, 1e-4
_NEGATIVE = 1e-4  # the relative length below 0 at which a state has crossed it
_LOOP_DETOUR = 1.2  # a step has passed the seed if the way through the seed is at most this many times as long
_End = Literal["range", "empty", "faded", "loop", "stalled"]
BifurcationKind = Literal["transcritical", "fold", "hopf", "corner"]


@dataclass(frozen=True)
class Curve:
    """Points (x, p) as rows. ``ends`` says why each end is one.

    The reasons are ``range``, ``empty`` (a state reaches 0), ``faded`` (the infected are too few to follow), ``loop``
    and ``stalled``.
    """

    points: np.ndarray
    support: np.ndarray
    dimension: int
    ends: tuple[_End, _End]


class Continuation:
    """Continuation over the states in ``support``, the others staying empty, for p in the system's span."""

    def __init__(self, system: VectorField, support: np.ndarray) -> None:
        self.system, self.support = system, support
        self.columns = np.flatnonzero(np.r_[support, True])
        low, high = self.low, self.high = system.span
        # Steps in p are even in asinh(p / knee): geometric over a wide range, and even over a narrow one.
        self._knee = max(low if low > 0 else 0, 1e-4 * max(abs(low), abs(high)) * (low < 1e-7 * high))
        width = math.asinh(high / self._knee) - math.asinh(low / self._knee)
        self._stride = width / (_LONGEST_STEP * (100 if system.size < 100 else 30))

    def units(self, z: np.ndarray) -> np.ndarray:
        floor = _FLOOR * (z[:-1].sum() if z[:-1].sum() > 1e-3 * self.system.scale(z[-1]) else self.system.scale(z[-1]))
        return np.r_[np.abs(z[:-1]) + floor, self._stride * math.hypot(z[-1], self._knee)][self.columns]

    def _linear(self, z: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, p = z[:-1], z[-1]
        errors, jacobian = newton.linearised(self.system, x, p, self.system.balance(x, p))
        matrix = jacobian[:, self.columns] * units
        rows = matrix.any(axis=1) & np.r_[self.support, np.ones(len(self.system.conservation_laws), dtype=bool)]
        return np.where(np.isfinite(errors).all(), errors[rows], np.nan), matrix[rows]

    def correct(self, guess: np.ndarray, direction: np.ndarray) -> np.ndarray | None:
        """The point of the branch on the plane through ``guess`` that is normal to ``direction``."""
        z, units = guess.copy(), self.units(guess)
        normal = direction[self.columns] / units
        for _ in range(10):
            errors, matrix = self._linear(z, units)
            if not np.isfinite(errors).all():
                return None
            step = newton.minimum_norm_step(np.vstack([matrix, normal]), np.r_[-errors, 0])
            z[self.columns] += step * units
            if (length := np.abs(step).max()) > 1:
                return None
            if length < 1e-7:
                return z if (np.abs(errors) <= 1e-5 * np.abs(matrix).sum(axis=1)).all() else None
        return None

    def tangent(self, z: np.ndarray, onwards: np.ndarray) -> np.ndarray:
        """The direction of the branch that agrees with ``onwards``, of relative length 1."""
        units = self.units(z)
        matrix = np.vstack([self._linear(z, units)[1], onwards[self.columns] / units])
        relative = newton.minimum_norm_step(matrix, np.eye(len(matrix))[-1])
        direction = np.zeros(len(z))
        direction[self.columns] = relative / max(np.abs(relative).max(), 1e-300) * units
        return direction

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.abs((a - b)[self.columns] / self.units(a)).max())

    def trace(self, x: np.ndarray, p: float, dimension: int) -> Curve:
        seed, upwards = np.r_[x, p], np.eye(len(x) + 1)[-1]
        ahead, last = self._follow(seed, upwards)
        behind, first = ([seed], last) if last == "loop" else self._follow(seed, -upwards)
        return Curve(np.array([*behind[:0:-1], *ahead]), self.support, dimension, (first, last))

    def _follow(self, seed: np.ndarray, direction: np.ndarray) -> tuple[list[np.ndarray], _End]:
        points, step, direction = [seed], _LONGEST_STEP / 4, self.tangent(seed, direction)
        predicted = math.nan
        while len(points) < _MOST_STEPS:
            z = points[-1]
            edge = self.high if direction[-1] > 0 else self.low
            if abs(edge - z[-1]) <= 1e-12 * abs(edge):
                return points, "range"
            # The last stretch to another branch is straight, and is too near singular to walk.
            if (end := self._emptied(z, direction)) is not None:
                agrees = abs(end[-1] - predicted) < _END_AGREES * abs(z[-1])
                if agrees and abs(end[-1] - z[-1]) < _END_IS_NEAR * abs(z[-1]):
                    return [*points, end], "empty"
                predicted = end[-1] if step >= _LONGEST_STEP else math.nan
            guess, normal = z + step * direction, direction
            if not self.low <= guess[-1] <= self.high:
                guess, normal = z + (edge - z[-1]) / direction[-1] * direction, np.eye(len(z))[-1]
            new = self.correct(guess, normal)
            miss = np.inf if new is None else self.distance(guess, new) / step
            if (
                new is None
                or miss > _WORST_MISS
                or not self.low - 1e-13 * abs(edge) <= new[-1] <= self.high + 1e-13 * abs(edge)
            ):
                step, predicted = step / _SHRINK, math.nan
                if step > _SHORTEST_STEP:
                    continue
                if (turned := self._round_corner(z, direction)) is None:
                    faded = (
                        self.support[self.system.infected].any()
                        and z[:-1] @ self.system.infected < _FLOOR * z[:-1].sum()
                    )
                    return points, "faded" if faded else "stalled"
                (new, direction), step, miss = turned, _STEP_AFTER_CORNER, 0
            if (below := (new[self.columns] < -_NEGATIVE * self.units(z))[:-1]).any():
                crossing = self.columns[:-1][below]
                end = z + (new - z) * (z[crossing] / (z - new)[crossing]).min()
                end[crossing] = 0
                return [*points, np.r_[np.maximum(end[:-1], 0), end[-1]]], "empty"
            through_seed = self.distance(new, seed) + self.distance(z, seed)
            if len(points) > 4 and through_seed < _LOOP_DETOUR * self.distance(z, new):
                return [*points, seed], "loop"
            points.append(new)
            direction, step = (
                self.tangent(new, direction),
                min(_LONGEST_STEP, step * (_GROW if miss < _GOOD_MISS else 1)),
            )
        return points, "stalled"

    def _emptied(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray | None:
        """Where the tangent first empties an infected state, if that is within the span."""
        falling = np.flatnonzero((direction[:-1] < 0) & self.system.infected & (z[:-1] > 0))
        if not falling.size:
            return None
        end = z + direction * (z[falling] / -direction[falling]).min()
        end[:-1][end[:-1] < 1e-3 * z[:-1]] = 0
        return end if self.low <= end[-1] <= self.high and self.distance(z, end) < 2 else None

    def _round_corner(self, z: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Past a corner of min, max or if, the states go on the same way, while p may turn back."""
        beyond, onwards = z + 1e-6 * direction, np.r_[direction[:-1], 0]
        if not onwards.any():
            onwards = direction
        new = self.correct(beyond, onwards)
        if new is None or self.distance(z, new) > 1e-3 or not self.low <= new[-1] <= self.high:
            return None
        return new, self.tangent(new, onwards)


@dataclass(frozen=True)
class Crossing:
    """A bifurcation at a ``position`` along a curve. A Hopf point has an angular ``frequency``."""

    position: float
    kind: BifurcationKind
    frequency: float = 0.0


class BifurcationDetector:
    """A curve as a function of a position that counts its points, and takes fractional values between them."""

    def __init__(self, curve: Curve, linear: Linearisation) -> None:
        self.curve, self.linear, self._continuation = curve, linear, Continuation(linear.system, curve.support)
        self.point, self.spectrum = cache(self._point), cache(self._spectrum)
        # Where a branch empties, it meets another and has a zero eigenvalue, whose sign is rounding.
        first, last = (end == "empty" for end in curve.ends)
        self.positions = [float(i) for i in range(first, len(curve.points) - last)] or [0.0]

    def _point(self, position: float) -> np.ndarray:
        points, index = self.curve.points, int(position)
        if position == index:
            return points[index]
        chord = points[index + 1] - points[index]
        guess = points[index] + (position - index) * chord
        corrected = self._continuation.correct(guess, chord)
        return guess if corrected is None else corrected

    def _spectrum(self, position: float) -> np.ndarray:
        """Shifted by their rounding error, so that a neutral eigenvalue does not count as unstable."""
        z = self.point(position)
        eigenvalues = self.linear.spectrum(z[:-1], z[-1], self.curve.dimension)
        return eigenvalues - noise_level(eigenvalues)

    def _unstable(self, position: float) -> int:
        return int((self.spectrum(position).real > 0).sum())

    def crossings(self) -> list[Crossing]:
        positions = sorted([*self.positions, *self._excursions()])
        return [crossing for a, b in pairwise(positions) for crossing in self._between(a, b)]

    def _excursions(self) -> Iterator[float]:
        """Positions at which an eigenvalue that turns back just short of the axis does in fact cross it."""
        for trio in zip(self.positions, self.positions[1:], self.positions[2:], strict=False):
            if len(set(map(self._unstable, trio))) > 1:
                continue
            for oscillating in (False, True):
                count = int((self._parts(trio[1], oscillating) > 0).sum())
                for rank, sign in ((count, -1), (count - 1, 1)):

                    def gap(position: float, kind: bool = oscillating, rank: int = rank, sign: int = sign) -> float:
                        parts = self._parts(position, kind)
                        return sign * parts[rank] if 0 <= rank < len(parts) else np.inf

                    before, here, after = map(gap, trio)
                    if 0 < here <= min(before, after) and max(before, after) < np.inf and before + after > 3 * here:
                        nearest = minimize_scalar(gap, bounds=(trio[0], trio[2]), options={"xatol": 1e-5})
                        if nearest.fun < 0:
                            yield float(nearest.x)

    def _parts(self, position: float, oscillating: bool) -> np.ndarray:
        eigenvalues = self.spectrum(position)
        return eigenvalues.real[eigenvalues.imag > 0] if oscillating else eigenvalues.real

    def _between(self, a: float, b: float) -> Iterator[Crossing]:
        """The k-th largest real part is continuous, so each change in the number unstable brackets a root of one."""
        if not (np.isfinite(self.spectrum(a)).all() and np.isfinite(self.spectrum(b)).all()):
            if (self._unstable(a) > 0) != (self._unstable(b) > 0):
                yield Crossing(bisect(lambda s: (self._unstable(s) > 0) - 0.5, a, b, xtol=1e-9), "corner")
            return
        rank, most = sorted(map(self._unstable, (a, b)))
        while rank < most:
            position = brentq(lambda s, k=rank: self.spectrum(s)[k].real, a, b, xtol=1e-12, disp=False)
            eigenvalue, z = self.spectrum(position)[rank], self.point(position)
            change = abs(self.spectrum(a)[rank].real - self.spectrum(b)[rank].real)
            smooth = abs(eigenvalue.real) < 1e-3 * change
            rank += 2 if eigenvalue.imag else 1
            last = len(self.curve.points) - 1
            before, after = (self.point(float(np.clip(round(position) + side, 0, last)))[-1] for side in (-1, 1))
            if smooth and not self.linear.is_feasible(z[:-1], z[-1], eigenvalue):
                continue
            if smooth and eigenvalue.imag:
                yield Crossing(position, "hopf", abs(eigenvalue.imag))
            elif self._turns(position, before, after):
                yield Crossing(position, "fold")
            else:
                yield Crossing(position, "transcritical" if smooth else "corner")

    def _turns(self, position: float, before: float, after: float) -> bool:
        here, last = self.point(position)[-1], len(self.curve.points) - 1
        near = (self.point(float(np.clip(position + side, 0, last)))[-1] for side in (-0.02, 0.02))
        return any(
            (here - a) * (b - here) < 0 and min(abs(here - a), abs(b - here)) > 1e-14 * abs(here)
            for a, b in (near, (before, after))
        )
