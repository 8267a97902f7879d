"""What follows from which moves are possible, whatever their rates: classes, periods and reachability."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kermack.jit import kernel


def structure(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row starts and the columns of a matrix, in the one integer type for which kernels are compiled."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64)


def origins(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def links(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def among(matrix: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    """The rows and columns that a mask keeps."""
    return matrix[kept][:, kept]


def flow_into(rates: sparse.csr_array, marked: np.ndarray) -> np.ndarray:
    """The total rate from each state into the marked ones."""
    return rates @ marked.astype(float)


@kernel
def _rank(starts: np.ndarray, columns: np.ndarray, waiting: np.ndarray, queue: np.ndarray, rank: np.ndarray) -> None:
    """Kahn's topological sort. ``waiting`` holds the number of links into each node."""
    filled = 0
    for node in range(len(rank)):
        if waiting[node] == 0:
            queue[filled] = node
            filled += 1
    for place in range(len(rank)):
        node = queue[place]
        rank[node] = place
        for link in range(starts[node], starts[node + 1]):
            waiting[columns[link]] -= 1
            if waiting[columns[link]] == 0:
                queue[filled] = columns[link]
                filled += 1


def classes(rates: sparse.csr_array) -> np.ndarray:
    """The communicating class of each state, numbered so that no move leads to a lower number."""
    if rates.shape[0] == 0:
        return np.zeros(0, np.int64)
    count, labels = csgraph.connected_components(rates, connection="strong")
    sources, targets = labels[origins(rates)], labels[rates.indices]
    crossing = sources != targets
    starts, columns = structure(links(sources[crossing], targets[crossing], count))
    rank = np.empty(count, np.int64)
    _rank(starts, columns, np.bincount(columns, minlength=count), np.empty(count, np.int64), rank)
    return rank[labels]


def closed(rates: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """For each class, whether no move leaves it."""
    sources = labels[origins(rates)]
    return np.bincount(sources[sources != labels[rates.indices]], minlength=labels.max() + 1) == 0


@kernel
def _search(starts: np.ndarray, columns: np.ndarray, queue: np.ndarray, filled: int, depth: np.ndarray) -> None:
    place = 0
    while place < filled:
        node = queue[place]
        place += 1
        for link in range(starts[node], starts[node + 1]):
            if depth[columns[link]] < 0:
                depth[columns[link]] = depth[node] + 1
                queue[filled] = columns[link]
                filled += 1


def distances(rates: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """The fewest moves from the marked states to each state, or −1 where there is no way."""
    first = np.flatnonzero(sources)
    queue = np.empty(len(sources), np.int64)
    queue[: len(first)] = first
    depth = np.where(sources, 0, -1).astype(np.int64)
    _search(*structure(rates), queue, len(first), depth)
    return depth


def downstream(rates: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """The marked states and all that they lead to."""
    return distances(rates, sources) >= 0


def upstream(rates: sparse.csr_array, targets: np.ndarray) -> np.ndarray:
    """The marked states and all that lead to them."""
    return downstream(rates.T.tocsr(), targets)


def without_moves_from(rates: sparse.csr_array, stopped: np.ndarray) -> sparse.csr_array:
    result = rates.copy()
    result.data[stopped[origins(rates)]] = 0
    result.eliminate_zeros()
    return result


def first_members(labels: np.ndarray) -> np.ndarray:
    """The first state of each class."""
    return np.unique(labels, return_index=True)[1]


def phases(matrix: sparse.csr_array, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The period of each class (0 if there is no return), and each state's place in the cycle of its class.

    With depths from any one state of a class, the period is the greatest common divisor of
    depth(i) + 1 − depth(j) over its moves i → j (Denardo 1977).
    """
    rows, columns = origins(matrix), matrix.indices
    inside = labels[rows] == labels[columns]
    rows, columns = rows[inside], columns[inside]
    roots = np.zeros(len(labels), bool)
    roots[first_members(labels)] = True
    depth = distances(links(rows, columns, len(labels)), roots)
    periods = np.zeros(labels.max() + 1, np.int64)
    np.gcd.at(periods, labels[rows], depth[rows] + 1 - depth[columns])
    return periods, depth % np.maximum(periods, 1)[labels]
