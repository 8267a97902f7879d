"""Where the eigenvalues along a branch cross the imaginary axis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import bisect, brentq, minimize_scalar

from kermack.deterministic.analysis.dynamics.continuation import Curve, Tracer
from kermack.deterministic.analysis.dynamics.stability import Linearisation, noise_level


@dataclass(frozen=True)
class Crossing:
    position: float
    kind: str
    frequency: float = 0.0


class Scan:
    """A curve as a function of a position that counts its points, and takes fractional values between them."""

    def __init__(self, curve: Curve, linear: Linearisation) -> None:
        self.curve, self.linear, self._tracer = curve, linear, Tracer(linear.system, curve.held)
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
        corrected = self._tracer.correct(guess, chord)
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
