"""Nested dissection (George and Liu 1978) and symbolic factorisation: the order of elimination, and its fill-in.

A breadth-first search from a pseudo-peripheral state cuts a region into levels. A small level near the middle is the
separator: it is eliminated last, and each side is cut in turn. SciPy keeps its own orderings inside a factorisation
that subtracts, so they cannot serve GTH elimination.

The fill-in is found along the elimination tree before any number is stored, so too large a problem is refused early.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kermack.errors import LimitError
from kermack.jit import borrowing, kernel
from kermack.markov import graphs

_SMALL = 6  # A region of this many states is not worth cutting.
_THIN = 2  # Nor is one whose levels are no wider than this: taken level by level, it hardly fills.
MOST_ENTRIES = 100_000_000
MOST_WORK = 5e11
_BYTES_AN_ENTRY = 32


@borrowing
def _level_structure(
    starts: np.ndarray, columns: np.ndarray, root: int, depth: np.ndarray, queue: np.ndarray, first: int
) -> int:
    """Search the states of depth −1 from ``root``, list them in ``queue`` from ``first`` on, and return the end."""
    queue[first] = root
    depth[root] = 0
    position, end = first, first + 1
    while position < end:
        node = queue[position]
        position += 1
        for edge in range(starts[node], starts[node + 1]):
            if depth[columns[edge]] == -1:
                depth[columns[edge]] = depth[node] + 1
                queue[end] = columns[edge]
                end += 1
    return end


@borrowing
def _best_separator(depth: np.ndarray, queue: np.ndarray, first: int, end: int) -> tuple[int, int]:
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
        for position in range(low, high):
            depth[order[position]] = -1
        first = low
        for position in range(low, high):
            if depth[order[position]] != -1:
                continue
            end = _level_structure(starts, columns, order[position], depth, queue, first)
            for _ in range(2):
                for each in range(first, end):
                    depth[queue[each]] = -1
                _level_structure(starts, columns, queue[end - 1], depth, queue, first)
            left, right = _best_separator(depth, queue, first, end)
            if left < right:
                for each in range(right - left):
                    a, b = right - 1 - each, end - 1 - each
                    queue[a], queue[b] = queue[b], queue[a]
                stack[top, 0], stack[top, 1] = first, end - (right - left)
                top += 1
            first = end
        for position in range(low, high):
            order[position] = queue[position]


def nested_dissection(rates: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """The states by class, and by nested dissection within a class."""
    size = len(labels)
    rows, columns = graphs.entry_rows(rates), rates.indices
    inside = labels[rows] == labels[columns]
    if not inside.any():
        return np.argsort(labels)
    graph = graphs.adjacency(rows[inside], columns[inside], size)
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


class FillPattern(NamedTuple):
    """State k is linked, when its turn comes, to the later states ``columns[heads[k]:][:starts[k + 1] − starts[k]]``.

    Its numbers are stored from ``starts[k]`` on. Where a state's list is that of the state before, less the first
    entry, the two share it. Such a run is a supernode, and is eliminated as a dense block.
    """

    starts: np.ndarray
    heads: np.ndarray
    columns: np.ndarray


@borrowing
def _merge(a: np.ndarray, length: int, b: np.ndarray, first: int, end: int, out: np.ndarray) -> int:
    """Write the union of the sorted lists ``a[:length]`` and ``b[first:end]``, and return its length."""
    i = count = 0
    while i < length or first < end:
        if first == end or (i < length and a[i] < b[first]):
            out[count] = a[i]
            i += 1
        else:
            out[count] = b[first]
            i += i < length and a[i] == b[first]
            first += 1
        count += 1
    return count


@kernel
def _column_patterns(
    edge_starts: np.ndarray, edges: np.ndarray, starts: np.ndarray, heads: np.ndarray, columns: np.ndarray, most: int
) -> float:
    """Fill in the pattern and return the multiplications needed: −1 if ``columns`` is short, ∞ past ``most`` entries.

    A state is linked to its own later neighbours and to all those of its children in the elimination tree.
    """
    size = len(heads)
    child, sibling = np.full(size, -1), np.full(size, -1)
    current, spare = np.empty(size, np.int64), np.empty(size, np.int64)
    used, work = 0, 0.0
    for k in range(size):
        length = edge_starts[k + 1] - edge_starts[k]
        for position in range(length):
            current[position] = edges[edge_starts[k] + position]
        each = child[k]
        while each >= 0:
            end = heads[each] + starts[each + 1] - starts[each]
            length = _merge(current, length, columns, heads[each] + 1, end, spare)
            current, spare = spare, current
            each = sibling[each]
        if k > 0 and child[k] == k - 1 and length == starts[k] - starts[k - 1] - 1:
            heads[k] = heads[k - 1] + 1
        elif used + length >= len(columns):
            return -1.0
        else:
            heads[k] = used + 1  # The gap tells a new list from a shared one.
            for position in range(length):
                columns[used + 1 + position] = current[position]
            used += length + 1
        starts[k + 1] = starts[k] + length
        work += float(length) * length
        if starts[k + 1] > most:
            return np.inf
        if length > 0:
            sibling[k] = child[current[0]]
            child[current[0]] = k
    return work


def symbolic_factorisation(rows: np.ndarray, columns: np.ndarray, size: int) -> FillPattern:
    """The pattern that eliminating states 0, 1, ... leaves, given the moves between them. Refuses one too large."""
    graph: sparse.csr_array = graphs.adjacency(np.minimum(rows, columns), np.maximum(rows, columns), size)
    starts, heads = np.zeros(size + 1, np.int64), np.empty(size, np.int64)
    room, work = 8 * graph.nnz + 2 * size, -1.0
    while work < 0:
        lists = np.empty(room, np.int64)
        work = _column_patterns(*graphs.structure(graph), starts, heads, lists, MOST_ENTRIES)
        room *= 4
    if work > MOST_WORK:
        need = (
            f"more than {MOST_ENTRIES * _BYTES_AN_ENTRY / 1e9:.1f} GB of memory"
            if work == np.inf
            else f"{work:.1e} multiplications, and the limit is {MOST_WORK:.0e}"
        )
        raise LimitError(
            f"The {size:,} states are too closely linked to solve exactly: it would take {need}. "
            "Use fewer states, or simulate: km.outcomes for a model, .sample for a chain."
        )
    return FillPattern(starts, heads, lists)
