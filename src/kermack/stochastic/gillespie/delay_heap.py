"""Delays in the direct method: for each wait, a binary heap of the times at which its people are due to leave.

The next step is the earlier of the next such departure and the next proposed event. A proposal that loses is dropped,
which is exact because waiting times are memoryless.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner, nonliteral
from kermack.runtime.actions import AMOUNT, CARRIED, FROM, LOGGED, TO, ScheduleState
from kermack.runtime.buffers import new_buffers, numbers, reserve, triples
from kermack.runtime.rng import uniform
from kermack.stochastic.delays import WaitTables, carried, draw_length, note_means, stretch_of
from kermack.stochastic.state import DUE, PEOPLE, WAIT, Particles, is_unstarted, put_cohort


class Clocks(NamedTuple):
    """``heaps`` has a buffer for each wait, and a last one for clocks in transit during an action."""

    heaps: np.ndarray
    sizes: np.ndarray
    means: np.ndarray


def new_clocks(waits: int) -> Clocks:
    return Clocks(new_buffers(waits + 1), np.zeros(waits, np.int64), np.zeros(waits))


@inner
def _place(heap: np.ndarray, size: int, hole: int, time: float) -> None:
    """Put ``time`` in the hole, and move it up or down until the heap is in order."""
    while hole > 0 and heap[(hole - 1) >> 1] > time:
        heap[hole] = heap[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= time:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole] = time


@borrowing
def push(clocks: Clocks, wait: int, time: float, people: int) -> bool:
    """Add clocks, or give False where there is no room."""
    if not reserve(clocks.heaps, wait, clocks.sizes[wait] + people):
        return False
    for _ in range(people):
        clocks.sizes[wait] += 1
        _place(numbers(clocks.heaps, wait), clocks.sizes[wait], clocks.sizes[wait] - 1, time)
    return True


@borrowing
def pop(clocks: Clocks, wait: int, position: int) -> float:
    """Remove one clock and give its time. Position 0 is the earliest."""
    heap, size = numbers(clocks.heaps, wait), clocks.sizes[wait] - 1
    time = heap[position]
    clocks.sizes[wait] = size
    if position < size:
        _place(heap, size, position, heap[size])
    return time


@inner
def earliest(clocks: Clocks) -> tuple[float, int]:
    """The next departure, and its wait."""
    time, which = np.inf, -1
    for wait in range(len(clocks.sizes)):
        if clocks.sizes[wait] and numbers(clocks.heaps, wait)[0] < time:
            time, which = numbers(clocks.heaps, wait)[0], wait
    return time, which


@inner
def _take_anyone(clocks: Clocks, wait: int, generator: np.ndarray) -> float:
    return pop(clocks, wait, int(uniform(generator) * clocks.sizes[wait]))


@borrowing
def _start(
    waits: WaitTables, clocks: Clocks, wait: int, people: int, w: np.ndarray, now: float, generator: np.ndarray
) -> bool:
    """Give a clock to each of those who enter now. False where there is no room."""
    if not reserve(clocks.heaps, wait, clocks.sizes[wait] + people):
        return False
    heap = numbers(clocks.heaps, wait)
    for _ in range(people):
        clocks.sizes[wait] += 1
        _place(heap, clocks.sizes[wait], clocks.sizes[wait] - 1, now + draw_length(waits, wait, w, generator))
    return True


@inner
def follow_transition(
    waits: WaitTables, clocks: Clocks, k: int, w: np.ndarray, now: float, generator: np.ndarray
) -> bool:
    """Start, stop and carry the clocks of transition k. False where there is no room."""
    first, items = waits.moves.first[k], waits.moves.items
    room = True
    for j in range(first + 1, first + 1 + items[first], 3):
        source, target, people = items[j], items[j + 1], items[j + 2]
        if source < 0:
            room &= _start(waits, clocks, target, people, w, now, generator)
            continue
        for _ in range(people):
            due = _take_anyone(clocks, source, generator)
            if target >= 0:
                room &= push(clocks, target, carried(waits, source, target, due, w, now), nonliteral(1))
    return room


@borrowing
def follow_step(
    waits: WaitTables, clocks: Clocks, schedule: ScheduleState, w: np.ndarray, now: float, generator: np.ndarray
) -> bool:
    """The same for the transfers of an action's step: all who leave do so before any arrive."""
    for wait in range(len(clocks.sizes)):
        factor, heap = stretch_of(waits, wait, clocks.means, w), numbers(clocks.heaps, wait)
        for i in range(clocks.sizes[wait] if factor != 1 else 0):
            heap[i] = now + (heap[i] - now) * factor
    for arriving in (False, True):
        held = 0
        for row in range(int(schedule.log[LOGGED])):
            transfer = schedule.transfers[row]
            source = waits.of_state[int(transfer[FROM])] if transfer[FROM] >= 0 else -1
            target = waits.of_state[int(transfer[TO])] if transfer[TO] >= 0 else -1
            people = int(transfer[AMOUNT])
            if source >= 0 and transfer[CARRIED]:
                if not reserve(clocks.heaps, len(clocks.sizes), held + people):
                    return False
                transit = numbers(clocks.heaps, len(clocks.sizes))
                for i in range(held, held + people):
                    if not arriving:
                        transit[i] = _take_anyone(clocks, source, generator)
                    elif not push(clocks, target, carried(waits, source, target, transit[i], w, now), nonliteral(1)):
                        return False
                held += people
            elif source >= 0 and not arriving:
                for _ in range(people):
                    _take_anyone(clocks, source, generator)
            elif target >= 0 and arriving and not _start(waits, clocks, target, people, w, now, generator):
                return False
    return True


@borrowing
def take_clocks(
    particles: Particles, row: int, waits: WaitTables, clocks: Clocks, w: np.ndarray, generator: np.ndarray
) -> bool:
    """Take up a particle's clocks. Those who are there at time 0 start their waits then."""
    note_means(waits, clocks.means, w)
    for wait in range(len(clocks.sizes)):
        clocks.sizes[wait] = 0
    room = True
    if is_unstarted(particles, row):
        for state in range(len(waits.of_state)):
            wait = waits.of_state[state]
            if wait >= 0:
                room &= _start(waits, clocks, wait, int(w[STATE + state]), w, w[TIME], generator)
    else:
        for i in range(particles.cohorts[row]):
            cohort = triples(particles.clocks, row)[i]  # one from fixed steps may be overdue
            room &= push(clocks, int(cohort[WAIT]), max(cohort[DUE], w[TIME]), int(cohort[PEOPLE]))
    return room


@borrowing
def put_clocks(particles: Particles, row: int, clocks: Clocks) -> None:
    for wait in range(len(clocks.sizes)):
        for i in range(clocks.sizes[wait]):
            put_cohort(particles, row, numbers(clocks.heaps, wait)[i], 1.0, wait)
