"""The disease-free state that a model settles to."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from kermack.deterministic.analysis.thresholds.linear import TINY, linearise
from kermack.deterministic.analysis.thresholds.structure import Structure
from kermack.errors import NumericalError, listing

_MOST_STEPS = 6_000
_BOUNDLESS = 1e15


@dataclass(frozen=True)
class Settled:
    """``growth`` is the population's rate of growth where ``state`` is steady in shares, and otherwise 0.

    ``outcome`` is "steady", "boundless" (the shares of a population that outgrew every bound) or "restless" (nothing
    settled, and ``state`` is the start).
    """

    state: np.ndarray
    growth: float = 0.0
    outcome: str = "steady"


def scales_freely(structure: Structure, state: np.ndarray, parameter: np.ndarray) -> bool:
    """Whether a population of twice the size would spread infection in just the same way."""
    one, two = (linearise(structure, x, parameter).per_case for x in _two_sizes(structure, state))
    return bool(np.allclose(one, two, rtol=1e-12, atol=0))


def _two_sizes(structure: Structure, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    probe = state + structure.people * 1e-3 * state[structure.people].max(initial=0)
    return probe, np.where(structure.people, 2 * probe, probe)


class Flow:
    """The equations with no cases and no imports, at the rates of time 0, for the states that some rate reads."""

    def __init__(self, structure: Structure, start: np.ndarray, parameter: np.ndarray) -> None:
        self.structure, self.start, self.parameter = structure, start, parameter
        self.free, self.stays = structure.free, structure.background_stays
        self.changes = structure.changes[structure.quiet]
        self.in_shares = False

    def is_homogeneous(self) -> bool:
        """Whether the size of the population matters neither to these equations nor to infection."""
        one, two = (self.structure.background.values(x, self.parameter) for x in _two_sizes(self.structure, self.start))
        same = np.allclose(2 * one, two, rtol=1e-12, atol=0)
        return bool(same and self.start[self.free].any() and scales_freely(self.structure, self.start, self.parameter))

    def whole(self, values: np.ndarray) -> np.ndarray:
        state = self.start.copy()
        state[self.free] = values
        return state

    def hazards(self, state: np.ndarray, growth: float) -> np.ndarray:
        """The rates (rows, states) that stand for the ends of fixed stays; 0 in other rows."""
        state = state.copy()
        state[self.stays.held] = np.maximum(state[self.stays.held], TINY)
        per_head = np.zeros_like(self.changes)
        rates, slopes = self.structure.background(state, self.parameter)
        per_head[:, self.stays.held] = rates[:, None] / state[self.stays.held]
        return (slopes * self.stays.ends[:, None]) @ self.stays.hazards(per_head, self.parameter, growth)

    def rates(self, state: np.ndarray) -> tuple[np.ndarray, float]:
        """The rates of the transitions, and the population's rate of growth if it is taken in shares."""
        rates, growth = self.structure.background.values(state, self.parameter), 0.0
        if not (finite := np.isfinite(rates)).all():
            flat = self.structure.flat
            names = listing(f"'{flat.transitions[row].label}'" for row in self.structure.quiet[~finite])
            raise NumericalError(
                f"The rate of {names} is not finite once the cases are gone ({flat.describe_state(state)}), so there "
                "is no disease-free state. Look for a division by an empty compartment."
            )
        for _ in range(50):  # the ends of stays depend on the growth, and it on them
            if self.stays:
                rates = np.where(self.stays.ends, self.hazards(state, growth) @ state, rates)
            before, growth = growth, self.growth(state, rates) if self.in_shares else 0.0
            if not self.stays or abs(growth - before) <= 1e-14 * abs(growth):
                break
        return rates, growth

    def growth(self, state: np.ndarray, rates: np.ndarray) -> float:
        net = self.changes[:, self.free].sum(axis=1) * rates
        return float(net.sum() / state[self.free].sum()) if abs(net.sum()) > 1e-14 * np.abs(net).sum() else 0.0

    def field(self, values: np.ndarray) -> np.ndarray:
        rates, growth = self.rates(self.whole(values))
        return (rates @ self.changes)[self.free] - growth * values

    def is_steady(self, values: np.ndarray) -> bool:
        rates, growth = self.rates(self.whole(values))
        changes = self.changes[:, self.free]
        return bool((np.abs(rates @ changes - growth * values) <= 1e-14 * (np.abs(rates) @ np.abs(changes))).all())

    def slopes(self, state: np.ndarray, growth: float) -> np.ndarray:
        """The Jacobian in numbers, (states, states), with the hazards of fixed stays held still."""
        slopes = self.structure.background(state, self.parameter)[1]
        if self.stays:
            slopes = np.where(self.stays.ends[:, None], self.hazards(state, growth), slopes)
        return self.changes.T @ np.where(np.isfinite(slopes), slopes, 0.0)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        state = self.whole(values)
        growth = self.rates(state)[1]
        jacobian = self.slopes(state, growth)[np.ix_(self.free, self.free)]
        return to_shares(jacobian, values, growth) if self.in_shares else jacobian


def to_shares(jacobian: np.ndarray, values: np.ndarray, growth: float) -> np.ndarray:
    """The Jacobian of f(x) − g(x)x, where g = Σf / Σx, from that of f."""
    return jacobian - growth * np.eye(len(values)) - np.outer(values, jacobian.sum(axis=0) - growth) / values.sum()


def newton_step(jacobian: np.ndarray, residual: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Newton step that keeps every conserved quantity, the eigenvalues that are left, and the residual that is.

    The step lies in the range of the Jacobian, with singular values up to ``floor`` taken as 0. For linear equations it
    leads to the very state that they settle to, also where there is a continuum of them.
    """
    basis, sizes, _ = np.linalg.svd(jacobian)
    basis = basis[:, sizes > floor]
    reduced = basis.T @ jacobian @ basis
    step = -basis @ np.linalg.lstsq(reduced, basis.T @ residual, rcond=1e-15)[0]
    return step, np.linalg.eigvals(reduced), residual + jacobian @ step


def _polish(flow: Flow, values: np.ndarray, *, linear: bool) -> np.ndarray | None:
    """The stable steady state next to ``values``; or, if ``linear``, at any distance provided the equations are."""
    first = flow.jacobian(values)
    speed = np.abs(first).max()
    for attempt in range(30):
        jacobian = flow.jacobian(values) if attempt else first
        step, eigenvalues, left = newton_step(jacobian, flow.field(values), 1e-13 * speed)
        size = max(values.max(), flow.start[flow.free].max())
        near = np.abs(jacobian - first).max() <= 1e-13 * speed if linear else np.abs(step).max() <= 1e-7 * size
        # An empty state that would grow if anyone were in it does not stop the rest from settling.
        unstable = (eigenvalues.real > -1e-14 * speed).any() and (linear or (values != 0).all())
        if not near or unstable or np.abs(left).max() > 1e-14 * speed * size:
            return None
        values = values + step
        if np.abs(step).max() <= 1e-13 * size:
            break
    return np.where(values > 1e-14 * size, values, 0.0) if values.min() > -1e-9 * size else None


def settle(structure: Structure, start: np.ndarray, parameter: np.ndarray) -> Settled:
    """Follow the disease-free equations from ``start``, in shares where the size of the population does not matter."""
    flow = Flow(structure, start, parameter)
    values = start[flow.free]
    if flow.is_steady(values):
        return Settled(start)
    flow.in_shares = flow.is_homogeneous()
    steady = values if flow.is_steady(values) else _polish(flow, values, linear=True)
    if steady is None:
        from scipy.integrate import LSODA

        size = values.sum() or 1.0
        solver = LSODA(
            lambda _, x: flow.field(x),
            0,
            values,
            1e30,
            rtol=1e-10,
            atol=1e-14 * size,
            jac=lambda _, x: flow.jacobian(x),
        )
        checked = 0.0
        for _ in range(_MOST_STEPS):
            if steady is not None or solver.status != "running" or solver.y.min() < -1e-6 * size:
                break
            with warnings.catch_warnings():  # a failed step ends the loop, and the outcome then says so
                warnings.filterwarnings("ignore", "lsoda")
                solver.step()
            if solver.y.sum() > _BOUNDLESS * size:
                far = flow.whole(solver.y)
                shares = flow.whole(solver.y * (size / solver.y.sum()))
                growth = flow.growth(far, flow.rates(far)[0])
                return Settled(shares, growth if growth * solver.t > 5 else 0.0, "boundless")  # else not exponential
            if solver.t > 2 * checked:
                checked, steady = solver.t, _polish(flow, solver.y, linear=False)
    if steady is None:
        return Settled(start, outcome="restless")
    state = flow.whole(steady)
    growth = flow.rates(state)[1]
    return Settled(state, growth if abs(growth) > 1e-13 * np.abs(flow.slopes(state, growth)).max() else 0.0)
