"""The direct method on several runs in lockstep, one in each lane of the processor's vectors (SIMD).

``Advance`` writes the inner loop for one model, with its rates inlined. Every operation acts on 16 or 32 independent
runs at once and there are no branches, so LLVM turns it into whatever vector instructions the machine has. The
arithmetic is IEEE's throughout, so the instructions do not change the result.

``advance_lockstep`` drives that loop, and gives each lane the next run as soon as its own is over. Plain runs
are not kept, and have no actions, no time in their rates and nothing to track. For them ``actions`` may be None, and
Numba then leaves out the code for all that, which takes longer to compile than the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from kermack.codegen.llvm import DOUBLE, WORD, Value, Writer, index, write_routine
from kermack.codegen.program import call
from kermack.codegen.vectors import Operand, logarithm
from kermack.codegen.workspace import STATE, TIME, Plan
from kermack.jit import borrowing, inner
from kermack.runtime.actions import Actions, ScheduleState, settle
from kermack.runtime.samplers_simd import uniform_of, xoshiro_step
from kermack.runtime.status import (
    AT_STOP,
    FINISHED,
    INTERRUPTED,
    RUNNING,
    UNSTARTED,
    keep_going,
)
from kermack.stochastic.gillespie.trace import ROW, ReplayRules, replay, reset_run_state, restart, restart_plain
from kermack.stochastic.state import Particles, has_failed, put_down, take_schedule, take_stream, take_workspace

LANES = 16
STEPS = 32
_FEW_CHANGES = 24
_IDLE = UNSTARTED  # the status of a lane without a run


class Lanes(NamedTuple):
    """The runs in progress. The replay's arrays have a row for each lane, and the engine's a column."""

    w: np.ndarray
    run_state: np.ndarray
    firings: np.ndarray
    action_generator: np.ndarray
    status: np.ndarray
    schedule: ScheduleState
    vector_w: np.ndarray
    generator: np.ndarray
    when: np.ndarray
    which: np.ndarray


@inner
def _warm(out: np.ndarray, row: int) -> None:
    """Touch each cache line of a small run's output, so that the misses overlap and are not met one at a time."""
    if out.shape[1] * out.shape[2] <= 4096:
        for cell in range(out.shape[1]):
            for column in range(0, out.shape[2], 8):
                out[row, cell, column] = 0.0


@borrowing
def _put_down(particles: Particles, lanes: Lanes, lane: int, status: int, end: float) -> None:
    row, generator = int(lanes.run_state[lane, ROW]), lanes.action_generator[lane]
    for i in range(4):
        particles.streams[row, 1, i], generator[i] = generator[i], lanes.generator[i, lane]
    put_down(particles, row, status, end, lanes.w[lane], lanes.schedule.timing[lane], generator)


@borrowing
def advance_lockstep(
    particles: Particles,
    low: int,
    high: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    address: int,
    rules: ReplayRules,
    actions: Actions | None,
    lanes: Lanes,
) -> int:
    """After a failure in a strict batch, the lane's status says so too."""
    for lane in range(len(lanes.status)):
        lanes.status[lane] = _IDLE
    row, busy = low, 0
    while keep_going(control, float(row - low - busy)):
        busy = 0
        for lane in range(len(lanes.status)):
            w, run_state, firings = lanes.w[lane], lanes.run_state[lane], lanes.firings[lane]
            status = lanes.status[lane]
            if status == RUNNING:
                status = replay(rules, actions, w, run_state, firings, lanes.when, lanes.which, lane, times, out)
            while status != RUNNING:
                generator = lanes.action_generator[lane]
                schedule = ScheduleState(
                    lanes.schedule.timing[lane], lanes.schedule.transfers[lane], lanes.schedule.log[lane]
                )
                if status != AT_STOP:
                    if actions is not None:  # noqa: SIM102 - Numba drops the branch only if the test stands alone
                        if status != _IDLE and particles.kept:
                            _put_down(particles, lanes, lane, status, times[-1])
                    if status < 0 and particles.strict:
                        lanes.status[lane] = status
                        return status
                    status = _IDLE
                    while row < high and has_failed(particles, row):
                        row += 1
                    if row == high:
                        break
                    _warm(out, row)
                    reset_run_state(run_state, firings, row)
                    take_workspace(particles, row, w)
                    take_stream(particles, row, 0, generator)
                    for i in range(4):
                        lanes.generator[i, lane] = generator[i]
                    if actions is not None:
                        take_schedule(particles, row, actions, schedule, w, times)
                        take_stream(particles, row, 1, generator)
                    row += 1
                if actions is None:
                    status = restart_plain(rules, w, run_state, out)
                else:
                    status = settle(actions, schedule, w, times, generator)
                    if status == RUNNING:
                        status = restart(rules, schedule, w, run_state, times, out)
                for slot in range(len(w)):
                    lanes.vector_w[slot, lane] = w[slot]
            lanes.status[lane] = status
            busy += status == RUNNING
        if not busy:
            return FINISHED
        call(address, lanes.vector_w, lanes.generator, lanes.when, lanes.which, particles.base)
    return INTERRUPTED


def next_word(code: Writer, generator: Value) -> Value:
    """The next word of the stream in each lane of ``generator[4, lanes]``."""
    result, state = xoshiro_step([Operand(code.ir, code.load(generator, i)) for i in range(4)])
    for i, word in enumerate(state):
        code.store(generator, i, word.value)
    return result.value


def _uniform(code: Writer, generator: Value, offset: float = 0.0) -> Value:
    return uniform_of(Operand(code.ir, next_word(code, generator)), offset).value


@dataclass(frozen=True)
class Advance:
    """Writes ``advance(w, generator, when, which, base)``, which takes ``steps`` steps in every lane and traces them.

    The random numbers are made first, in short loops whose turns overlap in the processor, and wait in the trace.
    Where the runs are ``alike`` in their parameters throughout, those are read from the workspace ``base``.
    ``changes`` has each transition's (slot − ``STATE``, change) pairs. The module ``trace`` describes the trace,
    and its ``packed`` form.
    """

    changes: tuple[tuple[tuple[int, int], ...], ...]
    thinning: bool
    alike: bool
    packed: bool
    lanes: int = LANES
    steps: int = STEPS

    def __call__(self, module: ir.Module, plan: Plan) -> None:
        code = Writer(module, "kermack_advance", [DOUBLE, WORD, DOUBLE, WORD, DOUBLE], self.lanes)
        b, (w, generator, when, which, base) = code.ir, code.arguments
        with code.repeat(0, self.steps) as step:
            code.store(when, step, _uniform(code, generator, 2.0**-53))
            code.store(which, step, b.bitcast(_uniform(code, generator), code.word))
        with code.repeat(0, self.steps) as step:
            code.store(when, step, logarithm(code, code.load(when, step)))
        latest, counts = code.variable(code.bits(0)), code.variable(code.bits(0))
        with code.repeat(0, self.steps) as step:
            now = code.load(w, TIME)
            write_routine(code, plan, "bounds", w, base if self.alike else None)
            sums = plan.first["bounds"]
            total, valid = self._accumulate(code, w, sums)
            quiet = b.fcmp_ordered("==", code.load(w, sums + len(self.changes)), code.number(0))

            # The sign of a total of −0 would turn an endless wait into a negative one.
            wait = b.fdiv(code.load(when, step), code.intrinsic("fabs", total))
            then = traced = b.fsub(now, wait)
            code.store(w, TIME, then)
            if self.thinning:
                write_routine(code, plan, "rates", w)
                sums = plan.first["rates"]
                traced = b.select(self._accumulate(code, w, sums)[1], then, b.fneg(then))
            stamp = b.bitcast(b.select(b.and_(valid, quiet), traced, b.fneg(now)), code.word)
            b.store(b.select(b.icmp_unsigned(">", stamp, b.load(latest)), stamp, b.load(latest)), latest)
            code.store(when, step, b.bitcast(b.load(latest), code.real))

            chosen = self._choose(code, w, sums, b.fmul(b.bitcast(code.load(which, step), code.real), total))
            code.store(which, step, chosen)
            if sum(map(len, self.changes)) <= _FEW_CHANGES:
                self._change_by_masks(code, w, chosen)
            else:
                self._change_by_lanes(code, w, which, step)
            if self.packed:
                b.store(b.add(b.load(counts), b.shl(code.bits(1), b.shl(chosen, code.bits(3)))), counts)
                code.store(which, step, b.load(counts))
        code.finish()

    def _accumulate(self, code: Writer, w: Value, first: int) -> tuple[Value, Value]:
        """Replace rates by their running sums. Gives the total, and whether all were finite and not negative."""
        b = code.ir
        total, least = code.variable(code.number(-0.0)), code.variable(code.number(0))
        with code.repeat(first, first + len(self.changes)) as slot:
            rate = code.load(w, slot)
            b.store(b.fadd(b.load(total), rate), total)
            b.store(b.select(b.fcmp_ordered("<", rate, b.load(least)), rate, b.load(least)), least)
            code.store(w, slot, b.load(total))
        finite = b.fcmp_ordered("<", b.load(total), code.number(math.inf))
        return b.load(total), b.and_(finite, b.fcmp_ordered(">=", b.load(least), code.number(0)))

    def _choose(self, code: Writer, w: Value, first: int, point: Value) -> Value:
        """The number of running sums up to ``point``. Only thinning can pass the last."""
        b, count = code.ir, code.variable(code.bits(0))
        with code.repeat(first, first + max(len(self.changes) - (not self.thinning), 0)) as slot:
            b.store(b.sub(b.load(count), b.sext(b.fcmp_ordered("<=", code.load(w, slot), point), code.word)), count)
        return b.load(count)

    def _change_by_masks(self, code: Writer, w: Value, chosen: Value) -> None:
        b = code.ir
        for k, changes in enumerate(self.changes):
            fired = b.icmp_signed("==", chosen, code.bits(k))
            for state, change in changes:
                before = code.load(w, STATE + state)
                code.store(w, STATE + state, b.select(fired, b.fadd(before, code.number(change)), before))

    def _change_by_lanes(self, code: Writer, w: Value, which: Value, step: Value) -> None:
        """For many transitions a look-up in each lane beats a mask for each. Short rows are padded with zeros."""
        b, longest = code.ir, max(map(len, self.changes))
        padded = np.array([[*row, *[(0, 0)] * (longest - len(row))] for row in (*self.changes, ())])
        places, amounts = code.table((STATE + padded[..., 0]) * self.lanes), code.table(padded[..., 1].astype(float))
        with code.repeat(0, self.lanes) as lane:
            row = b.mul(code.look_up(which, b.add(b.mul(step, index(self.lanes)), lane)), index(longest))
            with code.repeat(row, b.add(row, index(longest))) as entry:
                place = b.gep(w, [b.add(code.look_up(places, entry), lane)])
                b.store(b.fadd(b.load(place), code.look_up(amounts, entry)), place)
