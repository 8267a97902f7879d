"""Locating discontinuities: every jump and corner in time that a model states, so that a method can stop there.

    program = compile_program(flat, {..., **jump_outputs(rates)})
    edge = last_steady(jump_finder(program), w, now, end)       # in a kernel

The search is bisection with interval arithmetic: it asks true bounds whether a window of time is free of jumps, so it
misses none, however short a pulse is. It reads the workspace's parameters: search again after an action. The window
takes the first two ``input`` slots.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import Program, call
from kermack.expr import intervals, terms
from kermack.expr.terms import Term
from kermack.jit import borrowing

WINDOW_INPUTS = 2
# Halving the widest window down to the least double takes about 2,100 questions.
_MOST_QUESTIONS = 20_000


class Window(NamedTuple):
    """A compiled question about a window of time. The address is 0 where the answer is always yes."""

    address: int
    answer: int
    ends: int


def window_outputs(name: str, question: Term) -> dict[str, list[Term]]:
    """A truth that reads ``terms.WINDOW``, as an output that needs no call of ``prepare`` when the window moves."""
    ends = [terms.supplied(i) for i in range(WINDOW_INPUTS)]
    (asked,) = terms.substitute([question], dict(zip(terms.WINDOW, ends, strict=True)))
    return {} if asked is terms.ONE else {name: [asked, *ends]}


def window_of(program: Program, name: str) -> Window:
    return Window(program.address.get(name, 0), program.slot.get(name, 0), program.slot["input"])


def jump_outputs(roots: Sequence[Term]) -> dict[str, list[Term]]:
    """The outputs that a program needs for ``jump_finder``; none if ``roots`` have no jumps."""
    return window_outputs("steady", intervals.smooth_in_window(roots))


def jump_finder(program: Program) -> Window:
    return window_of(program, "steady")


@borrowing
def holds(window: Window, w: np.ndarray, start: float, end: float) -> bool:
    if window.address == 0:
        return True
    w[window.ends], w[window.ends + 1] = start, end
    call(window.address, w)
    return w[window.answer] != 0


@borrowing
def last_steady(finder: Window, w: np.ndarray, start: float, end: float) -> float:
    """The last double before the first jump after ``start``, or infinity if there is none up to ``end``.

    The jump lies between the result and the next double, so work out rates at times up to the result, and go on from
    that next double. Where the bounds cannot decide, as in ``t - t > 0``, the result is a harmless stop, at least
    1/10,000 of the way to ``end``.
    """
    known, span = start, end - start
    for _ in range(_MOST_QUESTIONS):
        if known >= end:
            return np.inf
        neighbour = np.nextafter(known, np.inf)
        trial = min(max(known + span, neighbour), end)
        if holds(finder, w, known, trial):
            known, span = trial, 2 * (trial - known)
        elif trial > neighbour:
            span = 0.4 * (trial - known)
        elif _decides_after(finder, w, known):
            return known
        else:
            break
    return max(known, start + 1e-4 * (end - start))


@borrowing
def _decides_after(finder: Window, w: np.ndarray, time: float) -> bool:
    """Whether the bounds can decide again just after ``time``, as they can after a real jump."""
    for distance in (1e-12, 1e-9, 1e-6):
        later = time + distance * (time + 1e-3)
        if holds(finder, w, later, np.nextafter(later, np.inf)):
            return True
    return False
