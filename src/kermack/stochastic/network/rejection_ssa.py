"""The stochastic simulation algorithm on a network, by rejection sampling (Cota and Ferreira 2017).

Events are proposed at rates that are cheap to keep, and those that cannot happen, such as a contact with someone
immune, are rejected ("phantom processes"). What is left is exact, and a step costs the same in a graph of any size.
Runs are made one at a time, as traces for ``gillespie.trace``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME
from kermack.jit import borrowing, inner, nonliteral
from kermack.runtime.actions import (
    AMOUNT,
    CARRIED,
    FROM,
    LOGGED,
    TO,
    Actions,
    ScheduleState,
    settle_with,
    start_schedule,
)
from kermack.runtime.rng import exponential, start_stream, uniform
from kermack.runtime.status import (
    AT_STOP,
    BAD_COEFFICIENT,
    BAD_VALUE,
    DONE,
    FINISHED,
    INTERRUPTED,
    RUNNING,
    keep_going,
)
from kermack.runtime.vary import Starts, start_run
from kermack.stochastic.delays import WaitTables, choose_exit
from kermack.stochastic.gillespie import trace
from kermack.stochastic.gillespie.trace import ReplayRules
from kermack.stochastic.network import node_lists
from kermack.stochastic.network.edge_sampler import WeightBuckets, edge_at, edges_of, prefetch
from kermack.stochastic.network.node_lists import INFECTED, SLEEPERS, TOUCHED, WAITING, Layout, Nodes

# The columns of Engine.channels and of Engine.moves.
_TRANSITION, _COEFFICIENT = range(2)
_TARGET, _CARRIES, _REFRESHES = range(3)
_MISSES_A_STEP = 16  # so that a run that only misses still meets Ctrl-C and the limit on events
_U = np.uint64


class Engine(NamedTuple):
    """A model's channels, in order of their cells: cell c has ``firsts[c]`` to ``firsts[c + 1]``, on ``list_of[c]``.

    The routine ``bounds`` gives a bound for each distinct coefficient and then the alarm, and ``true`` their values.
    ``moves`` says of each transition where it leaves the node, whether its clock goes along, and whether the bounds
    read what it changes. The workspace takes the node lists' sizes at ``sizes_slot``.
    """

    bounds: int
    bounds_slot: int
    true: int
    true_slot: int
    coefficients: int
    sizes_slot: int
    thinning: bool
    channels: np.ndarray
    firsts: np.ndarray
    list_of: np.ndarray
    moves: np.ndarray
    waits: WaitTables


class Run(NamedTuple):
    """The run in progress. ``proposal_rates`` is the rate at which each entry of a node list makes proposals."""

    w: np.ndarray
    ahead: np.ndarray
    run_state: np.ndarray
    firings: np.ndarray
    schedule: ScheduleState
    proposal_rates: np.ndarray
    transit: np.ndarray
    generator: np.ndarray
    when: np.ndarray
    which: np.ndarray


@borrowing
def _refresh(engine: Engine, layout: Layout, buckets: WeightBuckets, nodes: Nodes, run: Run) -> bool:
    """Work the bounds out again. False where the run must stop: one is not valid, or a condition may have turned."""
    w, valid, opened = run.ahead, True, False
    call(engine.bounds, w)
    for list_id in range(len(run.proposal_rates)):
        run.proposal_rates[list_id] = 0.0
    for cell in range(1, len(engine.list_of)):
        list_id, rate = engine.list_of[cell], 0.0
        for channel in range(engine.firsts[cell], engine.firsts[cell + 1]):
            bound = w[engine.bounds_slot + engine.channels[channel, _COEFFICIENT]]
            valid &= 0 <= bound < np.inf
            rate += bound
        if list_id >= layout.first_contact_list:
            rate *= buckets.scale
            opened |= rate > 0 and not nodes.cell_rates[cell] > 0
        nodes.cell_rates[cell], run.proposal_rates[list_id] = rate, max(rate, run.proposal_rates[list_id])
    if opened and nodes.counts[SLEEPERS]:
        for i in range(nodes.counts[TOUCHED]):
            node_lists.wake(layout, buckets, nodes, _U(nodes.touched[i]))
    return valid and not w[engine.bounds_slot + engine.coefficients]


@inner
def _propose(
    engine: Engine, layout: Layout, buckets: WeightBuckets, nodes: Nodes, run: Run, total: float
) -> tuple[int, int]:
    """Draw a node and the channel by which it changes, which is −1 for a miss."""
    generator, list_id = run.generator, nonliteral(0)
    point, passed = uniform(generator) * total, 0.0
    for each in range(len(run.proposal_rates) - 1):
        passed += nodes.sizes[each] * run.proposal_rates[each]
        list_id += point >= passed
    drawn, entry = node_lists.draw(nodes, list_id, generator)
    node, edge = drawn, 0
    if list_id >= layout.first_contact_list:
        edge = edge_at(buckets, drawn, entry, uniform(generator))
        node = _U(buckets.targets[_U(max(edge, 0))])
        prefetch(buckets.starts, 2 * nonliteral(node))
    cell = _U(layout.cells[_U(list_id), nodes.state[node]] * (edge >= 0))
    point = uniform(generator) * run.proposal_rates[_U(list_id)]
    if point < nodes.cell_rates[cell]:
        channel, last = engine.firsts[cell], engine.firsts[cell + _U(1)] - 1
        if channel < last and list_id >= layout.first_contact_list:
            point /= buckets.scale
        while channel < last:
            point -= run.ahead[engine.bounds_slot + engine.channels[channel, _COEFFICIENT]]
            if point < 0:
                break
            channel += 1
        return nonliteral(node), channel
    if list_id >= layout.first_contact_list:  # looking through d edges once in d + 8 misses adds little to each
        low, high = edges_of(buckets, drawn)
        if uniform(generator) * (high - low + 8) < 1:
            node_lists.sleep_if_idle(layout, buckets, nodes, list_id, drawn)
    return 0, -1


@borrowing
def _advance(
    engine: Engine, layout: Layout, buckets: WeightBuckets, nodes: Nodes, rules: ReplayRules, run: Run, end: float
) -> None:
    """Trace a block of steps, or fewer where the run must stop. No node changes after the time ``end``."""
    w, generator, rejected = run.ahead, run.generator, len(run.firings) - 1
    now, step, misses, carriers = w[TIME], 0, 0, int(trace.count_members(rules, w)[1])
    valid_bounds = _refresh(engine, layout, buckets, nodes, run)
    while step < len(run.when) and (carriers or not rules.outcomes):
        total = 0.0
        for list_id in range(len(run.proposal_rates)):
            total += nodes.sizes[list_id] * run.proposal_rates[list_id]
        if not (valid_bounds and total < np.inf):
            run.when[step, 0] = -now
            break
        departure = max(now, nodes.due[nodes.queue[0]]) if nodes.counts[WAITING] else np.inf
        proposal = now + exponential(generator) / total
        run.when[_U(step), 0] = now = min(departure, proposal)
        if now > end:
            break
        if departure <= proposal:
            node = _U(nodes.queue[0])
            k, carries = choose_exit(engine.waits, engine.waits.of_state[nodes.state[node]], w, generator), False
        else:
            drawn, channel = _propose(engine, layout, buckets, nodes, run, total)
            if channel < 0:
                misses += 1
                run.which[_U(step), 0] = rejected
                step += misses % _MISSES_A_STEP == 0
                continue
            node, k, misses = _U(drawn), engine.channels[_U(channel), _TRANSITION], 0
            carries = engine.moves[_U(k), _CARRIES] != 0
            if engine.thinning:
                w[TIME] = now
                call(engine.true, w)
                coefficient = engine.channels[channel, _COEFFICIENT]
                valid_bounds = 0 <= w[engine.true_slot + coefficient] < np.inf
                if not uniform(generator) * w[engine.bounds_slot + coefficient] < w[engine.true_slot + coefficient]:
                    k = rejected
        run.which[_U(step), 0] = k
        step += 1
        if k == rejected:
            continue
        target = engine.moves[_U(k), _TARGET]
        if target >= 0:
            due = node_lists.due_in(engine.waits, nodes, node, target, carries, now, w, generator)
            node_lists.leave(layout, buckets, nodes, node)
            node_lists.enter(layout, buckets, nodes, node, target, due)
        for j in range(rules.first[_U(k)], rules.first[_U(k + 1)]):
            w[_U(rules.changes[_U(j), 0])] += rules.changes[_U(j), 1]
        carriers += rules.gain[_U(k), trace.CARRIERS]
        if engine.moves[_U(k), _REFRESHES]:
            valid_bounds = _refresh(engine, layout, buckets, nodes, run)
    w[TIME] = now


@borrowing
def _move_nodes(waits: WaitTables, layout: Layout, buckets: WeightBuckets, nodes: Nodes, run: Run) -> int:
    """Move nodes, drawn at random, as an action's step moved people. All who leave do so before any arrive."""
    w, transfers = run.w, run.schedule.transfers
    call(waits.address, w)
    node_lists.stretch_waits(waits, nodes, w)
    for arriving in (False, True):
        moved = 0
        for row in range(int(run.schedule.log[LOGGED])):
            list_id = layout.states[int(transfers[row, FROM]), node_lists.NODE_LIST]
            for _ in range(int(transfers[row, AMOUNT])):
                if arriving:
                    node, state, carries = _U(run.transit[moved]), int(transfers[row, TO]), transfers[row, CARRIED] != 0
                    due = node_lists.due_in(waits, nodes, node, state, carries, w[TIME], w, run.generator)
                    node_lists.enter(layout, buckets, nodes, node, state, due)
                else:
                    node = node_lists.draw(nodes, list_id, run.generator)[0]
                    node_lists.leave(layout, buckets, nodes, node)
                    run.transit[moved] = node
                moved += 1
    return RUNNING


_settle = settle_with(_move_nodes, inline=True)


@borrowing
def _settle_and_check(
    engine: Engine, layout: Layout, buckets: WeightBuckets, nodes: Nodes, actions: Actions, run: Run, times: np.ndarray
) -> int:
    """Settle the actions, check every coefficient, and put the lists' sizes in the workspace."""
    w = run.w
    status = _settle(actions, run.schedule, w, times, run.generator, engine.waits, layout, buckets, nodes, run)
    if status == BAD_VALUE:
        return status
    call(engine.true, w)
    for slot in range(engine.true_slot, engine.true_slot + engine.coefficients):
        if not 0 <= w[slot] < np.inf:
            return BAD_COEFFICIENT
    for list_id in range(len(nodes.sizes)):
        w[engine.sizes_slot + list_id] = nodes.sizes[list_id] * (
            buckets.scale if list_id >= layout.first_contact_list else 1.0
        )
    return status


@borrowing
def run_network(
    engine: Engine,
    layout: Layout,
    buckets: WeightBuckets,
    nodes: Nodes,
    rules: ReplayRules,
    actions: Actions,
    run: Run,
    base: np.ndarray,
    starts: Starts,
    key: np.ndarray,
    first: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
    infections: np.ndarray,
) -> int:
    """Fill ``out``, and add 1 to ``infections``, unless it is empty, for each node that a run infects.

    Gives ``FINISHED``, or the status of the run that could not go on.
    """
    w = run.w
    for row in range(len(out)):
        trace.reset_run_state(run.run_state, run.firings, row)
        start_run(w, base, starts, row, rules.prepare)
        start_schedule(actions, run.schedule, w, times)
        start_stream(run.generator, key[0], first + row)
        node_lists.place(layout, buckets, nodes, engine.waits, w, run.generator)
        status = nonliteral(AT_STOP)
        while status != FINISHED:
            if not keep_going(control, control[DONE] if len(infections) else float(row)):
                return INTERRUPTED
            if status == AT_STOP:
                status = _settle_and_check(engine, layout, buckets, nodes, actions, run, times)
                if status == RUNNING:
                    status = trace.restart(rules, run.schedule, w, run.run_state, times, out)
                for slot in range(len(w)):
                    run.ahead[slot] = w[slot]
            elif status == RUNNING:
                _advance(engine, layout, buckets, nodes, rules, run, min(run.run_state[trace.STOP], times[-1]))
                status = trace.replay(rules, actions, w, run.run_state, run.firings, run.when, run.which, 0, times, out)
            else:
                return status
        for i in range(nodes.counts[TOUCHED] if len(infections) else 0):
            infections[nodes.touched[i]] += nodes.marks[nodes.touched[i]] & INFECTED != 0
    return FINISHED
