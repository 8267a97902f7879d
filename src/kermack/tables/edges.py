"""Edge lists: who is in contact with whom."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import DataError, listing
from kermack.files import PathLike
from kermack.tables.cells import fold, kind
from kermack.tables.decimals import Numbers
from kermack.tables.grids import Grid, read_grid
from kermack.tables.options import check_options

_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("ego", "alter"),
    ("node1", "node2"),
    ("id1", "id2"),
    ("person1", "person2"),
    ("node_a", "node_b"),
)


@dataclass(frozen=True, eq=False)
class Edges:
    """Each row of the file as an edge between two positions in ``nodes``, the labels in order of first use."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    nodes: tuple[str, ...]


def read_edges(path: PathLike, *, weight: str | None = None, **options: Any) -> Edges:
    """Read two columns of nodes and perhaps one of weights. Repeated edges and loops are kept as they stand."""
    grid = _headed(read_grid(path, check_options(options)))
    first, second, third = _columns(grid, weight)
    ends = np.array([(row[first], row[second]) for row in grid.rows], object)
    for row, side in np.argwhere(ends == "")[:1]:
        raise DataError(f"{grid.place(row, (first, second)[side])}: an edge needs two nodes. Fill in the other.")
    weights = None if third is None else Numbers(grid, [third]).column(grid, third)
    if weights is not None:
        for row in np.flatnonzero(~(weights >= 0))[:1]:
            raise DataError(f"{grid.place(row, third)}: a weight must be a number, 0 or more. Correct it.")
    grid.announce()
    return _edges(ends, weights)


def _edges(ends: np.ndarray, weights: np.ndarray | None) -> Edges:
    codes, nodes = pd.factorize(ends.ravel())
    return Edges(codes[::2].astype(np.int64), codes[1::2].astype(np.int64), weights, tuple(map(str, nodes.tolist())))


def _headed(grid: Grid) -> Grid:
    """Where the nodes are words and there are no weights, only its own words show a header."""
    if grid.header is not None or grid.options.header is not None:
        return grid
    top = grid.rows[0]
    if tuple(map(fold, top[:2])) in _ENDS:
        return grid.with_header()
    met_again = any(cell in top[:2] for row in grid.rows[1:] for cell in row[:2])
    if not met_again and len(grid.rows) > 1 and all(kind(cell) == "text" for cell in top):
        raise DataError(
            f"{grid.place(0)}: {listing(top)} could be a header or an edge. Call the columns source and target, or "
            f"give header={grid.lines[0]} / --header {grid.lines[0]} for a header, or header=0 / --header 0 for none."
        )
    return grid


def _columns(grid: Grid, weight: str | None) -> tuple[int, int, int | None]:
    if grid.width < 2:
        raise DataError(f"{grid.name} has one column, but an edge list needs two. Check delimiter= / --delimiter.")
    names = [fold(name) for name in grid.names]
    free = [k for k in range(grid.width) if not grid.header or grid.header[k] or grid.width == 2]
    pair = next(([names.index(a), names.index(b)] for a, b in _ENDS if a in names and b in names), None)
    first, second = pair or (free if len(free) > 1 else [0, 1])[:2]
    if weight is not None:
        return first, second, grid.index(weight, "the weights")
    if "weight" in names:
        return first, second, names.index("weight")
    others = [k for k in free if k not in (first, second) and any(kind(row[k]) == "number" for row in grid.rows[:200])]
    if len(others) > 1:
        raise DataError(
            f"{grid.name}: the weights could be any of {listing(grid.names[k] for k in others)}. "
            "Call one column weight, or delete the others."
        )
    return first, second, others[0] if others else None
