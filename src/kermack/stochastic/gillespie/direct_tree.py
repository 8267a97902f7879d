"""The direct method with a sum tree: one run at a time, for models with many events or with fixed waits.

The bounds of the rates are the leaves of a binary tree of sums, so choosing an event and changing a rate each take
logarithmic time. A sum is always worked out afresh from its two parts, so no rounding builds up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME
from kermack.jit import borrowing, inner, nonliteral
from kermack.runtime.actions import Actions, ScheduleState, settle_with
from kermack.runtime.rng import exponential, uniform
from kermack.runtime.status import (
    AT_STOP,
    FINISHED,
    INTERRUPTED,
    RUNNING,
    TOO_MANY_CLOCKS,
    keep_going,
)
from kermack.stochastic.delays import WaitTables, choose_exit
from kermack.stochastic.gillespie.delay_heap import (
    Clocks,
    earliest,
    follow_step,
    follow_transition,
    pop,
    put_clocks,
    take_clocks,
)
from kermack.stochastic.gillespie.dependency_graph import Updates
from kermack.stochastic.gillespie.trace import STOP, ReplayRules, replay, reset_run_state, restart
from kermack.stochastic.state import Particles, has_failed, put_down, take_schedule, take_stream, take_workspace


class Engine(NamedTuple):
    """The addresses of ``bounds`` and ``update``, and the slot of the first bound."""

    bounds: int
    update: int
    slot: int
    updates: Updates
    waits: WaitTables


class Run(NamedTuple):
    """The run in progress. The engine works ahead of the replay, in a workspace of its own."""

    w: np.ndarray
    run_state: np.ndarray
    firings: np.ndarray
    schedule: ScheduleState
    ahead: np.ndarray
    tree: np.ndarray
    clocks: Clocks
    generator: np.ndarray
    when: np.ndarray
    which: np.ndarray


@inner
def _leaf(bound: float) -> float:
    """A negative bound spoils the total, as one that is not finite does by itself."""
    return bound if bound >= 0 else np.nan


@inner
def _update_all(engine: Engine, w: np.ndarray, tree: np.ndarray) -> None:
    call(engine.bounds, w)
    leaves = len(tree) // 2
    for k in range(len(engine.updates.sources.first)):
        tree[leaves + k] = _leaf(w[engine.slot + k])
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@inner
def _update(engine: Engine, k: int, w: np.ndarray, tree: np.ndarray) -> None:
    sources, assignments, touched = engine.updates.sources, engine.updates.assignments, engine.updates.touched
    first = sources.first[k] + 1
    last = first + sources.items[first - 1]
    if last > first and sources.items[first] < 0:
        _update_all(engine, w, tree)
        return
    for i in range(first, last):
        call(engine.update, w, assignments.items[assignments.first[sources.items[i]] :])
    for i in range(first, last):
        start = touched.first[sources.items[i]] + 1
        for j in range(start, start + touched.items[start - 1]):
            node = np.uint64(len(tree) // 2 + touched.items[j])
            tree[node] = total = _leaf(w[engine.slot + touched.items[j]])
            while node > 1:
                total += tree[node ^ np.uint64(1)]
                node >>= np.uint64(1)
                tree[node] = total


@inner
def _choose(tree: np.ndarray, point: float) -> int:
    node = 1
    while node < len(tree) // 2:
        left = tree[np.uint64(2 * node)]
        right = (point >= left) & (tree[np.uint64(2 * node + 1)] > 0)
        point -= left * right
        node = 2 * node + right
    return node - len(tree) // 2


@borrowing
def _trace(engine: Engine, rules: ReplayRules, run: Run, end: float) -> bool:
    """Trace a block of steps, or fewer where the run must stop. False where the clocks have no room.

    No clock changes after the time ``end``.
    """
    w, tree, generator, true = run.ahead, run.tree, run.generator, engine.updates.true
    count = len(run.firings) - 1
    for step in range(len(run.when)):
        if not tree[1] < np.inf or w[engine.slot + count]:
            run.when[step, 0] = -w[TIME]
            break
        departure, wait = earliest(run.clocks)
        proposal = w[TIME] + exponential(generator) / abs(tree[1])
        w[TIME] = run.when[step, 0] = now = min(departure, proposal)
        if now > end:
            break
        if departure <= proposal:
            pop(run.clocks, wait, nonliteral(0))
            k = choose_exit(engine.waits, wait, w, generator)
        else:
            k = _choose(tree, uniform(generator) * tree[1])
            if len(true.first):
                call(engine.update, w, true.items[true.first[k] :])
                rate = w[engine.slot + count + 1 + k]
                if not 0 <= rate < np.inf:
                    run.when[step, 0] = -now
                    break
                if uniform(generator) * w[engine.slot + k] >= rate:
                    run.which[step, 0] = count
                    continue
        run.which[step, 0] = k
        for j in range(rules.first[k], rules.first[k + 1]):
            w[rules.changes[j, 0]] += rules.changes[j, 1]
        if not follow_transition(engine.waits, run.clocks, k, w, now, generator):
            return False
        _update(engine, k, w, tree)
    return True


@inner
def _move_clocks(waits: WaitTables, run: Run) -> int:
    """Follow one step of an action with the clocks of those whom it moved."""
    call(waits.address, run.w)
    return (
        RUNNING if follow_step(waits, run.clocks, run.schedule, run.w, run.w[TIME], run.generator) else TOO_MANY_CLOCKS
    )


_settle = settle_with(_move_clocks, inline=True)


@borrowing
def advance_tree(
    particles: Particles,
    low: int,
    high: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    engine: Engine,
    rules: ReplayRules,
    actions: Actions,
    run: Run,
) -> int:
    w, waits = run.w, engine.waits
    for row in range(low, high):
        if has_failed(particles, row):
            continue
        reset_run_state(run.run_state, run.firings, row)
        take_workspace(particles, row, w)
        take_schedule(particles, row, actions, run.schedule, w, times)
        take_stream(particles, row, 0, run.generator)
        status = nonliteral(
            AT_STOP if take_clocks(particles, row, waits, run.clocks, w, run.generator) else TOO_MANY_CLOCKS
        )
        while status in (AT_STOP, RUNNING):
            if not keep_going(control, float(row - low)):
                return INTERRUPTED
            if status == AT_STOP:
                status = _settle(actions, run.schedule, w, times, run.generator, waits, run)
                if status == RUNNING:
                    status = restart(rules, run.schedule, w, run.run_state, times, out)
                for slot in range(len(w)):
                    run.ahead[slot] = w[slot]
                _update_all(engine, run.ahead, run.tree)
            elif _trace(engine, rules, run, min(run.run_state[STOP], times[-1])):
                status = replay(rules, actions, w, run.run_state, run.firings, run.when, run.which, 0, times, out)
            else:
                status = TOO_MANY_CLOCKS
        if particles.kept:
            put_down(particles, row, status, times[-1], w, run.schedule.timing, run.generator)
            put_clocks(particles, row, run.clocks)
        if status < 0 and particles.strict:
            return status
    return FINISHED
