"""The hidden Markov chain of a partly observed model: its states, and its rates for any values of the parameters.

The states are all those that the stoichiometry allows, so that one search serves a whole fit. A count that nothing
bounds is capped, as in the finite state projection (Munsky and Khammash 2006), and what flows past a cap is measured.
Rates may change in steps, at scheduled actions or at times that the model names.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import LimitError, NumericalError, UnsupportedError
from kermack.expr import terms
from kermack.expr.algebra import switch_off
from kermack.expr.intervals import smooth_in_window
from kermack.expr.terms import Term
from kermack.markov.jump_process import (
    Cap,
    JumpProcess,
    change_matrix,
    conserved_sums,
    dependency_closure,
    maximise,
    upper_bound,
)
from kermack.markov.state_space import enumerate_states
from kermack.model import timeline
from kermack.model.actions import replay_schedule
from kermack.model.equations import whole_rates
from kermack.model.flat import Flat

MOST_STATES = 500_000
FIRST_MARGIN = 16
_MOST_JUMPS = 5000
_METHOD = "The method 'markov'"
USE_PARTICLES = "Use method='gillespie' or method='binomial'"
_INSTEAD = dict.fromkeys(("when", "drawn"), f"{USE_PARTICLES}.") | {
    "fixed": f"{USE_PARTICLES}, or write 'after erlang(mean, stages)', which comes close.",
    "noise": "Use method='binomial' or method='sde'.",
    "walk": "Use method='binomial' or method='sde'.",
    "drift": "Use method='ode'.",
}


@dataclass(frozen=True, eq=False)
class _WithTotals(JumpProcess):
    """The last coordinates are the ``totals`` of these counters."""

    totals: tuple[int, ...] = ()

    @property
    def leaves(self) -> list[Term]:
        return [*map(terms.state, self.kept), *(Term("total", (), counter) for counter in self.totals)]


class Space(NamedTuple):
    """The states that the events ``live`` can reach from the one at ``start``, in lexicographic order.

    Live event e leads to state s from ``sources[e, s]``, where it is not −1. From s up to ``runs[e, s]`` those sources
    are neighbours, or all −1. It keeps the order, so it takes the states from a up to b into those from ``reach[e, a]``
    up to ``reach[e, b]``. ``blocked[e, s]`` is the coordinate whose cap stops it in s, or −1. ``leaves`` is what
    ``terms.evaluate`` needs of the states.
    """

    process: JumpProcess
    live: tuple[int, ...]
    states: np.ndarray
    start: int
    sources: np.ndarray
    runs: np.ndarray
    reach: np.ndarray
    blocked: np.ndarray
    leaves: dict[str, Any]


class Regime(NamedTuple):
    """A stretch of time, from ``start``, in which the rates stand still. ``time`` lies inside it."""

    start: float
    time: float
    parameter: np.ndarray


def _varies_smoothly(rates: Sequence[Term]) -> bool:
    def rule(term: Term, args: list[bool]) -> bool:
        steps = term.op in (*terms.COMPARISONS, "floor", "steps") and not term.reads_state
        return term is terms.TIME or (any(args) and not steps)

    return any(terms.rewrite(rates, rule))


def _refuse_features(flat: Flat, rates: Sequence[Term]) -> None:
    flat.refuse(_METHOD, _INSTEAD | dict.fromkeys(flat.features - {"time", "schedule", *_INSTEAD}, f"{USE_PARTICLES}."))
    for action in flat.actions:
        if any(change.parameter is None or change.value.reads_state for step in action.steps for change in step):
            raise UnsupportedError(
                f"{_METHOD} can honour an action that sets parameters from parameters, but '{action.label}' changes "
                f"or reads compartments. {USE_PARTICLES}."
            )
    if _varies_smoothly(rates):
        raise UnsupportedError(
            f"{_METHOD} can honour rates that change in steps, but one in this model changes smoothly with time. "
            f"{USE_PARTICLES}, or write floor(t) for t."
        )


class HiddenChain:
    """The part of a model on which the terms ``observed`` depend. ``observed`` holds them as terms of a Space."""

    def __init__(self, flat: Flat, observed: Sequence[Term]) -> None:
        self.flat, people = flat, len(flat.states)
        changes, rates = change_matrix(flat, flat.transitions), whole_rates(flat)
        self._constants = conserved_sums([*rates, *observed], changes)
        held = {term: terms.supplied(i) for i, term in enumerate(self._constants)}
        rates, self.observed = terms.substitute(rates, held), terms.substitute(observed, held)
        self._totals = tuple(terms.leaves(observed, "total"))
        counters = np.array([each.counter for each in flat.transitions], dtype=np.int64)
        counted = np.isin(counters, [*self._totals, *terms.leaves(observed, "count")])
        wanted = np.append(np.isin(np.arange(people), terms.leaves(self.observed, "state")), True)
        acting, needed = dependency_closure(np.column_stack([changes, counted]), rates, wanted)
        self._kept, chosen = np.flatnonzero(needed[:people]), np.flatnonzero(acting)
        self.events = [flat.transitions[event] for event in chosen]
        self._rates = [rates[event] for event in chosen]
        self._changes = np.column_stack([changes[:, self._kept], counters[:, None] == self._totals])[chosen]
        _refuse_features(flat, self._rates)
        self._live: dict[bytes, set[int]] = {}
        self._spaces: dict[tuple[Any, ...], Space] = {}
        self._bounds: dict[tuple[bytes, ...], float] = {}
        self._timing = terms.leaves([smooth_in_window(self._rates)], "parameter")
        self._jumps = lru_cache(_MOST_JUMPS)(self._find_jumps)

    def _find_jumps(self, low: float, high: float, timing: tuple[float, ...]) -> list[float]:
        parameter = np.array(self.flat.parameter_values)
        parameter[self._timing] = timing
        return timeline.jumps(self._rates, parameter, low, high) if high > low else []

    def regimes(self, state: np.ndarray, parameter: np.ndarray, end: float) -> list[Regime]:
        """Those up to ``end``, from the values at time 0. Of several that start together, the last holds."""
        due, history = replay_schedule(self.flat, state, parameter, end)
        found: list[Regime] = []
        for low, high, values in zip([0.0, *due], [*due, end], history, strict=True):
            edges = [low, *self._jumps(low, high, tuple(values[self._timing])), high]
            if len(found) + len(edges) > _MOST_JUMPS:
                raise LimitError(f"{_METHOD} can follow {_MOST_JUMPS:,} steps in the rates at most. {USE_PARTICLES}.")
            found += [Regime(float(a), (a + b) / 2, values) for a, b in pairwise(edges)]
        return found

    def space(self, state: np.ndarray, regimes: Sequence[Regime], doublings: Sequence[int] = ()) -> Space:
        """The states from ``state``. A cap's margin doubles each time that ``doublings`` lists its coordinate."""
        live: set[int] = set()
        for regime in regimes:
            if (zeros := (regime.parameter == 0).tobytes()) not in self._live:
                # Only the zeros may count, since the answer serves any parameters with the same ones.
                rates = switch_off(self._rates, np.where(regime.parameter == 0, 0, np.nan))
                self._live[zeros] = {event for event, rate in enumerate(rates) if rate is not terms.ZERO}
            live |= self._live[zeros]
        key = state.tobytes(), tuple(sorted(live)), tuple(sorted(doublings))
        if (found := self._spaces.get(key)) is None:
            if sum(len(each.states) for each in list(self._spaces.values())) > 2 * MOST_STATES:
                self._spaces.clear()
            found = self._spaces[key] = self._search(state, *key[1:])
        return found

    def bound(self, space: Space, rises: np.ndarray) -> float:
        """The most that a count can reach by the stoichiometry alone, if each live event adds its ``rises``."""
        start, changes = space.process.start, space.process.changes
        if (key := (start.tobytes(), changes.tobytes(), rises.tobytes())) not in self._bounds:
            most = maximise(rises, -changes.T, start)[0] if len(start) and rises.any() else math.inf
            self._bounds[key] = float(np.floor(most + 1e-6)) if rises.any() else 0
        return self._bounds[key]

    def _search(self, state: np.ndarray, live: tuple[int, ...], doublings: Sequence[int]) -> Space:
        import pandas as pd

        kept, changes = tuple(self._kept.tolist()), np.ascontiguousarray(self._changes[list(live)])
        start = np.append(state[self._kept], np.zeros(len(self._totals))).astype(np.int64)
        events = tuple(self.events[event] for event in live)
        possible = tuple(
            terms.all_of(terms.state(kept[i]) >= -int(change[i]) for i in np.flatnonzero(change < 0))
            for change in changes
        )
        process = _WithTotals(self.flat, kept, start, events, changes, possible, np.zeros(0), totals=self._totals)
        axes, limits = np.eye(len(start), dtype=np.int64), np.full(len(start), np.inf)
        for i in np.flatnonzero((changes > 0).any(axis=0)).tolist():
            if upper_bound(process, axes[i]) == math.inf:
                limits[i] = start[i] + FIRST_MARGIN * 2 ** doublings.count(i)
        process = replace(
            process, caps=tuple(Cap("", axes[i], int(limits[i])) for i in np.flatnonzero(limits < np.inf))
        )
        try:
            states = enumerate_states(process, MOST_STATES)[0] if changes.any() else start[None]
        except LimitError:
            raise LimitError(
                f"{_METHOD} would need more than {MOST_STATES:,} states for this model. It suits a ward, a pen or a "
                f"household. {USE_PARTICLES}, or have fewer people, groups or stages."
            ) from None
        order = np.lexsort(states.T[::-1]) if len(start) else np.zeros(1, np.int64)
        states = states[order]
        sources, blocked = np.zeros((2, len(live), len(states)), np.int64)
        blocked[:] = -1
        if len(start):
            index = pd.MultiIndex.from_arrays(list(states.T))
            for event, change in enumerate(changes):
                sources[event] = index.get_indexer(pd.MultiIndex.from_arrays(list((states - change).T)))
                over = states + change > limits
                blocked[event] = np.where(over.any(axis=1), over.argmax(axis=1), -1)
        columns = np.ascontiguousarray(states.T, dtype=float)
        leaves = {
            "state": dict(zip(kept, columns, strict=False)),
            "total": dict(zip(self._totals, columns[len(kept) :], strict=True)),
            "input": terms.evaluate(self._constants, state=state),
        }
        reach = np.empty((len(live), len(states) + 1), np.uint32)
        for row, highest in zip(reach, np.maximum.accumulate(sources, axis=1), strict=True):
            row[:] = np.searchsorted(highest, np.arange(len(row)))
        runs = np.empty(sources.shape, np.uint32)
        for row, own in zip(runs, sources, strict=True):
            breaks = 1 + np.flatnonzero(own[1:] != np.where(own[:-1] < 0, -1, own[:-1] + 1))
            row[:] = np.append(breaks, len(row))[np.searchsorted(breaks, np.arange(len(row)), side="right")]
        return Space(process, live, states, int(order.argmin()), sources, runs, reach, blocked, leaves)

    def rates(self, space: Space, regime: Regime) -> np.ndarray:
        """The rate of each live event in each state. In a state that cannot be reached, it may be anything."""
        roots, found = [self._rates[event] for event in space.live], np.empty(space.sources.shape)
        values = terms.evaluate(roots, parameter=regime.parameter, time=regime.time, **space.leaves)
        for row, value in zip(found, values, strict=True):
            row[:] = value
        return found

    def refuse_rate(self, space: Space, regime: Regime, state: int) -> None:
        """Name the rate that is not valid in a state."""
        process, rates = space.process, self.rates(space, regime)[:, state]
        event = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
        raise NumericalError(
            f"The rate of {process.events[event].label} is {rates[event]:g} at "
            f"{process.describe(space.states[state])}, a state that the model can reach. A rate must be finite "
            "and not negative: guard it with max(0, ...) or if(...)."
        )
