"""Where elimination makes new entries, worked out before any number is stored."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kermack.errors import LimitError
from kermack.jit import borrowing, kernel
from kermack.markov import graphs

MOST_ENTRIES = 100_000_000
MOST_WORK = 5e11
_BYTES_AN_ENTRY = 32


class Fill(NamedTuple):
    """State k is linked, when its turn comes, to the later states ``columns[heads[k]:][:starts[k + 1] − starts[k]]``.

    Its numbers are stored from ``starts[k]`` on. Where a state's list is that of the state before, less the first
    entry, the two share it, and such runs are eliminated together as dense blocks.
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
def _trace(
    link_starts: np.ndarray, links: np.ndarray, starts: np.ndarray, heads: np.ndarray, columns: np.ndarray, most: int
) -> float:
    """Fill in the pattern and return the multiplications needed: −1 if ``columns`` is short, ∞ past ``most`` entries.

    A state is linked to its own later neighbours and to all those of its children, the states whose first link it is.
    """
    size = len(heads)
    child, sibling = np.full(size, -1), np.full(size, -1)
    current, spare = np.empty(size, np.int64), np.empty(size, np.int64)
    used, work = 0, 0.0
    for k in range(size):
        length = link_starts[k + 1] - link_starts[k]
        for place in range(length):
            current[place] = links[link_starts[k] + place]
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
            for place in range(length):
                columns[used + 1 + place] = current[place]
            used += length + 1
        starts[k + 1] = starts[k] + length
        work += float(length) * length
        if starts[k + 1] > most:
            return np.inf
        if length > 0:
            sibling[k] = child[current[0]]
            child[current[0]] = k
    return work


def trace_fill(rows: np.ndarray, columns: np.ndarray, size: int) -> Fill:
    """The pattern that eliminating states 0, 1, ... leaves, given the moves between them. Refuses one too large."""
    graph: sparse.csr_array = graphs.links(np.minimum(rows, columns), np.maximum(rows, columns), size)
    starts, heads = np.zeros(size + 1, np.int64), np.empty(size, np.int64)
    room, work = 8 * graph.nnz + 2 * size, -1.0
    while work < 0:
        lists = np.empty(room, np.int64)
        work = _trace(*graphs.structure(graph), starts, heads, lists, MOST_ENTRIES)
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
    return Fill(starts, heads, lists)
