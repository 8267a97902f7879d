"""Drawing a contact in constant time, however uneven the degrees and weights, by rejection sampling.

The weight of a node's edges is poured into buckets of one ``unit`` each, and the last may not be full. A bucket drawn
evenly, and then a point drawn evenly within it, give each edge a chance in proportion to its weight. A point in the
empty part of a bucket gives no edge.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kermack.jit import borrowing, inner
from kermack.stochastic.network.graph import Graph

# The columns of WeightBuckets.starts.
EDGE, ENTRY = range(2)


class WeightBuckets(NamedTuple):
    """Row i of ``starts`` has node i's first edge, and the number of its own entry on a node list. Its buckets take
    the numbers from there to the next node's. ``sources[back[i] : back[i + 1]]`` can infect it.

    ``running`` adds up the weights within each node's edges, and is empty where all weigh 1. There, a bucket covers
    ``stride`` edges. ``scale`` turns a channel's coefficient into the rate of one bucket.
    """

    unit: float
    scale: float
    stride: int
    starts: np.ndarray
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


def fill_buckets(graph: Graph, *, reverse: bool) -> WeightBuckets:
    """The reversed edges are worked out only with ``reverse``."""
    strengths, running = np.diff(graph.first).astype(float), np.empty(0)
    if graph.weights is not None:
        _add_up(graph.first, running := graph.weights.copy(), strengths)
    total, nodes = float(strengths.sum()), len(graph)
    # Most nodes get one bucket, and there are at most nine a node in all.
    unit = max(float(np.quantile(strengths[:: 1 + nodes // 1000], 0.75)), total / nodes / 8) or 1.0
    unit = float(math.ceil(unit)) if graph.weights is None else unit
    entries = np.cumsum(np.append(0, np.ceil(strengths / unit).astype(np.int32) + 1), dtype=np.int32)
    back, sources = graph.reversed_rows() if reverse else (np.empty(0, np.int32),) * 2
    # c·X·Y gives each pair the rate c, which over the mean degree and times the nodes is that of an edge of weight 1.
    scale = unit * nodes / (total / nodes) if total else 0.0
    stride = int(unit) if graph.weights is None else 0
    return WeightBuckets(
        unit, scale, stride, np.column_stack([graph.first, entries]), graph.targets, running, back, sources
    )


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """``prefetch(array, i)``: start fetching the flat entry i into the cache. Any i is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(entry, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


prefetch: Any = intrinsic(_prefetch)


@inner
def edges_of(buckets: WeightBuckets, node: np.uint64) -> tuple[np.int64, np.int64]:
    """The range of a node's edges."""
    return np.int64(buckets.starts[node, EDGE]), np.int64(buckets.starts[node + np.uint64(1), EDGE])


@inner
def edge_at(buckets: WeightBuckets, node: np.uint64, bucket: int, point: float) -> int:
    """The edge at a point from 0 to 1 within one of a node's buckets, or −1."""
    low, last = edges_of(buckets, node)
    weight = (bucket - buckets.starts[node, ENTRY] - 1 + point) * buckets.unit
    if not len(buckets.running):
        low += int(weight)
    else:
        high = last
        while low < high:
            middle = (low + high) >> 1
            if buckets.running[np.uint64(middle)] <= weight:
                low = middle + 1
            else:
                high = middle
    return int(low) if low < last else -1
