"""Phase-type distributions (Neuts 1981): P(T ≤ t) and P(T > t) for the time T at which a chain leaves a set of states.

Early times go by uniformisation. Later ones, where steps would be countless, use the resolvent B = σ(σ + A)⁻¹, which
moves a distribution on by an exponential time of mean 1/σ in one solve. The first of these that applies is taken:

1. If a few such moves leave only the slowest mode, its exponential decay gives the answer.
2. For an acyclic chain, the Laplace transform is inverted by the Fourier-series method (Dubner and Abate 1968). Along
   Re s = a it holds the Fourier coefficients of exp(−at)·P(T > t), wrapped round a long period, and each value costs
   one back substitution. A smooth filter keeps the jump at t = 0 from ringing at later times.
3. Shift-and-invert Arnoldi (van den Eshof and Hochbruck 2006) takes exp(−tA) on the Krylov space of B, whose size
   does not grow with the rates.

The last two subtract, so their error is absolute rather than relative.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.errors import NumericalError
from kermack.jit import kernel
from kermack.markov import extended_range, graphs, uniformisation
from kermack.markov.gth import GTHSolver, SymbolicFactors

_LANES = 8  # frequencies in one back substitution
_PERIODS = 4  # the period, in units of the latest time
_DAMPING = 26  # a · period: wrapping round adds exp(−26), and rounding grows by exp(26 / _PERIODS)
_MOST_TERMS = 2500
_Curve = Callable[[float], tuple[float, float]]  # t ↦ P(T ≤ t), P(T > t)
_CHEAP_WORK = 1e9
_MOST_TICKS = 20_000_000
_DIGITS = 100
_BAND = 4.0  # One resolvent serves the times from a power of this up to the next.
_TOLERANCE = 1e-11


def exponential_tail(log_weight: float, rate: float, dt: float | None) -> _Curve:
    """The curve of one mode of A, which has the given weight at time 0."""
    if dt is not None:
        rate = -math.log1p(-min(rate * dt, 1 - 1e-16)) / dt

    def curve(t: float) -> tuple[float, float]:
        exponent = min(log_weight - rate * t, 0.0)
        return abs(math.expm1(exponent)), math.exp(exponent)

    return curve


class PhaseType:
    """Called with a time t, gives P(T ≤ t) and P(T > t). Every state leads to an exit.

    A ``rough`` curve is quicker, and good enough to draw.
    """

    def __init__(
        self,
        symbolic: SymbolicFactors,
        rates: sparse.csr_array,
        exits: np.ndarray,
        start: np.ndarray,
        uniformised: uniformisation.UniformisedChain,
        rough: bool,
    ) -> None:
        self._symbolic, self._rates, self._exits, self._start, self._uniformised = (
            symbolic,
            rates,
            exits,
            start,
            uniformised,
        )
        self._dt = uniformised.tick if uniformised.discrete else None
        self._vector = start.copy()
        self._surviving, self._absorbed = np.zeros(0), np.zeros(1)
        self._bands: dict[int, _Curve | None] = {}
        self._rough, self._tolerance = rough, 1e-3 if rough else 10 * _TOLERANCE
        self.subtracted = False  # Whether the last answer has only an absolute error.
        self._subtracting: list[_Curve | None] = []

    @cached_property
    def _cheap_ticks(self) -> float:
        """As many steps as cost about the same as a Krylov space."""
        work = min(
            _CHEAP_WORK + 2000.0 * self._symbolic.fill.starts[-1] + 300 * self._uniformised.cost,
            uniformisation.MOST_WORK,
        )
        return min(work / self._uniformised.cost, _MOST_TICKS / 10) / (10 if self._rough else 1)

    def __call__(self, t: float) -> tuple[float, float]:
        ticks = round(t / self._dt, 0) if self._dt else t / self._uniformised.tick
        self.subtracted = False
        if ticks > self._cheap_ticks:
            band = math.floor(math.log(t, _BAND))
            if band not in self._bands:
                self._bands[band] = self._late_curve(_BAND**band)
            if curve := self._bands[band]:
                self.subtracted = curve in self._subtracting
                return curve(t)
            if ticks > min(_MOST_TICKS, uniformisation.MOST_WORK / self._uniformised.cost):
                raise NumericalError(
                    f"The distribution function at time {t:.6g} could not be found to nine digits. "
                    "The mean and the moments stand. For the rest, simulate (km.outcomes)."
                )
        first, weights = self._uniformised.weights(ticks, _DIGITS)
        self._step_to(first + len(weights))
        span = np.minimum(np.arange(first, first + len(weights)), len(self._surviving) - 1)
        return min(float(weights @ self._absorbed[span]), 1.0), min(float(weights @ self._surviving[span]), 1.0)

    def _step_to(self, count: int) -> None:
        while len(self._surviving) < count and (len(self._surviving) == 0 or self._surviving[-1] > 0):
            known = len(self._surviving)
            record = self._uniformised.advance(
                self._vector, np.zeros(min(max(count - known, known // 8), known + 1000))
            )[1]
            self._surviving = np.append(self._surviving, record[:, 0])
            self._absorbed = np.append(self._absorbed, self._absorbed[-1] + np.cumsum(record[:, 1]))

    def _late_curve(self, earliest: float) -> _Curve | None:
        """The curve over the band that starts at ``earliest``, or None if it cannot be trusted."""
        sigma = 16 / earliest
        solver = GTHSolver(
            self._symbolic, extended_range.array(self._rates.data), extended_range.array(self._exits + sigma)
        )
        if curve := self._slowest_mode(solver, sigma):
            return curve
        survival = self._transform and self._transform.invert(earliest, _BAND * earliest, self._tolerance)
        self._subtracting.append(_both_sides(survival) if survival else self._krylov(solver, sigma, earliest))
        return self._subtracting[-1]

    @cached_property
    def _transform(self) -> _LaplaceTransform | None:
        if self._dt is not None or self._symbolic.inside.any():
            return None
        return _LaplaceTransform(self._rates, self._exits, self._start, self._symbolic.order)

    def _slowest_mode(self, solver: GTHSolver, sigma: float) -> _Curve | None:
        vector, exits = extended_range.array(self._start), extended_range.array(self._exits)
        shape, log_survival, previous = self._start, 0.0, math.inf
        for moves in range(1, 7):
            spent = solver.occupancy(vector)
            vector = extended_range.quotient(spent, extended_range.total(spent))
            rate = float(extended_range.doubles(extended_range.dot(vector, exits))[0])
            log_survival -= math.log1p(rate / sigma)
            shape, before = extended_range.doubles(vector), shape
            steady = abs(rate - previous) <= _TOLERANCE * max(rate, -log_survival * sigma / 100)
            if steady and np.abs(shape - before).sum() < _TOLERANCE / 10:
                return exponential_tail(log_survival + moves * math.log1p(rate / sigma), rate, self._dt)
            previous = rate
        return None

    def _krylov(self, solver: GTHSolver, sigma: float, earliest: float) -> _Curve | None:
        """Arnoldi's process on B, applied to the chance of survival from each start, which is a smooth vector."""
        scale = extended_range.array([sigma])

        def resolve(vector: np.ndarray) -> np.ndarray:
            # The solver takes no negative numbers, so the two signs go separately.
            parts = [solver.expected(extended_range.array(np.maximum(sign * vector, 0))) for sign in (1, -1)]
            positive, negative = (extended_range.doubles(extended_range.product(part, scale)) for part in parts)
            return positive - negative

        most = int(np.clip(1e8 / self._symbolic.size, 20, 160))
        basis, projected = np.empty((most + 1, self._symbolic.size)), np.zeros((most + 1, most))
        # Two moves first remove the fastest modes, which rounding could turn into growing ones.
        seed = resolve(resolve(np.ones(self._symbolic.size)))
        length = float(np.linalg.norm(seed))
        if length < 1e-150:
            return lambda _: (1.0, 0.0)
        basis[0] = seed / length
        probes, earlier, agreed = earliest * _BAND ** np.linspace(0, 1, 5), np.full(5, np.inf), 0
        for size in range(1, most + 1):
            vector = resolve(basis[size - 1])
            for _ in range(2):
                overlap = basis[:size] @ vector
                projected[:size, size - 1] += overlap
                vector -= overlap @ basis[:size]
            projected[size, size - 1] = remainder = np.linalg.norm(vector)
            exhausted = remainder < 1e-15 or size == self._symbolic.size
            if exhausted or size % 2 == 0:
                survival = _projected_survival(
                    projected[:size, :size], length * (basis[:size] @ self._start), sigma, self._dt
                )
                values = np.array([survival(t) for t in probes])
                with np.errstate(invalid="ignore"):
                    agreed = agreed + 1 if np.abs(values - earlier).max() < self._tolerance else 0
                if agreed == 2 or (exhausted and np.all(np.abs(values - 0.5) < 0.5 + _TOLERANCE)):
                    return _both_sides(survival)
                if exhausted:
                    break
                earlier = values
            basis[size] = vector / remainder
        return None


def _both_sides(survival: Callable[[float], float]) -> _Curve:
    def curve(t: float) -> tuple[float, float]:
        probability = min(max(survival(t), 0.0), 1.0)
        return 1 - probability, probability

    return curve


def _projected_survival(
    resolvent: np.ndarray, start: np.ndarray, sigma: float, dt: float | None
) -> Callable[[float], float]:
    from scipy.linalg import expm

    inverse = np.linalg.pinv(resolvent, rcond=0)
    generator, seed = sigma * (np.eye(len(inverse)) - inverse), inverse @ inverse[:, 0]

    def survival(t: float) -> float:
        with np.errstate(all="ignore"):
            if dt is None:
                return float(start @ expm(t * generator) @ seed)
            # Powers of I + X are kept as their difference from I, which holds the digits of a small X.
            vector, change, steps = seed, dt * generator, round(t / dt)
            while steps:
                vector = vector + change @ vector if steps & 1 else vector
                change, steps = 2 * change + change @ change, steps >> 1
            return float(start @ vector)

    return survival


@kernel
def _back_substitute(
    starts: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    total_rates: np.ndarray,
    frequencies: np.ndarray,
    values: np.ndarray,
) -> None:
    """Solve (speed + iω)·ψ = 1 + rates·ψ from the last state back. A row holds the real parts, then the imaginary."""
    inflow = np.empty(2 * _LANES)
    for state in range(len(total_rates) - 1, -1, -1):
        for lane in range(2 * _LANES):
            inflow[lane] = 1.0 if lane < _LANES else 0.0
        for link in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            target, rate = np.uint64(targets[link]), rates[link]
            for lane in range(2 * _LANES):
                inflow[lane] += rate * values[target, lane]
        row, total_rate = np.uint64(state), total_rates[state]
        for lane in range(_LANES):
            real, imaginary, frequency = inflow[lane], inflow[_LANES + lane], frequencies[lane]
            scale = 1 / (total_rate * total_rate + frequency * frequency)
            values[row, lane] = (real * total_rate + imaginary * frequency) * scale
            values[row, _LANES + lane] = (imaginary * total_rate - real * frequency) * scale


class _LaplaceTransform:
    """The Laplace transform of P(T > t) from ``start``. In the given ``order`` of states, every move leads onwards."""

    def __init__(self, rates: sparse.csr_array, exits: np.ndarray, start: np.ndarray, order: np.ndarray) -> None:
        self._rates = rates[order][:, order]
        self._structure, self._total_rates = graphs.structure(self._rates), self._rates.sum(axis=1) + exits[order]
        self._first = np.flatnonzero(start[order])
        self._weights, self._values = start[order][self._first], np.empty((len(order), 2 * _LANES))

    def _coefficients(self, period: float, first: int, last: int) -> np.ndarray:
        """The Fourier coefficients in this range, whose ends are multiples of the lanes. The period is the unit."""
        rates, total_rates, found = self._rates.data * period, self._total_rates * period + _DAMPING, []
        for numbers in np.arange(first, last).reshape(-1, _LANES):
            _back_substitute(*self._structure, rates, total_rates, 2 * np.pi * numbers, self._values)
            real, imaginary = np.split(self._weights @ self._values[self._first], 2)
            found.append(real + 1j * imaginary)
        return np.concatenate(found)

    def invert(self, earliest: float, latest: float, tolerance: float) -> Callable[[float], float] | None:
        """P(T > t) between two times, to within about ``tolerance``; None if it is too steep for that."""
        period = _PERIODS * latest
        coefficients = self._coefficients(period, 0, 6 * _LANES)
        while (known := len(coefficients)) < _MOST_TERMS:
            more = self._coefficients(period, known, known + known // (3 * _LANES) * _LANES)
            coefficients = np.append(coefficients, more)
            # The probes lie closer than the shortest wave, so that no steep fall can hide between two.
            probes = np.linspace(earliest, latest, known) / period
            if (
                np.abs(_fourier_series(coefficients, probes) - _fourier_series(coefficients[:known], probes)).max()
                < tolerance
            ):
                return lambda t: float(_fourier_series(coefficients, np.array(t / period)))
        return None


def _fourier_series(coefficients: np.ndarray, phases: np.ndarray) -> np.ndarray:
    from scipy.special import erfc

    numbers = np.arange(len(coefficients))
    weights = erfc(10.6 * (numbers / len(numbers) - 0.5)) / np.where(numbers == 0, 2, 1)
    return (
        np.exp(_DAMPING * phases) * (np.exp(2j * np.pi * phases[..., None] * numbers) @ (weights * coefficients)).real
    )
