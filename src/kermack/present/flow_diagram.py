"""A model's flow diagram as SVG, from left to right or, for a narrow screen, from top to bottom.

``arrows`` reads who goes where from the model's statements, with the groups folded. ``sugiyama`` places the boxes and
the arrows between them. An arrival, a departure or a loop is a *stub*: a short arrow at the side of its box.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from markupsafe import Markup

from kermack.errors import LimitError
from kermack.model import Model
from kermack.model.syntax import Branch, Event, Expression, Name
from kermack.model.to_text import write_expression, write_trigger, write_wait
from kermack.present.sugiyama import Edge, Vertex, arrange
from kermack.present.symbols import colours, symbol

MOST_BOXES, _MOST_ARROWS = 40, 150
_LONGEST_FORMULA = 24
_LINE, _STUB, _HEAD, _MARGIN = 15.0, 24.0, 8.0, 6.0
_DASHES = {"rate": "none", "wait": "6 3", "action": "1.5 3"}
_GREY = "#555"
_SIDES = ((-1, ("in", "loop")), (1, ("out",)))
# A name with any indices, a power that is one name or number, or any other mark.
_PIECES = re.compile(r"([^\W\d]\w*)(?:\[([^\]]*)\])?|\^([\w.]++)(?![(\[^])|(.)")

Point = tuple[float, float]


@dataclass(frozen=True)
class Arrow:
    """``source`` is None for an arrival, and ``target`` for a departure."""

    source: str | None
    target: str | None
    name: str
    formula: str
    kind: Literal["rate", "wait", "action"]


def _if_short(text: str) -> str:
    """The text, or nothing where it is too long to stand beside an arrow."""
    return text if len(re.sub(r"\s|\*|(?<=[a-z]{2})[a-z]+", "", text)) <= _LONGEST_FORMULA else ""


def _rate_label(event: Event, share: Expression | None) -> str:
    """The rate or the wait of one branch of an event, as it stands beside its arrow."""
    first = event.arguments[0]
    if event.timing == "@":
        return _if_short(" * ".join(write_expression(part, 6 if share else 0) for part in (share, first) if part))
    wait = f"after {write_expression(first)}"
    if event.timing == "erlang":
        wait = f"mean {write_expression(first)}, {write_expression(event.arguments[1])} stages"
    elif event.keywords:  # with a capital, or the law gamma would be set as the parameter γ
        named = write_wait(event).replace("=", " ")
        wait = _if_short(named[0].upper() + named[1:]) or f"{event.timing.title()} wait"
    chance = "" if share is None else f"share {write_expression(share)}, "
    return _if_short(chance + wait) or _if_short(wait)


def _ends(event: Event, branch: Branch) -> list[tuple[str | None, str | None]]:
    """Pairs of compartments, once those who are on both sides are taken out: ``S + I -> 2 I`` is S to I."""
    net: Counter[Name] = Counter()
    for sign, parties in ((-1, event.sources), (1, branch.targets)):
        for party in parties:
            net[party.compartment] += sign * party.count
    sources: list[str | None] = [name.name for name, change in net.items() if change < 0]
    targets: list[str | None] = [name.name for name, change in net.items() if change > 0]
    if not sources and not targets:
        return [(party.compartment.name,) * 2 for party in event.sources[:1]]
    pairs = zip(sources, targets, strict=True) if len(sources) == len(targets) else None
    return list(dict.fromkeys(pairs or itertools.product(sources or [None], targets or [None])))


def arrows(model: Model) -> list[Arrow]:
    found = [
        Arrow(
            source,
            target,
            event.name,
            # Stubs crowd a grouped box, and its rates are long.
            "" if model.groups and (source == target or not source or not target) else _rate_label(event, branch.share),
            "rate" if event.timing == "@" else "wait",
        )
        for event in model.source.events
        for branch in event.branches
        for source, target in _ends(event, branch)
    ]
    found += [
        Arrow(effect.source.name, effect.target.name, write_trigger(action), _if_short(amount), "action")
        for action in model.source.actions
        for effect in action.effects
        if effect.source and (amount := write_expression(effect.value))
    ]
    return list(dict.fromkeys(found))


def _width(text: str, size: float) -> float:
    """A generous guess, as the reader's font is not known."""
    wide = sum(unicodedata.east_asian_width(mark) in "WF" for mark in text)
    return size * sum(0.3 if m in " .,il()/" else 0.75 if m.isupper() or m in "mw" else 0.56 for m in text + "x" * wide)


@dataclass(frozen=True)
class _Text:
    markup: Markup
    width: float
    style: Markup


def _word(text: str, size: float = 11.5, ink: str = _GREY, weight: int = 400) -> _Text:
    text = text if len(text) <= 32 else f"{text[:31]}…"
    style = Markup('font-size="{}" fill="{}" font-weight="{}"').format(size, ink, weight)
    return _Text(Markup.escape(text), _width(text, size), style)


def _product(match: re.Match[str]) -> str:
    """A space for ``*``, or a dot where a word or a number would run into its neighbour."""
    words = [side for side in match.groups() if side[:1].isalpha() and side != "pi" and len(symbol(side)[0]) > 1]
    return match[1] + ("·" if words or match[2][:1].isdecimal() else " ")


def _typeset(text: str) -> _Text:
    """An expression's text with Greek letters, subscripts and no signs for products."""
    markup, width = Markup(), 0.0
    text = re.sub(r"(\w*) \* (?=(\w*))", _product, text).replace(" / ", "/").replace(" ^ ", "^")
    for name, index, power, other in _PIECES.findall(text.replace(" - ", " − ")):
        letter, mark = symbol(name) if name else (other, "")
        below = ",".join(part for part in (mark, re.sub(r'[ "]', "", index)) if part)
        markup += (
            Markup('<tspan font-style="italic">{}</tspan>').format(letter) if name and len(letter) == 1 else letter
        )
        if small := below or "".join(symbol(power)):
            shifted = Markup('<tspan dy="{}" font-size="9.5">{}</tspan><tspan dy="{}">\u200b</tspan>')
            markup += shifted.format(3, small, -3) if below else shifted.format(-5, small, 5)
        width += _width(letter, 12.5) + _width(small, 9)
    return _Text(markup, width, Markup('font-size="13.5" fill="#222" font-family="Cambria, Georgia, Times, serif"'))


def _label(group: list[Arrow]) -> list[_Text]:
    """The label of one arrow, or the names of several that share a stub."""
    if len(group) == 1:
        return [_word(group[0].name), *([_typeset(group[0].formula)] if group[0].formula else [])]
    names = list(dict.fromkeys(arrow.name for arrow in group))
    return [_word(name) for name in (names if len(names) <= 4 else [*names[:3], f"and {len(names) - 3} more"])]


@dataclass(eq=False)
class _Box:
    """A compartment, with the stubs on its near side (arrivals and loops) and on its far side (departures)."""

    lines: list[_Text]
    colour: str
    infected: bool
    stubs: dict[str, list[Arrow]]
    vertex: Vertex = field(default_factory=Vertex)

    @property
    def size(self) -> Point:
        return max(52.0, max(line.width for line in self.lines) + 18), 44.0


class _Canvas:
    """Draws at (along, across), which is (x, y) unless the diagram is upright."""

    def __init__(self, upright: bool) -> None:
        self.upright, self.parts = upright, list[Markup]()

    def turn(self, point: Point) -> Point:
        return (point[1], point[0]) if self.upright else point

    def xy(self, *points: Point) -> str:
        return " ".join("{:.1f},{:.1f}".format(*self.turn(point)) for point in points)

    def extent(self, lines: list[_Text]) -> Point:
        return self.turn((max(line.width for line in lines), _LINE * len(lines)))

    def text(self, lines: list[_Text], centre: Point, step: float = _LINE) -> None:
        x, y = self.turn(centre)
        template = Markup('<text x="{:.1f}" y="{:.1f}" {}>{}</text>')
        for number, line in enumerate(lines):
            self.parts.append(
                template.format(x, y + 4 + step * (number - (len(lines) - 1) / 2), line.style, line.markup)
            )

    def arrow(self, path: str, tip: Point, heading: Point, kind: str) -> None:
        """A path that stops a head's length short of ``tip``, and the head, which points along the unit ``heading``."""
        (u, v), (du, dv) = tip, heading
        base = [(u - _HEAD * du + side * dv, v - _HEAD * dv + side * du) for side in (3.6, -3.6)]
        template = Markup('<path d="{}" fill="none" stroke="{}" stroke-width="1.4" stroke-dasharray="{}"/>')
        self.parts.append(template.format(path, _GREY, _DASHES[kind]))
        self.parts.append(Markup('<polygon points="{}" fill="{}"/>').format(self.xy(tip, *base), _GREY))


def _slots(canvas: _Canvas, box: _Box, kinds: tuple[str, ...]) -> list[tuple[str, list[_Text], Point]]:
    labels = [(kind, _label(box.stubs[kind])) for kind in kinds if box.stubs[kind]]
    return [(kind, lines, canvas.extent(lines)) for kind, lines in labels]


def _measure(canvas: _Canvas, box: _Box) -> None:
    length, breadth = canvas.turn(box.size)
    near, far = (_slots(canvas, box, kinds) for _, kinds in _SIDES)
    box.vertex.length = max(length, *(sum(size[0] + 6 for _, _, size in side) for side in (near, far)))
    box.vertex.before, box.vertex.after = (
        breadth / 2 + max((_STUB + 4 + size[1] for _, _, size in side), default=0) for side in (near, far)
    )


def _draw_box(canvas: _Canvas, box: _Box) -> None:
    u, v, (width, height) = box.vertex.along, box.vertex.across, box.size
    x, y = canvas.turn((u, v))
    rectangle = Markup(
        '<rect x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{}" rx="7" fill="{}" fill-opacity="0.16" stroke="{}" '
        'stroke-width="{}"/>'
    )
    outline = 3 if box.infected else 1.2
    canvas.parts.append(rectangle.format(x - width / 2, y - height / 2, width, height, *[box.colour] * 2, outline))
    canvas.text(box.lines, canvas.turn((x, y + (2 if len(box.lines) == 1 else 1))))
    length, breadth = canvas.turn(box.size)
    for sign, kinds in _SIDES:
        slots = _slots(canvas, box, kinds)
        edge = v + sign * (breadth / 2 + 1.5)
        end, start = edge + sign * _STUB, u - sum(size[0] + 6 for _, _, size in slots) / 2
        for kind, lines, size in slots:
            middle, start = start + size[0] / 2 + 3, start + size[0] + 6
            canvas.text(lines, (middle, end + sign * (3 + size[1] / 2)))
            at, style = min(max(middle, u - length / 2 + 12), u + length / 2 - 12), box.stubs[kind][0].kind
            if kind == "loop":
                bow = [(at - 16, end - 6), (at + 14, end - 6), (at + 7, edge - _HEAD)]
                canvas.arrow(f"M{canvas.xy((at - 7, edge))} C{canvas.xy(*bow)}", (at + 5, edge), (-0.25, 0.97), style)
            else:
                tail, tip = (end, edge) if kind == "in" else (edge, end)
                canvas.arrow(f"M{canvas.xy((at, tail), (at, tip - _HEAD))}", (at, tip), (0, 1), style)


def _port(box: _Box, edge: Edge, edges: list[Edge], end: int, breadth: float) -> float:
    """Where an edge meets a box. Edges fan out in the order of their next vertices, and a straight one stays so."""
    neighbour = 1 if end == 0 else -2
    fan = sorted((each for each in edges if each.path[end] is box.vertex), key=lambda each: each.path[neighbour].across)
    offsets = [each.path[neighbour].across - box.vertex.across for each in fan]
    centre = next((i for i, offset in enumerate(offsets) if abs(offset) < 1), (len(fan) - 1) / 2)
    step = min(11.0, (breadth / 2 - 6) / max(centre, len(fan) - 1 - centre, 1))
    return box.vertex.across + step * (fan.index(edge) - centre)


def _draw_edge(canvas: _Canvas, edge: Edge, arrow: Arrow, ends: list[Point]) -> None:
    direction = -1 if edge.back else 1
    tail, tip = ends[::direction]
    first, *_, last = edge.path[::direction]
    # An edge bends only between layers, where no label stands.
    here = (first.along + direction * first.length / 2, tail[1])
    path = f"M{canvas.xy(tail)} L{canvas.xy(here)}"
    stops = [(vertex.along, vertex.across, vertex.length / 2) for vertex in edge.path[1:-1][::direction]]
    straight = max(last.length / 2 - abs(tip[0] - last.along) - _HEAD, 0) / 2
    for u, v, half in [*stops, (tip[0] - direction * (_HEAD + straight), tip[1], straight)]:
        entry = u - direction * half
        middle = (here[0] + entry) / 2
        path += f" C{canvas.xy((middle, here[1]), (middle, v), (entry, v))} L{canvas.xy((u + direction * half, v))}"
        here = (u + direction * half, v)
    canvas.arrow(path, tip, (direction, 0), arrow.kind)
    lines, label = _label([arrow]), edge.label
    if canvas.upright:
        canvas.text(lines, (label.along, label.across + label.after / 2 + 2))
    else:
        canvas.text(lines, (label.along, label.across - 10 * (len(lines) == 1)), step=21)


def flow_diagram(model: Model, *, upright: bool = False) -> tuple[Markup, float]:
    """The SVG and its width in pixels. Infected boxes have a heavy outline; waits are dashed and actions dotted."""
    found, canvas, palette = arrows(model), _Canvas(upright), colours(model)
    if len(model.compartments) > MOST_BOXES or len(found) > _MOST_ARROWS:
        raise LimitError(
            f"A diagram of more than {MOST_BOXES} compartments or {_MOST_ARROWS} arrows could not be read."
        )
    infected, boxes = {state.name for state in model.flat.states if state.infected}, {}
    for name in model.compartments:
        groups = ", ".join(model.flat.variables[name].groups)
        lines = [_word(name, 17 if len(name) < 4 else 14, "#222", 600), *([_word(groups, 10.5)] if groups else [])]
        ends = {"in": (None, name), "loop": (name, name), "out": (name, None)}
        stubs = {kind: [each for each in found if (each.source, each.target) == pair] for kind, pair in ends.items()}
        boxes[name] = _Box(lines, palette[name], name in infected, stubs)
        _measure(canvas, boxes[name])
    drawn = {}
    for arrow in found:
        if arrow.source and arrow.target and arrow.source != arrow.target:
            length, breadth = canvas.extent(_label([arrow]))
            label = Vertex(length, 2, breadth + 6) if upright else Vertex(length, 18, 18 if arrow.formula else 2)
            drawn[Edge(boxes[arrow.source].vertex, boxes[arrow.target].vertex, label)] = arrow
    edges, by_vertex = list(drawn), {box.vertex: box for box in boxes.values()}
    width, height = (size + 2 * _MARGIN for size in canvas.turn(arrange(list(by_vertex), edges)))
    for edge, arrow in drawn.items():
        points = []
        for end, side in ((0, 1), (-1, -1)):
            box = by_vertex[edge.path[end]]
            length, breadth = canvas.turn(box.size)
            points.append((box.vertex.along + side * (length / 2 + 1.5), _port(box, edge, edges, end, breadth)))
        _draw_edge(canvas, edge, arrow, points)
    for box in boxes.values():
        _draw_box(canvas, box)
    frame = Markup(
        '<svg role="img" aria-label="Flow diagram" viewBox="{0} {0} {1:.0f} {2:.0f}" text-anchor="middle" '
        'font-family="system-ui, Arial, sans-serif" style="width: 100%; max-width: {3:.0f}px; min-width: {4:.0f}px">'
        "{5}</svg>"
    )
    return frame.format(-_MARGIN, width, height, 1.15 * width, 0.62 * width, Markup().join(canvas.parts)), width
