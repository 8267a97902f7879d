"""How many runs the report can afford, and by which method.

The choice rests on an estimate from the model and its solution, never on a clock, so a report is reproducible.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.analysis.thresholds import r0, r_effective
from kermack.errors import KermackError, KermackWarning
from kermack.expr import terms
from kermack.formatting import counted, number
from kermack.grids import round_down, round_step
from kermack.model import Model, timeline
from kermack.model.equations import flows, safe_rates
from kermack.model.flat import Flat
from kermack.model.wait_forms import CLOCK_METHODS
from kermack.ode.api import solve
from kermack.ode.solver import Solver
from kermack.present.page import Label, LeftOut
from kermack.present.reporting.ode_summary import OdeSummary, is_whole
from kermack.present.results import counted_in
from kermack.runtime.vary import Variation
from kermack.stochastic.api import METHODS
from kermack.validation import check_choice, check_count, check_threads

_RUNS = 10_000
_CHOICES = (_RUNS, 5000, 2000, 1000, 500, 200, 100, 50, 40, 20, 10)
_ENOUGH = 40
_SHARES = (0.02, 0.05, 0.1, 0.2)  # of a compartment, that may leave it in one step along the solution
_OF_MARGIN = 0.1  # of the distance from the threshold, that the stretch of a longer step may be
_MOST_IN_LANES = 50_000  # terms and transitions, roughly
_SLOW = ("^", "exp", "log")
_NANOSECONDS = 2e9  # of one core, for the paths; the outcomes take as long again


@dataclass(frozen=True)
class Sampling:
    """What the user asked of the runs. None leaves the choice to ``choose_plan``."""

    runs: int | None
    method: str | None
    seed: int
    threads: int

    @classmethod
    def checked(cls, runs: Any, method: Any, seed: Any, threads: Any) -> Sampling:
        return cls(
            None if runs is None else check_count("runs", runs, least=0),
            None if method is None else check_choice("method", method, METHODS),
            check_count("seed", seed, least=0),
            check_threads(threads),
        )


@dataclass(frozen=True)
class Plan:
    """``demographic`` is False where the runs hold only the model's own noise. ``reason`` says why not the default.

    ``stretch`` is the share by which steps longer than the default lengthen the shortest mean stay.
    """

    method: str
    runs: int
    dt: float | None = None
    demographic: bool = True
    reason: str = ""
    stretch: float = 0.0

    @property
    def label(self) -> Label:
        return "simulated" if self.method == "exact" else "approximate"

    @property
    def name(self) -> str:
        """``10,000 runs``. The word exact is kept for answers without sampling, so only other methods are named."""
        return counted(self.runs, "run") + f" of the {self.method} method" * (self.method != "exact")

    @property
    def bias(self) -> str:
        """What steps longer than the default do, as a sentence to follow another."""
        by = f"by about {number(100 * self.stretch, 1)}%, and can raise R0 by as much"
        return f" Steps of {self.dt:g} lengthen the shortest stays {by}." if self.stretch else ""


def _simulated(model: Model, method: str) -> Flat:
    return model.flat.clocked if method in CLOCK_METHODS else model.flat


def _nanoseconds(model: Model, ode: OdeSummary, method: str, dt: float | None) -> float:
    """About how long one run takes. The constants are rough fits to timings of the catalogue."""
    flat = _simulated(model, method)
    graph = terms.walk([each.rate for each in flat.transitions])
    size, channels = len(graph), len(flat.transitions)
    if dt is not None:
        in_lanes = not flat.delays and size + channels < _MOST_IN_LANES
        binomial = 20 + 0.3 * size + 5 * channels if in_lanes else 30 + size + 35 * channels
        per_step = {"sde": 40 + 15 * size + 50 * channels, "binomial": binomial}.get(method, 20 + size)
        return max(ode.until, ode.end or 0) / dt * per_step
    per_event = 60 + 0.2 * size if flat.delays else min(3 + 0.1 * size + 0.4 * channels + 0.02 * channels**2, 400)
    per_event += 12 * sum(term.op in _SLOW and not term.is_static for term in graph)
    hidden_steps = 1 + max(state.stage for state in flat.states) / 3
    return (ode.events + 100) * per_event * hidden_steps * (3 if "time" in flat.features else 1)


def _pace(model: Model, until: float) -> float:
    """The greatest rate per head at which any compartment is left along the solution, or at which a season turns."""
    flat, times = model.flat, np.linspace(0, until, 1000)
    states = Solver(flat, [terms.state(i) for i in range(len(flat.states))])(times)
    rates = safe_rates(flat)
    leaving = flat.evaluate(flows(flat, rates)[1], states, times)
    seasons = (2 * np.pi / period for period in timeline.periods(rates, flat.parameter_values) or ())
    return float(max([np.nanmax(leaving / np.maximum(states, 1e-3), initial=0), *seasons]))


def _margin(model: Model, ode: OdeSummary) -> float:
    """The distance from 1 of the reproduction number that decides: at the start if the outbreak ends, and else R0."""
    with suppress(KermackError), warnings.catch_warnings():
        warnings.simplefilter("ignore", KermackWarning)
        if ode.end is None:
            return abs(r0(model) - 1)
        return abs(float(r_effective(model, solve(model, [0, 1e-9 * ode.until]))[0]) - 1)
    return math.inf


def _only_its_own_randomness(model: Model) -> bool:
    return bool(model.flat.noises or (model.flat.walks and not is_whole(model)))


def _candidates(model: Model, ode: OdeSummary, method: str | None) -> Iterator[Plan]:
    """Ways to simulate, the most faithful first."""
    flat = model.flat
    if method == "exact" or (method is None and not flat.randomness):
        yield Plan("exact", _RUNS)
    from kermack.stochastic.fixed_step.step_size import default_step

    stepped = method or ("sde" if _only_its_own_randomness(model) else "binomial")
    if stepped == "exact":
        return
    demographic = not (stepped == "sde" and _only_its_own_randomness(model))
    dt = default_step(_simulated(model, stepped), stepped, ode.until, Variation(), demographic=demographic)
    yield Plan(stepped, _RUNS, dt, demographic)
    # The default allows for states far from the solution, such as half of a town infected at once.
    if stepped == "binomial" and not flat.randomness and not flat.clocked.delays:
        pace = _pace(model, ode.until)
        # Longer stays raise the reproduction number, which near the threshold would change the answer.
        most = 2 * _OF_MARGIN * _margin(model, ode)
        for share in _SHARES if pace else ():
            longer = min(round_down(share / pace), round_step(ode.until, 500))
            if longer > dt and longer * pace <= most:
                yield Plan(stepped, _RUNS, dt := longer, stretch=longer * pace / 2)


def choose_plan(model: Model, ode: OdeSummary, asked: Sampling) -> Plan:
    """The first way that affords enough runs, or else the cheapest with few. What was asked for holds."""
    flat, runs, method = model.flat, asked.runs, asked.method
    if runs == 0:
        raise LeftOut("No runs were asked for.")
    if flat.drifts:
        raise LeftOut("A model with 'drift' has only its equations: no random method can honour it.")
    if not is_whole(model) and not flat.randomness and (method != "sde" or counted_in(model) == "share"):
        in_shares = counted_in(model) == "share"
        kind = "is written in shares" if in_shares else "does not start with whole numbers"
        raise LeftOut(
            f"The model {kind}, so it has no individuals whose chances could be drawn. "
            "Give whole numbers as initial values to see what chance does."
            + " Where a rate reads a share, divide by the population to keep R0, as in beta * S * I / N."
            * in_shares
        )
    tried: list[tuple[float, Plan]] = []
    for plan in _candidates(model, ode, method):
        tried.append((_NANOSECONDS / _nanoseconds(model, ode, plan.method, plan.dt), plan))
        if tried[-1][0] >= _ENOUGH:
            break
    affordable, plan = max(tried, key=lambda pair: pair[0])
    busy = f"One run has about {number(float(f'{ode.events:.2g}'))} events"
    if runs is None and affordable < _CHOICES[-1] / 5 and method is None:
        raise LeftOut(f"{busy}, too many to simulate in a report. Insist with --runs 100, or shorten --until.")
    count = runs or next((choice for choice in _CHOICES if choice <= affordable), _CHOICES[-1])
    reason = ""
    if not plan.demographic:
        own = f"The runs hold the model's own {flat.randomness}"
        reason = f"{own}, and not the chance that comes from counting whole people."
    elif flat.walks and method is None:
        reason = f"A random walk needs steps, so the report takes steps of {plan.dt:g}."
    elif plan.method != "exact" and method is None:
        reason = (
            f"{busy}, too many to draw one by one, so the report takes binomial steps of {plan.dt:g}; see --method."
        )
    elif runs is None and count < _RUNS:
        reason = f"{busy}, so the report makes {count:,} runs in place of {_RUNS:,}; see --runs."
    return replace(plan, runs=count, reason=(reason + plan.bias).strip())
