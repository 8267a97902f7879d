"""``steps(...)`` and ``linear(...)``: values given at knots in time, and held level beyond the first and the last."""

import itertools
from collections.abc import Callable

from kermack.model.syntax import Array, Call, Expression
from kermack.model.terms import TIME, Term, where


def series(node: Call, expand: Callable[[Expression], Term]) -> Term:
    """A look-up where all the knots are numbers; otherwise a chain of conditions, which may read parameters."""
    table = node.arguments[0]
    rows = table.items if isinstance(table, Array) else ()
    pairs = [row.items for row in rows if isinstance(row, Array) and len(row.items) == 2]
    if not pairs or len(pairs) != len(rows):
        raise node.place.error(f"{node.function} needs a file name in quotes, or pairs: [[time, value], ...].")
    knots, values = ([expand(pair[side]) for pair in pairs] for side in (0, 1))
    for pair, knot in zip(pairs, knots, strict=True):
        if not knot.is_static:
            raise pair[0].place.error("The time of a knot can read only parameters.")
    numbered = [(pair[0], knot.value) for pair, knot in zip(pairs, knots, strict=True) if knot.op == "number"]
    for (_, earlier), (written, later) in itertools.pairwise(numbered):
        if not earlier < later:
            raise written.place.error(f"The times of {node.function} must increase, but {later:g} follows {earlier:g}.")
    if len(pairs) > 1 and all(each.op == "number" for each in knots + values):
        return Term(node.function, (TIME,), (tuple(k.value for k in knots), tuple(v.value for v in values)))
    result = values[0]
    for i, (knot, value) in enumerate(zip(knots, values, strict=True)):
        if node.function == "linear" and i + 1 < len(knots):
            value = value + (values[i + 1] - value) / (knots[i + 1] - knot) * (TIME - knot)
        result = where(knot <= TIME, value, result)
    return result
