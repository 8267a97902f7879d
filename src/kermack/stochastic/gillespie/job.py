"""The job of ``method="exact"``: a model compiled for one of the two engines of the direct method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from kermack.codegen.program import Program, aligned_zeros, compile_program, has_feature
from kermack.codegen.workspace import STATE
from kermack.errors import LimitError, NumericalError
from kermack.expr import intervals, terms
from kermack.expr.calculus import hold_conserved
from kermack.expr.terms import Term, apply
from kermack.model.equations import whole_rates
from kermack.model.flat import Flat
from kermack.runtime.actions import (
    ScheduleState,
    action_error,
    action_outputs,
    action_tables,
    conditions_of,
    new_schedule,
)
from kermack.runtime.recording import Recording
from kermack.runtime.status import (
    ACTION_FAILURES,
    BAD_RATE,
    TOO_MANY_EVENTS,
    rate_error,
    situation,
)
from kermack.stochastic.delays import wait_tables, wait_terms
from kermack.stochastic.gillespie import trace
from kermack.stochastic.gillespie.delay_heap import new_clocks
from kermack.stochastic.gillespie.dependency_graph import plan_updates, split_sums, write_update
from kermack.stochastic.gillespie.direct_simd import LANES, STEPS, Advance, Lanes, advance_lockstep
from kermack.stochastic.gillespie.direct_tree import Engine, Run, advance_tree
from kermack.stochastic.job import ParticleJob

MOST_EVENTS = 100_000_000  # reached within about ten seconds, and enough for an SIR outbreak among 50 million
# The engines draw differently, so the choice rests on the model alone and never on the number of runs.
_LOCKSTEP_TRANSITIONS = 150
_MANY_RUNS = 2000


def alarm_of(flat: Flat) -> Term:
    """The alarm: true unless each condition is sure to keep, all through the window, the truth in its input."""
    turning = intervals.bounds(conditions_of(flat))
    sides = [(side, terms.supplied(i)) for i, each in enumerate(turning) for side in intervals.truth(each)]
    return terms.any_of(apply("!=", *pair) for pair in dict.fromkeys(sides))


def _outputs(flat: Flat, lockstep: bool) -> dict[str, list[Term]]:
    """The true ``rates``; their ``bounds`` and the alarm; and what the choice of a window needs, as ``envelope``."""
    rates = hold_conserved(whole_rates(flat), (each.changes for each in flat.transitions))
    rates = rates if lockstep else split_sums(rates)
    lows, highs = zip(*intervals.bounds(rates), strict=True) if rates else ((), ())
    alarm = alarm_of(flat)
    thinning = "time" in flat.features
    outputs = {"rates": rates, "bounds": [*highs, alarm, *(rates if thinning and not lockstep else ())]}
    if thinning or any(action.condition.reads_time for action in flat.actions):
        outputs["envelope"] = [terms.add_up(highs), terms.add_up(apply("max", low, 0) for low in lows), alarm]
    return outputs if lockstep else outputs | {"waits": wait_terms(flat)}


def replay_rules(flat: Flat, program: Program, recording: Recording | None, most_events: float) -> trace.ReplayRules:
    """Without a recording, the replay keeps outcomes."""
    slot, rows = program.slot, []
    for transition in flat.transitions:
        counted = [(slot["count"] + transition.counter, 1)] if transition.counter >= 0 else []
        rows.append([(STATE + state, change) for state, change in transition.changes] + counted)
    masks = (flat.cases, flat.carriers) if recording is None else np.zeros((2, len(flat.states)), dtype=bool)
    gain = [[sum(n for state, n in each.changes if mask[state]) for mask in masks] for each in flat.transitions]
    return trace.ReplayRules(
        rates=program.address["rates"],
        rates_slot=slot["rates"],
        envelope=program.address.get("envelope", 0),
        envelope_slot=slot.get("envelope", 0),
        prepare=program.address["prepare"],
        truths_slot=slot["input"],
        outcomes=recording is None,
        most_events=float(most_events),
        first=np.cumsum([0, *map(len, rows)], dtype=np.int64),
        changes=np.array([pair for row in rows for pair in row], dtype=np.int64).reshape(-1, 2),
        gain=np.array([*gain, (0, 0)], dtype=np.int64),
        members=np.array([(STATE + i, masks[0][i]) for i in np.flatnonzero(masks[1])], dtype=np.int64).reshape(-1, 2),
        recorder=(recording or Recording((), whole=True)).recorder(flat, program),
        timeless=recording is None or not any(cell.reads_time for cell in recording.cells(flat)),
    )


def _lane_changes(flat: Flat) -> tuple[tuple[tuple[int, int], ...], ...]:
    """What the lanes must keep up: the states, and the counts that the alarm reads."""
    counts = len(flat.states) + len(flat.parameters)
    return tuple(
        each.changes + ((counts + each.counter, 1),) * (each.counter in flat.watched) for each in flat.transitions
    )


class _Compiled:
    def __init__(self, flat: Flat, recording: Recording | None, most_events: float, varied: bool, many: bool) -> None:
        changes = _lane_changes(flat)
        self.lockstep = not flat.delays and len(changes) <= _LOCKSTEP_TRANSITIONS
        outputs = _outputs(flat, self.lockstep) | action_outputs(flat)
        outputs |= recording.outputs(flat) if recording else {"cells": []}
        alike = not (varied or flat.features)
        packed = self.lockstep and recording is not None and len(changes) < 8 and "watched" not in outputs
        # With no stops a run uses its stream in the same way in blocks of any shape. Larger ones are a sixth quicker
        # where 32 wide registers hold them.
        wide = many and packed and not flat.features and has_feature("avx512f")
        self.block = (2 * LANES, 2 * STEPS) if wide else (LANES, STEPS)
        advance = Advance(changes, "time" in flat.features, alike, packed, *self.block)
        extension = advance if self.lockstep else write_update
        self.program = program = compile_program(flat, outputs, extension=extension)
        self.rules = replay_rules(flat, program, recording, most_events)._replace(packed=packed)
        self.actions = action_tables(flat, program, whole=True)
        self.base = program.workspace(flat)
        if not self.lockstep:
            address, slot = program.address, program.slot
            waits = wait_tables(flat, address["waits"], slot["waits"])
            updates = plan_updates(program.plan, flat.transitions)
            self.engine = Engine(address["bounds"], address["update"], slot["bounds"], updates, waits)


_prepared = lru_cache(maxsize=8)(_Compiled)  # for a large model, preparing takes longer than many runs


@dataclass(frozen=True, eq=False)
class ExactJob(ParticleJob):
    """Runs of a well-mixed model, event by event. ``varied`` says that ``vary`` gives them values of their own.

    ``runs`` is how many are planned, which changes only the speed.
    """

    varied: bool
    most_events: float = MOST_EVENTS
    runs: int = 1

    @cached_property
    def _compiled(self) -> _Compiled:
        varied = self.varied or self.resumption is not None
        return _prepared(self.flat, self.recording, self.most_events, varied, self.runs >= _MANY_RUNS)

    @property
    def program(self) -> Program:
        return self._compiled.program

    @property
    def base(self) -> np.ndarray:
        return self._compiled.base

    def engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        compiled = self._compiled
        if compiled.lockstep:
            return advance_lockstep, (self.program.address["advance"], compiled.rules, compiled.actions, self._lanes())
        return advance_tree, (compiled.engine, compiled.rules, compiled.actions, self._run())

    def passing_engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        rules = self._compiled.rules
        if not self._compiled.lockstep or self.flat.actions or rules.envelope or rules.recorder.tracker.address:
            return self.engine()
        return advance_lockstep, (self.program.address["advance"], rules, None, self._lanes())

    def _lanes(self) -> Lanes:
        lanes, steps = self._compiled.block
        return Lanes(
            w=np.zeros((lanes, len(self.base))),
            run_state=np.zeros((lanes, trace.RUN_STATE_SIZE)),
            firings=np.zeros((lanes, len(self.flat.transitions) + 1), np.int64),
            action_generator=np.zeros((lanes, 4), np.uint64),
            status=np.zeros(lanes, np.int64),
            schedule=new_schedule(self.flat, lanes),
            vector_w=aligned_zeros(len(self.base), lanes),
            generator=aligned_zeros(4, lanes, np.uint64),
            when=aligned_zeros(steps, lanes),
            which=aligned_zeros(steps, lanes, np.int64),
        )

    def _run(self) -> Run:
        flat = self.flat
        return Run(
            w=np.zeros_like(self.base),
            run_state=np.zeros(trace.RUN_STATE_SIZE),
            firings=np.zeros(len(flat.transitions) + 1, np.int64),
            schedule=new_schedule(flat),
            ahead=np.zeros_like(self.base),
            tree=np.zeros(2 << math.ceil(math.log2(len(flat.transitions)))),
            clocks=new_clocks(len(flat.delays)),
            generator=np.zeros(4, np.uint64),
            when=np.zeros((STEPS, 1)),
            which=np.zeros((STEPS, 1), np.int64),
        )

    def failure(self, status: int, engine: tuple[Any, ...], first: int) -> Exception:
        scratch = engine[-1]
        lane = scratch.status.argmin() if isinstance(scratch, Lanes) else ...
        schedule = ScheduleState(*(array[lane] for array in scratch.schedule))
        run = first + int(scratch.run_state[lane][trace.ROW])
        return failure(self.flat, status, scratch.w[lane], schedule, run, self.most_events)


def failure(flat: Flat, status: int, w: np.ndarray, schedule: ScheduleState, run: int, most_events: float) -> Exception:
    """The error for the status with which a run ended."""
    which = f" in run {run}"
    where = situation(flat, w, which)
    if status in ACTION_FAILURES:
        return action_error(flat, status, schedule, w, which)
    if status == BAD_RATE:
        return rate_error(flat, w, which, whole=True)
    if status == TOO_MANY_EVENTS:
        return LimitError(
            f"The limit of {most_events:,.0f} events in one run was reached {where}. The model may grow without bound, "
            "or never end: give an earlier end (until), use method='binomial', or raise max_events (--max-events)."
        )
    return NumericalError(
        f"A rate or a condition cannot be bounded in time {where}, so the run cannot go on. "
        "Look for a division by something that is 0 there, or use method='binomial'."
    )
