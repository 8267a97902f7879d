"""Solving a model for longer and longer, until its last stretch rests or repeats."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.deterministic.analysis.dynamics.flows import read_states
from kermack.deterministic.analysis.dynamics.recurrence import LONGEST, Recurrence, recurrence, returns
from kermack.deterministic.analysis.thresholds import r0_at
from kermack.deterministic.horizon import horizon
from kermack.deterministic.solver import Solver
from kermack.errors import KermackError, NumericalError
from kermack.model import Model, terms
from kermack.model.flat import Flat, Transition

_STILL = 1e-6  # the relative change that counts as rest
_FAINTEST = 1e-250  # the share of the population down to which the solver keeps its relative accuracy
_TRICKLE = 1e-243  # imports, per head and unit of time, that end a trough below that
_MINOR = 1e-12  # the share below which other compartments do not count
_SAMPLES = 100  # in each forcing period


@dataclass(frozen=True, eq=False)
class Verdict:
    """The fields that an Attractor takes from the solution."""

    kind: str
    period: float | None
    multiple: int | None
    endemic: bool | None
    settled: bool
    times: np.ndarray
    infected: np.ndarray
    strobe: np.ndarray
    quantity: str


class _Stretch:
    """Part of the solution. ``path`` holds logarithms, so that troughs count like peaks; the infected come first."""

    def __init__(self, model: Model, solver: Solver, times: np.ndarray) -> None:
        flat, read = model.flat, read_states(model.flat)
        states, parameters = np.split(solver(times), [len(flat.states)])
        states = np.maximum(states, 0)
        people = states[[i for i in read if flat.states[i].compartment]]
        total = people.sum(axis=0)
        named = flat.infected.any()
        self.times, self.quantity = times, "the number infected" if named else flat.states[read[0]].label
        self.infected = states[flat.infected].sum(axis=0) if named else states[read[0]]
        early, late = (part.mean() for part in np.array_split(total, 2))
        steps = np.diff([part.mean() for part in np.array_split(np.log(total + 1e-300), 8)])
        # Exponential growth or decline is steady in shares.
        if len(people) > 1 and total.all() and abs(late - early) > 1e-3 * early and np.ptp(steps) < 0.1 * abs(steps[0]):
            people, self.infected, total = people / total, self.infected / total, np.ones(len(times))
            self.quantity = "the share infected" if named else f"the share in {self.quantity}"
        scale = max(total.max(), flat.initial_state.sum() * (len(people) == 1), 1e-300)
        first, second = (part.max() / scale for part in np.array_split(self.infected, 2))
        gone = second < 1e10 * _FAINTEST or (second < _MINOR and second < first / 2)
        if gone and named and flat.initial_state[flat.infected].any() and _could_return(flat, states, parameters):
            gone = False
        self.lost = not gone and self.infected.min() < 1e10 * _FAINTEST * scale
        self.endemic = not gone if named else None
        signal = np.zeros(len(times)) if gone else np.log(self.infected / scale + 1e-300)
        self.path = np.vstack([signal, np.log(people / scale + _MINOR)]).T
        self.path[:, 1:][:, people.max(axis=1) < 1e3 * _MINOR * scale] = 0
        self.amplitude = float(np.ptp(self.path, axis=0).max())

    def require_followed(self) -> None:
        if self.lost:
            raise NumericalError(
                f"Between waves, {self.quantity} falls below {1e10 * _FAINTEST:g} of the population, too low to "
                "follow to its return. Start nearer the endemic equilibrium, or add a small rate of imports."
            )

    def verdict(self, kind: str, settled: bool, period: float | None = None, multiple: int | None = None) -> Verdict:
        self.require_followed()
        shown = self.times >= self.times[-1] - 3 * period * (1 + 1e-9) if period else slice(None)
        times, infected = self.times[shown], self.infected[shown]
        return Verdict(kind, period, multiple, self.endemic, settled, times, infected, np.zeros(0), self.quantity)


def _could_return(flat: Flat, states: np.ndarray, parameters: np.ndarray) -> bool:
    """Whether R0 is above 1 at the end of a stretch. An infection that seems gone is then only in a trough."""
    try:
        return r0_at(flat, states[:, -1], parameters[:, -1]) > 1 + 1e-9
    except KermackError:
        return False


class _Watch:
    """Gives stretches of the solution. Once one is lost in a trough, a trickle of imports keeps the infection alive.

    That shortens the deepest troughs on the way, and leaves alone an attractor that stays above them.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.solver, self.trickles = model, _solver(model.flat), False

    def __call__(self, times: np.ndarray) -> _Stretch:
        stretch, flat = _Stretch(self.model, self.solver, times), self.model.flat
        if not stretch.lost or self.trickles:
            return stretch
        rate = terms.number(_TRICKLE * flat.initial_state.sum())
        seeded = np.flatnonzero(flat.infected & (flat.initial_state > 0)).tolist()
        imports = (Transition("import", "import", -1, rate, ((state, 1),), ()) for state in seeded)
        self.solver, self.trickles = _solver(replace(flat, transitions=(*flat.transitions, *imports))), True
        return self(times)


def _solver(flat: Flat) -> Solver:
    cells = [*map(terms.state, range(len(flat.states))), *map(terms.parameter, range(len(flat.parameters)))]
    return Solver(flat, cells, rtol=1e-10, atol=_FAINTEST * (flat.initial_state.sum() or 1))


def _last_action(model: Model) -> float:
    """When the actions that do not go on for ever are over, and those that do have begun."""
    times = model.flat.evaluate([term for each in model.flat.actions for term in (each.first, each.last)])
    return float(times[np.isfinite(times)].max(initial=0))


def _closing_in(history: list[Recurrence]) -> bool:
    """Whether a sequence that does not yet repeat is on its way to, rather than wandering."""
    return len(history) > 1 and history[-1].error < min(0.02, 0.7 * history[-2].error)


def watch_forced(model: Model, period: float) -> Verdict:
    watch, history, cycles = _Watch(model), [], 3 * LONGEST
    for waited in (100, 400, 1600, 4800):
        first = waited + math.ceil(_last_action(model) / period)
        # Sampling just after each period's start keeps rounding from deciding on which side of a pulse it falls.
        stretch = watch(period * (first + 1e-9 + np.arange(cycles * _SAMPLES + 1) / _SAMPLES))
        strobe = stretch.infected[::_SAMPLES]
        if stretch.amplitude < _STILL:
            return Verdict(**vars(stretch.verdict("equilibrium", True)) | {"strobe": strobe[-1:]})
        history.append(found := recurrence(stretch.path[::_SAMPLES], stretch.amplitude))
        if found.settled:
            break
    if found.settled or found.error < 1e-4 or _closing_in(history):
        verdict = stretch.verdict("cycle", found.settled, found.steps * period, found.steps)
        return Verdict(**vars(verdict) | {"strobe": strobe[-found.steps :]})
    return Verdict(**vars(stretch.verdict("irregular", True)) | {"strobe": strobe})


def watch_free(model: Model) -> Verdict:
    watch, history, amplitudes = _Watch(model), [], []
    end = 4 * max(horizon(model), _last_action(model))
    length = end / 2
    for _ in range(7):
        stretch = watch(np.linspace(end - length, end, 40_001))
        if stretch.amplitude < _STILL and not stretch.lost:
            return stretch.verdict("equilibrium", True)
        crossings, states = returns(stretch.times, stretch.path)
        amplitudes.append(stretch.amplitude)
        if len(crossings) >= 6:
            history.append(found := recurrence(states, stretch.amplitude))
            laps = (len(crossings) - 1) // found.steps
            period = float(crossings[laps * found.steps] - crossings[0]) / laps
            if found.settled:
                return stretch.verdict("cycle", True, period)
        end *= 4
        length = min(end / 2, 70 * np.diff(crossings).mean()) if len(crossings) >= 6 else end / 2
        if len(crossings) >= 6 and end > 3e4 * np.diff(crossings).mean():
            break
    stretch.require_followed()
    if len(amplitudes) > 1 and amplitudes[-1] < 0.6 * amplitudes[-2]:
        return stretch.verdict("equilibrium", False)
    if len(crossings) < 6:
        raise NumericalError(
            f"The solution neither rests nor repeats by time {stretch.times[-1]:.4g}. A compartment may grow without "
            "bound, or the model may stand right at a threshold. Look at it with solve."
        )
    if found.error < 1e-2 or _closing_in(history):
        return stretch.verdict("cycle", False, period)
    return stretch.verdict("irregular", True)
