"""Several runs in lockstep, one in each lane of the processor's vectors (SIMD), for models with nothing to stop for.

Each lane has its own time and step, and does the arithmetic of ``integrate`` to the last bit, so a run's result does
not depend on its neighbours or on whether it came this way. A run that meets anything unusual is left to ``integrate``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kermack.codegen.program import Program, aligned_zeros, call
from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner
from kermack.ode.integrate import FIRST_STEP_SIZE, least_step_size, next_step_size
from kermack.ode.lsoda import HAND_OVER
from kermack.ode.peaks import PARTS, Peaks, sample_time, search_between, take_samples
from kermack.ode.state import (
    COLUMN,
    COLUMNS,
    DEGREE,
    EDGE,
    EMPTY,
    ERROR,
    LIMIT,
    LOOKED,
    NOW,
    STARTED,
    STEP_SIZE,
    STEPS_PER_REVIEW,
    TARGET,
    VALUES,
    WORK,
    Code,
)
from kermack.runtime.discontinuities import last_steady
from kermack.runtime.status import (
    keep_going,
)
from kermack.runtime.vary import Starts, start_run

if TYPE_CHECKING:
    from kermack.ode.solver import Engine

LANES = 8
# Fewer runs do not repay compiling the model again, and larger models no longer fit the processor's cache.
_FEWEST_RUNS, _MOST_COMPONENTS = 64, 300
_CEILING, _REVIEWED = LIMIT, LOOKED  # rows that the vector array has no other use for
_U = np.uint64


class Lanes(NamedTuple):
    """The vector program's functions and arrays, and for each lane the scalar arrays in which its outputs are made.

    Where peaks are followed, ``samples[part, term, lane]`` holds the output ``watched`` along the step.
    """

    step: int
    faults: int
    interpolate: int
    watched: int
    samples: np.ndarray
    w: np.ndarray
    s: np.ndarray
    own_w: np.ndarray
    own_s: np.ndarray
    rows: np.ndarray


@inner
def _own_step(code: Code, lanes: Lanes, lane: int) -> None:
    """Copy a lane's step to its scalar array."""
    s, own = lanes.s, lanes.own_s[lane]
    for i in range(_U(VALUES), _U(code.layout.stages)):
        own[i] = s[i, _U(lane)]
    own[NOW], own[TARGET], own[EDGE] = s[NOW, lane], s[TARGET, lane], np.inf


@inner
def _follow_peaks(code: Code, lanes: Lanes, peaks: Peaks) -> None:
    """As ``follow_peaks``, in each lane whose step is accepted."""
    w, s = lanes.w, lanes.s
    for part in range(PARTS + 1):
        for lane in range(LANES):
            w[TIME, lane] = sample_time(s[NOW, lane], s[TARGET, lane], part)
        call(lanes.interpolate, w, s)
        call(lanes.watched, w)
        for j in range(peaks.samples.shape[1]):
            for lane in range(LANES):
                lanes.samples[part, j, lane] = w[_U(peaks.slot + j), lane]
    for lane in range(LANES):
        if lanes.rows[lane] >= 0 and s[ERROR, lane] <= 1:
            for j in range(peaks.samples.shape[1]):
                for part in range(PARTS + 1):
                    peaks.samples[part, j] = lanes.samples[part, j, lane]
            if take_samples(peaks, lanes.own_w[lane], s[NOW, lane], s[TARGET, lane]):
                _own_step(code, lanes, lane)
                search_between(code, lanes.own_w[lane], lanes.own_s[lane], peaks, s[TARGET, lane])


@inner
def _report(code: Code, lanes: Lanes, lane: int, times: np.ndarray, out: np.ndarray, limit: float) -> None:
    """Write a lane's outputs before ``limit``."""
    s, own = lanes.s, lanes.own_s[lane]
    if times[int(s[COLUMN, lane])] < limit:
        _own_step(code, lanes, lane)
        own[LIMIT] = limit
        call(code.report, lanes.own_w[lane], own, times, out[lanes.rows[lane]])
        s[COLUMN, lane] = own[COLUMN]


@inner
def _accept(code: Code, lanes: Lanes, lane: int, times: np.ndarray, out: np.ndarray) -> None:
    layout, s, column = code.layout, lanes.s, _U(lane)
    _report(code, lanes, lane, times, out, s[TARGET, lane])
    for i in range(layout.states):
        value = s[_U(VALUES + i), column] + s[_U(layout.polynomial + i * DEGREE), column]
        empty = value < EMPTY and i >= layout.drifts
        s[_U(VALUES + i), column] = lanes.w[_U(STATE + i), column] = 0.0 if empty else value
    for i in range(layout.states, layout.size):
        added = s[_U(layout.polynomial + i * DEGREE), column]
        s[_U(VALUES + i), column] += added
        lanes.own_s[column, _U(layout.pending + i - layout.states)] += added
    s[NOW, lane] = lanes.w[TIME, lane] = s[TARGET, lane]


@borrowing
def _advance(
    code: Code,
    lanes: Lanes,
    base: np.ndarray,
    starts: Starts,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    done: np.ndarray,
    peaks: Peaks | None,
) -> None:
    """Fill what it can of ``out``, and mark those runs ``done``. A lane's row is -1 while it has no run."""
    layout, w, s, rows, end = code.layout, lanes.w, lanes.s, lanes.rows, times[len(times) - 1]
    following, busy = 0, True
    while busy and keep_going(control, max(following - LANES, 0)):
        for lane in range(LANES):
            while rows[lane] < 0 and following < len(out):
                own = lanes.own_w[lane]
                start_run(own, base, starts, following, code.prepare)
                rows[lane] = following if last_steady(code.jumps, own, 0.0, end) == np.inf else -1
                following += 1
                for i in range(len(own)):
                    w[i, lane] = own[i]
                for i in range(STARTED, layout.length):
                    s[i, lane] = lanes.own_s[lane, i] = 0.0
                for i in range(layout.states):
                    s[VALUES + i, lane] = own[STATE + i]
                s[STEP_SIZE, lane], s[EDGE, lane], s[_CEILING, lane] = FIRST_STEP_SIZE, np.inf, np.inf
                lanes.own_s[lane, COLUMNS] = len(times)
        call(lanes.faults, w)
        busy = following < len(out)
        for lane in range(LANES):
            now = s[NOW, lane]
            # After a step that failed, the workspace holds one of its stages, and there is nothing new to check.
            if rows[lane] >= 0 and s[_CEILING, lane] == np.inf:
                slow = False
                if s[WORK, lane] >= STEPS_PER_REVIEW:
                    slow = end - now > (now - s[_REVIEWED, lane]) / STEPS_PER_REVIEW * HAND_OVER
                    s[WORK, lane], s[_REVIEWED, lane] = 0, now
                if w[code.faults_slot, lane] or slow:
                    rows[lane] = -1
                elif times[int(s[COLUMN, lane])] <= now:
                    _report(code, lanes, lane, times, out, np.nextafter(now, np.inf))
                    if s[COLUMN, lane] == len(times):
                        done[rows[lane]], rows[lane] = True, -1
            busy |= rows[lane] >= 0
            s[TARGET, lane] = min(now + max(s[STEP_SIZE, lane], least_step_size(now)), end)
        call(lanes.step, w, s)
        for lane in range(LANES):
            s[STEP_SIZE, lane] = min(next_step_size(s[TARGET, lane] - s[NOW, lane], s[ERROR, lane]), s[_CEILING, lane])
            s[_CEILING, lane] = np.inf if s[ERROR, lane] <= 1 else s[STEP_SIZE, lane]
            s[WORK, lane] += 1
        if peaks is not None:
            _follow_peaks(code, lanes, peaks)
        for lane in range(LANES):
            if rows[lane] >= 0 and s[ERROR, lane] <= 1:
                _accept(code, lanes, lane, times, out)
            elif s[TARGET, lane] - s[NOW, lane] <= 2 * least_step_size(s[NOW, lane]):
                rows[lane] = -1


def suits(engine: Engine, runs: int) -> bool:
    code = engine.system.code
    return (
        runs >= _FEWEST_RUNS
        and engine.events is None
        and not code.resolvable.address
        and code.layout.size <= _MOST_COMPONENTS
    )


def new_lanes(engine: Engine, program: Program) -> Lanes:
    w, s = aligned_zeros(len(engine.base), LANES), aligned_zeros(len(engine.s), LANES)
    w[:], s[:] = engine.base[:, None], engine.s[:, None]
    addresses = (program.address.get(name, 0) for name in ("step", "faults", "interpolate", "watched"))
    step, faults, interpolate, watched = addresses
    samples = np.zeros((PARTS + 1, engine.system.peaks, LANES))
    return Lanes(step, faults, interpolate, watched, samples, w, s, w.T.copy(), s.T.copy(), np.full(LANES, -1))


def run_in_lockstep(
    engine: Engine, starts: Starts, times: np.ndarray, out: np.ndarray, control: np.ndarray
) -> np.ndarray:
    """Fill ``out`` as far as possible, and give the rows that are left."""
    done = np.zeros(len(out), dtype=bool)
    engine.lanes.rows[:] = -1
    _advance(engine.system.code, engine.lanes, engine.base, starts, times, out, control, done, engine.peaks)
    return np.flatnonzero(~done)
