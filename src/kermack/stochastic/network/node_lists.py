"""Each node's state, and the node lists from which events are drawn, with insertion and removal in constant time.

A state that people leave by themselves has a list of its nodes. One that acts on neighbours has a contact list, which
holds its nodes' weight buckets (see ``edge_sampler``). A node with nobody left to infect can be put to sleep, which
takes its buckets off the list until a neighbour changes. That keeps wasted proposals few, and lets a run end when
nothing more can happen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner, nonliteral
from kermack.runtime.rng import uniform
from kermack.stochastic.delays import WaitTables, carried, draw_length, note_means, stretch_of
from kermack.stochastic.network.edge_sampler import EDGE, ENTRY, WeightBuckets, edges_of, prefetch

# The bits of Nodes.marks, the entries of Nodes.counts, and the columns of Layout.states.
_TOUCHED, _PLACED, _ASLEEP, INFECTED = 1, 2, 4, 8
TOUCHED, SLEEPERS, WAITING = range(3)
NODE_LIST, CONTACT_LIST, WAIT, MARK, RECEIVES, POOL = range(6)
_U = np.uint64


class Layout(NamedTuple):
    """``states`` has a last row for a node that is vacant. ``cells[list_id, state]`` numbers the channels by which a
    list's draw can change a node in that state, with 0 for none. The contact lists come last.

    Between runs every node rests in its pool's state in ``homes``, so a run pays only for the nodes that it touches.
    A pool's nodes are ``pooled[pools[p] : pools[p + 1]]``, and ``ranks`` has each node's position among them.
    """

    states: np.ndarray
    cells: np.ndarray
    first_contact_list: int
    homes: np.ndarray
    pools: np.ndarray
    pooled: np.ndarray
    ranks: np.ndarray
    pool_of_node: np.ndarray
    named: np.ndarray


class Nodes(NamedTuple):
    """A list holds (node, entry) pairs, and ``spots`` has each entry's position there. ``queue`` is a heap of the
    nodes in a wait by their time ``due``, with their positions in ``queued``. They were set for the waits' ``means``.

    ``cell_rates`` bounds the rate of each cell's channels together.
    """

    state: np.ndarray
    marks: np.ndarray
    touched: np.ndarray
    counts: np.ndarray
    lists: np.ndarray
    sizes: np.ndarray
    spots: np.ndarray
    due: np.ndarray
    queue: np.ndarray
    queued: np.ndarray
    means: np.ndarray
    cell_rates: np.ndarray


def new_nodes(layout: Layout, buckets: WeightBuckets, cells: int) -> Nodes:
    """Every node counts as touched, so the first ``place`` puts it to rest. Pages never written cost no memory."""
    n, lists, entries = len(layout.ranks), len(layout.cells), int(buckets.starts[-1, ENTRY])
    return Nodes(
        state=np.empty(n, np.uint16),
        marks=np.empty(n, np.uint8),
        touched=np.arange(n + 1, dtype=np.uint32),
        counts=np.array([n, 0, 0]),
        lists=np.empty((lists, max(n, entries - n), 2), np.uint32),
        sizes=np.zeros(lists, np.int64),
        spots=np.empty(entries, np.uint32),
        due=np.empty(n),
        queue=np.empty(n, np.uint32),
        queued=np.empty(n, np.uint32),
        means=np.zeros(len(layout.states)),
        cell_rates=np.zeros(cells),
    )


@inner
def _touch(nodes: Nodes, node: np.uint64, marks: int) -> None:
    nodes.touched[_U(nodes.counts[TOUCHED])] = node
    nodes.counts[TOUCHED] += 1 - (nodes.marks[node] & _TOUCHED)
    nodes.marks[node] |= marks | _TOUCHED


@inner
def _put(nodes: Nodes, list_id: int, spot: np.uint64, node: np.uint64, entry: np.uint64) -> None:
    nodes.lists[_U(list_id), spot, 0], nodes.lists[_U(list_id), spot, 1] = node, entry
    nodes.spots[entry] = spot


@inner
def _add(nodes: Nodes, list_id: int, node: np.uint64, entry: np.uint64) -> None:
    _put(nodes, list_id, _U(nodes.sizes[_U(list_id)]), node, entry)
    nodes.sizes[_U(list_id)] += 1


@inner
def _drop(nodes: Nodes, list_id: int, entry: np.uint64) -> np.uint64:
    """Fill the entry's spot with the list's last, and give the node whose entry that is."""
    last = nodes.sizes[_U(list_id)] - 1
    node, moved = _U(nodes.lists[_U(list_id), _U(last), 0]), _U(nodes.lists[_U(list_id), _U(last), 1])
    _put(nodes, list_id, _U(nodes.spots[entry]), node, moved)
    nodes.sizes[_U(list_id)] = last
    return node


@inner
def draw(nodes: Nodes, list_id: int, generator: np.ndarray) -> tuple[np.uint64, int]:
    """A (node, entry) pair, drawn evenly from a list."""
    spot = _U(int(uniform(generator) * nodes.sizes[_U(list_id)]))
    return _U(nodes.lists[_U(list_id), spot, 0]), nonliteral(nodes.lists[_U(list_id), spot, 1])


@inner
def _add_buckets(buckets: WeightBuckets, nodes: Nodes, list_id: int, node: np.uint64) -> None:
    edge = nonliteral(buckets.starts[node, EDGE])
    prefetch(buckets.targets, edge)  # they will soon be drawn, and in a large graph a step mostly waits for memory
    for bucket in range(buckets.starts[node, ENTRY] + 1, buckets.starts[node + _U(1), ENTRY]):
        _add(nodes, list_id, node, _U(bucket))
        edge += buckets.stride
        prefetch(buckets.targets, edge)


@inner
def _drop_buckets(buckets: WeightBuckets, nodes: Nodes, list_id: int, node: np.uint64) -> None:
    for bucket in range(buckets.starts[node, ENTRY] + 1, buckets.starts[node + _U(1), ENTRY]):
        _drop(nodes, list_id, _U(bucket))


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
def due_in(
    waits: WaitTables,
    nodes: Nodes,
    node: np.uint64,
    state: int,
    carries: bool,
    now: float,
    w: np.ndarray,
    generator: np.ndarray,
) -> float:
    """When a node that is about to enter a state will be due to leave it, if that has a wait."""
    wait = waits.of_state[state] if state < len(waits.of_state) else -1
    if wait < 0:
        return now
    if carries:
        return carried(waits, waits.of_state[nodes.state[node]], wait, nodes.due[node], w, now)
    return now + draw_length(waits, wait, w, generator)


@borrowing
def stretch_waits(waits: WaitTables, nodes: Nodes, w: np.ndarray) -> None:
    """Follow an action that may have changed the means of drawn waits, and put the queue in order again."""
    waiting, stretched = nodes.counts[WAITING], False
    for wait in range(len(waits.laws)):
        factor = stretch_of(waits, wait, nodes.means, w)
        for node in nodes.queue[: waiting if factor != 1 else 0]:
            if waits.of_state[nodes.state[node]] == wait:
                nodes.due[node], stretched = w[TIME] + (nodes.due[node] - w[TIME]) * factor, True
    for last in range(waiting if stretched else 0):
        nodes.counts[WAITING] = last + 1
        _sift(nodes, last, _U(nodes.queue[last]))


@inner
def wake(layout: Layout, buckets: WeightBuckets, nodes: Nodes, node: np.uint64) -> None:
    if nodes.marks[node] & _ASLEEP:
        nodes.marks[node] ^= _ASLEEP
        nodes.counts[SLEEPERS] -= 1
        _add_buckets(buckets, nodes, nonliteral(layout.states[nodes.state[node], CONTACT_LIST]), node)


@borrowing
def sleep_if_idle(layout: Layout, buckets: WeightBuckets, nodes: Nodes, list_id: int, node: np.uint64) -> None:
    """Put a node to sleep unless it can change one of its neighbours."""
    first, last = edges_of(buckets, node)
    for edge in range(first, last):
        if nodes.cell_rates[layout.cells[list_id, nodes.state[buckets.targets[edge]]]] > 0:
            return
    _drop_buckets(buckets, nodes, list_id, node)
    nodes.marks[node] |= _ASLEEP
    nodes.counts[SLEEPERS] += 1


@inner
def leave(layout: Layout, buckets: WeightBuckets, nodes: Nodes, node: np.uint64) -> None:
    """Take a node off all that its state put it on. ``enter`` must follow."""
    state = nodes.state[node]
    list_id = layout.states[state, NODE_LIST]
    if list_id >= 0:
        _touch(nodes, _drop(nodes, list_id, _U(buckets.starts[node, ENTRY])), nonliteral(0))
    list_id = layout.states[state, CONTACT_LIST]
    if nodes.marks[node] & _ASLEEP:
        nodes.marks[node] ^= _ASLEEP
        nodes.counts[SLEEPERS] -= 1
    elif list_id >= 0:
        _drop_buckets(buckets, nodes, list_id, node)
    if layout.states[state, WAIT] >= 0:
        nodes.counts[WAITING] -= 1
        if nodes.queued[node] < nodes.counts[WAITING]:
            _sift(nodes, nonliteral(nodes.queued[node]), _U(nodes.queue[nodes.counts[WAITING]]))


@inner
def enter(layout: Layout, buckets: WeightBuckets, nodes: Nodes, node: np.uint64, state: int, due: float) -> None:
    """Put a node in a state, whose wait, if any, is over at the time ``due``."""
    at = _U(state)
    nodes.state[node] = state
    _touch(nodes, node, layout.states[at, MARK])
    list_id = layout.states[at, NODE_LIST]
    if list_id >= 0:
        _add(nodes, list_id, node, _U(buckets.starts[node, ENTRY]))
    list_id = layout.states[at, CONTACT_LIST]
    if list_id >= 0:
        _add_buckets(buckets, nodes, list_id, node)
    if layout.states[at, WAIT] >= 0:
        nodes.due[node] = due
        nodes.counts[WAITING] += 1
        _sift(nodes, nodes.counts[WAITING] - 1, node)
    if layout.states[at, RECEIVES] and nodes.counts[SLEEPERS]:
        for edge in range(buckets.back[node], buckets.back[node + _U(1)]):
            wake(layout, buckets, nodes, _U(buckets.sources[edge]))


@borrowing
def _rest(layout: Layout, buckets: WeightBuckets, nodes: Nodes) -> None:
    for i in range(nodes.counts[TOUCHED]):
        node = nodes.touched[_U(i)]
        home = layout.homes[nonliteral(layout.pool_of_node[node]) if len(layout.homes) > 1 else 0]
        nodes.state[node], nodes.marks[node] = home, 0
        list_id = layout.states[_U(home), NODE_LIST]
        if list_id >= 0:
            _put(nodes, list_id, _U(layout.ranks[node]), _U(node), _U(buckets.starts[node, ENTRY]))
    nodes.counts[TOUCHED] = nodes.counts[SLEEPERS] = nodes.counts[WAITING] = 0
    for each in range(len(nodes.sizes)):
        nodes.sizes[each] = 0
    for pool in range(len(layout.homes)):
        list_id = layout.states[layout.homes[pool], NODE_LIST]
        if list_id >= 0:
            nodes.sizes[list_id] = layout.pools[pool + 1] - layout.pools[pool]


@borrowing
def _start(
    layout: Layout,
    buckets: WeightBuckets,
    nodes: Nodes,
    waits: WaitTables,
    node: np.uint64,
    state: int,
    w: np.ndarray,
    generator: np.ndarray,
) -> None:
    leave(layout, buckets, nodes, node)
    enter(layout, buckets, nodes, node, state, due_in(waits, nodes, node, state, False, 0.0, w, generator))
    nodes.marks[node] |= _PLACED


@borrowing
def place(
    layout: Layout, buckets: WeightBuckets, nodes: Nodes, waits: WaitTables, w: np.ndarray, generator: np.ndarray
) -> None:
    """Undo the last run, and put the people of the workspace on the nodes."""
    note_means(waits, nodes.means, w)
    _rest(layout, buckets, nodes)
    for i in range(len(layout.named)):
        _start(layout, buckets, nodes, waits, _U(layout.named[i, 0]), layout.named[i, 1], w, generator)
    for state in range(len(layout.states) - 1):
        pool = layout.states[state, POOL]
        left = int(w[STATE + state]) if pool >= 0 else 0
        while left:
            first, last = layout.pools[pool], layout.pools[pool + 1]
            node = _U(layout.pooled[first + int(uniform(generator) * (last - first))])
            if not nodes.marks[node] & _PLACED:
                _start(layout, buckets, nodes, waits, node, state, w, generator)
                left -= 1
