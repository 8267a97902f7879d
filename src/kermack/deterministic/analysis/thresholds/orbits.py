"""The periodic disease-free orbit under seasons and repeated pulses."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.deterministic.analysis.thresholds import schedule
from kermack.deterministic.analysis.thresholds.settling import Flow, newton_step, settle
from kermack.deterministic.analysis.thresholds.structure import Structure
from kermack.model.flat import Action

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
    timing = [[schedule.value_of(term, state, parameter) for term in (each.first, each.period)] for each in pulses]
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
                parameter = schedule.act(action, state, parameter, low)[1]
            edges = [low, *schedule.jumps(structure.rates, parameter, low, high), high]
            for a, b in itertools.pairwise(edges):
                stretches.append(_Stretch(a, b, due[phase] if a == low else [], before, parameter))
        if np.allclose(opening, parameter, rtol=1e-12, atol=0):
            return stretches
    return None


def _pulse(stretch: _Stretch, state: np.ndarray) -> np.ndarray:
    parameter = stretch.before
    for action in stretch.actions:
        state, parameter = schedule.act(action, state, parameter, stretch.start)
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
    period = schedule.common_period(cycles)
    if period is None or (stretches := _timetable(structure, start, parameter, pulses, period)) is None:
        return None
    if not pulses and schedule.periods(structure.background.roots, parameter) == set():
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
