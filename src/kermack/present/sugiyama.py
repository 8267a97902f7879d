"""Placing a directed graph in layers, after Sugiyama, Tagawa and Toda (1981) and Gansner and others (1993).

Graphviz does this well, but is a program that users would have to install. Layers follow one another *along* the
flow, and the members of a layer stand side by side *across* it. Boxes take the even layers. A link has a waypoint in
each layer that it crosses, and its label is one of these, so that labels get room of their own.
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
class Item:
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
class Link:
    """An arrow between two boxes. ``path`` lists what it passes, in the order of the layers even if it is ``back``."""

    source: Item
    target: Item
    label: Item
    back: bool = False
    path: list[Item] = field(default_factory=list)


def _rank(boxes: Sequence[Item], links: Sequence[Link]) -> None:
    """Turn back the links that close a cycle, then put each box one step after the last that leads to it."""
    finished: list[Item] = []
    entered: set[Item] = set()

    def visit(box: Item) -> None:
        entered.add(box)
        for link in sorted((each for each in links if each.source is box), key=lambda each: boxes.index(each.target)):
            if link.target not in entered:
                visit(link.target)
            elif link.target not in finished:
                link.back = True
        finished.append(box)

    for box in boxes:
        if box not in entered:
            visit(box)
    pairs = [(link.target, link.source) if link.back else (link.source, link.target) for link in links]
    for box in reversed(finished):
        box.layer = max((first.layer + 2 for first, second in pairs if second is box), default=0)
    for box in finished:
        if not box.layer:
            box.layer = min((second.layer - 2 for first, second in pairs if first is box), default=0)
    for link, (first, second) in zip(links, pairs, strict=True):
        link.path = [first, *(Item(layer=layer) for layer in range(first.layer + 1, second.layer)), second]
        middle = len(link.path) // 2 - (len(link.path) // 2 + 1) % 2
        link.label.layer, link.path[middle] = first.layer + middle, link.label


def _order(layers: list[list[Item]], steps: list[tuple[Item, Item]]) -> list[list[Item]]:
    """Sweep to and fro, sorting each layer by where its neighbours are, and keep the order with fewest crossings.

    Sweeps soon stick, so every fourth starts from a shuffle, which is seeded.
    """
    shuffler = random.Random(0)
    place = {item: index for layer in layers for index, item in enumerate(layer)}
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
                place |= {item: position for position, item in enumerate(layer)}
        for index in range(1, len(layers)) if sweep % 2 == 0 else range(len(layers) - 2, -1, -1):
            pairs = [step[::-1] for step in between[index - 1]] if sweep % 2 == 0 else between[index]
            pull = {item: [place[other] for one, other in pairs if one is item] for item in layers[index]}
            layers[index].sort(key=lambda item: fmean(pull[item] or [place[item]]))
            place |= {item: position for position, item in enumerate(layers[index])}
        if (count := crossings()) < fewest:
            best, fewest = [list(layer) for layer in layers], count
    return best


def _align(layers: list[list[Item]], links: Sequence[Link]) -> None:
    """Minimise the weighted sum of the links' sideways steps, a linear programme, which makes main lines straight."""
    from scipy.optimize import linprog

    index = {item: position for position, item in enumerate(itertools.chain(*layers))}
    steps = [(link, a, b) for link in links for a, b in itertools.pairwise(link.path)]
    costs, rows, bounds = [1e-3] * len(index), [], []
    for order, (link, a, b) in enumerate(steps):
        at_box = a is link.path[0] or b is link.path[-1]
        main = len(link.path) == 3 and not link.back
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
        for item, across in zip(index, linprog(costs, matrix, bounds).x, strict=False):
            item.across = float(across)
    least = min(item.across - item.before for item in index)
    for item in index:
        item.across -= least


def arrange(boxes: Sequence[Item], links: Sequence[Link]) -> tuple[float, float]:
    """Give every box and waypoint its place, and return the extent along and across. No link may be a loop."""
    _rank(boxes, links)
    # Links that run back or skip a layer start out on the near side of the boxes, and the rest in their targets' order.
    long = sorted((link for link in links if link.back or len(link.path) > 3), key=lambda link: -len(link.path))
    short = sorted((link for link in links if link not in long), key=lambda link: boxes.index(link.target))
    items = [*(item for link in (*long, *short) for item in link.path[1:-1]), *boxes]
    layers = [[item for item in items if item.layer == layer] for layer in range(max(i.layer for i in items) + 1)]
    steps = [step for link in links for step in itertools.pairwise(link.path)]
    layers = _order(layers, steps)
    _align(layers, links)
    end = 0.0
    for number, layer in enumerate(layers):
        length = max((item.length for item in layer), default=0.0)
        for item in layer:
            item.along, item.length = end + length / 2, length
        bend = max((abs(a.across - b.across) for a, b in steps if a.layer == number), default=0.0)
        end += length + (12 + min(0.35 * bend, 36) if number + 1 < len(layers) else 0)
    return end, max(item.across + item.after for item in items)
