"""Linear stability: the eigenvalues at an equilibrium, or with fixed delays the roots of its characteristic equation.

Delays are discretised by a spectral (Legendre tau) method. A fixed delay of length w is a density ρ(a) over the time a
since entry: ρₜ + ρₐ = −hρ, with ρ(0) the inflow u and ρ(w) the flow y that completes it. Its Legendre moments cₖ, of
which c₀ is the compartment itself, obey

    cₖ′ = (−1)ᵏu − y − h cₖ + (2 / w) Σ (2l + 1) cₗ  over l < k with k − l odd,      y = Σ (2l + 1) cₗ / w.

Stopping at degree m replaces exp(−λw) by its (m, m + 1) Padé approximant, which is exact to rounding for |λ|w up to
about m. The roots are then a matrix's eigenvalues, and every conservation law still holds.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from kermack.analysis.dynamics.vector_field import VectorField, inflows_and_outflows
from kermack.errors import LimitError
from kermack.expr.autodiff import Jacobian

_MOST_MOMENTS = 3000


def noise_level(eigenvalues: np.ndarray) -> float:
    """The real part within which an eigenvalue cannot be told from a neutral one."""
    return 1e-13 * float(np.abs(eigenvalues[np.isfinite(eigenvalues)]).max(initial=0))


def is_stable(eigenvalues: np.ndarray) -> bool:
    return bool((eigenvalues.real < -noise_level(eigenvalues)).all())


class Linearisation:
    """The linear equations near the equilibria of a vector field."""

    def __init__(self, system: VectorField) -> None:
        self.system, delays = system, system.delays
        direct = [flow for flow in system.flows if flow.delay is None and not flow.rescales]
        inflows = inflows_and_outflows(direct, system.size)[0] if delays else []
        entries = [inflows[delay.state] for delay in delays]
        parts = [[s.steady_exit for s in delays], entries, [s.hazard for s in delays], [s.duration for s in delays]]
        self._ends = [(j, flow) for j, delay in enumerate(delays) for flow, _ in delay.exits]
        shares = [share for delay in delays for _, share in delay.exits]
        self._parts = Jacobian([*(term for part in parts for term in part), *shares], system.leaves[:-1])

    def matrix(self, x: np.ndarray, p: float, finer: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian over the states and then the delays' higher moments, and the state that owns each row."""
        system, size, count = self.system, self.system.size, len(self.system.delays)
        balance = system.balance(x, p)
        steady = balance.jacobian[:, :-1]
        if not count or not np.isfinite(steady).all():
            return steady, np.arange(size)
        values, derivatives = system.differentiate(self._parts, x, p)
        _, _, hazards, durations = values[: 4 * count].reshape(4, count)
        exit_jacobian, entry_jacobian, hazard_jacobian, _ = derivatives[: 4 * count].reshape(4, count, size)
        effects = np.zeros((size, count))
        for (j, flow), share in zip(self._ends, values[4 * count :], strict=True):
            effects[list(flow.changes), j] += share * np.array(list(flow.changes.values()))
        homes = [delay.state for delay in system.delays]
        # A delay that ends in its own state nets to no change there, yet it starts a new clock.
        entering = effects[homes] + np.eye(count)
        frequency = np.abs(np.linalg.eigvals(steady).imag).max()
        degrees = (16 + finer + durations * (1.2 * frequency + np.minimum(np.abs(hazards), 40 / durations))).astype(int)
        if degrees.sum() > _MOST_MOMENTS:
            raise LimitError(
                f"Stability with these fixed waits takes {degrees.sum():,} equations, and the limit is "
                f"{_MOST_MOMENTS:,}. Use 'after erlang(mean, stages)', or follow the model with attractor."
            )
        owners = np.r_[np.arange(size), np.repeat(homes, degrees)]
        moments = [np.flatnonzero(owners == home) for home in homes]
        exits = np.zeros((count, len(owners)))
        for j, rows in enumerate(moments):
            exits[j, rows] = (2 * np.arange(len(rows)) + 1) / durations[j]
        matrix = np.zeros((len(owners), len(owners)))
        matrix[:size, :size] = steady - effects @ exit_jacobian
        matrix[:size] += effects @ exits
        entries = entering @ exits
        entries[:, :size] += entry_jacobian
        for j, rows in enumerate(moments):
            k = np.arange(len(rows))
            gap, signs = k[:, None] - k, (-1.0) ** k
            own = (2 * ((gap > 0) & (gap % 2 == 1)) - 1) * exits[j, rows] - hazards[j] * np.eye(len(rows))
            profile = np.linalg.solve(own, signs)
            block = np.outer(signs, entries[j])
            block[:, rows] += own
            block[:, :size] -= np.outer(profile / profile[0] * x[homes[j]], hazard_jacobian[j])
            matrix[rows[1:]] = block[1:]
        return matrix, owners

    def spectrum(self, x: np.ndarray, p: float, dimension: int = 0, finer: int = 0) -> np.ndarray:
        """The eigenvalues by falling real part, without the zeros of conservation laws or of a continuum.

        ``dimension`` is that of the continuum. A rate with an infinite derivative, such as √I at I = 0, gives one
        infinite eigenvalue and no others.
        """
        matrix, _ = self.matrix(x, p, finer)
        if not np.isfinite(matrix).all():
            gains = self.system.balance(x, p).inflow_jacobian[:, :-1]
            return np.array([-np.inf if np.isfinite(gains).all() else np.inf], dtype=complex)
        # Eliminating the states on which least depends keeps slow rates from being lost beside fast ones.
        influence = np.abs(matrix[:, : self.system.size]).max(axis=0)
        laws, pivots = self.system.conservation_laws, np.zeros(0, dtype=int)
        if len(laws):
            pivots = linalg.qr(laws / (influence + 1e-8 * influence.max() + 1e-100), mode="r", pivoting=True)[1]
            pivots = pivots[: len(laws)]
            laws = np.linalg.solve(laws[:, pivots], laws)
        matrix = matrix.copy()
        matrix[:, : self.system.size] -= matrix[:, pivots] @ laws
        others = np.setdiff1d(np.arange(len(matrix)), pivots)
        matrix = matrix[np.ix_(others, others)]
        if dimension:
            across = np.linalg.svd(matrix)[2][: len(matrix) - dimension]
            matrix = across @ matrix @ across.T
        eigenvalues = np.linalg.eigvals(matrix).astype(complex)
        return eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]

    def roots(self, x: np.ndarray, p: float, dimension: int = 0) -> np.ndarray:
        """The spectrum, less the roots of a delay equation that a finer approximation does not repeat."""
        coarse = self.spectrum(x, p, dimension)
        if not self.system.delays or not np.isfinite(coarse).all():
            return coarse
        fine = self.spectrum(x, p, dimension, finer=9)
        gaps = np.abs(fine[:, None] - coarse).min(axis=1)
        return fine[(gaps <= 1e-7 * np.abs(fine) + noise_level(fine)) | (fine.real > 0)]

    def is_feasible(self, x: np.ndarray, p: float, eigenvalue: complex) -> bool:
        """Whether the mode of a neutral eigenvalue can grow without making an empty infected compartment negative."""
        matrix, owners = self.matrix(x, p)
        absent = np.flatnonzero(((x == 0) & self.system.infected)[owners])
        if not absent.size:
            return True
        values, vectors = linalg.eig(matrix[np.ix_(absent, absent)])
        nearest = np.abs(values - eigenvalue) < 1e-7 * np.abs(matrix).max()
        if nearest.sum() != 1:
            return True
        mode = vectors[absent < self.system.size][:, nearest]
        return not eigenvalue.imag and bool((mode.real / mode.real.flat[np.abs(mode).argmax()] > -1e-6).all())
