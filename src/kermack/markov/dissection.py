"""An order of elimination that keeps a sparse chain sparse: nested dissection (George and Liu 1978).

A breadth-first search from a far corner cuts a region into levels. A small level near the middle is eliminated
last, and each side is cut in turn. SciPy keeps its own orderings inside a factorisation that subtracts.
"""

import numpy as np
from scipy import sparse

from kermack.jit import borrowing, kernel
from kermack.markov import graphs

_SMALL = 6  # A region of this many states is not worth cutting.
_THIN = 2  # Nor is one whose levels are no wider than this: taken level by level, it hardly fills.


@borrowing
def _levels(
    starts: np.ndarray, columns: np.ndarray, root: int, depth: np.ndarray, queue: np.ndarray, first: int
) -> int:
    """Search the states of depth −1 from ``root``, list them in ``queue`` from ``first`` on, and return the end."""
    queue[first] = root
    depth[root] = 0
    place, end = first, first + 1
    while place < end:
        node = queue[place]
        place += 1
        for link in range(starts[node], starts[node + 1]):
            if depth[columns[link]] == -1:
                depth[columns[link]] = depth[node] + 1
                queue[end] = columns[link]
                end += 1
    return end


@borrowing
def _best_level(depth: np.ndarray, queue: np.ndarray, first: int, end: int) -> tuple[int, int]:
    """The span in ``queue`` of the level that is smallest for what it separates; empty if no cut is worthwhile."""
    best, low, high, widest = np.inf, end, end, 0
    left = first
    for right in range(first + 1, end + 1):
        if right == end or depth[queue[right]] != depth[queue[left]]:
            widest = max(widest, right - left)
            cost = (right - left) / (float(left - first) * (end - right))
            if cost < best:
                best, low, high = cost, left, right
            left = right
    return (low, high) if widest > _THIN and end - first > _SMALL else (end, end)


@kernel
def _dissect(starts: np.ndarray, columns: np.ndarray, order: np.ndarray, stack: np.ndarray, top: int) -> None:
    """Rearrange each span of ``order`` that the first ``top`` rows of ``stack`` give."""
    depth = np.zeros(len(order), np.int64)
    queue = np.empty(len(order), np.int64)
    while top > 0:
        top -= 1
        low, high = stack[top, 0], stack[top, 1]
        for place in range(low, high):
            depth[order[place]] = -1
        first = low
        for place in range(low, high):
            if depth[order[place]] != -1:
                continue
            end = _levels(starts, columns, order[place], depth, queue, first)
            for _ in range(2):
                for each in range(first, end):
                    depth[queue[each]] = -1
                _levels(starts, columns, queue[end - 1], depth, queue, first)
            left, right = _best_level(depth, queue, first, end)
            if left < right:
                for each in range(right - left):
                    a, b = right - 1 - each, end - 1 - each
                    queue[a], queue[b] = queue[b], queue[a]
                stack[top, 0], stack[top, 1] = first, end - (right - left)
                top += 1
            first = end
        for place in range(low, high):
            order[place] = queue[place]


def sparse_order(rates: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """The states by class, and by nested dissection within a class."""
    size = len(labels)
    rows, columns = graphs.origins(rates), rates.indices
    inside = labels[rows] == labels[columns]
    if not inside.any():
        return np.argsort(labels)
    graph = graphs.links(rows[inside], columns[inside], size)
    graph = (graph + graph.T).tocsr()
    members = np.bincount(labels)
    # A hub brings all states close together and so spoils every cut. It goes last in its class.
    hubs = np.diff(graph.indptr) > np.maximum(16, 4 * np.sqrt(members))[labels]
    order = np.argsort(2 * labels + hubs, kind="stable")
    lows = np.cumsum(members) - members
    spans = np.column_stack([lows, lows + np.bincount(labels[~hubs], minlength=len(members))])[members > 2]
    stack = np.empty((size, 2), np.int64)
    stack[: len(spans)] = spans
    _dissect(*graphs.structure(graph), order, stack, len(spans))
    return order
