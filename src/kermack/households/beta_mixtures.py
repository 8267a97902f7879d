"""Chain-binomial laws in which the escape probability Q varies, between infectives or between households.

The first is beta-binomial, and the second is averaged by Gauss–Jacobi quadrature (nodes as in Golub and Welsch 1969).
Beta(a, b) is held as the risk p = 1 − E Q = b/(a + b) and the correlation ρ = 1/(a + b + 1) between two people
exposed to one Q, so that Var Q = ρp(1 − p). A fixed Q is then the ordinary point ρ = 0, and not a limit.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from kermack.errors import LimitError, ModelError, NumericalError, warn
from kermack.households.chain_binomial import Chain, Design, History, InfectivityLaw, Law, log_choose, safe_log

_MOST_WORK = 2e11
_CHUNK_CELLS = 4_000_000


def beta_infectivity(q: np.ndarray, p: np.ndarray, rho: float | np.ndarray) -> InfectivityLaw:
    """One infective infects a beta-binomial number. Both q and p = 1 − q are given, as either may be tiny."""

    def step(s: np.ndarray, x: np.ndarray) -> np.ndarray:
        draws = np.outer(rho, np.arange(-1, s.max()))

        def log_rising(share: np.ndarray) -> np.ndarray:
            factors = (share * (1 - rho))[:, None] + draws
            factors[:, 0] = 1
            return np.cumsum(safe_log(factors), axis=1)

        return np.exp(log_choose(s, x) + log_rising(q)[:, s - x] + log_rising(p)[:, x] - log_rising(np.ones(1))[:, s])

    return InfectivityLaw(len(q), step)


def moment_infectivity(moments: Sequence[Fraction | float]) -> InfectivityLaw:
    """From E Q, E Q², ...: E Q^m (1 − Q)^x is a difference of order x, taken in exact rational arithmetic.

    That adds no error, but it magnifies the rounding of moments given as floats, so a bound on that is carried too.
    """

    def step(s: np.ndarray, x: np.ndarray) -> np.ndarray:
        n = int(s.max())
        if n > len(moments):
            raise ModelError(f"{n} susceptibles need the first {n} moments of Q, but {len(moments)} were given.")
        rows = [[Fraction(1), *(Fraction(m) for m in moments[:n])]]
        roundings = [[Fraction(0), *(Fraction(m) / 2**52 * isinstance(m, float) for m in moments[:n])]]
        for order in range(n):
            rows.append([rows[-1][m] - rows[-1][m + 1] for m in range(n - order)])
            roundings.append([roundings[-1][m] + roundings[-1][m + 1] for m in range(n - order)])
        pairs = list(zip(s.tolist(), x.tolist(), strict=True))
        chances, errors = (
            np.array([float(min(max(math.comb(size, k) * table[k][size - k], -9), 9)) for size, k in pairs])
            for table in (rows, roundings)
        )
        advice = "Give the moments exactly, as fractions.Fraction, or use RandomInfectivity(a, b)."
        if (chances < -4 * errors).any():
            raise ModelError(
                f"No distribution on 0 to 1 has these first {n} moments: they give a negative probability. "
                f"They may have been rounded. {advice}"
            )
        if errors.max() > 1e-6:
            raise NumericalError(f"Moments held as floats are too coarse for {n} susceptibles. {advice}")
        if (errors > 1e-6 * np.abs(chances))[chances != 0].any():
            warn(f"Moments held as floats fix these probabilities only to within {errors.max():.0e}. {advice}")
        return np.maximum(chances, 0)[None]

    return InfectivityLaw(1, step)


def _gauss_beta(p: np.ndarray, rho: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log-weights, [batch, count], that integrate polynomials of degree 2·count − 1 in the risk exactly.

    SciPy's Gauss–Jacobi rule overflows for large a and b. Here the Jacobi matrix is centred on the mean, and weights
    come from the recurrence rather than from eigenvectors, so that the smallest keep their relative accuracy.
    """
    if rho < 1e-15:
        return p[:, None], np.zeros((len(p), 1))
    p = np.clip(p, 1e-14, 1 - 1e-14)[:, None]
    c, k = (1 - rho) / rho, np.arange(1.0, count)
    diagonal, beside = np.zeros((len(p), count)), np.empty((len(p), count - 1))
    diagonal[:, 1:] = (1 - 2 * p) * 2 * k * (k - 1 + c) / ((2 * k - 2 + c) * (2 * k + c))
    k = k[1:]
    beside[:, :1] = p * (1 - p) * rho
    beside[:, 1:] = (k - 1 + p * c) * (k - 1 + (1 - p) * c) / (2 * k - 2 + c) ** 2
    beside[:, 1:] *= k * (k - 2 + c) / ((2 * k - 1 + c) * (2 * k - 3 + c))
    beside = np.sqrt(beside)
    if count <= 64:
        matrix, index = np.zeros((len(p), count, count)), np.arange(count)
        matrix[:, index, index], matrix[:, index[1:], index[:-1]] = diagonal, beside
        nodes = np.linalg.eigvalsh(matrix)
    else:
        from scipy.linalg import eigvalsh_tridiagonal

        nodes = np.array([eigvalsh_tridiagonal(*each) for each in zip(diagonal, beside, strict=True)])
    behind, now, total, log_scale = np.zeros_like(nodes), np.ones_like(nodes), np.ones_like(nodes), np.zeros_like(nodes)
    for j in range(count - 1):
        behind, now = now * beside[:, j, None], ((nodes - diagonal[:, j, None]) * now - behind) / beside[:, j, None]
        total += now * now
        if j % 8 == 7:
            scale = np.sqrt(total)
            behind, now, total, log_scale = behind / scale, now / scale, np.ones_like(nodes), log_scale + np.log(total)
    log_weights = -log_scale - np.log(total)
    return np.clip(p + nodes, 0, 1), log_weights - np.log(np.exp(log_weights).sum(axis=1, keepdims=True))


class HouseholdMixture(Law):
    """``base(log q)`` averaged over one beta-distributed Q for the household.

    Every probability is a polynomial in Q, in which each pair of people meets at most once. So a Gauss rule with
    enough nodes is exact, and its weights are positive.
    """

    def __init__(self, p: np.ndarray, rho: float, base: Callable[[np.ndarray], Law]) -> None:
        self.batch, self._p, self._rho, self._base = len(p), p, rho, base

    def _parts(self, design: Design, cells: int) -> tuple[list[Law], np.ndarray]:
        """The base law at the nodes, in chunks for which ``cells`` numbers a node fit in memory, and log-weights."""
        n, primaries, _ = design
        count = (primaries * n + n * (n - 1) // 2) // 2 + 1
        if count * max(cells * n, 300 * count) > _MOST_WORK:
            raise LimitError(
                f"Averaging over households with {n:,} susceptibles would take too long to do exactly. "
                "Use simulate, or a model without variation between households."
            )
        risks, log_weights = _gauss_beta(self._p, self._rho, count)
        chunks = np.array_split(safe_log(1 - risks.ravel()), min(1 + risks.size * cells // _CHUNK_CELLS, risks.size))
        return [self._base(chunk) for chunk in chunks], log_weights

    @staticmethod
    def _average(parts: Sequence[np.ndarray], log_weights: np.ndarray) -> np.ndarray:
        values = np.concatenate(parts).reshape(*log_weights.shape, *parts[0].shape[1:])
        return np.einsum("bn,bn...->b...", np.exp(log_weights), values)

    def sizes(self, design: Design) -> np.ndarray:
        laws, log_weights = self._parts(design, (design.susceptibles + 1) ** 2 * (design.generations or 1))
        return self._average([law.sizes(design) for law in laws], log_weights)

    def history(self, design: Design) -> History:
        laws, log_weights = self._parts(design, (design.susceptibles + 1) ** 3)
        histories = [law.history(design) for law in laws]
        return History(*(self._average(parts, log_weights) for parts in zip(*histories, strict=True)))

    def log_chains(self, design: Design, chains: Sequence[Chain]) -> np.ndarray:
        laws, log_weights = self._parts(design, sum(map(len, chains)))
        terms = np.concatenate([law.log_chains(design, chains) for law in laws]).reshape(*log_weights.shape, -1)
        terms += log_weights[:, :, None]
        top = terms.max(axis=1)
        return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))
