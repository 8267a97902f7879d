"""Each node's state, and the rosters from which events are drawn.

A state that people leave by themselves has a roster of its nodes, and one that acts on neighbours has a roster of its
nodes' tickets. A node with nobody left to infect can be put to sleep, which takes its tickets off the roster until a
neighbour changes. That keeps wasted proposals few, and lets a run end when nothing more can happen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.jit import borrowing, inner
from kermack.native.plan import STATE
from kermack.native.random import uniform
from kermack.stochastic.network.tickets import FIRST_EDGE, HOLDER, LAST_EDGE, Tickets

# The bits of Nodes.marks, the entries of Nodes.counts, and the columns of Layout.states.
_TOUCHED, _PLACED, _ASLEEP, INFECTED = 1, 2, 4, 8
TOUCHED, SLEEPERS, WAITING = range(3)
NODE_ROSTER, TICKET_ROSTER, WAIT, MARK, RECEIVES, POOL = range(6)
_U = np.uint64


class Layout(NamedTuple):
    """``states`` has a last row for a node that is vacant. ``cells[roster, state]`` numbers the channels by which a
    roster's draw can change a node in that state, with 0 for none. The first ``node_rosters`` rosters hold nodes.

    Between runs every node rests in its pool's state in ``homes``, so a run pays only for the nodes that it touches.
    A pool's nodes are ``pooled[pools[p] : pools[p + 1]]``, and ``ranks`` has each node's position among them.
    """

    states: np.ndarray
    cells: np.ndarray
    node_rosters: int
    homes: np.ndarray
    pools: np.ndarray
    pooled: np.ndarray
    ranks: np.ndarray
    pool_of_node: np.ndarray
    named: np.ndarray


class Nodes(NamedTuple):
    """``spots`` has the position on its roster of each node, and then of each ticket. ``queue`` is a heap of the nodes
    in a fixed wait by their time ``due``, with their positions in ``queued``. ``reach`` is each cell's rate."""

    state: np.ndarray
    marks: np.ndarray
    touched: np.ndarray
    counts: np.ndarray
    rosters: np.ndarray
    sizes: np.ndarray
    spots: np.ndarray
    due: np.ndarray
    queue: np.ndarray
    queued: np.ndarray
    reach: np.ndarray


def new_nodes(layout: Layout, tickets: Tickets, cells: int) -> Nodes:
    """Every node counts as touched, so the first ``place`` puts it to rest. Pages never written cost no memory."""
    n, rosters = len(layout.ranks), len(layout.cells)
    return Nodes(
        state=np.empty(n, np.uint16),
        marks=np.empty(n, np.uint8),
        touched=np.arange(n + 1, dtype=np.uint32),
        counts=np.array([n, 0, 0]),
        rosters=np.empty((rosters, max(n, len(tickets.table))), np.uint32),
        sizes=np.zeros(rosters, np.int64),
        spots=np.empty(n + len(tickets.table), np.uint32),
        due=np.empty(n),
        queue=np.empty(n, np.uint32),
        queued=np.empty(n, np.uint32),
        reach=np.zeros(cells),
    )


@inner
def _touch(nodes: Nodes, node: np.uint64, marks: int) -> None:
    nodes.touched[_U(nodes.counts[TOUCHED])] = node
    nodes.counts[TOUCHED] += 1 - (nodes.marks[node] & _TOUCHED)
    nodes.marks[node] |= marks | _TOUCHED


@inner
def _add(nodes: Nodes, roster: int, item: np.uint64, offset: int) -> None:
    size = nodes.sizes[_U(roster)]
    nodes.rosters[_U(roster), _U(size)], nodes.spots[item + _U(offset)] = item, size
    nodes.sizes[_U(roster)] = size + 1


@inner
def _drop(nodes: Nodes, roster: int, item: np.uint64, offset: int) -> np.uint64:
    """Fill the item's spot with the roster's last, and give that."""
    size, spot = nodes.sizes[_U(roster)] - 1, nodes.spots[item + _U(offset)]
    last = _U(nodes.rosters[_U(roster), _U(size)])
    nodes.rosters[_U(roster), spot], nodes.spots[last + _U(offset)] = last, spot
    nodes.sizes[_U(roster)] = size
    return last


@inner
def _add_tickets(tickets: Tickets, nodes: Nodes, roster: int, node: np.uint64) -> None:
    for ticket in range(tickets.first[node], tickets.first[node + _U(1)]):
        _add(nodes, roster, _U(ticket), len(nodes.state))


@inner
def _drop_tickets(tickets: Tickets, nodes: Nodes, roster: int, node: np.uint64) -> None:
    for ticket in range(tickets.first[node], tickets.first[node + _U(1)]):
        _drop(nodes, roster, _U(ticket), len(nodes.state))


@borrowing
def _sift(nodes: Nodes, hole: int, node: np.uint64) -> None:
    """Put a node in a hole of the queue, and move it up or down until the heap is in order."""
    queue, due, size = nodes.queue, nodes.due, nodes.counts[WAITING]
    while True:
        other = (hole - 1) >> 1
        if hole == 0 or due[queue[other]] <= due[node]:
            other = 2 * hole + 1
            other += other + 1 < size and due[queue[other + 1]] < due[queue[other]]
            if other >= size or due[queue[other]] >= due[node]:
                break
        queue[hole], nodes.queued[queue[other]] = queue[other], hole
        hole = other
    queue[hole], nodes.queued[node] = node, hole


@inner
def wake(layout: Layout, tickets: Tickets, nodes: Nodes, node: np.uint64) -> None:
    if nodes.marks[node] & _ASLEEP:
        nodes.marks[node] ^= _ASLEEP
        nodes.counts[SLEEPERS] -= 1
        _add_tickets(tickets, nodes, np.int64(layout.states[nodes.state[node], TICKET_ROSTER]), node)


@borrowing
def sleep_if_idle(layout: Layout, tickets: Tickets, nodes: Nodes, roster: int, ticket: np.uint64) -> None:
    """Put a ticket's holder to sleep unless it can change one of its neighbours."""
    for edge in range(tickets.table[ticket, FIRST_EDGE], tickets.table[ticket, LAST_EDGE]):
        if nodes.reach[layout.cells[roster, nodes.state[tickets.targets[edge]]]] > 0:
            return
    node = _U(tickets.table[ticket, HOLDER])
    _drop_tickets(tickets, nodes, roster, node)
    nodes.marks[node] |= _ASLEEP
    nodes.counts[SLEEPERS] += 1


@inner
def leave(layout: Layout, tickets: Tickets, nodes: Nodes, node: np.uint64) -> None:
    """Take a node off all that its state put it on. ``enter`` must follow."""
    state = nodes.state[node]
    roster = layout.states[state, NODE_ROSTER]
    if roster >= 0:
        _touch(nodes, _drop(nodes, roster, node, 0), 0)
    roster = layout.states[state, TICKET_ROSTER]
    if nodes.marks[node] & _ASLEEP:
        nodes.marks[node] ^= _ASLEEP
        nodes.counts[SLEEPERS] -= 1
    elif roster >= 0:
        _drop_tickets(tickets, nodes, roster, node)
    if layout.states[state, WAIT] >= 0:
        nodes.counts[WAITING] -= 1
        if nodes.queued[node] < nodes.counts[WAITING]:
            _sift(nodes, np.int64(nodes.queued[node]), _U(nodes.queue[nodes.counts[WAITING]]))


@inner
def enter(
    layout: Layout, tickets: Tickets, nodes: Nodes, node: np.uint64, state: int, since: float, w: np.ndarray
) -> None:
    """Put a node in a state, whose fixed wait, if any, it began at the time ``since``."""
    at = _U(state)
    nodes.state[node] = state
    _touch(nodes, node, layout.states[at, MARK])
    roster = layout.states[at, NODE_ROSTER]
    if roster >= 0:
        _add(nodes, roster, node, 0)
    roster = layout.states[at, TICKET_ROSTER]
    if roster >= 0:
        _add_tickets(tickets, nodes, roster, node)
    slot = layout.states[at, WAIT]
    if slot >= 0:
        nodes.due[node] = since + w[slot]
        nodes.counts[WAITING] += 1
        _sift(nodes, nodes.counts[WAITING] - 1, node)
    if layout.states[at, RECEIVES] and nodes.counts[SLEEPERS]:
        for edge in range(tickets.back[node], tickets.back[node + _U(1)]):
            wake(layout, tickets, nodes, _U(tickets.sources[edge]))


@borrowing
def _rest(layout: Layout, nodes: Nodes) -> None:
    for i in range(nodes.counts[TOUCHED]):
        node = nodes.touched[_U(i)]
        home = layout.homes[_U(layout.pool_of_node[node])]
        nodes.state[node], nodes.marks[node] = home, 0
        roster = layout.states[_U(home), NODE_ROSTER]
        if roster >= 0:
            nodes.rosters[roster, layout.ranks[node]], nodes.spots[node] = node, layout.ranks[node]
    nodes.counts[TOUCHED] = nodes.counts[SLEEPERS] = nodes.counts[WAITING] = 0
    for each in range(len(nodes.sizes)):
        nodes.sizes[each] = 0
    for pool in range(len(layout.homes)):
        roster = layout.states[layout.homes[pool], NODE_ROSTER]
        if roster >= 0:
            nodes.sizes[roster] = layout.pools[pool + 1] - layout.pools[pool]


@borrowing
def _start(layout: Layout, tickets: Tickets, nodes: Nodes, node: np.uint64, state: int, w: np.ndarray) -> None:
    leave(layout, tickets, nodes, node)
    enter(layout, tickets, nodes, node, state, 0.0, w)
    nodes.marks[node] |= _PLACED


@borrowing
def place(layout: Layout, tickets: Tickets, nodes: Nodes, w: np.ndarray, generator: np.ndarray) -> None:
    """Undo the last run, and put the people of the workspace on the nodes."""
    _rest(layout, nodes)
    for i in range(len(layout.named)):
        _start(layout, tickets, nodes, _U(layout.named[i, 0]), layout.named[i, 1], w)
    for state in range(len(layout.states) - 1):
        pool = layout.states[state, POOL]
        left = int(w[STATE + state]) if pool >= 0 else 0
        while left:
            first, last = layout.pools[pool], layout.pools[pool + 1]
            node = _U(layout.pooled[first + int(uniform(generator) * (last - first))])
            if not nodes.marks[node] & _PLACED:
                _start(layout, tickets, nodes, node, state, w)
                left -= 1
