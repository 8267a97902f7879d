"""Large-N approximations to the mean time to extinction of the SIS chain, after Nåsell.

The chain is recognised by its rates, β·i·(N − i)/N up and γ·i down, whatever the model calls them.
"""

import math
from dataclasses import dataclass

import numpy as np

from kermack.markov import graphs, wide
from kermack.markov.spaces import Space

_NEAR = 3  # The width of the critical region in ρ = (R0 − 1)√N.


@dataclass(frozen=True)
class Approximation:
    """An approximate mean time, for large N, in the ``region`` "above", "near" or "below" the threshold R0 = 1."""

    region: str
    log10_mean: float

    @property
    def mean(self) -> float:
        return 10**self.log10_mean if self.log10_mean < 308 else math.inf

    def __repr__(self) -> str:
        return f"Large-N approximation {self.region} the threshold: mean about {wide.show(self.log10_mean, 4)}"


def _recognise(space: Space) -> tuple[int, float, float] | None:
    """N, R0 and γ, if the states are 0 to N cases with the rates of SIS."""
    cases, n = space.infected, space.size - 1
    if n < 2 or space.rates.nnz != 2 * n - 1 or not np.array_equal(np.sort(cases), np.arange(n + 1)):
        return None
    before, after = cases[graphs.origins(space.rates)], cases[space.rates.indices]
    up, down = after == before + 1, after == before - 1
    if (up.sum(), down.sum()) != (n - 1, n) or space.overflow.any():
        return None
    beta = space.rates.data[up] * n / (before[up] * (n - before[up]))
    gamma = space.rates.data[down] / before[down]
    if any(np.ptp(each) > 1e-9 * each[0] for each in (beta, gamma)):
        return None
    return n, float(beta[0] / gamma[0]), float(gamma[0])


def _diffusion_decay(rho: float) -> float:
    """The decay rate of dx = x(ρ − x)dt + √(2x)dW: the least λ in −u″ + ((x − ρ)²/4 − ½)u = λu/x, u(0) = 0."""
    from scipy.linalg import eigh_tridiagonal

    x, step = np.linspace(0, 16, 4001, retstep=True)
    x = x[1:]
    diagonal, beside = x * (2 / step**2 + (x - rho) ** 2 / 4 - 0.5), -np.sqrt(x[:-1] * x[1:]) / step**2
    return float(eigh_tridiagonal(diagonal, beside, eigvals_only=True, select="i", select_range=(0, 0))[0])


def _near_from_one_case(n: int, rho: float) -> float:
    from scipy.integrate import quad

    integral = quad(lambda x: math.expm1(rho * x) * math.exp(-x * x / 2) / x, 0, 20)[0]
    return (math.log(2 * n) + np.euler_gamma) / 2 + integral


def approximations(space: Space, cases: int | None) -> tuple[Approximation, ...]:
    """Those that apply from a number of ``cases``, or with None from quasi-stationarity; the most apt first."""
    if cases == 0 or (found := _recognise(space)) is None:
        return ()
    n, r0, gamma = found
    rho, logs = (r0 - 1) * math.sqrt(n), {}
    if abs(rho) <= _NEAR and cases in (None, 1):
        time = _near_from_one_case(n, rho) if cases else math.sqrt(n) / _diffusion_decay(rho)
        if time > 0:
            logs["near"] = math.log(time)
    if rho >= 1:
        logs["above"] = math.log(math.sqrt(2 * math.pi / n) * r0 / (r0 - 1) ** 2) + n * (math.log(r0) + 1 / r0 - 1)
        logs["above"] += math.log1p(-(r0**-cases)) if cases else 0
    if rho <= -1 and cases in (None, 1):
        logs["below"] = math.log(-math.log1p(-r0) / r0 if cases else 1 / (1 - r0))
    return tuple(Approximation(region, value / math.log(10) - math.log10(gamma)) for region, value in logs.items())
