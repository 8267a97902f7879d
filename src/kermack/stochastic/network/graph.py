"""A user's network, checked and laid out as compressed sparse rows (CSR)."""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import methodcaller
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import sparse

from kermack.errors import DataError, LimitError, ModelError, suggest, warn

if TYPE_CHECKING:
    import networkx as nx

    Network: TypeAlias = nx.Graph | sparse.sparray | sparse.spmatrix | str | os.PathLike[str]

_MOST = 100_000_000, 2_000_000_000  # nodes and edges: the kernels number both in 32 bits


@dataclass(frozen=True, eq=False)
class Graph:
    """Node i can infect ``targets[first[i] : first[i + 1]]``. ``weights`` is None where they are all alike."""

    labels: Sequence[Any]
    first: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    mean_degree: float

    def __len__(self) -> int:
        return len(self.labels)

    def attributes(self) -> dict[str, Any]:
        return {"nodes": len(self), "mean_weighted_degree": self.mean_degree}

    def reversed_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """``first`` and ``targets`` with every edge turned round."""
        marks = np.ones(len(self.targets), np.int8)
        turned = sparse.csr_array((marks, self.targets, self.first), shape=(len(self),) * 2).tocsc()
        return turned.indptr.astype(np.int32), turned.indices.astype(np.int32)

    def find(self, nodes: Iterable[Any], argument: str) -> np.ndarray:
        """The positions of some labels. 7 and "7" stand for each other, since files and flags hold only text."""
        known = {label: i for i, label in enumerate(self.labels)}
        texts: dict[str, int] = {}
        found = []
        for node in nodes:
            try:
                position = None if isinstance(node, bool | np.bool_) else known.get(node)
            except TypeError:
                position = None
            if position is None:
                texts = texts or {str(label): i for label, i in known.items()}
                position = texts.get(str(node))
            if position is None:
                raise ModelError(f"{argument} names {node!r:.60}, which is no node. {suggest(node, self.labels)}")
            found.append(position)
        return np.array(found, dtype=np.int64)


def is_networkx(network: Any) -> bool:
    """Whoever holds such a graph has imported NetworkX already."""
    return isinstance(network, getattr(sys.modules.get("networkx"), "Graph", ()))


def read_graph(network: Any, directed: bool) -> Graph:
    """Loops and edges of weight 0 are left out, and the weights of repeated edges add up."""
    if isinstance(network, str | os.PathLike):
        return _from_file(network, directed)
    if is_networkx(network):
        if directed and not network.is_directed():
            raise ModelError("directed=True is for edge-list files, and this graph is undirected. Use an nx.DiGraph.")
        return _from_networkx(network)
    if not sparse.issparse(network):
        raise ModelError(
            "network must be a NetworkX graph, a SciPy sparse matrix or the path of an edge list, not "
            f"{type(network).__name__}. For a dense matrix use scipy.sparse.csr_array(matrix), and for pairs of nodes "
            "networkx.Graph(pairs)."
        )
    if network.ndim != 2 or network.shape[0] != network.shape[1] or network.dtype.kind not in "biuf":
        raise DataError(
            "A network's matrix must be square and real, with a row and a column for each node, but this one has the "
            f"shape {network.shape} and holds {network.dtype}."
        )
    return _checked(network, range(network.shape[0]))


def _from_file(path: Any, directed: bool) -> Graph:
    from kermack.tables.edge_list import read_edges
    from kermack.tables.options import without_options

    with without_options():
        edges = read_edges(path)
    labels: Sequence[Any] = edges.nodes
    if all(label.isdecimal() and len(label) < 19 and str(int(label)) == label for label in labels):
        labels = [int(label) for label in labels]
    ends = np.array([edges.sources, edges.targets])
    ends = ends if directed else np.sort(ends, axis=0)
    weights = np.ones(ends.shape[1]) if edges.weights is None else edges.weights
    matrix = sparse.csr_array((weights, tuple(ends)), shape=(len(labels),) * 2)
    if repeats := len(weights) - matrix.nnz:
        advice = "" if directed else " If a row infects only from its first node, give directed=True (--directed)."
        warn(f"{path}: a pair of nodes comes again in {repeats:,} of the rows, and their weights add up.{advice}")
    return _checked(matrix if directed else matrix + matrix.T, labels)


def _from_networkx(graph: Any) -> Graph:
    """Written out because ``to_scipy_sparse_array`` is much slower, and takes a missing weight as 1."""
    labels, rows = [], []
    for label, row in graph.adjacency():
        labels.append(label)
        rows.append(row if type(row) is dict else _as_dict(row, graph.is_multigraph()))
    first = np.zeros(len(rows) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, rows), np.int64, len(rows)), out=first[1:])
    ends: Iterable[Any] = chain.from_iterable(rows)
    if labels != list(range(len(labels))):
        ends = map({label: i for i, label in enumerate(labels)}.__getitem__, ends)
    targets = np.fromiter(ends, np.int64, first[-1])
    sources, weights = np.repeat(np.arange(len(rows)), np.diff(first)), np.ones(len(targets))
    if any(chain.from_iterable(map(methodcaller("values"), rows))):
        data = list(chain.from_iterable(map(methodcaller("values"), rows)))
        if graph.is_multigraph():
            copies = [len(parallel) for parallel in data]
            sources, targets = np.repeat(sources, copies), np.repeat(targets, copies)
            data = [each for parallel in data for each in parallel.values()]
        given = [each.get("weight") for each in data]
        kinds = set(map(type, given))
        odd = {kind for kind in kinds if not issubclass(kind, numbers.Real)}
        if odd and kinds != {type(None)}:
            k = next(k for k, weight in enumerate(given) if type(weight) in odd)
            has = "no 'weight'" if given[k] is None else f"the weight {given[k]!r:.40}"
            raise DataError(
                f"The edge from {labels[sources[k]]!r} to {labels[targets[k]]!r} has {has}. "
                "Give every edge a number as its weight, or none of them."
            )
        weights = np.ones(len(given)) if odd else np.array(given, dtype=float)
    matrix = sparse.coo_array((weights, (sources, targets)), shape=(len(labels),) * 2)
    checked = _checked(matrix, labels)
    if not graph.is_directed() and sys.modules["networkx"].is_frozen(graph):
        _require_symmetry(matrix, labels)
    return checked


def _as_dict(row: Any, multigraph: bool) -> dict[Any, Any]:
    """The neighbours that a view gives one by one. Its ``len`` may count others that it hides."""
    return {end: {key: row[end][key] for key in row[end]} if multigraph else row[end] for end in row}


def _require_symmetry(matrix: Any, labels: Sequence[Any]) -> None:
    """An undirected view may differ with the end that it is read from, through a filter or two opposite edges."""
    matrix = matrix.tocsr()
    rows, columns = (abs(matrix - matrix.T) > 1e-12 * matrix).nonzero()
    if len(rows):
        i, j = rows[0], columns[0]
        raise DataError(
            f"This view is undirected, but the edge between {labels[i]!r} and {labels[j]!r} has the weight "
            f"{matrix[i, j]:g} from one end and {matrix[j, i]:g} from the other. Use a directed graph, or make the "
            "weights and any filter the same both ways."
        )


def _checked(given: Any, labels: Sequence[Any]) -> Graph:
    if not len(labels):
        raise DataError("The network has no nodes. Give it one for each person.")
    if len(labels) > _MOST[0] or given.nnz > _MOST[1]:
        raise LimitError(f"The network is past the limit of {_MOST[0]:,} nodes and {_MOST[1]:,} directed edges.")
    given = given if given.format in ("csr", "coo") else given.tocsr()
    if given.nnz and not (given.data.min() >= 0 and given.data.max() < np.inf):
        entries = given.tocoo()
        k = int(np.argmin((entries.data >= 0) & (entries.data < np.inf)))
        raise DataError(
            f"The edge from {labels[entries.row[k]]!r} to {labels[entries.col[k]]!r} has the weight "
            f"{entries.data[k]:g}. A weight must be a finite number, 0 or more."
        )
    # Repeated entries add up, which small integer types would do wrongly.
    tidy = given.format == "csr" and given.has_canonical_format
    matrix = sparse.csr_array(given if tidy else given.astype(float))
    loops = np.flatnonzero(matrix.diagonal())
    if len(loops):
        warn(
            f"Nobody infects themselves, so the loop at node {labels[loops[0]]!r} is left out"
            f"{f', and so are {len(loops) - 1:,} more' if len(loops) > 1 else ''}."
        )
    if len(loops) or not tidy or not matrix.data.all():
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.data[matrix.indices == np.repeat(np.arange(len(labels)), np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    weights = matrix.data
    alike = not len(weights) or weights.min() == weights.max()
    first, targets = (np.require(each, np.int32, ["C", "W"]) for each in (matrix.indptr, matrix.indices))
    mean_degree = float(weights.sum(dtype=float)) / len(labels)
    return Graph(labels, first, targets, None if alike else weights.astype(float) / float(weights.max()), mean_degree)
