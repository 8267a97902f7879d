"""The scalar engine: one run at a time, for models with many events or with fixed waits.

The bounds of the rates are the leaves of a binary tree of sums, so choosing an event and changing a rate each take
logarithmic time. A sum is always worked out afresh from its two parts, so no rounding builds up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner, nonliteral
from kermack.runtime.actions import BAD_VALUE, SETTLED, Actions, Agenda, apply_step, next_action, start_agenda
from kermack.runtime.rng import exponential, start_stream, uniform
from kermack.runtime.status import keep_going
from kermack.runtime.vary import Starts, start_run
from kermack.stochastic.gillespie import delay_heap as clock
from kermack.stochastic.gillespie.delay_heap import Clocks, Waits
from kermack.stochastic.gillespie.dependency_graph import Updates
from kermack.stochastic.gillespie.trace import (
    FINISHED,
    NO_ROOM,
    RUNNING,
    STOP,
    STOPPED,
    Rules,
    open_book,
    replay,
    resume,
)


class Engine(NamedTuple):
    """The addresses of ``bounds`` and ``update``, and the slot of the first bound."""

    bounds: int
    update: int
    slot: int
    updates: Updates
    waits: Waits


class Run(NamedTuple):
    """The run in progress. The engine works ahead of the ledger, in a workspace of its own."""

    w: np.ndarray
    book: np.ndarray
    tally: np.ndarray
    agenda: Agenda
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
def _advance(engine: Engine, rules: Rules, run: Run) -> bool:
    """Trace a block of steps, or fewer where the ledger is needed. False where the clocks have no room."""
    w, tree, generator, true = run.ahead, run.tree, run.generator, engine.updates.true
    count = len(run.tally) - 1
    for step in range(len(run.when)):
        if not tree[1] < np.inf or w[engine.slot + count]:
            run.when[step, 0] = -w[TIME]
            break
        departure, wait = clock.earliest(run.clocks)
        proposal = w[TIME] + exponential(generator) / abs(tree[1])
        w[TIME] = run.when[step, 0] = now = min(departure, proposal)
        if now > run.book[STOP] or now == np.inf:
            break
        if departure <= proposal:
            clock.take(run.clocks, wait, nonliteral(0))
            k = clock.choose_exit(engine.waits, wait, w, generator)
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
        if not clock.follow_transition(engine.waits, run.clocks, k, w, now, generator):
            return False
        _update(engine, k, w, tree)
    return True


@borrowing
def _settle(waits: Waits, actions: Actions, run: Run, times: np.ndarray) -> int:
    """As ``actions.settle``, with the clocks of those whom the actions move."""
    w = run.w
    while True:
        action = next_action(actions, run.agenda, w, times)
        if action < 0:
            return action
        for step in range(actions.steps[action], actions.steps[action + 1]):
            if not apply_step(actions, run.agenda, step, w, run.generator):
                return BAD_VALUE
            call(waits.address, w)
            if not clock.follow_step(waits, run.clocks, run.agenda, w, w[TIME], run.generator):
                return NO_ROOM


@borrowing
def run_scalar(
    engine: Engine,
    rules: Rules,
    actions: Actions,
    run: Run,
    skip: int,
    base: np.ndarray,
    starts: Starts,
    key: np.ndarray,
    first: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
) -> int:
    """Fill ``out`` from the row ``skip``. Gives ``FINISHED``, or the status of the run that failed."""
    w, waits = run.w, engine.waits
    for row in range(skip, len(out)):
        open_book(run.book, run.tally, row)
        start_run(w, base, starts, row, rules.prepare)
        start_agenda(actions, run.agenda, w, times)
        start_stream(run.generator, key[0], first + row)
        call(waits.address, w)
        for state in range(len(waits.of_state)):
            wait = waits.of_state[state]
            if wait >= 0:
                run.clocks.sizes[wait] = 0
                if not clock.push(run.clocks, wait, w[waits.slot + wait], int(w[STATE + state])):
                    return NO_ROOM
        status = nonliteral(STOPPED)
        while status != FINISHED:
            if not keep_going(control, float(row)):
                return FINISHED
            if status == STOPPED:
                status = _settle(waits, actions, run, times)
                if status == SETTLED:
                    status = resume(rules, run.agenda, w, run.book, times, out)
                for slot in range(len(w)):
                    run.ahead[slot] = w[slot]
                _update_all(engine, run.ahead, run.tree)
            elif status != RUNNING:
                return status
            elif _advance(engine, rules, run):
                status = replay(rules, w, run.book, run.tally, run.when, run.which, nonliteral(0), times, out)
            else:
                return NO_ROOM
    return FINISHED
