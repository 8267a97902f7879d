"""Edge lists: who is in contact with whom."""

import ast
import io
import re
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from kermack.errors import DataError, listing
from kermack.files import PathLike
from kermack.tables.cells import Exact, fold, kind, tidy, to_number
from kermack.tables.delimited import SPACE, is_comment
from kermack.tables.find_header import TOTAL
from kermack.tables.grid import Grid, read_content, to_grid
from kermack.tables.levels import warn_of_near_twins
from kermack.tables.numbers import Numbers
from kermack.tables.options import Options, ReadingOptions, check_options, check_the_delimiter
from kermack.tables.time_column import time_unit

_HEAD_LINES = 300
# A line of NetworkX's write_edgelist: two nodes, and the edge's attributes as a Python dict.
_WITH_ATTRIBUTES = re.compile(r"(?m)^(?P<nodes>[^{#\n]+)(?P<delimiter>[ \t,;|])(?P<attributes>\{(?:['\"].*)?\})[ \t]*$")
_LABEL = re.compile(r"(?:edge.?)?(?:id|label|type)")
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


def read_edges(path: PathLike, *, weight: str | None = None, **options: Unpack[ReadingOptions]) -> Edges:
    """Read two columns of nodes and perhaps one of weights. Repeated edges and loops are kept as they stand."""
    chosen, name = check_options(options), str(path)
    content = read_content(path, chosen)
    if isinstance(content, str) and _WITH_ATTRIBUTES.search(content[:10_000]):
        edges: Edges | None = _read_any(_networkx_grid(content, name, chosen, weight or "weight"), weight)
    else:
        edges = _read_plain(content, name, chosen, weight) if isinstance(content, str) else None
    edges = edges or _read_any(to_grid(content, name, chosen), weight)
    warn_of_near_twins(edges.nodes, name, "nodes")
    return edges


def _networkx_grid(text: str, name: str, options: Options, weight: str) -> Grid:
    """The edges that ``networkx.write_edgelist`` wrote. As in a graph itself, no other attribute is a weight."""
    rows: dict[int, list[str]] = {}
    parsed: dict[str, dict[str, str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or is_comment(line):
            continue
        found = _WITH_ATTRIBUTES.match(line)
        try:
            if found is None:
                raise ValueError
            source, target = found["nodes"].split(found["delimiter"])
            if (attributes := found["attributes"]) not in parsed:
                parsed[attributes] = _attributes(attributes)
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            raise DataError(
                f"{name}, line {number}: this is not two nodes and their attributes, as in 1 2 {{'weight': 4}}. If the "
                "nodes' names hold spaces, write the file with tabs as its delimiter."
            ) from None
        rows[number] = [tidy(source), tidy(target), Exact(parsed[attributes].get(weight, ""))]
    keys = dict.fromkeys(key for each in parsed.values() for key in each)
    header = ["source", "target", weight][: 2 + (weight in keys)]
    grid = Grid(name, header, [row[: len(header)] for row in rows.values()], list(rows), options)
    if keys and weight not in keys:
        _note_unread(grid, list(keys))
    return grid


def _attributes(text: str) -> dict[str, str]:
    """A dict's values as text, with nothing run. NumPy writes its numbers as calls, such as np.float64(0.5)."""
    node = ast.parse(text, mode="eval").body
    if not isinstance(node, ast.Dict):
        raise ValueError
    values = (each.args[0] if isinstance(each, ast.Call) and len(each.args) == 1 else each for each in node.values)
    return {ast.unparse(k).strip("'"): ast.unparse(v) for k, v in zip(node.keys, values, strict=True) if k}


def _note_unread(grid: Grid, names: list[str]) -> None:
    grid.notices.append(
        f"{grid.name}: every edge has the weight 1, and {listing(map(repr, names))} is not read. If it holds weights, "
        "call it weight and give them as numbers."
    )


def _read_any(grid: Grid, weight: str | None) -> Edges:
    grid = _headed(grid)
    first, second, third = _columns(grid, weight)
    weights = None if third is None else Numbers(grid, [third]).column(grid, third)
    edges = _edges(np.array(grid.column(first), object), np.array(grid.column(second), object), weights)
    for node in (node for node in edges.nodes if _is_gap(grid, node)):
        row = next(k for k, cells in enumerate(grid.rows) if node in (cells[first], cells[second]))
        raise DataError(f"{grid.place(row)}: an edge needs two nodes, and one is missing. Fill it in.")
    if weights is not None:
        for row in np.flatnonzero(~(weights >= 0))[:1].tolist():
            raise DataError(f"{grid.place(row, third)}: a weight must be a number, 0 or more. Correct it.")
    grid.warn_of_notices()
    return edges


def _read_plain(text: str, name: str, options: Options, weight: str | None) -> Edges | None:
    """A long, regular file through pandas' C parser, laid out as its first lines are. None if anything is odd."""
    *head, rest = text.split("\n", _HEAD_LINES)
    if len(head) < _HEAD_LINES or options.missing or options.decimal == ",":
        return None
    try:
        grid = _headed(to_grid("\n".join(head), name, options))
        if grid.notices:
            return None
        first, second, third = _columns(grid, weight)
        body = "\n".join([*head[grid.lines[0] - 1 :], rest])
        frame = pd.read_csv(
            io.StringIO(body),
            sep=r"\s+" if grid.delimiter == SPACE else grid.delimiter,
            header=None,
            dtype={k: float if k == third else object for k in range(grid.width)},
            na_filter=False,
            skipinitialspace=True,
            engine="c",
        )
    except (DataError, ValueError):
        return None
    if frame.shape[1] != grid.width:
        return None
    weights = None if third is None else frame[third].to_numpy(copy=True)
    if third is not None and weights is not None:
        # Points are decimal points only if the first lines prove it.
        proved = any(to_number(cell, ",") is None for cell in grid.column(third))
        if not np.all(np.isfinite(weights) & (weights >= 0)) or ("." in body and not proved):
            return None
    edges = _edges(frame[first].to_numpy(), frame[second].to_numpy(), weights)
    odd = (
        _is_gap(grid, node) or tidy(node) != node or is_comment(node) or node in (grid.header or ())
        for node in edges.nodes
        if not node.isdecimal()
    )
    if any(odd) or TOTAL.fullmatch(fold(frame.iloc[-1, 0])):
        return None
    grid.warn_of_notices()
    return edges


def _is_gap(grid: Grid, node: str) -> bool:
    return grid.is_missing(node) and node.casefold() != "x"


def _edges(sources: np.ndarray, targets: np.ndarray, weights: np.ndarray | None) -> Edges:
    codes, nodes = pd.factorize(np.column_stack([sources, targets]).ravel())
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
            f"{grid.place(0)}: {listing(top)} could be a header or an edge. "
            "Start the file with a line that calls the columns source and target."
        )
    return grid


def _columns(grid: Grid, weight: str | None) -> tuple[int, int, int | None]:
    """The columns of the two nodes and of the weight."""
    names = [fold(name) for name in grid.names]
    # A column with no heading holds row numbers.
    free = [k for k in range(grid.width) if (not grid.header or grid.header[k]) and names[k] != "weight"]
    if len(free) < 2:
        raise DataError(f"{grid.name} needs two columns of nodes, one edge to a row. {check_the_delimiter()}")
    pair = next(([names.index(a), names.index(b)] for a, b in _ENDS if a in names and b in names), None)
    first, second = pair or free[:2]
    if weight is not None:
        return first, second, grid.index(weight, "the weights")
    if "weight" in names:
        return first, second, names.index("weight")
    others = [k for k in free if k not in (first, second) and any(kind(row[k]) == "number" for row in grid.rows[:200])]
    others = [k for k in others if not _LABEL.fullmatch(names[k])]
    if len(others) > 1:
        raise DataError(
            f"{grid.name}: the weights could be any of {listing(grid.names[k] for k in others)}. "
            "Call one column weight, or delete the others."
        )
    if others and time_unit(grid.names[others[0]]) not in (None, "other"):
        raise DataError(
            f"{grid.name}: {grid.names[others[0]]!r} could be a weight or the time of each contact. "
            "Call it weight if it is one, or delete it."
        )
    if others:
        return first, second, others[0]
    unread = [k for k in range(min(first, second, *free), grid.width) if k not in (first, second)]
    if unread:
        _note_unread(grid, [grid.names[k] for k in unread])
    return first, second, None
