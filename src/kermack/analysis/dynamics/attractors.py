"""``attractor`` and ``forcing_diagram``: what the solution does in the long run, found by following it.

Solving a model for longer and longer, until its last stretch rests or repeats.

Whether a sequence of states repeats, and after how many steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.analysis.dynamics.bifurcation import Sweep
from kermack.analysis.dynamics.vector_field import read_states
from kermack.analysis.thresholds import r0_at
from kermack.errors import KermackError, ModelError, NumericalError, UnsupportedError, warn
from kermack.expr import terms
from kermack.model import Model
from kermack.model.flat import Flat, Transition
from kermack.model.model import require_model
from kermack.model.timeline import forcing_period
from kermack.ode.horizon import horizon
from kermack.ode.solver import Solver
from kermack.progress import progress
from kermack.validation import check_count, check_positive

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


LONGEST = 32  # steps in the longest cycle that is told from irregular motion
_REPEATS = 1e-5


@dataclass(frozen=True)
class Recurrence:
    """States recur after ``steps``, to within ``error``; it has ``settled`` if no more waiting would change that."""

    steps: int
    error: float
    settled: bool


def recurrence(states: np.ndarray, amplitude: float) -> Recurrence:
    """The least k for which the rows of ``states`` repeat, as a share of the ``amplitude`` of the whole motion.

    A sequence that approaches a fixed point from alternate sides repeats far better after two steps than after one.
    So k has settled only when it repeats and every shorter step is a thousand times further from repeating.
    """
    steps = range(1, min(LONGEST, len(states) // 2) + 1)
    errors = np.array([np.abs(states[k:] - states[:-k]).max() for k in steps]) / amplitude
    best = int(np.argmax(errors <= max(_REPEATS, 1.5 * errors.min())))
    distinct = errors[:best].min(initial=np.inf) > 1e3 * errors[best]
    return Recurrence(best + 1, float(errors[best]), bool(errors[best] <= _REPEATS and distinct))


def returns(times: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and states at which the first column of ``path`` that moves rises through the middle of its range."""
    from scipy.interpolate import CubicSpline

    ranges = np.ptp(path, axis=0)
    moving = path[:, np.argmax(ranges > 1e-3 * ranges.max())]
    level, signal = (moving.min() + moving.max()) / 2, CubicSpline(times, moving)
    # The spline's own root finder invents roots where the path is level, so each rise between samples is bisected.
    rises = np.flatnonzero((moving[:-1] < level) & (moving[1:] >= level))
    before, crossings = times[rises], times[rises + 1]
    for _ in range(50):
        middle = (before + crossings) / 2
        below = signal(middle) < level
        before, crossings = np.where(below, middle, before), np.where(below, crossings, middle)
    return crossings, CubicSpline(times, path)(crossings)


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


_YEAR = {"year": 1, "month": 12, "week": 52.18, "day": 365.25}
_YEARLY = {1: "annual", 2: "biennial", 3: "triennial"}


@dataclass(frozen=True, eq=False, repr=False)
class Attractor(Verdict):
    """The motion that the solution ends in. ``kind`` is ``equilibrium``, ``cycle`` or ``irregular``.

    A cycle has a ``period`` in model time, which under forcing is ``multiple`` times the ``forcing_period``. The arrays
    ``times`` and ``infected`` hold the last stretch of the solution, and ``strobe`` the infected at the start of each
    forcing period in it. They are shares where the population has no steady size, and the first compartment where
    nobody is named as infected. ``settled`` is False where the solution was still closing in when last seen.
    """

    forcing_period: float | None
    unit: str | None

    @property
    def name(self) -> str:
        """``annual``, ``biennial``, ``triennial`` or ``4-year`` under yearly forcing; or ``period-2``, or the kind."""
        if self.multiple is None or self.forcing_period is None:
            return self.kind
        years = (_YEAR.get((self.unit or "").lower().removesuffix("s"), 0),) if self.unit else (1, 365.25)
        if any(abs(self.forcing_period - year) < 0.005 * year for year in years):
            return _YEARLY.get(self.multiple, f"{self.multiple}-year")
        return f"period-{self.multiple}"

    @property
    def lowest(self) -> float:
        return float(self.infected.min())

    @property
    def highest(self) -> float:
        return float(self.infected.max())

    @property
    def description(self) -> str:
        if self.kind == "equilibrium":
            text = "the infection dies out" if self.endemic is False else "an equilibrium"
            text += "" if self.endemic is False else f", with {self.quantity} at {self.infected[-1]:.6g}"
        else:
            text = f"irregular, with no period of up to {LONGEST} waves"
            if self.period:
                text = f"{self.name} cycle" if self.multiple else "limit cycle"
                text += f" of period {self.period:.6g}{f' ({self.unit})' if self.unit else ''}"
            text += f", with {self.quantity} from {self.lowest:.4g} to {self.highest:.4g}"
            text = f"the infection dies out, and the rest is a {text}" if self.endemic is False else text
        return text + ("" if self.settled else f" (still settling at time {self.times[-1]:.6g})")

    def plot(self, ax: Axes | None = None) -> Axes:
        from kermack.analysis.dynamics.plots import draw_attractor

        return draw_attractor(self, ax)

    def to_dict(self) -> dict[str, Any]:
        keys = "kind name period multiple forcing_period endemic settled quantity lowest highest description"
        return {key: getattr(self, key) for key in keys.split()}

    def __repr__(self) -> str:
        return f"<Attractor: {self.description}>"


@dataclass(frozen=True, eq=False, repr=False)
class ForcingDiagram:
    """The ``attractors`` at the ``values`` of ``parameter``."""

    parameter: str
    values: np.ndarray
    attractors: list[Attractor]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the infected once each forcing period: one dot for an annual cycle, two for a biennial one."""
        from kermack.analysis.dynamics.plots import draw_forcing

        return draw_forcing(self, ax)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        rows = pd.DataFrame([each.to_dict() for each in self.attractors]).drop(columns=["description", "quantity"])
        rows.insert(0, f"value of {self.parameter}", self.values)
        return rows

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"attractors": [each.to_dict() | {"strobe": each.strobe} for each in self.attractors]}

    def __repr__(self) -> str:
        names = [each.name for each in self.attractors]
        starts = [i for i, name in enumerate(names) if not i or name != names[i - 1]]
        lines = [
            f"{self.values[a]:.6g}{f' to {self.values[b - 1]:.6g}' if b > a + 1 else ''}: {names[a]}"
            for a, b in zip(starts, [*starts[1:], len(names)], strict=True)
        ]
        return "\n  ".join([f"Attractors by {self.parameter}", *lines])


def attractor(model: Model, *, period: float | None = None) -> Attractor:
    """Follow the equations from the model's start until they rest or repeat.

    Under periodic rates or ``every`` actions, the state is compared once each forcing ``period``, which is read from
    the model unless given. Otherwise it is compared each time the infected rise through the middle of their range.
    Other starts may lead to other attractors. ``irregular`` covers chaos, quasi-periodic motion and very long cycles.
    """
    flat = require_model(model)
    _warn_of_noise(flat)
    return find_attractor(model, period)


def _warn_of_noise(flat: Flat) -> None:
    if flat.noises:
        warn("Noise can change where a model ends up. This is the attractor of its equations without noise.")


def find_attractor(model: Model, period: float | None = None) -> Attractor:
    flat = model.flat
    period = forcing_period(flat) if period is None else check_positive("period", period)
    if period is None:
        raise UnsupportedError(
            "attractor cannot see that the rates repeat in time. If they do, or if they end up constant, give "
            "period=. Otherwise follow the model with solve."
        )
    verdict = watch_forced(model, period) if period else watch_free(model)
    return Attractor(**vars(verdict), forcing_period=period or None, unit=model.unit)


def forcing_diagram(
    model: Model, parameter: str, span: tuple[float, float], *, points: int = 61, period: float | None = None
) -> ForcingDiagram:
    """The attractor at evenly spaced values of ``parameter``, each reached from the model's own start."""
    sweep = Sweep.of(require_model(model), parameter, span)
    values = np.linspace(sweep.low, sweep.high, check_count("points", points, 2))
    if period is None and all(forcing_period(model.set({parameter: value}).flat) == 0 for value in values[[0, -1]]):
        raise ModelError(
            "forcing_diagram needs a model with periodic rates or 'every' actions, and this one has none in the range. "
            "For its equilibria and Hopf points, use bifurcation."
        )
    _warn_of_noise(model.flat)
    attractors = []
    with progress("Following attractors", len(values)) as update:
        for value in values:
            found = find_attractor(model.set({parameter: value}), period)
            attractors.append(replace(found, strobe=found.strobe if found.strobe.size else found.infected[-1:]))
            update(len(attractors))
    return ForcingDiagram(sweep.name, values, attractors)
