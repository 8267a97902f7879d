"""Systematic resampling (Kitagawa 1996), in a form in which each chunk of children finds its own ancestors.

The weights are laid end to end on a line of length 1, and child j of n descends from the particle under the point
(j + u) / n, for one uniform u. A particle's expected number of children is then n times its weight.
"""

from __future__ import annotations

import math
from functools import cache as memoise

import numpy as np
from llvmlite import ir

from kermack.codegen.llvm import DOUBLE, WORD
from kermack.codegen.program import load
from kermack.codegen.vectors import VectorWriter
from kermack.fitting.smc.weights import CHUNK, SQUARES, SUM, TOP
from kermack.jit import borrowing, inner, nonliteral

# The columns of ``line``: where a chunk's weights start on it, and the factor that takes its running sums there.
_START, _FACTOR = range(2)
_STRETCH = 1 + 1e-11  # so that rounding cannot leave the last point past the end of the line
GRAIN = 8  # a particle's values are padded to a multiple of so many, and copied so many at a time
_U = np.uint64


@borrowing
def lay_out(totals: np.ndarray, line: np.ndarray) -> tuple[float, float]:
    """Fill ``line`` from the chunks' totals. Gives the logarithm of the weights' sum, and the effective sample size."""
    top, total, squares = -np.inf, 0.0, 0.0
    for chunk in range(len(totals)):
        top = max(top, totals[chunk, TOP])
    if top == -np.inf:
        return top, 0.0
    for chunk in range(len(totals)):
        line[chunk, _FACTOR] = factor = math.exp(totals[chunk, TOP] - top)
        total += factor * totals[chunk, SUM]
        squares += factor * factor * totals[chunk, SQUARES]
    start = 0.0
    for chunk in range(len(totals)):
        line[chunk, _START] = start
        line[chunk, _FACTOR] *= _STRETCH / total
        start += line[chunk, _FACTOR] * totals[chunk, SUM]
    return top + math.log(total), total * total / squares


@inner
def _children_before(place: float, children: int, u: float) -> int:
    """How many points lie before a place on the line. Equal places give equal answers, so weight 0 has no child."""
    return nonliteral(np.ceil(place * children - u))


@borrowing
def find_ancestors(
    line: np.ndarray, cumulative: np.ndarray, children: int, u: float, low: int, count: int, ancestors: np.ndarray
) -> None:
    """Those of ``count`` children from ``low``. ``ancestors`` needs one place more, and ``cumulative`` is by chunk.

    Each particle writes its number at the place of its first child, where the next overwrites it if it has none. That
    takes no branch that depends on the weights.
    """
    chunk, last = 0, len(line) - 1
    while chunk < last:
        middle = (chunk + last + 1) // 2
        if _children_before(line[middle, _START], children, u) <= low:
            chunk = middle
        else:
            last = middle - 1
    for j in range(count):
        ancestors[j] = 0
    place = 0
    while place < count and chunk < len(line):
        start, factor = line[chunk, _START], line[chunk, _FACTOR]
        if _children_before(start + factor * cumulative[chunk, CHUNK - 1], children, u) - low > place:
            for part in range(0, CHUNK, 16):
                if _children_before(start + factor * cumulative[chunk, part + 15], children, u) - low <= place:
                    continue
                for i in range(part, part + 16):
                    ancestors[_U(place)] = chunk * CHUNK + i
                    end = _children_before(start + factor * cumulative[_U(chunk), _U(i)], children, u)
                    place = min(max(end - low, 0), count)
                if place == count:
                    break
        chunk += 1
    latest = 0
    for j in range(count):
        ancestors[j] = latest = max(latest, ancestors[j])


@memoise
def gather_code(width: int) -> tuple[object, int]:
    """``gather(parents, children, ancestors)`` copies rows of ``width`` values. Their count is ``ancestors[CHUNK]``.

    The address comes after the object that must be kept alive. Numba's loop, which cannot know the width, is several
    times slower.
    """
    module = ir.Module("gather")
    code = VectorWriter(module, "gather", [DOUBLE, DOUBLE, WORD], GRAIN)
    parents, children, ancestors = code.arguments
    with code.each(0, code.entry(ancestors, CHUNK)) as j:
        source, target = (
            code.rows(parents).after(code.entry(ancestors, j) * width),
            code.rows(children).after(j * width),
        )
        with code.each(0, width // GRAIN) as part:
            target[part] = source[part]
    code.finish()
    owner, addresses = load(module, ["gather"])
    return owner, addresses["gather"]
