"""Layered drawing of a directed graph, after Sugiyama, Tagawa and Toda (1981) and Gansner and others (1993).

The steps are cycle removal by depth-first search, longest-path layering, crossing reduction by the barycentre
heuristic, and coordinate assignment as a linear programme. Graphviz does this well, but is a program that users would
have to install.

Layers follow one another *along* the flow, and the members of a layer stand side by side *across* it. Boxes take the
even layers. An edge has a dummy vertex in each layer that it crosses, and its label is one of these, so that labels get
room of their own.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

_SPACING = 10.0


@dataclass(eq=False)
class Vertex:
    """Something ``length`` long that reaches ``before`` and ``after`` its own line. Layout sets the rest, and
    stretches ``length`` to that of the layer.
    """

    length: float = 0.0
    before: float = 2.0
    after: float = 2.0
    layer: int = 0
    along: float = 0.0
    across: float = 0.0


@dataclass(eq=False)
class Edge:
    """An arrow between two boxes. ``path`` lists what it passes, in the order of the layers even if it is ``back``."""

    source: Vertex
    target: Vertex
    label: Vertex
    back: bool = False
    path: list[Vertex] = field(default_factory=list)


def _assign_layers(boxes: Sequence[Vertex], edges: Sequence[Edge]) -> None:
    """Reverse the edges that close a cycle, then put each box one step after the last that leads to it."""
    finished: list[Vertex] = []
    entered: set[Vertex] = set()

    def visit(box: Vertex) -> None:
        entered.add(box)
        for edge in sorted((each for each in edges if each.source is box), key=lambda each: boxes.index(each.target)):
            if edge.target not in entered:
                visit(edge.target)
            elif edge.target not in finished:
                edge.back = True
        finished.append(box)

    for box in boxes:
        if box not in entered:
            visit(box)
    pairs = [(edge.target, edge.source) if edge.back else (edge.source, edge.target) for edge in edges]
    for box in reversed(finished):
        box.layer = max((first.layer + 2 for first, second in pairs if second is box), default=0)
    for box in finished:
        if not box.layer:
            box.layer = min((second.layer - 2 for first, second in pairs if first is box), default=0)
    for edge, (first, second) in zip(edges, pairs, strict=True):
        edge.path = [first, *(Vertex(layer=layer) for layer in range(first.layer + 1, second.layer)), second]
        middle = len(edge.path) // 2 - (len(edge.path) // 2 + 1) % 2
        edge.label.layer, edge.path[middle] = first.layer + middle, edge.label


def _reduce_crossings(layers: list[list[Vertex]], steps: list[tuple[Vertex, Vertex]]) -> list[list[Vertex]]:
    """Sweep to and fro, sorting each layer by its neighbours' barycentres, and keep the order with fewest crossings.

    Sweeps soon stick, so every fourth starts from a shuffle, which is seeded.
    """
    shuffler = random.Random(0)
    place = {vertex: index for layer in layers for index, vertex in enumerate(layer)}
    between = [[step for step in steps if step[0].layer == layer] for layer in range(len(layers))]

    def crossings() -> int:
        pairs = (pair for some in between for pair in itertools.combinations(some, 2))
        return sum((place[a] - place[c]) * (place[b] - place[d]) < 0 for (a, b), (c, d) in pairs)

    best, fewest = [list(layer) for layer in layers], crossings()
    for sweep in range(max(4, min(80, 4000 // max(len(steps), 1)))):
        if not fewest:
            break
        if sweep and sweep % 4 == 0:
            for layer in layers:
                shuffler.shuffle(layer)
                place |= {vertex: position for position, vertex in enumerate(layer)}
        for index in range(1, len(layers)) if sweep % 2 == 0 else range(len(layers) - 2, -1, -1):
            pairs = [step[::-1] for step in between[index - 1]] if sweep % 2 == 0 else between[index]
            pull = {vertex: [place[other] for one, other in pairs if one is vertex] for vertex in layers[index]}
            layers[index].sort(key=lambda vertex: fmean(pull[vertex] or [place[vertex]]))
            place |= {vertex: position for position, vertex in enumerate(layers[index])}
        if (count := crossings()) < fewest:
            best, fewest = [list(layer) for layer in layers], count
    return best


def _assign_coordinates(layers: list[list[Vertex]], edges: Sequence[Edge]) -> None:
    """Minimise the weighted sum of the edges' sideways steps, a linear programme, which makes main lines straight."""
    from scipy.optimize import linprog

    index = {vertex: position for position, vertex in enumerate(itertools.chain(*layers))}
    steps = [(edge, a, b) for edge in edges for a, b in itertools.pairwise(edge.path)]
    costs, rows, bounds = [1e-3] * len(index), [], []
    for order, (edge, a, b) in enumerate(steps):
        at_box = a is edge.path[0] or b is edge.path[-1]
        main = len(edge.path) == 3 and not edge.back
        costs.append((4 - order / len(steps) if main else 0.5) if at_box else 8)
        rows += [{index[a]: sign, index[b]: -sign, len(costs) - 1: -1} for sign in (1, -1)]
        bounds += [0.0, 0.0]
    for a, b in (pair for layer in layers for pair in itertools.pairwise(layer)):
        rows.append({index[a]: 1, index[b]: -1})
        bounds.append(-(a.after + b.before + _SPACING))
    matrix = np.zeros((len(rows), len(costs)))
    for number, entries in enumerate(rows):
        matrix[number, list(entries)] = list(entries.values())
    if rows:
        for vertex, across in zip(index, linprog(costs, matrix, bounds).x, strict=False):
            vertex.across = float(across)
    least = min(vertex.across - vertex.before for vertex in index)
    for vertex in index:
        vertex.across -= least


def arrange(boxes: Sequence[Vertex], edges: Sequence[Edge]) -> tuple[float, float]:
    """Give every box and dummy vertex its place, and return the extent along and across. No edge may be a loop."""
    _assign_layers(boxes, edges)
    # Edges that run back or skip a layer start out on the near side of the boxes, and the rest in their targets' order.
    long = sorted((edge for edge in edges if edge.back or len(edge.path) > 3), key=lambda edge: -len(edge.path))
    short = sorted((edge for edge in edges if edge not in long), key=lambda edge: boxes.index(edge.target))
    vertices = [*(vertex for edge in (*long, *short) for vertex in edge.path[1:-1]), *boxes]
    layers = [
        [vertex for vertex in vertices if vertex.layer == layer] for layer in range(max(i.layer for i in vertices) + 1)
    ]
    steps = [step for edge in edges for step in itertools.pairwise(edge.path)]
    layers = _reduce_crossings(layers, steps)
    _assign_coordinates(layers, edges)
    end = 0.0
    for number, layer in enumerate(layers):
        length = max((vertex.length for vertex in layer), default=0.0)
        for vertex in layer:
            vertex.along, vertex.length = end + length / 2, length
        bend = max((abs(a.across - b.across) for a, b in steps if a.layer == number), default=0.0)
        end += length + (12 + min(0.35 * bend, 36) if number + 1 < len(layers) else 0)
    return end, max(vertex.across + vertex.after for vertex in vertices)
