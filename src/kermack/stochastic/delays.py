"""Waits on clocks, fixed or drawn from a law, as the tables that every stochastic engine reads.

A *wait* is a delay as the model declares it, for one state. A *clock* is the time at which one person is due to leave
it. A *cohort* is people who share a clock, as those do who enter in one fixed step.
"""

from __future__ import annotations

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.expr.terms import Term
from kermack.jit import inner
from kermack.model.flat import Flat
from kermack.runtime import waiting_times
from kermack.runtime.ragged import Ragged, ragged
from kermack.runtime.rng import uniform
from kermack.runtime.waiting_times import FIXED, variate


class WaitTables(NamedTuple):
    """``slot`` starts the block of ``wait_terms``. A transition's ``moves`` are (from, to, people) triples of waits,
    with −1 for none; a wait's ``exits`` are (transition, slot of its share) pairs. ``laws`` has each wait's code,
    and ``drawn`` the slot of its shape, which its scale follows."""

    address: int
    slot: int
    of_state: np.ndarray
    moves: Ragged
    exits: Ragged
    laws: np.ndarray
    drawn: np.ndarray


def wait_terms(flat: Flat) -> list[Term]:
    """Each wait's duration, then all the shares, then the shape and the scale of each wait that is drawn."""
    found = [wait.duration for wait in flat.delays] + [share for wait in flat.delays for share in wait.shares]
    return found + [term for wait in flat.delays if wait.law for term in (wait.drawn.shape, wait.drawn.scale)]


def wait_tables(flat: Flat, address: int, slot: int) -> WaitTables:
    of_state = np.full(len(flat.states), -1, dtype=np.int64)
    of_state[[wait.state for wait in flat.delays]] = range(len(flat.delays))
    ending = {k: wait.state for wait in flat.delays for k in wait.transitions}
    moves = []
    for k, transition in enumerate(flat.transitions):
        net = Counter(dict(transition.changes))
        if k in ending:
            net[ending[k]] += 1  # that clock has run out, and is taken off the top of its heap
        triples = []
        for source, target in transition.carries:
            triples.append((of_state[source], of_state[target], 1))
            net[source] += 1
            net[target] -= 1
        triples += [(of_state[s], -1, -d) if d < 0 else (-1, of_state[s], d) for s, d in net.items() if d]
        moves.append([number for triple in triples if max(triple[:2]) >= 0 for number in triple])
    slots = itertools.count(slot + len(flat.delays))
    exits = [[number for k in wait.transitions for number in (k, next(slots))] for wait in flat.delays]
    laws = np.array([waiting_times.code(wait.law) for wait in flat.delays], dtype=np.int64)
    drawn = next(slots) + 2 * (np.cumsum(laws != FIXED, dtype=np.int64) - 1)
    return WaitTables(address, slot, of_state, ragged(moves), ragged(exits), laws, drawn)


@inner
def draw_length(waits: WaitTables, wait: int, w: np.ndarray, generator: np.ndarray) -> float:
    """How long one person who enters now will wait."""
    if waits.laws[wait] == FIXED:
        return w[waits.slot + wait]
    return w[waits.drawn[wait] + 1] * variate(generator, waits.laws[wait], w[waits.drawn[wait]])


@inner
def carried(waits: WaitTables, source: int, target: int, due: float, w: np.ndarray, now: float) -> float:
    """The due time of someone who takes a clock to another level.

    In a fixed wait the time already waited goes along, and someone who is then overdue leaves at once. In a drawn one
    the time that is left stretches with the mean.
    """
    before, after = w[waits.slot + source], w[waits.slot + target]
    if waits.laws[source] == FIXED:
        return max(now, due + (after - before))
    return now + (due - now) * (after / before)


@inner
def note_means(waits: WaitTables, means: np.ndarray, w: np.ndarray) -> None:
    """Work the waits out at the start of a run. ``means`` keeps those for which its running clocks stand."""
    call(waits.address, w)
    for wait in range(len(waits.laws)):
        means[wait] = w[waits.slot + wait]


@inner
def stretch_of(waits: WaitTables, wait: int, means: np.ndarray, w: np.ndarray) -> float:
    """The factor by which an action has just stretched what is left of every clock of a wait."""
    before, means[wait] = means[wait], w[waits.slot + wait]
    return 1.0 if waits.laws[wait] == FIXED else means[wait] / before


@inner
def choose_exit(waits: WaitTables, wait: int, w: np.ndarray, generator: np.ndarray) -> int:
    """The transition by which someone whose wait is over leaves."""
    first, items = waits.exits.first[wait], waits.exits.items
    point, chosen = (uniform(generator) if items[first] > 2 else 0.0), items[first + 1]
    for j in range(first + 1, first + 1 + items[first], 2):
        if point >= 0 and w[items[j + 1]] > 0:
            chosen = items[j]
        point -= w[items[j + 1]]
    return chosen
