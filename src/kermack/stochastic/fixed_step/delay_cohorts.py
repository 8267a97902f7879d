"""Fixed delays in tau-leaping: those who enter a compartment in one step are a cohort, and are due to leave together.

A cohort's wait starts at the end of the step that brought it, and it leaves at the first end of a step by which the
wait is over. Whoever leaves early is drawn evenly from all who are waiting.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner
from kermack.runtime.actions import AMOUNT, CARRIED, FROM, LOGGED, TO, ScheduleState, settle_with
from kermack.runtime.rng import uniform
from kermack.runtime.samplers import binomial, hypergeometric
from kermack.runtime.status import (
    NO_ROOM,
    RUNNING,
)
from kermack.stochastic.delays import WaitTables
from kermack.stochastic.fixed_step.loop import Effects, RunContext, Stops, actions_due, fire, plan_ahead, slack

_DUE, _PEOPLE, _WAIT = range(3)
# Cohorts.extents, for each queue: where it starts and ends, and the people in it.
_HEAD, _TAIL, _HELD = range(3)
_ONE_BY_ONE = 32


class Cohorts(NamedTuple):
    """``queues[wait]`` has a row (due, people) for each cohort, the earliest first.

    The last queue has a row (due, people, wait) for those in transit, who arrive once all who leave have left. Its end
    passes its room if anything did not fit.
    """

    waits: WaitTables
    effects: Effects
    queues: np.ndarray
    extents: np.ndarray


def new_cohorts(waits: WaitTables, effects: Effects, room: int) -> Cohorts:
    count = len(waits.exits.first) + 1
    return Cohorts(waits, effects, np.empty((count, room, 3)), np.zeros((count, 3), np.int64))


@borrowing
def _send(cohorts: Cohorts, wait: int, due: float, people: float) -> None:
    if wait >= 0 and people > 0:
        row = cohorts.extents[-1, _TAIL]
        cohorts.extents[-1, _TAIL] += 1
        if row < cohorts.queues.shape[1]:
            transit = cohorts.queues[-1]
            transit[row, _DUE], transit[row, _PEOPLE], transit[row, _WAIT] = due, people, wait


@borrowing
def _move(cohorts: Cohorts, source: int, target: int, people: float, w: np.ndarray, generator: np.ndarray) -> None:
    """Take people from one wait, or none (−1), towards another or none. The time already waited goes with them."""
    duration = w[cohorts.waits.slot + max(target, 0)]
    if source < 0:
        _send(cohorts, target, w[TIME] + duration, people)
        return
    queue, extent = cohorts.queues[source], cohorts.extents[source]
    longer = duration - w[cohorts.waits.slot + source]
    row, later = extent[_HEAD], float(extent[_HELD])
    extent[_HELD] -= int(people)
    while people > 0:
        if people > _ONE_BY_ONE:
            here, going = row, hypergeometric(generator, queue[row, _PEOPLE], later, people)
            later -= queue[row, _PEOPLE]
            row += 1
        else:
            here, going, rank = row, 1.0, np.floor(uniform(generator) * later)
            while rank >= queue[here, _PEOPLE]:
                rank -= queue[here, _PEOPLE]
                here += 1
            later -= 1
        queue[here, _PEOPLE] -= going
        people -= going
        _send(cohorts, target, queue[here, _DUE] + longer, going)


@inner
def _shift(queue: np.ndarray, source: int, target: int) -> None:
    queue[target, _DUE], queue[target, _PEOPLE] = queue[source, _DUE], queue[source, _PEOPLE]


@borrowing
def _arrive(cohorts: Cohorts, dt: float) -> bool:
    """Put those in transit in their queues. False where there is no room."""
    room, transit = cohorts.queues.shape[1], cohorts.queues[-1]
    if cohorts.extents[-1, _TAIL] > room:
        return False
    for j in range(cohorts.extents[-1, _TAIL]):
        due, people, wait = transit[j, _DUE], transit[j, _PEOPLE], int(transit[j, _WAIT])
        queue, extent = cohorts.queues[wait], cohorts.extents[wait]
        if extent[_TAIL] == room:
            if 2 * extent[_HEAD] < room:
                return False
            for row in range(extent[_HEAD], room):
                _shift(queue, row, row - extent[_HEAD])
            extent[_HEAD], extent[_TAIL] = 0, room - extent[_HEAD]
        low, high = extent[_HEAD], extent[_TAIL]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if queue[middle, _DUE] < due - slack(due, dt) else (low, middle)
        if low == extent[_TAIL] or queue[low, _DUE] > due + slack(due, dt):
            for row in range(extent[_TAIL], low, -1):
                _shift(queue, row - 1, row)
            queue[low, _DUE], queue[low, _PEOPLE] = due, 0
            extent[_TAIL] += 1
        queue[low, _PEOPLE] += people
        extent[_HELD] += int(people)
    cohorts.extents[-1, _TAIL] = 0
    return True


@borrowing
def follow(cohorts: Cohorts, transition: int, times: float, w: np.ndarray, generator: np.ndarray) -> None:
    """Start, stop and carry the clocks of a transition that has fired so many times."""
    first, items = cohorts.waits.moves.first[transition], cohorts.waits.moves.items
    for j in range(first + 1, first + 1 + items[first], 3):
        _move(cohorts, items[j], items[j + 1], times * items[j + 2], w, generator)


@borrowing
def release(cohorts: Cohorts, w: np.ndarray, generator: np.ndarray, dt: float) -> bool:
    """End a step: let those in transit arrive, and those who are due leave. False where there is no room."""
    if not _arrive(cohorts, dt):
        return False
    exits = cohorts.waits.exits
    for wait in range(len(exits.first)):
        queue, extent, people = cohorts.queues[wait], cohorts.extents[wait], 0.0
        while extent[_HEAD] < extent[_TAIL] and queue[extent[_HEAD], _DUE] <= w[TIME] + slack(w[TIME], dt):
            people += queue[extent[_HEAD], _PEOPLE]
            extent[_HEAD] += 1
        extent[_HELD] -= int(people)
        first = exits.first[wait] + 1
        last = first + exits.items[first - 1]
        for j in range(first, last, 2):
            if people > 0:
                remaining = 0.0
                for other in range(j, last, 2):
                    remaining += w[exits.items[other + 1]]
                going = binomial(generator, people, w[exits.items[j + 1]] / remaining)
                people -= going
                fire(cohorts.effects, exits.items[j], going, w)
                follow(cohorts, exits.items[j], going, w, generator)
    return _arrive(cohorts, dt)


@borrowing
def start_cohorts(cohorts: Cohorts, w: np.ndarray, dt: float) -> None:
    """Those who are there at time 0 start their waits then. There is room for a cohort of each wait."""
    call(cohorts.waits.address, w)
    for wait in range(len(cohorts.extents)):
        for column in range(3):
            cohorts.extents[wait, column] = 0
    for state in range(len(cohorts.waits.of_state)):
        wait = cohorts.waits.of_state[state]
        _send(cohorts, wait, w[cohorts.waits.slot + wait], w[STATE + state])
    _arrive(cohorts, dt)


@borrowing
def _move_cohorts(cohorts: Cohorts, context: RunContext, schedule: ScheduleState) -> int:
    """Follow one step of an action with the clocks of those whom it moved."""
    w, of_state = context.w, cohorts.waits.of_state
    call(cohorts.waits.address, w)
    for row in range(int(schedule.log[LOGGED])):
        transfer = schedule.transfers[row]
        source = of_state[int(transfer[FROM])] if transfer[FROM] >= 0 else -1
        target = of_state[int(transfer[TO])] if transfer[TO] >= 0 else -1
        if source >= 0:
            carried = target if transfer[CARRIED] else -1
            _move(cohorts, source, carried, transfer[AMOUNT], w, context.generator)
        if target >= 0 and not transfer[CARRIED]:
            _send(cohorts, target, w[TIME] + w[cohorts.waits.slot + target], transfer[AMOUNT])
    return RUNNING if _arrive(cohorts, context.dt) else NO_ROOM


_settle = settle_with(_move_cohorts)


@inner
def act_on_cohorts(cohorts: Cohorts, context: RunContext, stops: Stops | None) -> int:
    """As ``act``, for a model with fixed waits."""
    status = RUNNING
    if stops is not None:  # noqa: SIM102 (Numba prunes only a plain test)
        if actions_due(context):
            status = _settle(
                stops.actions,
                stops.schedule,
                context.w,
                context.times,
                context.generator,
                cohorts,
                context,
                stops.schedule,
            )
            plan_ahead(context, stops)
    return status


@inner
def anyone_waiting(cohorts: Cohorts) -> bool:
    held = 0
    for wait in range(len(cohorts.extents)):
        held += cohorts.extents[wait, _HELD]
    return held > 0
