"""Three kinds of Newton iteration towards f(x) = 0.

``pseudo_transient`` (pseudo-transient continuation) and ``log_gauss_newton`` search from many starts at once, and
``refine`` takes one of their results to full accuracy. SciPy's root finders take one start at a time, step to negative
states, and judge a compartment of 1e-9 by one of 1e6.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from kermack.analysis.dynamics.vector_field import Balance, VectorField

TOLERANCE = 1e-10  # of each equation's residual, against the flows that cancel in it
_LEAST = 1e-300


def residual(system: VectorField, x: np.ndarray, p: float, balance: Balance | None = None) -> float:
    """The largest relative error in the equations and the conservation laws."""
    balance, totals = balance or system.balance(x, p), system.totals(p)
    errors = np.r_[balance.rhs, system.conservation_laws @ x - totals]
    sizes = np.r_[balance.gross(x), np.abs(system.conservation_laws) @ np.abs(x) + np.abs(totals)]
    return float(np.max(np.abs(errors) / np.maximum(sizes, _LEAST))) if np.isfinite(errors).all() else np.inf


def linearised(system: VectorField, x: np.ndarray, p: float, balance: Balance) -> tuple[np.ndarray, np.ndarray]:
    """The equations and the conservation laws together: their residuals, and their Jacobian by x and then p."""
    constraints = np.column_stack([system.conservation_laws, -system.totals_by_p(p)])
    return np.r_[balance.rhs, system.conservation_laws @ x - system.totals(p)], np.vstack(
        [balance.finite_jacobian, constraints]
    )


def minimum_norm_step(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The shortest solution of consistent equations, some of which repeat others, whatever their units."""
    norms = np.maximum(np.abs(matrix).max(axis=1, initial=0), _LEAST)
    return linalg.lstsq(matrix / norms[:, None], wanted / norms, cond=1e-13, lapack_driver="gelsy")[0]


def refine(system: VectorField, x: np.ndarray, p: float) -> np.ndarray | None:
    """The equilibrium near x that has the same empty states, with each state to full relative accuracy, or None."""
    x, support = x.copy(), np.flatnonzero(x > 0)
    for _ in range(25):
        balance = system.balance(x, p)
        error = residual(system, x, p, balance)
        if error < 1e-14 or error == np.inf or not support.size:
            break
        errors, jacobian = linearised(system, x, p, balance)
        drain = np.abs(np.diagonal(jacobian))[support]
        fed = np.abs(balance.inflow[support]) / np.where(drain > 0, drain, np.inf)
        units = np.maximum(x[support], np.minimum(fed, x.max()))
        matrix = jacobian[:, support] * units
        rows = matrix.any(axis=1)
        step = minimum_norm_step(matrix[rows], -errors[rows]) if rows.any() else np.zeros(support.size)
        if np.abs(step).max() < 1e-13:
            break
        x[support] = np.maximum(x[support] + step * units, x[support] / 1000)
    return x if error < TOLERANCE else None


def _iterate(starts: np.ndarray, advance: Callable[[np.ndarray, int], np.ndarray], negligible: float) -> np.ndarray:
    """Iterate each column until it stops moving, but for a ``negligible`` share. Those that overflow are dropped."""
    x, active = starts.copy(), np.arange(starts.shape[1])
    with np.errstate(all="ignore"):
        for iteration in range(50):
            if not active.size:
                break
            old = x[:, active]
            x[:, active] = new = advance(old, iteration)
            moved = (np.abs(new - old) > 1e-10 * old + negligible * old.max(axis=0)).any(axis=0)
            active = active[moved & (new.max(axis=0) < 1e100)]
    return x[:, x.max(axis=0) < 1e100]


def _solve_each(matrices: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    matrices = np.nan_to_num(matrices)
    try:
        return np.linalg.solve(matrices, wanted[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ wanted[..., None])[..., 0]


def pseudo_transient(
    system: VectorField, starts: np.ndarray, p: float, first_step: float, support: np.ndarray
) -> np.ndarray:
    """Pseudo-transient continuation (Kelley and Keyes 1998), over the states in ``support``.

    Implicit Euler steps lengthen until they are Newton's. With a short ``first_step`` (against the fastest rate) this
    ends, on a continuum, about where the model would.
    """
    totals, pinned = system.totals(p), np.flatnonzero(~support)
    replaced = [(row, pivot) for row, pivot in enumerate(_pivots(system.conservation_laws, support)) if pivot >= 0]

    def advance(x: np.ndarray, iteration: int) -> np.ndarray:
        balance = system.balance(x, p)
        jacobian = np.moveaxis(balance.finite_jacobian[:, :-1], -1, 0) * np.outer(support, support)
        fastest = np.maximum(np.abs(np.diagonal(jacobian, axis1=1, axis2=2)).max(axis=1), 1e-100)
        matrices = np.eye(system.size) * (fastest / min(first_step * 2.0**iteration, 1e11))[:, None, None] - jacobian
        wanted = balance.rhs.T
        wanted[:, pinned] = 0
        for row, pivot in replaced:
            matrices[:, pivot], wanted[:, pivot] = (
                system.conservation_laws[row] * support,
                totals[row] - system.conservation_laws[row] @ x,
            )
        return np.maximum(x + _solve_each(matrices, wanted).T, x / 10) * support[:, None]

    ends = _iterate(starts * support[:, None], advance, 1e-18)
    return np.where(ends < 1e-15 * ends.max(axis=0), 0, ends)


def _pivots(laws: np.ndarray, support: np.ndarray) -> list[int]:
    """For each conservation law, a state in the support whose equation it can replace, or -1."""
    rows, pivots = laws * support, []
    for i in range(len(rows)):
        pivot = int(np.abs(rows[i]).argmax())
        pivots.append(pivot if abs(rows[i, pivot]) > 1e-9 else -1)
        if pivots[-1] >= 0:
            rows[i + 1 :] -= np.outer(rows[i + 1 :, pivot] / rows[i, pivot], rows[i])
    return pivots


def log_gauss_newton(system: VectorField, starts: np.ndarray, p: float, support: np.ndarray) -> np.ndarray:
    """Gauss–Newton on log(inflow / outflow) in log x, over the states in ``support``.

    Rates are close to products of powers, so these equations are close to linear over many orders of magnitude. And
    the disease-free state, which would draw most starts, does not solve them.
    """
    totals = system.totals(p)[:, None]
    gains, losses = np.maximum(system.conservation_laws, 0), np.maximum(-system.conservation_laws, 0)

    def advance(x: np.ndarray, _: int) -> np.ndarray:
        balance, count = system.balance(x, p), x.shape[1]
        errors, jacobian = 0.0, 0.0
        for sign, flow, flow_jacobian, weights in (
            (1, balance.inflow, balance.inflow_jacobian, gains),
            (-1, balance.outflow, balance.outflow_jacobian, losses),
        ):
            side = np.vstack([flow, weights @ x + np.maximum(-sign * totals, 0)])
            by_state = np.concatenate([flow_jacobian[:, :-1], np.repeat(weights[..., None], count, axis=2)])
            errors = errors + sign * np.log(side)
            jacobian = jacobian + sign * by_state[:, support] * x[support] / side[:, None]
        usable = np.isfinite(errors)
        matrices = np.moveaxis(np.where(usable[:, None], jacobian, 0), -1, 0)
        transposed = np.swapaxes(matrices, 1, 2)
        wanted = -(transposed @ np.where(usable, errors, 0).T[..., None])[..., 0]
        steps = _solve_each(transposed @ matrices + 1e-14 * np.eye(support.sum()), wanted).T
        new = x.copy()
        new[support] *= np.exp(steps / np.maximum(1, np.abs(steps).max(axis=0) / 4))
        return new

    return _iterate(starts * support[:, None], advance, 0)
