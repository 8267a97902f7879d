"""Fixed delays (``after fixed``) as the tables that every stochastic engine reads.

A *wait* is a delay as the model declares it, for one state. A *clock* is the time at which one person is due to leave
it. A *cohort* is people who share a clock, as those do who enter in one fixed step.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from kermack.expr.terms import Term
from kermack.jit import inner
from kermack.model.flat import Flat
from kermack.runtime.ragged import Ragged, ragged
from kermack.runtime.rng import uniform


class WaitTables(NamedTuple):
    """``slot`` starts the block of ``wait_terms``. A transition's ``moves`` are (from, to, people) triples of waits,
    with −1 for none; a wait's ``exits`` are (transition, slot of its share) pairs."""

    address: int
    slot: int
    of_state: np.ndarray
    moves: Ragged
    exits: Ragged


def wait_terms(flat: Flat) -> list[Term]:
    """Each wait's duration, then all the shares."""
    return [wait.duration for wait in flat.delays] + [share for wait in flat.delays for share in wait.shares]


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
    shares = iter(range(slot + len(flat.delays), slot + len(wait_terms(flat))))
    exits = [[number for k in wait.transitions for number in (k, next(shares))] for wait in flat.delays]
    return WaitTables(address, slot, of_state, ragged(moves), ragged(exits))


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
