"""Where each value lives in the workspace, and in which loops the values are worked out.

The workspace ``w`` is one array of doubles. Its blocks, in order:

    TIME                        t
    WINDOW_START, WINDOW_END    the window of time over which interval bounds hold
    STATE                       each state of the flat model
    first["parameter"]          each parameter, as actions have left it
    first["count"]              each event's count since the last output
    first["total"]              each event's count from time 0 up to the last output
    first["input"]              values that the engine supplies: ``terms.supplied(i)``
    first[name]                 the values of each named output
    the rest                    constants, which ``prepare`` fills, and the routines' common subexpressions

A term gets a slot of its own if it is shared, a long sum, or a constant under something that varies. What remains
of each assignment is a small tree. Trees of one shape, at one depth, differ only in the slots that they read, so
they become one loop over a table of slots: a 100 × 100 contact matrix is one product, not 10,000.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from kermack.expr import terms
from kermack.expr.terms import Term

TIME, WINDOW_START, WINDOW_END, STATE = 0, 1, 2, 3
SHORT_SUM = 8
_DEEPEST_TREE = 24

# None for a value that is read, or (operation, its constant data, the shapes of its arguments).
Shape = tuple[str, Any, tuple[Any, ...]] | None


@dataclass
class Row:
    """One assignment: the slot that it fills, and for each term of its sum the values that its tree reads."""

    target: int
    term: Term
    reads: list[list[Term]]


@dataclass
class Loop:
    """Assignments of one shape that do not depend on each other."""

    shape: Shape
    summed: bool
    rows: list[Row] = field(default_factory=list)


@dataclass
class Routine:
    """One function: its loops in order, and the slots of the shared values that only it works out."""

    loops: list[Loop]
    slots: dict[Term, int]


class Plan:
    """The slots and routines for some outputs. ``sizes`` are the numbers of states, parameters and counts."""

    def __init__(self, sizes: tuple[int, int, int], outputs: Mapping[str, Sequence[Term]]) -> None:
        inputs = terms.leaves((term for roots in outputs.values() for term in roots), "input")
        blocks = dict(zip(("state", "parameter", "count"), sizes, strict=True))
        blocks["total"] = blocks["count"]
        blocks["input"] = inputs[-1] + 1 if inputs else 0
        self.first = {"time": TIME, "window": WINDOW_START}
        self.size = STATE
        for name, size in (*blocks.items(), *((name, len(roots)) for name, roots in outputs.items())):
            assert name not in self.first, f"'{name}' cannot name an output"
            self.first[name] = self.size
            self.size += size
        self.constants: dict[Term, int] = {}
        self.routines = {name: self._routine(roots, self.first[name]) for name, roots in outputs.items()}
        prepared = {term: slot for term, slot in self.constants.items() if term.args}
        self.routines["prepare"] = self._routine(list(prepared), list(prepared.values()), hoist=False)

    def slot(self, term: Term, routine: Routine) -> int:
        """Where ``routine`` finds a value that it reads."""
        if term in routine.slots:
            return routine.slots[term]
        if term.args or term.op == "number":
            return self.constants[term]
        return self.first[term.op] + (term.value or 0)

    def _allocate(self, term: Term, home: dict[Term, int]) -> None:
        if term not in home:
            home[term] = self.size
            self.size += 1

    def _routine(self, roots: Sequence[Term], targets: int | Sequence[int], hoist: bool = True) -> Routine:
        order = terms.walk(roots, lambda term: not (hoist and term.is_static))
        uses = Counter(roots)
        inner = []
        for term in order:
            if term.op == "number" or (term.args and hoist and term.is_static):
                self._allocate(term, self.constants)
            elif term.args:
                uses.update(term.args)
                inner.append(term)

        inline: dict[Term, tuple[Shape, list[Term], int]] = {}
        levels: dict[Term, int] = {}
        loops: dict[tuple[int, Shape, bool], Loop] = {}
        slots: dict[Term, int] = {}

        def tree(term: Term) -> tuple[Shape, list[Term], int]:
            """The shape, the values read and the depth of a term as its user sees it."""
            return inline.get(term) or (None, [term], 0)

        def assign(target: int, term: Term, shape: Shape, reads: list[list[Term]], summed: bool = False) -> int:
            level = 1 + max(levels.get(value, 0) for values in reads for value in values)
            loops.setdefault((level, shape, summed), Loop(shape, summed)).rows.append(Row(target, term, reads))
            return level

        def keep(term: Term, shape: Shape, reads: list[list[Term]], summed: bool = False) -> None:
            self._allocate(term, slots)
            levels[term] = assign(slots[term], term, shape, reads, summed)

        for term in inner:
            if term.op == "sum" and len(term.args) > SHORT_SUM:
                if len({tree(arg)[0] for arg in term.args}) > 1:
                    for arg in term.args:
                        if arg in inline:
                            shape, reads, _ = inline.pop(arg)
                            keep(arg, shape, [reads])
                keep(term, tree(term.args[0])[0], [tree(arg)[1] for arg in term.args], summed=True)
                continue
            shapes, parts, depths = zip(*map(tree, term.args), strict=True)
            shape, reads = (term.op, term.value, shapes), [value for part in parts for value in part]
            if uses[term] > 1 or max(depths) >= _DEEPEST_TREE or len(reads) > 4 * _DEEPEST_TREE:
                keep(term, shape, [reads])
            else:
                inline[term] = shape, reads, 1 + max(depths)

        for position, root in enumerate(roots):
            shape, reads, _ = tree(root)
            assign(targets + position if isinstance(targets, int) else targets[position], root, shape, [reads])
        return Routine([loops[key] for key in sorted(loops, key=lambda key: key[0])], slots)
