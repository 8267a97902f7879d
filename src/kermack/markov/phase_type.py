"""P(T ≤ t) and P(T > t) for the time T at which a chain leaves a set of states, at any t.

Early times go by stepping. Later ones, where steps would be countless, use the resolvent B = σ(σ + A)⁻¹, which moves
a distribution on by an exponential time of mean 1/σ in one solve. If a few such moves leave only the slowest mode,
its decay gives the answer. Otherwise exp(−tA) is taken on the Krylov space of B, whose size does not grow with the
rates (van den Eshof and Hochbruck 2006), or for a chain with no cycles from its Laplace transform.

P(T > t) for a chain with no cycles, by inverting its Laplace transform, each value of which costs one sweep.

The transform along the line Re s = a holds the Fourier coefficients of exp(−at)·P(T > t), wrapped round a long period
(Dubner and Abate 1968). A smooth filter keeps the jump at t = 0 from ringing at later times.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.errors import NumericalError
from kermack.jit import kernel
from kermack.markov import extended_range, graphs, uniformisation
from kermack.markov.gth import Elimination, Plan

_LANES = 8  # frequencies in one sweep
_PERIODS = 4  # the period, in units of the latest time
_DAMPING = 26  # a · period: wrapping round adds exp(−26), and rounding grows by exp(26 / _PERIODS)
_MOST_TERMS = 2500


@kernel
def _sweep(
    starts: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    speeds: np.ndarray,
    frequencies: np.ndarray,
    values: np.ndarray,
) -> None:
    """Solve (speed + iω)·ψ = 1 + rates·ψ from the last state back. A row holds the real parts, then the imaginary."""
    inflow = np.empty(2 * _LANES)
    for state in range(len(speeds) - 1, -1, -1):
        for lane in range(2 * _LANES):
            inflow[lane] = 1.0 if lane < _LANES else 0.0
        for link in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            target, rate = np.uint64(targets[link]), rates[link]
            for lane in range(2 * _LANES):
                inflow[lane] += rate * values[target, lane]
        row, speed = np.uint64(state), speeds[state]
        for lane in range(_LANES):
            real, imaginary, frequency = inflow[lane], inflow[_LANES + lane], frequencies[lane]
            scale = 1 / (speed * speed + frequency * frequency)
            values[row, lane] = (real * speed + imaginary * frequency) * scale
            values[row, _LANES + lane] = (imaginary * speed - real * frequency) * scale


class Transform:
    """The Laplace transform of P(T > t) from ``start``. In the given ``order`` of states, every move leads onwards."""

    def __init__(self, rates: sparse.csr_array, exits: np.ndarray, start: np.ndarray, order: np.ndarray) -> None:
        self._rates = rates[order][:, order]
        self._structure, self._speeds = graphs.structure(self._rates), self._rates.sum(axis=1) + exits[order]
        self._first = np.flatnonzero(start[order])
        self._weights, self._values = start[order][self._first], np.empty((len(order), 2 * _LANES))

    def _coefficients(self, period: float, first: int, last: int) -> np.ndarray:
        """The Fourier coefficients in this range, whose ends are multiples of the lanes. The period is the unit."""
        rates, speeds, found = self._rates.data * period, self._speeds * period + _DAMPING, []
        for numbers in np.arange(first, last).reshape(-1, _LANES):
            _sweep(*self._structure, rates, speeds, 2 * np.pi * numbers, self._values)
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
            if np.abs(_series(coefficients, probes) - _series(coefficients[:known], probes)).max() < tolerance:
                return lambda t: float(_series(coefficients, np.array(t / period)))
        return None


def _series(coefficients: np.ndarray, phases: np.ndarray) -> np.ndarray:
    from scipy.special import erfc

    numbers = np.arange(len(coefficients))
    weights = erfc(10.6 * (numbers / len(numbers) - 0.5)) / np.where(numbers == 0, 2, 1)
    return (
        np.exp(_DAMPING * phases) * (np.exp(2j * np.pi * phases[..., None] * numbers) @ (weights * coefficients)).real
    )


Curve = Callable[[float], tuple[float, float]]

_CHEAP_WORK = 1e9
_MOST_TICKS = 20_000_000
_DIGITS = 100
_BAND = 4.0  # One resolvent serves the times from a power of this up to the next.
_TOLERANCE = 1e-11


def decay(log_weight: float, rate: float, dt: float | None) -> Curve:
    """The curve of one mode of A, which has the given weight at time 0."""
    if dt is not None:
        rate = -math.log1p(-min(rate * dt, 1 - 1e-16)) / dt

    def curve(t: float) -> tuple[float, float]:
        exponent = min(log_weight - rate * t, 0.0)
        return abs(math.expm1(exponent)), math.exp(exponent)

    return curve


class Survival:
    """Called with a time, gives the chances of having left and of not having left. Every state leads to an exit.

    A ``rough`` curve is quicker, and good enough to draw.
    """

    def __init__(
        self,
        plan: Plan,
        rates: sparse.csr_array,
        exits: np.ndarray,
        start: np.ndarray,
        stepper: uniformisation.Stepper,
        rough: bool,
    ) -> None:
        self._plan, self._rates, self._exits, self._start, self._stepper = plan, rates, exits, start, stepper
        self._dt = stepper.tick if stepper.discrete else None
        self._vector = start.copy()
        self._held, self._gone = np.zeros(0), np.zeros(1)
        self._bands: dict[int, Curve | None] = {}
        self._rough, self._tolerance = rough, 1e-3 if rough else 10 * _TOLERANCE
        self.subtracted = False  # Whether the last answer has only an absolute error.
        self._subtracting: list[Curve | None] = []

    @cached_property
    def _cheap_ticks(self) -> float:
        """As many steps as cost about the same as a Krylov space."""
        work = min(
            _CHEAP_WORK + 2000.0 * self._plan.fill.starts[-1] + 300 * self._stepper.cost, uniformisation.MOST_WORK
        )
        return min(work / self._stepper.cost, _MOST_TICKS / 10) / (10 if self._rough else 1)

    def __call__(self, t: float) -> tuple[float, float]:
        ticks = round(t / self._dt, 0) if self._dt else t / self._stepper.tick
        self.subtracted = False
        if ticks > self._cheap_ticks:
            band = math.floor(math.log(t, _BAND))
            if band not in self._bands:
                self._bands[band] = self._late_curve(_BAND**band)
            if curve := self._bands[band]:
                self.subtracted = curve in self._subtracting
                return curve(t)
            if ticks > min(_MOST_TICKS, uniformisation.MOST_WORK / self._stepper.cost):
                raise NumericalError(
                    f"The distribution function at time {t:.6g} could not be found to nine digits. "
                    "The mean and the moments stand. For the rest, simulate (km.outcomes)."
                )
        first, weights = self._stepper.weights(ticks, _DIGITS)
        self._step_to(first + len(weights))
        span = np.minimum(np.arange(first, first + len(weights)), len(self._held) - 1)
        return min(float(weights @ self._gone[span]), 1.0), min(float(weights @ self._held[span]), 1.0)

    def _step_to(self, count: int) -> None:
        while len(self._held) < count and (len(self._held) == 0 or self._held[-1] > 0):
            known = len(self._held)
            record = self._stepper.advance(self._vector, np.zeros(min(max(count - known, known // 8), known + 1000)))[1]
            self._held = np.append(self._held, record[:, 0])
            self._gone = np.append(self._gone, self._gone[-1] + np.cumsum(record[:, 1]))

    def _late_curve(self, earliest: float) -> Curve | None:
        """The curve over the band that starts at ``earliest``, or None if it cannot be trusted."""
        sigma = 16 / earliest
        solver = Elimination(
            self._plan, extended_range.array(self._rates.data), extended_range.array(self._exits + sigma)
        )
        if curve := self._slowest_mode(solver, sigma):
            return curve
        held = self._transform and self._transform.invert(earliest, _BAND * earliest, self._tolerance)
        self._subtracting.append(_both_sides(held) if held else self._krylov(solver, sigma, earliest))
        return self._subtracting[-1]

    @cached_property
    def _transform(self) -> Transform | None:
        if self._dt is not None or self._plan.inside.any():
            return None
        return Transform(self._rates, self._exits, self._start, self._plan.order)

    def _slowest_mode(self, solver: Elimination, sigma: float) -> Curve | None:
        vector, exits = extended_range.array(self._start), extended_range.array(self._exits)
        shape, log_held, previous = self._start, 0.0, math.inf
        for moves in range(1, 7):
            spent = solver.occupancy(vector)
            vector = extended_range.quotient(spent, extended_range.total(spent))
            rate = float(extended_range.doubles(extended_range.dot(vector, exits))[0])
            log_held -= math.log1p(rate / sigma)
            shape, before = extended_range.doubles(vector), shape
            steady = abs(rate - previous) <= _TOLERANCE * max(rate, -log_held * sigma / 100)
            if steady and np.abs(shape - before).sum() < _TOLERANCE / 10:
                return decay(log_held + moves * math.log1p(rate / sigma), rate, self._dt)
            previous = rate
        return None

    def _krylov(self, solver: Elimination, sigma: float, earliest: float) -> Curve | None:
        """Arnoldi's process on B, applied to the chance of survival from each start, which is a smooth vector."""
        scale = extended_range.array([sigma])

        def resolve(vector: np.ndarray) -> np.ndarray:
            # The solver takes no negative numbers, so the two signs go separately.
            parts = [solver.expected(extended_range.array(np.maximum(sign * vector, 0))) for sign in (1, -1)]
            return extended_range.doubles(extended_range.product(parts[0], scale)) - extended_range.doubles(
                extended_range.product(parts[1], scale)
            )

        most = int(np.clip(1e8 / self._plan.size, 20, 160))
        basis, projected = np.empty((most + 1, self._plan.size)), np.zeros((most + 1, most))
        # Two moves first remove the fastest modes, which rounding could turn into growing ones.
        seed = resolve(resolve(np.ones(self._plan.size)))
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
            spent = remainder < 1e-15 or size == self._plan.size
            if spent or size % 2 == 0:
                held = _projected_survival(
                    projected[:size, :size], length * (basis[:size] @ self._start), sigma, self._dt
                )
                values = np.array([held(t) for t in probes])
                with np.errstate(invalid="ignore"):
                    agreed = agreed + 1 if np.abs(values - earlier).max() < self._tolerance else 0
                if agreed == 2 or (spent and np.all(np.abs(values - 0.5) < 0.5 + _TOLERANCE)):
                    return _both_sides(held)
                if spent:
                    break
                earlier = values
            basis[size] = vector / remainder
        return None


def _both_sides(held: Callable[[float], float]) -> Curve:
    def curve(t: float) -> tuple[float, float]:
        chance = min(max(held(t), 0.0), 1.0)
        return 1 - chance, chance

    return curve


def _projected_survival(
    resolvent: np.ndarray, start: np.ndarray, sigma: float, dt: float | None
) -> Callable[[float], float]:
    from scipy.linalg import expm

    inverse = np.linalg.pinv(resolvent, rcond=0)
    generator, seed = sigma * (np.eye(len(inverse)) - inverse), inverse @ inverse[:, 0]

    def held(t: float) -> float:
        with np.errstate(all="ignore"):
            if dt is None:
                return float(start @ expm(t * generator) @ seed)
            # Powers of I + X are kept as their difference from I, which holds the digits of a small X.
            vector, change, steps = seed, dt * generator, round(t / dt)
            while steps:
                vector = vector + change @ vector if steps & 1 else vector
                change, steps = 2 * change + change @ change, steps >> 1
            return float(start @ vector)

    return held
