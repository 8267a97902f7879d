"""A model's differential equations, assembled from its transitions and compiled with all that the solver asks.

Beside the right-hand side, that is the outputs, the guards of ``events``, the terms of ``delays``, and tests for what a
step could pass over unseen in the smooth parts of a model that depend on time alone.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from kermack.codegen.program import Program, compile_program
from kermack.expr import intervals, terms
from kermack.expr.calculus import factors
from kermack.expr.terms import TIME, WINDOW, ZERO, Term, apply, where
from kermack.model.actions import widen_instants
from kermack.model.equations import counter_rates, flows, made_safe, magnitudes, safe_rates
from kermack.model.flat import Flat
from kermack.ode import dop853
from kermack.ode.delays import DelayTerms
from kermack.ode.dop853 import ROUNDING, Stepper
from kermack.ode.events import Stairs, Switches, widen_equalities
from kermack.ode.rates import capped, drains, may_cancel, rates_fail, safe_drifts
from kermack.ode.state import DEGREE, VALUES, Code, Layout
from kermack.runtime.actions import action_outputs, action_tables
from kermack.runtime.discontinuities import WINDOW_INPUTS, jump_finder, jump_outputs, window_of, window_outputs


class System:
    """The equations of every model with the structure of ``flat``, with ``cells`` as their outputs.

    The cells may hold the greatest values of the ``peaks``, as ``Recording.cells`` does.
    """

    def __init__(self, flat: Flat, cells: Sequence[Term], peaks: Sequence[Term] = ()) -> None:
        flat.require_stages()
        self._flat, self.cells, self.peaks = flat, len(cells), len(peaks)
        inputs = map(terms.supplied, itertools.count(WINDOW_INPUTS))
        self.rtol = next(inputs)
        self.waits = waits = DelayTerms(flat, inputs)
        self.written, self.drifts = safe_rates(flat), safe_drifts(flat)
        self.drains = drains(flat)
        conditions = made_safe(flat, [widen_equalities(widen_instants(each.condition)) for each in flat.actions])

        plain = waits.rates(self.written)
        rates = capped(flat, plain, self.drains)
        self.stairs = stairs = Stairs([*rates, *self.drifts, *waits.hazards(plain, rates)], inputs)
        self.switches = switches = Switches(stairs.roots, [*conditions, *stairs.conditions], inputs)
        sliding_side = next(inputs)
        smooth, sliding_guard = switches.smooth(stairs.roots, self._state_rhs, self.rtol)
        rates, hazards = smooth[: len(rates)], smooth[len(rates) + len(self.drifts) :]
        rhs = self._state_rhs(smooth)
        pinned = {i: apply("not", apply("or", terms.state(i), rhs[i])) for i in self.drains if i in waits.index}
        rhs += [*waits.rhs(rates, hazards, pinned), *counter_rates(flat, rates)]
        stranded = [
            apply("and", pinned[source], rate > 0)
            for each, rate in zip(flat.transitions, rates, strict=True)
            for source, _ in each.carries
            if source in pinned
        ]

        reads_totals = terms.leaves(cells, "total")
        timed = [*self.written, *self.drifts]
        self._outputs = {
            "rhs": rhs,
            "cells": made_safe(flat, cells),
            "faults": [
                rates_fail(self.written, self.drifts, self.rtol) + terms.add_up([*waits.mismatches, *stranded]),
                terms.add_up(stranded),
            ],
            "inputs": [sliding_side],  # so that the workspace has room for all
            **({"watched": made_safe(flat, peaks), "tracked": [ZERO] * 2 * len(peaks)} if peaks else {}),
            **self._roundoff(smooth),
            **({"guards": [*switches.guards, sliding_guard, *stairs.nearest]} if switches.guards else {}),
            **jump_outputs([*stairs.roots, *timed, *conditions, *_midpoints(timed), *_turns_negative(self.written)]),
            **window_outputs("resolvable", _resolvable(timed, switches.guards)),
            **waits.outputs(),
            **action_outputs(replace(flat, actions=self._safe_actions(conditions))),
        }
        self.layout = _layout(flat, len(waits.matrices))
        self._stepper = Stepper(
            self.layout,
            infected=tuple(state.infected for state in flat.states),
            lagged=waits.lagged[0].value if flat.delays else 0,
            matrices=waits.matrices[0].value if flat.delays else 0,
            totals=bool(reads_totals),
            watched=flat.watched,
            reads_counts=tuple(sorted({*terms.leaves(cells, "count"), *reads_totals})),
            cells=len(cells),
        )
        self.program = program = compile_program(flat, self._outputs, extension=self._stepper)
        self.actions = action_tables(flat, program, whole=False)
        addresses = {name: program.address[name] for name in ("prepare", "step", "interpolate", "report", "faults")}
        self.code = Code(
            self.layout,
            **addresses,
            faults_slot=program.slot["faults"],
            total_slot=program.slot["total"],
            jumps=jump_finder(program),
            resolvable=window_of(program, "resolvable"),
        )

    def vector_program(self, lanes: int) -> Program:
        """The same code on vectors, with the same slots."""
        return compile_program(self._flat, self._outputs, lanes=lanes, extension=replace(self._stepper, lanes=lanes))

    def passes_clocks_when_empty(self, w: np.ndarray) -> bool:
        """Whether that is the fault that was found in the workspace."""
        return bool(w[self.code.faults_slot + 1])

    def input_slot(self, leaf: Term) -> int:
        return self.program.slot["input"] + leaf.value

    def _state_rhs(self, roots: Sequence[Term]) -> list[Term]:
        """The states' derivatives, from the transitions' rates followed by the drifts."""
        flat = self._flat
        gains, losses = flows(flat, roots[: len(flat.transitions)])
        rhs = [gain - loss for gain, loss in zip(gains, losses, strict=True)]
        for state in self.drains:  # an empty state that passes on all that it gets must stay exactly empty
            rhs[state] = where(apply("abs", rhs[state]) <= ROUNDING * gains[state], 0, rhs[state])
        for (state, _), drift in zip(flat.drifts, roots[len(flat.transitions) :], strict=False):
            rhs[state] = drift
        return rhs

    def _roundoff(self, roots: Sequence[Term]) -> dict[str, list[Term]]:
        """The scale of the rounding error in each derivative, where that may be far larger than the derivative."""
        flat, cancelling = self._flat, may_cancel(roots)
        for k in {k for k, each in enumerate(flat.transitions) for state, _ in each.changes if state in self.drains}:
            cancelling[k] = True  # the flows in and out of a nearly empty state cancel
        if not any(cancelling):
            return {}
        sizes = [size if cancels else ZERO for size, cancels in zip(magnitudes(roots), cancelling, strict=True)]
        rates = sizes[: len(flat.transitions)]
        roundoff = [gain + loss for gain, loss in zip(*flows(flat, rates), strict=True)]
        for (state, _), scale in zip(flat.drifts, sizes[len(rates) :], strict=False):
            roundoff[state] = scale
        roundoff += [ZERO] * len(self.waits.matrices) + [roundoff[wait.state] for wait in flat.delays]
        return {"roundoff": [*roundoff, *counter_rates(flat, rates)]}

    def _safe_actions(self, conditions: Sequence[Term]) -> tuple[Any, ...]:
        def safe(step: Any) -> tuple[Any, ...]:
            values = made_safe(self._flat, [change.value for change in step])
            return tuple(replace(change, value=value) for change, value in zip(step, values, strict=True))

        return tuple(
            replace(action, condition=condition, steps=tuple(map(safe, action.steps)))
            for action, condition in zip(self._flat.actions, conditions, strict=True)
        )


def _layout(flat: Flat, matrices: int) -> Layout:
    states, waits = len(flat.states), len(flat.delays)
    size = states + matrices + waits + len(flat.counters)
    blocks = itertools.accumulate([VALUES + size, size * DEGREE, size * dop853.STAGES, waits * dop853.STAGES])
    polynomial, stages, lags, pending = blocks
    read, length = states + matrices, pending + len(flat.counters)
    return Layout(len(flat.drifts), states, read, read + waits, size, polynomial, stages, lags, pending, length)


@dataclass(frozen=True)
class _Structure:
    """A flat model that equals any other with the same equations, whatever their values."""

    key: tuple[Any, ...]
    flat: Flat = field(compare=False)


def system_of(flat: Flat, cells: Sequence[Term], peaks: Sequence[Term] = ()) -> System:
    """The compiled equations. Models that differ only by ``set`` share them."""
    key = (
        flat.states,
        len(flat.parameters),
        len(flat.counters),
        flat.drifts,
        tuple((each.rate, each.changes, each.counter, each.carries) for each in flat.transitions),
        tuple((each.state, each.duration, each.transitions, each.shares) for each in flat.delays),
        tuple(
            (each.first, each.period, each.last, each.condition, *(_step_key(step) for step in each.steps))
            for each in flat.actions
        ),
    )
    return _system(_Structure(key, flat), tuple(cells), tuple(peaks))


def _step_key(step: Sequence[Any]) -> tuple[Any, ...]:
    return tuple((each.value, each.parameter, each.target, each.source, each.carries) for each in step)


@lru_cache(maxsize=64)
def _system(structure: _Structure, cells: tuple[Term, ...], peaks: tuple[Term, ...]) -> System:
    return System(structure.flat, cells, peaks)


def _of_time(roots: Sequence[Term]) -> list[Term]:
    return [
        term for term in terms.walk(roots, lambda term: term.reads_time) if term.reads_time and not term.reads_state
    ]


def _resolvable(rates: Sequence[Term], guards: Sequence[Term]) -> Term:
    """True unless the window may hide a narrow peak, or more than a third of a cycle of a wave in a guard.

    A peak is an exponential, a power or a reciprocal that rises to more than twice its size at both ends.
    """
    peaks = []
    for term in _of_time([*rates, *guards]):
        if term.op in ("exp", "^"):
            peaks.append(term)
        elif term.op == "/" and term.args[1].reads_time:
            peaks.append(1 / term.args[1])
    for term in terms.walk(rates):
        if term.op == "/" and term.reads_state and term.args[1].reads_time and not term.args[1].reads_state:
            peaks.append(1 / term.args[1])
    ends = [terms.substitute(peaks, {TIME: end}) for end in WINDOW]
    hidden = [
        high > 2 * apply("max", apply("abs", first), apply("abs", last))
        for (_, high), first, last in zip(intervals.bounds(peaks), *ends, strict=True)
    ]
    angles = [term.args[0] for term in _of_time(guards) if term.op in ("sin", "cos")]
    hidden += [high - low > 2 for low, high in intervals.bounds(angles)]
    return apply("not", terms.any_of(hidden))


def _midpoints(rates: Sequence[Term]) -> list[Term]:
    """Truths that jump in the middle of each logistic step, so that a narrow window between two of them is seen."""
    below = [term.args[1] for term in terms.walk(rates, lambda term: term.reads_time) if term.op == "/"]
    return [term.args[0] > 0 for term in _of_time(below) if term.op == "exp"]


def _turns_negative(rates: Sequence[Term]) -> list[Term]:
    """Truths that jump when a rate's factor of time, such as a season, dips below 0, however briefly."""
    found = (factor for rate in rates if rate.reads_time for factor in factors(rate)[0])
    seasons = [each for each in dict.fromkeys(found) if each.reads_time and not each.reads_state]
    starts = terms.substitute(seasons, {TIME: terms.ZERO})
    return [season < -1e-4 * apply("abs", start) - 1e-12 for season, start in zip(seasons, starts, strict=True)]
