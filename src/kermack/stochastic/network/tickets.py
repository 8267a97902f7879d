"""Drawing a contact in constant time, however uneven the degrees and weights.

A node holds a ticket for each ``unit`` of the weight of its edges, rounded up. A ticket drawn evenly, and then a point
drawn evenly within it, give each edge a chance in proportion to its weight. Points in the rounding give no edge.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kermack.jit import borrowing, inner
from kermack.stochastic.network.graph import Graph

# The columns of Tickets.table: the holder, the range of its edges, and which of its tickets this is.
HOLDER, FIRST_EDGE, LAST_EDGE, _PIECE = range(4)


class Tickets(NamedTuple):
    """Node i holds the tickets ``first[i]`` to ``first[i + 1]``, and ``sources[back[i] : back[i + 1]]`` can infect it.

    ``running`` adds up the weights within each node's edges, and is empty where all weigh 1. ``scale`` turns a
    channel's coefficient into the rate of one ticket.
    """

    unit: float
    scale: float
    first: np.ndarray
    table: np.ndarray
    targets: np.ndarray
    running: np.ndarray
    back: np.ndarray
    sources: np.ndarray


@borrowing
def _add_up(rows: np.ndarray, running: np.ndarray, strengths: np.ndarray) -> None:
    """Row by row, because one sum over the whole graph would round light edges away."""
    for node in range(len(strengths)):
        total = 0.0
        for edge in range(rows[node], rows[node + 1]):
            total += running[edge]
            running[edge] = total
        strengths[node] = total


@borrowing
def _write(rows: np.ndarray, first: np.ndarray, table: np.ndarray) -> None:
    for node in range(len(first) - 1):
        for ticket in range(first[node], first[node + 1]):
            table[ticket, HOLDER], table[ticket, _PIECE] = node, ticket - first[node]
            table[ticket, FIRST_EDGE], table[ticket, LAST_EDGE] = rows[node], rows[node + 1]


def issue_tickets(graph: Graph, *, reverse: bool) -> Tickets:
    """The reversed edges are worked out only with ``reverse``."""
    strengths, running = np.diff(graph.first).astype(float), np.empty(0)
    if graph.weights is not None:
        _add_up(graph.first, running := graph.weights.copy(), strengths)
    total, nodes = float(strengths.sum()), len(graph)
    # Most nodes get one ticket, and there are at most nine a node in all.
    unit = max(float(np.quantile(strengths[:: 1 + nodes // 1000], 0.75)), total / nodes / 8) or 1.0
    unit = float(math.ceil(unit)) if graph.weights is None else unit
    first = np.zeros(nodes + 1, np.int32)
    np.cumsum(np.ceil(strengths / unit).astype(np.int32), out=first[1:])
    _write(graph.first, first, table := np.empty((first[-1], 4), np.int32))
    back, sources = graph.reversed_rows() if reverse else (np.empty(0, np.int32),) * 2
    # c·X·Y gives each pair the rate c, which over the mean degree and times the nodes is that of an edge of weight 1.
    scale = unit * nodes / (total / nodes) if total else 0.0
    return Tickets(unit, scale, first, table, graph.targets, running, back, sources)


@inner
def edge_at(tickets: Tickets, ticket: np.uint64, point: float) -> int:
    """The edge at a point from 0 to 1 within a ticket, or −1."""
    low, last = np.int64(tickets.table[ticket, FIRST_EDGE]), np.int64(tickets.table[ticket, LAST_EDGE])
    weight = (tickets.table[ticket, _PIECE] + point) * tickets.unit
    if not len(tickets.running):
        low += int(weight)
    else:
        high = last
        while low < high:
            middle = (low + high) >> 1
            if tickets.running[np.uint64(middle)] <= weight:
                low = middle + 1
            else:
                high = middle
    return low if low < last else -1
