"""The default dt: a small share of the shortest time in which the model can change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from kermack.codegen.workspace import STATE
from kermack.expr import terms
from kermack.expr.calculus import differentiate
from kermack.expr.terms import Term
from kermack.grids import round_down
from kermack.model.flat import Flat, Transition
from kermack.runtime.resumption import Resumption
from kermack.runtime.status import NEVER
from kermack.runtime.vary import Starts, Variation
from kermack.stochastic.fixed_step.loop import time_readers
from kermack.stochastic.fixed_step.sde import diffusion_coefficients

_TIMES = 33
_MOST_KINDS = 40
_LEAST_STEPS = 200

# The most that one step may hold. First, a rate per head × dt: the binomial method is of first order, and the flow of
# sde of fourth, so that it can go further where no demographic noise is split from it.
_FIRST_ORDER_SHARE, _SDE_SHARE, _FLOW_SHARE = 0.02, 0.1, 0.25
_MOST_RADIANS = 0.1  # of a season
_MOST_VARIANCE = 0.025  # of the environmental noise per head
_MOST_WALK_VARIANCE = 0.01  # of the logarithm of a parameter that walks
# The chance of an event in a step of dtmc: the most, and the aims with and without a horizon where idle steps are free.
_MOST_CHANCE, _SMALL_CHANCE, _OPEN_ENDED_CHANCE = 0.1, 1e-5, 1e-3
_MOST_IDLE_STEPS = 1e11


class _Probes:
    """Situations that runs may meet, as arrays that broadcast to (parameters, times, states, nudges)."""

    def __init__(self, flat: Flat, horizon: float, differences: Starts) -> None:
        self.flat = flat
        starts = self._starts(differences)
        initial = starts[:, : len(flat.states)].max(axis=0, initial=0)
        kinds = np.unique([state.name for state in flat.states], return_inverse=True)[1] % _MOST_KINDS
        members = kinds == np.arange(kinds.max(initial=0) + 1)[:, None]
        crowds = initial.sum() * members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        states = np.maximum([initial, *((initial + crowds) / 2)], 1)
        # Every level of one compartment gains a person at once, which keeps the probes few in a large model.
        nudges = np.vstack([0 * initial, members])
        self.state = (states[:, None] + nudges).transpose(2, 0, 1)
        timed = "time" in flat.features or any(size.reads_time for _, size in (*flat.noises, *flat.walks))
        self.time = horizon * ((np.arange(_TIMES if timed else 1) * 0.6180339887) % 1)[:, None, None]
        self.parameter = self._after_actions(starts[:, len(flat.states) :], initial).T[:, :, None, None, None]

    def _starts(self, differences: Starts) -> np.ndarray:
        """The state and parameters of the runs with the least and the greatest value of something varied."""
        own = np.concatenate([self.flat.initial_state, self.flat.parameter_values])
        read = (differences.slots >= STATE) & (differences.slots < STATE + len(own))
        if not read.any():
            return own[None]
        slots, values = differences.slots[read], differences.values[:, read]
        runs = np.unique([*values.argmin(axis=0), *values.argmax(axis=0)])[:_MOST_KINDS]
        rows = np.tile(own, (len(runs), 1))
        rows[:, slots - STATE] = values[runs]
        return rows

    def _after_actions(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """These rows of parameters, and what they become as each action runs once."""
        found = [rows]
        for action in self.flat.actions[:_MOST_KINDS]:
            rows = rows.copy()
            for change in (change for step in action.steps for change in step):
                if change.parameter is not None:
                    values = terms.evaluate([change.value], state=state, parameter=rows.T, time=0.0)
                    rows[:, change.parameter.value] = values[0]
            found.append(rows)
        return np.unique(np.vstack(found), axis=0)

    def values(self, roots: Sequence[Term]) -> list[np.ndarray]:
        """Each term in every situation, with NaN where it is not finite."""
        found = terms.evaluate(roots, state=self.state, parameter=self.parameter, time=self.time)
        return [np.where(np.isfinite(each), each, np.nan) + np.zeros(self.state.shape[1:]) for each in found]

    def largest(self, roots: Sequence[Term]) -> float:
        return max((_largest(each) for each in self.values(roots)), default=0.0)

    def speed(self, rates: Mapping[Transition, Term]) -> float:
        """The most that one more person changes the flows through a state: a rate per head."""
        through: dict[int, np.ndarray] = {}
        for transition, rate in zip(rates, self.values(list(rates.values())), strict=True):
            per_head = np.nan_to_num(abs(rate - rate[..., :1]))
            for state, change in transition.changes:
                through[state] = through.get(state, 0) + abs(change) * per_head
        return max(map(_largest, through.values()), default=0.0)


def _largest(values: np.ndarray) -> float:
    return float(np.nan_to_num(abs(values)).max())


def default_step(
    flat: Flat,
    method: str,
    horizon: float,
    variation: Variation,
    resumption: Resumption | None = None,
    *,
    demographic: bool,
) -> float:
    """1, 2 or 5 times a power of ten, so that round output times fall on the grid."""
    differences = resumption.states.starts(flat) if resumption else variation.starts(flat, variation.runs or 1)
    probes = _Probes(flat, horizon if horizon < NEVER else 1.0, differences)
    rates = [each.rate for each in flat.transitions]
    angles = [term.args[0] for term in terms.walk(rates) if term.op in ("sin", "cos") and term.reads_time]
    share = _FIRST_ORDER_SHARE if method != "sde" else _SDE_SHARE if demographic else _FLOW_SHARE
    frequencies = [
        probes.speed({each: each.rate for each in flat.transitions}) / share,
        probes.largest([1 / wait.duration for wait in flat.delays]) / share,
        probes.largest(differentiate(angles, terms.TIME)) / _MOST_RADIANS,
        max((probes.speed(diffusion) for diffusion in diffusion_coefficients(flat)), default=0.0) ** 2 / _MOST_VARIANCE,
        probes.largest([size for _, size in flat.walks]) ** 2 / _MOST_WALK_VARIANCE,
    ]
    if method == "dtmc":
        total = probes.largest([terms.add_up(rates)])
        frequencies.append(total / _MOST_CHANCE)
        # Where nothing reads the time idle steps are free, and leave room for a population to grow.
        if not any(term.reads_time for term in time_readers(flat)):
            most = _MOST_IDLE_STEPS / horizon if 0 < horizon < NEVER else total / _OPEN_ENDED_CHANCE
            frequencies.append(min(total / _SMALL_CHANCE, most))
    if not max(frequencies) or flat.features & {"time", "when"}:
        frequencies.append(_LEAST_STEPS / horizon if 0 < horizon < NEVER else 1.0)
    return round_down(1.000001 / max(frequencies))  # the margin is for the error of the probes' differences
