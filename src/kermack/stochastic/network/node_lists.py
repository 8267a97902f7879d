"""Each node's state, and the rosters from which events are drawn.

A state that people leave by themselves has a roster of its nodes, and one that acts on neighbours has a roster of its
nodes' tickets. A node with nobody left to infect can be put to sleep, which takes its tickets off the roster until a
neighbour changes. That keeps wasted proposals few, and lets a run end when nothing more can happen.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kermack.codegen.workspace import STATE
from kermack.jit import borrowing, inner
from kermack.runtime.rng import uniform
from kermack.stochastic.network.edge_sampler import EDGE, ENTRY, Tickets, edges_of, prefetch

# The bits of Nodes.marks, the entries of Nodes.counts, and the columns of Layout.states.
_TOUCHED, _PLACED, _ASLEEP, INFECTED = 1, 2, 4, 8
TOUCHED, SLEEPERS, WAITING = range(3)
NODE_ROSTER, TICKET_ROSTER, WAIT, MARK, RECEIVES, POOL = range(6)
_U = np.uint64
# Numba compiles a function once more for each plain number or narrower integer passed to it, unless it is cast.
whole: Any = np.int64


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
    """A roster holds (node, entry) pairs, and ``spots`` has each entry's position there. ``queue`` is a heap of the
    nodes in a fixed wait by their time ``due``, with their positions in ``queued``. ``reach`` is each cell's rate."""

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
    n, rosters, entries = len(layout.ranks), len(layout.cells), int(tickets.starts[-1, ENTRY])
    return Nodes(
        state=np.empty(n, np.uint16),
        marks=np.empty(n, np.uint8),
        touched=np.arange(n + 1, dtype=np.uint32),
        counts=np.array([n, 0, 0]),
        rosters=np.empty((rosters, max(n, entries - n), 2), np.uint32),
        sizes=np.zeros(rosters, np.int64),
        spots=np.empty(entries, np.uint32),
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
def _put(nodes: Nodes, roster: int, spot: np.uint64, node: np.uint64, entry: np.uint64) -> None:
    nodes.rosters[_U(roster), spot, 0], nodes.rosters[_U(roster), spot, 1] = node, entry
    nodes.spots[entry] = spot


@inner
def _add(nodes: Nodes, roster: int, node: np.uint64, entry: np.uint64) -> None:
    _put(nodes, roster, _U(nodes.sizes[_U(roster)]), node, entry)
    nodes.sizes[_U(roster)] += 1


@inner
def _drop(nodes: Nodes, roster: int, entry: np.uint64) -> np.uint64:
    """Fill the entry's spot with the roster's last, and give the node whose entry that is."""
    last = nodes.sizes[_U(roster)] - 1
    node, moved = _U(nodes.rosters[_U(roster), _U(last), 0]), _U(nodes.rosters[_U(roster), _U(last), 1])
    _put(nodes, roster, _U(nodes.spots[entry]), node, moved)
    nodes.sizes[_U(roster)] = last
    return node


@inner
def draw(nodes: Nodes, roster: int, generator: np.ndarray) -> tuple[np.uint64, int]:
    """A (node, entry) pair, drawn evenly from a roster."""
    spot = _U(int(uniform(generator) * nodes.sizes[_U(roster)]))
    return _U(nodes.rosters[_U(roster), spot, 0]), whole(nodes.rosters[_U(roster), spot, 1])


@inner
def _add_tickets(tickets: Tickets, nodes: Nodes, roster: int, node: np.uint64) -> None:
    edge = whole(tickets.starts[node, EDGE])
    prefetch(tickets.targets, edge)  # they will soon be drawn, and in a large graph a step mostly waits for memory
    for ticket in range(tickets.starts[node, ENTRY] + 1, tickets.starts[node + _U(1), ENTRY]):
        _add(nodes, roster, node, _U(ticket))
        edge += tickets.stride
        prefetch(tickets.targets, edge)


@inner
def _drop_tickets(tickets: Tickets, nodes: Nodes, roster: int, node: np.uint64) -> None:
    for ticket in range(tickets.starts[node, ENTRY] + 1, tickets.starts[node + _U(1), ENTRY]):
        _drop(nodes, roster, _U(ticket))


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
        _add_tickets(tickets, nodes, whole(layout.states[nodes.state[node], TICKET_ROSTER]), node)


@borrowing
def sleep_if_idle(layout: Layout, tickets: Tickets, nodes: Nodes, roster: int, node: np.uint64) -> None:
    """Put a node to sleep unless it can change one of its neighbours."""
    first, last = edges_of(tickets, node)
    for edge in range(first, last):
        if nodes.reach[layout.cells[roster, nodes.state[tickets.targets[edge]]]] > 0:
            return
    _drop_tickets(tickets, nodes, roster, node)
    nodes.marks[node] |= _ASLEEP
    nodes.counts[SLEEPERS] += 1


@inner
def leave(layout: Layout, tickets: Tickets, nodes: Nodes, node: np.uint64) -> None:
    """Take a node off all that its state put it on. ``enter`` must follow."""
    state = nodes.state[node]
    roster = layout.states[state, NODE_ROSTER]
    if roster >= 0:
        _touch(nodes, _drop(nodes, roster, _U(tickets.starts[node, ENTRY])), whole(0))
    roster = layout.states[state, TICKET_ROSTER]
    if nodes.marks[node] & _ASLEEP:
        nodes.marks[node] ^= _ASLEEP
        nodes.counts[SLEEPERS] -= 1
    elif roster >= 0:
        _drop_tickets(tickets, nodes, roster, node)
    if layout.states[state, WAIT] >= 0:
        nodes.counts[WAITING] -= 1
        if nodes.queued[node] < nodes.counts[WAITING]:
            _sift(nodes, whole(nodes.queued[node]), _U(nodes.queue[nodes.counts[WAITING]]))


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
        _add(nodes, roster, node, _U(tickets.starts[node, ENTRY]))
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
def _rest(layout: Layout, tickets: Tickets, nodes: Nodes) -> None:
    for i in range(nodes.counts[TOUCHED]):
        node = nodes.touched[_U(i)]
        home = layout.homes[whole(layout.pool_of_node[node]) if len(layout.homes) > 1 else 0]
        nodes.state[node], nodes.marks[node] = home, 0
        roster = layout.states[_U(home), NODE_ROSTER]
        if roster >= 0:
            _put(nodes, roster, _U(layout.ranks[node]), _U(node), _U(tickets.starts[node, ENTRY]))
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
    _rest(layout, tickets, nodes)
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
