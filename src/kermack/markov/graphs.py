"""The transition graph of a chain: reachability, communicating classes (strong components) and periods."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kermack.jit import kernel


def structure(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row starts and the columns of a matrix, in the one integer type for which kernels are compiled."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64)


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def adjacency(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def submatrix(matrix: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    """The rows and columns that a mask keeps."""
    return matrix[kept][:, kept]


def flow_into(rates: sparse.csr_array, marked: np.ndarray) -> np.ndarray:
    """The total rate from each state into the marked ones."""
    return rates @ marked.astype(float)


@kernel
def _topological_sort(
    starts: np.ndarray, columns: np.ndarray, in_degree: np.ndarray, queue: np.ndarray, rank: np.ndarray
) -> None:
    """Kahn's topological sort. ``in_degree`` holds the number of edges into each node."""
    filled = 0
    for node in range(len(rank)):
        if in_degree[node] == 0:
            queue[filled] = node
            filled += 1
    for position in range(len(rank)):
        node = queue[position]
        rank[node] = position
        for edge in range(starts[node], starts[node + 1]):
            in_degree[columns[edge]] -= 1
            if in_degree[columns[edge]] == 0:
                queue[filled] = columns[edge]
                filled += 1


def classes(rates: sparse.csr_array) -> np.ndarray:
    """The communicating class of each state, numbered so that no move leads to a lower number."""
    if rates.shape[0] == 0:
        return np.zeros(0, np.int64)
    count, labels = csgraph.connected_components(rates, connection="strong")
    sources, targets = labels[entry_rows(rates)], labels[rates.indices]
    crossing = sources != targets
    starts, columns = structure(adjacency(sources[crossing], targets[crossing], count))
    rank = np.empty(count, np.int64)
    _topological_sort(starts, columns, np.bincount(columns, minlength=count), np.empty(count, np.int64), rank)
    return rank[labels]


def closed(rates: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """For each class, whether no move leaves it."""
    sources = labels[entry_rows(rates)]
    return np.bincount(sources[sources != labels[rates.indices]], minlength=labels.max() + 1) == 0


@kernel
def _breadth_first(starts: np.ndarray, columns: np.ndarray, queue: np.ndarray, filled: int, depth: np.ndarray) -> None:
    position = 0
    while position < filled:
        node = queue[position]
        position += 1
        for edge in range(starts[node], starts[node + 1]):
            if depth[columns[edge]] < 0:
                depth[columns[edge]] = depth[node] + 1
                queue[filled] = columns[edge]
                filled += 1


def distances(rates: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """The fewest moves from the marked states to each state, or −1 where there is no way."""
    first = np.flatnonzero(sources)
    queue = np.empty(len(sources), np.int64)
    queue[: len(first)] = first
    depth = np.where(sources, 0, -1).astype(np.int64)
    _breadth_first(*structure(rates), queue, len(first), depth)
    return depth


def reachable_from(rates: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """The marked states and all that they lead to."""
    return distances(rates, sources) >= 0


def can_reach(rates: sparse.csr_array, targets: np.ndarray) -> np.ndarray:
    """The marked states and all that lead to them."""
    return reachable_from(rates.T.tocsr(), targets)


def made_absorbing(rates: sparse.csr_array, stopped: np.ndarray) -> sparse.csr_array:
    """The same rates, with none out of the ``stopped`` states."""
    result = rates.copy()
    result.data[stopped[entry_rows(rates)]] = 0
    result.eliminate_zeros()
    return result


def representatives(labels: np.ndarray) -> np.ndarray:
    """The first state of each class."""
    return np.unique(labels, return_index=True)[1]


def phases(matrix: sparse.csr_array, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The period of each class (0 if there is no return), and each state's cyclic subclass.

    With depths from any one state of a class, the period is the greatest common divisor of
    depth(i) + 1 − depth(j) over its moves i → j (Denardo 1977).
    """
    rows, columns = entry_rows(matrix), matrix.indices
    inside = labels[rows] == labels[columns]
    rows, columns = rows[inside], columns[inside]
    roots = np.zeros(len(labels), bool)
    roots[representatives(labels)] = True
    depth = distances(adjacency(rows, columns, len(labels)), roots)
    periods = np.zeros(labels.max() + 1, np.int64)
    np.gcd.at(periods, labels[rows], depth[rows] + 1 - depth[columns])
    return periods, depth % np.maximum(periods, 1)[labels]
