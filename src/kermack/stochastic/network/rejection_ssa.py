"""The kernel: runs on a network, one at a time, as traces for the ledger."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import TIME
from kermack.jit import borrowing, inner
from kermack.runtime import actions as act
from kermack.runtime.actions import Actions, Agenda
from kermack.runtime.rng import exponential, start_stream, uniform
from kermack.runtime.status import DONE, keep_going
from kermack.runtime.vary import Starts, start_run
from kermack.stochastic.gillespie import trace
from kermack.stochastic.gillespie.delay_heap import Waits, choose_exit
from kermack.stochastic.gillespie.trace import FINISHED, RUNNING, STOPPED, Rules
from kermack.stochastic.network import node_lists
from kermack.stochastic.network.edge_sampler import Tickets, edge_at, edges_of, prefetch
from kermack.stochastic.network.node_lists import INFECTED, SLEEPERS, TOUCHED, WAIT, WAITING, Layout, Nodes, whole

BAD_COEFFICIENT = trace.NO_ROOM - 1
# The columns of Engine.channels and of Engine.moves.
TRANSITION, COEFFICIENT = range(2)
TARGET, CARRIES, REFRESHES = range(3)
_MISSES_A_STEP = 16  # so that a run that only misses still meets Ctrl-C and the limit on events
_U = np.uint64


class Engine(NamedTuple):
    """A model's channels, in order of their cells: cell c has ``firsts[c]`` to ``firsts[c + 1]``, on ``roster_of[c]``.

    The routine ``bounds`` gives a bound for each distinct coefficient and then the alarm, and ``true`` their values.
    ``moves`` says of each transition where it leaves the node, whether its clock goes along, and whether the bounds
    read what it changes. The workspace takes the rosters' sizes at ``sizes_slot``.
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
    roster_of: np.ndarray
    moves: np.ndarray
    waits: Waits


class Run(NamedTuple):
    """The run in progress. ``speeds`` is the rate at which each entry of a roster makes proposals."""

    w: np.ndarray
    ahead: np.ndarray
    book: np.ndarray
    tally: np.ndarray
    agenda: Agenda
    speeds: np.ndarray
    transit: np.ndarray
    generator: np.ndarray
    when: np.ndarray
    which: np.ndarray


@borrowing
def _refresh(engine: Engine, layout: Layout, tickets: Tickets, nodes: Nodes, run: Run) -> bool:
    """Work the bounds out again. False where the ledger must look: one is not valid, or a condition may have turned."""
    w, valid, opened = run.ahead, True, False
    call(engine.bounds, w)
    for roster in range(len(run.speeds)):
        run.speeds[roster] = 0.0
    for cell in range(1, len(engine.roster_of)):
        roster, reach = engine.roster_of[cell], 0.0
        for channel in range(engine.firsts[cell], engine.firsts[cell + 1]):
            bound = w[engine.bounds_slot + engine.channels[channel, COEFFICIENT]]
            valid &= 0 <= bound < np.inf
            reach += bound
        if roster >= layout.node_rosters:
            reach *= tickets.scale
            opened |= reach > 0 and not nodes.reach[cell] > 0
        nodes.reach[cell], run.speeds[roster] = reach, max(reach, run.speeds[roster])
    if opened and nodes.counts[SLEEPERS]:
        for i in range(nodes.counts[TOUCHED]):
            node_lists.wake(layout, tickets, nodes, _U(nodes.touched[i]))
    return valid and not w[engine.bounds_slot + engine.coefficients]


@inner
def _propose(engine: Engine, layout: Layout, tickets: Tickets, nodes: Nodes, run: Run, total: float) -> tuple[int, int]:
    """Draw a node and the channel by which it changes, which is −1 for a miss."""
    generator, roster = run.generator, whole(0)
    point, passed = uniform(generator) * total, 0.0
    for each in range(len(run.speeds) - 1):
        passed += nodes.sizes[each] * run.speeds[each]
        roster += point >= passed
    drawn, entry = node_lists.draw(nodes, roster, generator)
    node, edge = drawn, 0
    if roster >= layout.node_rosters:
        edge = edge_at(tickets, drawn, entry, uniform(generator))
        node = _U(tickets.targets[_U(max(edge, 0))])
        prefetch(tickets.starts, 2 * whole(node))
    cell = _U(layout.cells[_U(roster), nodes.state[node]] * (edge >= 0))
    point = uniform(generator) * run.speeds[_U(roster)]
    if point < nodes.reach[cell]:
        channel, last = engine.firsts[cell], engine.firsts[cell + _U(1)] - 1
        if channel < last and roster >= layout.node_rosters:
            point /= tickets.scale
        while channel < last:
            point -= run.ahead[engine.bounds_slot + engine.channels[channel, COEFFICIENT]]
            if point < 0:
                break
            channel += 1
        return whole(node), channel
    if roster >= layout.node_rosters:  # looking through d edges once in d + 8 misses adds little to each
        low, high = edges_of(tickets, drawn)
        if uniform(generator) * (high - low + 8) < 1:
            node_lists.sleep_if_idle(layout, tickets, nodes, roster, drawn)
    return 0, -1


@inner
def _began(layout: Layout, nodes: Nodes, node: np.uint64, w: np.ndarray) -> float:
    """When a node's clock started, so that the time already waited can go along to another level."""
    slot = layout.states[nodes.state[node], WAIT]
    return nodes.due[node] - w[slot] if slot >= 0 else 0.0


@borrowing
def _advance(
    engine: Engine, layout: Layout, tickets: Tickets, nodes: Nodes, rules: Rules, run: Run, end: float
) -> None:
    """Trace a block of steps, or fewer where the ledger is needed. No node changes after the ledger's next stop."""
    w, generator, rejected = run.ahead, run.generator, len(run.tally) - 1
    now, step, misses, infected = w[TIME], 0, 0, whole(0)
    for slot in rules.infected_slots:
        infected += int(w[slot])
    calm = _refresh(engine, layout, tickets, nodes, run)
    while step < len(run.when) and (infected or not rules.outcomes):
        total = 0.0
        for roster in range(len(run.speeds)):
            total += nodes.sizes[roster] * run.speeds[roster]
        if not (calm and total < np.inf):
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
            drawn, channel = _propose(engine, layout, tickets, nodes, run, total)
            if channel < 0:
                misses += 1
                run.which[_U(step), 0] = rejected
                step += misses % _MISSES_A_STEP == 0
                continue
            node, k, misses = _U(drawn), engine.channels[_U(channel), TRANSITION], 0
            carries = engine.moves[_U(k), CARRIES] != 0
            if engine.thinning:
                w[TIME] = now
                call(engine.true, w)
                coefficient = engine.channels[channel, COEFFICIENT]
                calm = 0 <= w[engine.true_slot + coefficient] < np.inf
                if not uniform(generator) * w[engine.bounds_slot + coefficient] < w[engine.true_slot + coefficient]:
                    k = rejected
        run.which[_U(step), 0] = k
        step += 1
        if k == rejected:
            continue
        target = engine.moves[_U(k), TARGET]
        if target >= 0:
            since = _began(layout, nodes, node, w) if carries else now
            node_lists.leave(layout, tickets, nodes, node)
            node_lists.enter(layout, tickets, nodes, node, target, since, w)
        for j in range(rules.first[_U(k)], rules.first[_U(k + 1)]):
            w[_U(rules.changes[_U(j), 0])] += rules.changes[_U(j), 1]
        infected += rules.gain[_U(k)]
        if engine.moves[_U(k), REFRESHES]:
            calm = _refresh(engine, layout, tickets, nodes, run)
    w[TIME] = now


@borrowing
def _transfer(layout: Layout, tickets: Tickets, nodes: Nodes, run: Run) -> None:
    """Move nodes, drawn at random, as an action's step moved people. All who leave do so before any arrive."""
    w, transfers = run.w, run.agenda.transfers
    for arriving in (False, True):
        moved = 0
        for row in range(int(run.agenda.notes[act.LOGGED])):
            roster = layout.states[int(transfers[row, act.FROM]), node_lists.NODE_ROSTER]
            for _ in range(int(transfers[row, act.AMOUNT])):
                if arriving:
                    node = _U(run.transit[moved])
                    since = _began(layout, nodes, node, w) if transfers[row, act.CARRIED] else w[TIME]
                    node_lists.enter(layout, tickets, nodes, node, int(transfers[row, act.TO]), since, w)
                else:
                    node = node_lists.draw(nodes, roster, run.generator)[0]
                    node_lists.leave(layout, tickets, nodes, node)
                    run.transit[moved] = node
                moved += 1


@borrowing
def _settle(
    engine: Engine, layout: Layout, tickets: Tickets, nodes: Nodes, actions: Actions, run: Run, times: np.ndarray
) -> int:
    """As ``actions.settle``, with the nodes that the actions move, and a check of every coefficient."""
    w = run.w
    while True:
        action = act.next_action(actions, run.agenda, w, times)
        if action < 0:
            break
        for step in range(actions.steps[action], actions.steps[action + 1]):
            if not act.apply_step(actions, run.agenda, step, w, run.generator):
                return act.BAD_VALUE
            call(engine.waits.address, w)
            _transfer(layout, tickets, nodes, run)
    call(engine.true, w)
    for slot in range(engine.true_slot, engine.true_slot + engine.coefficients):
        if not 0 <= w[slot] < np.inf:
            return BAD_COEFFICIENT
    for roster in range(len(nodes.sizes)):
        w[engine.sizes_slot + roster] = nodes.sizes[roster] * (tickets.scale if roster >= layout.node_rosters else 1.0)
    return action


@borrowing
def run_network(
    engine: Engine,
    layout: Layout,
    tickets: Tickets,
    nodes: Nodes,
    rules: Rules,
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

    Gives ``FINISHED``, or the status of the run that failed.
    """
    w = run.w
    for row in range(len(out)):
        trace.open_book(run.book, run.tally, row)
        start_run(w, base, starts, row, rules.prepare)
        act.start_agenda(actions, run.agenda, w, times)
        start_stream(run.generator, key[0], first + row)
        call(engine.waits.address, w)
        node_lists.place(layout, tickets, nodes, w, run.generator)
        status = whole(STOPPED)
        while status != FINISHED:
            if not keep_going(control, control[DONE] if len(infections) else float(row)):
                return FINISHED
            if status == STOPPED:
                status = _settle(engine, layout, tickets, nodes, actions, run, times)
                if status == act.SETTLED:
                    status = trace.resume(rules, run.agenda, w, run.book, times, out)
                for slot in range(len(w)):
                    run.ahead[slot] = w[slot]
            elif status == RUNNING:
                _advance(engine, layout, tickets, nodes, rules, run, min(run.book[trace.STOP], times[-1]))
                status = trace.replay(rules, w, run.book, run.tally, run.when, run.which, whole(0), times, out)
            else:
                return status
        for i in range(nodes.counts[TOUCHED] if len(infections) else 0):
            infections[nodes.touched[i]] += nodes.marks[nodes.touched[i]] & INFECTED != 0
    return FINISHED
