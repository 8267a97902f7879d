"""The disease-free state that a model settles to.

The periodic disease-free orbit under seasons and repeated pulses.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.analysis.thresholds.next_generation import TINY, linearise
from kermack.analysis.thresholds.structure import Structure
from kermack.errors import NumericalError, listing
from kermack.model import timeline
from kermack.model.actions import apply_action
from kermack.model.flat import Action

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


Path = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Leg:
    """A smooth part of the period. ``jump`` maps the cases at its start, and ``path`` gives the states at times."""

    start: float
    end: float
    parameter: np.ndarray
    jump: np.ndarray
    path: Path


@dataclass(frozen=True)
class Orbit:
    """``shortest`` is the shortest of the periods that make up ``period``. ``growth`` is the population's mean rate."""

    period: float
    shortest: float
    legs: list[Leg]
    growth: float

    def mean_state(self) -> np.ndarray:
        nodes, weights = np.polynomial.legendre.leggauss(32)
        halves = [(leg, (leg.end - leg.start) / 2) for leg in self.legs]
        return np.sum([leg.path(leg.start + h * (1 + nodes)) @ weights * h for leg, h in halves], axis=0) / self.period


@dataclass(frozen=True)
class _Stretch:
    start: float
    end: float
    actions: list[Action]
    before: np.ndarray
    parameter: np.ndarray


def _timetable(
    structure: Structure, state: np.ndarray, parameter: np.ndarray, pulses: Sequence[Action], period: float
) -> list[_Stretch] | None:
    """One period, from when every pulse has begun, cut at pulses and jumps. None if the parameters never repeat."""
    timing = [[timeline.value_of(term, state, parameter) for term in (each.first, each.period)] for each in pulses]
    start = max((first for first, _ in timing), default=0.0)
    due: dict[float, list[Action]] = {0.0: []}
    for action, (first, gap) in zip(pulses, timing, strict=True):
        for k in range(round(period / gap)):
            due.setdefault(round((first - start + k * gap) / period % 1, 12) % 1, []).append(action)
    for _ in range(3):
        stretches, opening = [], parameter
        for phase, following in itertools.pairwise([*sorted(due), 1.0]):
            low, high, before = start + phase * period, start + following * period, parameter
            for action in due[phase]:
                parameter = apply_action(action, state, parameter, low)[1]
            edges = [low, *timeline.jumps(structure.rates, parameter, low, high), high]
            for a, b in itertools.pairwise(edges):
                stretches.append(_Stretch(a, b, due[phase] if a == low else [], before, parameter))
        if np.allclose(opening, parameter, rtol=1e-12, atol=0):
            return stretches
    return None


def _pulse(stretch: _Stretch, state: np.ndarray) -> np.ndarray:
    parameter = stretch.before
    for action in stretch.actions:
        state, parameter = apply_action(action, state, parameter, stretch.start)
    return state


def _jump(structure: Structure, stretch: _Stretch, state: np.ndarray) -> np.ndarray:
    """What the pulses do to a few cases."""
    if not stretch.actions:
        return np.eye(len(structure.carriers))
    few, base = 2.0 ** np.round(np.log2(1e-7 * (state.max() or 1))), _pulse(stretch, state)
    nudged = state + few * np.eye(len(state))[structure.carriers]
    return np.round([(_pulse(stretch, each) - base)[structure.carriers] / few for each in nudged], 12).T


def orbit_at_rest(
    structure: Structure,
    state: np.ndarray,
    parameter: np.ndarray,
    edges: Sequence[float],
    shortest: float,
    growth: float = 0.0,
) -> Orbit:
    """The orbit of a state that stands still while the rates go round, with a leg between each two ``edges``."""

    def path(times: np.ndarray) -> np.ndarray:
        return np.repeat(state[:, None], len(times), axis=1)

    legs = [Leg(a, b, parameter, np.eye(len(structure.carriers)), path) for a, b in itertools.pairwise(edges)]
    return Orbit(edges[-1], shortest, legs, growth)


def _advance(flow: Flow, stretch: _Stretch, states: np.ndarray) -> tuple[np.ndarray, Path]:
    """Carry the columns of ``states`` through a stretch on the same steps. Gives the ends and the first one's path."""
    from scipy.integrate import solve_ivp

    structure, shape = flow.structure, states.shape
    if stretch.actions:
        states = np.column_stack([structure.hand_back(_pulse(stretch, state)) for state in states.T])
    hazards = flow.hazards(states[:, 0], 0.0) if flow.stays else None
    changes = (flow.changes * flow.free).T
    margin = 1e-11 * stretch.end  # the ends themselves may lie on the other side of a jump

    def field(time: float, values: np.ndarray) -> np.ndarray:
        time, values = min(max(time, stretch.start + margin), stretch.end - margin), values.reshape(shape)
        rates = structure.background.values(values, stretch.parameter, time)
        if hazards is not None:
            rates = np.where(flow.stays.ends[:, None], hazards @ values, rates)
        return (changes @ rates).ravel()

    span, atol = (stretch.start, stretch.end), 1e-13 * (states.max() or 1)
    run = solve_ivp(field, span, states.ravel(), "DOP853", rtol=1e-10, atol=atol, dense_output=shape[1] == 1)
    ends = run.y[:, -1].reshape(shape) if run.success else np.full(shape, np.nan)
    return ends, lambda times: np.maximum(run.sol(times), 0)


def _repeating_state(flow: Flow, stretches: Sequence[_Stretch]) -> np.ndarray | None:
    """The stable fixed point of the map over one period, by Newton's method where that is safe."""
    free, state = flow.free, flow.start
    total = state[free].sum()
    for _ in range(40):
        size = state[free].max() or 1.0
        states = np.column_stack([state, state[:, None] + 1e-5 * size * np.eye(len(state))[:, free]])
        for stretch in stretches:
            states = _advance(flow, stretch, states)[0]
            if not np.isfinite(states).all():
                return None
        ends = states[free] * (total / states[free].sum(axis=0) if flow.in_shares else 1)
        residual = ends[:, 0] - state[free]
        jacobian = (ends[:, 1:] - ends[:, :1]) / (1e-5 * size) - np.eye(len(ends))
        step, eigenvalues, left = newton_step(jacobian, residual, 1e-8)
        safe = (np.abs(1 + eigenvalues) < 1).all() and (state[free] + step).min() > -1e-9 * size
        step = step + left if safe else residual
        state = flow.whole(np.maximum(state[free] + step, 0))
        if np.abs(step).max() < 1e-9 * size or np.abs(residual).max() < 1e-13 * size:
            return state
    return None


def find_orbit(
    structure: Structure, start: np.ndarray, parameter: np.ndarray, cycles: set[float], pulses: Sequence[Action]
) -> Orbit | None:
    """The orbit that the model settles to from ``start``; None where none is found."""
    period = timeline.common_period(cycles)
    if period is None or (stretches := _timetable(structure, start, parameter, pulses, period)) is None:
        return None
    if not pulses and timeline.periods(structure.background.roots, parameter) == set():
        settled = settle(structure, start, parameter)
        edges = [*(each.start for each in stretches), period]
        orbit = orbit_at_rest(structure, settled.state, parameter, edges, min(cycles), settled.growth)
        return orbit if settled.outcome == "steady" else None
    flow = Flow(structure, start, parameter)
    sets = [change for action in pulses for step in action.steps for change in step if change.parameter is not None]
    if any(change.value.reads_state for change in sets):
        return None
    one, two = ([_pulse(each, size * start) for each in stretches] for size in (1, 2))
    flow.in_shares = flow.is_homogeneous() and np.allclose(2 * np.array(one), two, rtol=1e-12, atol=0)
    if (first := _repeating_state(flow, stretches)) is None:
        return None
    legs, state = [], first
    for stretch in stretches:
        ends, path = _advance(flow, stretch, state[:, None])
        legs.append(Leg(stretch.start, stretch.end, stretch.parameter, _jump(structure, stretch, state), path))
        state = ends[:, 0]
    gain = np.log(state[flow.free].sum() / first[flow.free].sum()) if flow.in_shares else 0.0
    return Orbit(period, min(cycles), legs, gain / period if abs(gain) > 1e-9 else 0.0)
