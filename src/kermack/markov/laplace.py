"""P(T > t) for a chain with no cycles, by inverting its Laplace transform, each value of which costs one sweep.

The transform along the line Re s = a holds the Fourier coefficients of exp(−at)·P(T > t), wrapped round a long period
(Dubner and Abate 1968). A smooth filter keeps the jump at t = 0 from ringing at later times.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from kermack.jit import kernel
from kermack.markov import graphs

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
