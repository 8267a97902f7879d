"""Actions (``at``, ``every`` and ``when``) inside kernels: discrete events, as SBML and ODE solvers call them.

A kernel calls ``start_schedule`` at time 0 and stops at each ``next_due`` time, and wherever a condition may have
turned. There it calls ``settle``, and only then records an output. A method that keeps more than the workspace, such
as a clock or a node for each person, makes its own ``settle`` with ``settle_with``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import Program, call, slot_of
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import ModelError, NumericalError, listing
from kermack.expr.terms import Term, all_of, apply, evaluate, substitute, walk
from kermack.jit import borrowing, inner
from kermack.model.actions import widen_instants
from kermack.model.flat import Check, Flat
from kermack.runtime.samplers import hypergeometric
from kermack.runtime.status import BAD_VALUE, BROKEN_CHECK, ENDLESS, RUNNING, situation

# The columns of Actions.changes.
_SLOT, _TARGET, _TARGETS, _SOURCE, _SOURCES, _CARRIES = range(6)
# The columns of ScheduleState.timing.
FIRST, PERIOD, LAST, COUNT, _DUE, TRUTH, _PENDING = range(7)
# The columns of ScheduleState.transfers. A transfer's state is -1 for the world outside.
FROM, TO, AMOUNT, CARRIED = range(4)
# ScheduleState.log: the transfers of the last step, the actions that the last ``settle`` fired, and the last change
# applied with its value.
LOGGED, FIRED, _CHANGE, _VALUE = range(4)
_MOST_FIRINGS = 1000  # of each action, on average, at one instant
# 3 × 0.1 is not 0.3 in doubles, but an action and an output at those times are at one time.
SAME_TIME = 1e-14


class Actions(NamedTuple):
    """A model's actions as arrays. ``steps[a]`` to ``steps[a + 1]`` are action a's; a step's row in ``routines``
    holds the address and the slot of its values, and its first and last row in ``changes``."""

    prepare: int
    timing: int
    timing_slot: int
    conditions: int
    conditions_slot: int
    whole: bool
    steps: np.ndarray
    routines: np.ndarray
    changes: np.ndarray


class ScheduleState(NamedTuple):
    """Where one run stands with its actions.

    ``timing`` has a row for each: (first, period, last, times fired, next due, truth of its condition, pending).
    """

    timing: np.ndarray
    transfers: np.ndarray
    log: np.ndarray


def _checks_at_risk(flat: Flat) -> list[Check]:
    """The checks of shares and waits that read a parameter which an action sets."""
    changed = {change.parameter for action in flat.actions for step in action.steps for change in step}
    return [check for check in flat.checks if check.lasting and not changed.isdisjoint(walk([check.value]))]


def conditions_of(flat: Flat) -> list[Term]:
    """The actions' conditions, as terms of a workspace: there, a total leaves out the count since the last output."""
    running = {Term("total", (), k): Term("total", (), k) + Term("count", (), k) for k in flat.watched}
    conditions = [widen_instants(action.condition) for action in flat.actions]
    return substitute(conditions, running) if running else conditions


def action_outputs(flat: Flat) -> dict[str, list[Term]]:
    """The outputs that a program needs for ``action_tables``.

    ``conditions`` has a truth for each action, and then whether the model's lasting checks hold.
    """
    if not flat.actions:
        return {}
    steps = [step for action in flat.actions for step in action.steps]
    sound = all_of(check.holds(check.value) for check in _checks_at_risk(flat))
    return {
        "timing": [term for action in flat.actions for term in (action.first, action.period, action.last)],
        "conditions": [*(apply("!=", condition, 0) for condition in conditions_of(flat)), sound],
        **{f"step{i}": [change.value for change in step] for i, step in enumerate(steps)},
    }


def action_tables(flat: Flat, program: Program, *, whole: bool) -> Actions:
    """With ``whole``, amounts are rounded to whole people, who leave stages at random."""
    routines = []
    changes: list[tuple[int, ...]] = []
    for i, step in enumerate(step for action in flat.actions for step in action.steps):
        routines.append((program.address[f"step{i}"], program.slot[f"step{i}"], len(changes), len(changes) + len(step)))
        for change in step:
            slot = -1 if change.parameter is None else slot_of(flat, change.parameter)
            target, source = ((min(states, default=0), len(states)) for states in (change.target, change.source))
            changes.append((slot, *target, *source, change.carries))
    return Actions(
        prepare=program.address["prepare"],
        timing=program.address.get("timing", 0),
        timing_slot=program.slot.get("timing", 0),
        conditions=program.address.get("conditions", 0),
        conditions_slot=program.slot.get("conditions", 0),
        whole=whole,
        steps=np.cumsum([0, *(len(action.steps) for action in flat.actions)], dtype=np.int64),
        routines=np.array(routines, dtype=np.int64).reshape(-1, 4),
        changes=np.array(changes, dtype=np.int64).reshape(-1, 6),
    )


def new_schedule(flat: Flat, *lanes: int) -> ScheduleState:
    """Room for one run, or with a leading axis for several."""
    steps = [step for action in flat.actions for step in action.steps]
    transfers = max((sum(len(change.source or change.target) for change in step) for step in steps), default=0)
    return ScheduleState(
        np.zeros((*lanes, len(flat.actions), 7)), np.zeros((*lanes, transfers, 4)), np.zeros((*lanes, 4))
    )


def action_error(flat: Flat, status: int, schedule: ScheduleState, w: np.ndarray, run: str = "") -> Exception:
    """The error for one of ``ACTION_FAILURES``. ``run`` is a phrase such as " in run 3"."""
    where = situation(flat, w, run)
    if status == ENDLESS:
        labels = listing(f"'{action.label}'" for action in flat.actions if action.kind != "at")
        return ModelError(
            f"Actions set each other off without end {where}. Look at {labels}, and leave a gap between the level "
            "that switches something on and the level that switches it off."
        )
    if status == BROKEN_CHECK:
        checks = _checks_at_risk(flat)
        values = evaluate([check.value for check in checks], parameter=w[STATE + len(flat.states) :])
        check, found = min(zip(checks, values, strict=True), key=lambda pair: bool(pair[0].holds(pair[1])))
        return check.place.error(f"After the actions {where}: {check.complaint(found)}", NumericalError)
    changes = [(action, change) for action in flat.actions for step in action.steps for change in step]
    action, change = changes[int(schedule.log[_CHANGE])]
    what = "moves" if change.source else "sets"
    value = f"{schedule.log[_VALUE]:.10g}"
    what += f" {value} to {change.label}" if change.source else f" {change.label} to {value}"
    need = "finite" if change.parameter is not None else "finite and not negative; max(0, ...) keeps it so"
    meaning = f" The model says of {change.label}: {change.comment}" if change.comment else ""
    return NumericalError(f"The action '{action.label}' {what} {where}. The value must be {need}.{meaning}")


@borrowing
def _set_due(timing: np.ndarray, action: int, times: np.ndarray) -> None:
    """Work out when an action is next due, moved onto an output time that only rounding sets apart from it."""
    due = timing[action, FIRST]
    if timing[action, COUNT] > 0:
        due += timing[action, COUNT] * timing[action, PERIOD]
    if due > timing[action, LAST] * (1 + SAME_TIME):
        due = np.inf
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        if times[middle] < due * (1 - SAME_TIME):
            low = middle + 1
        else:
            high = middle
    timing[action, _DUE] = times[low] if low < len(times) and times[low] <= due * (1 + SAME_TIME) else due


@borrowing
def start_schedule(actions: Actions, schedule: ScheduleState, w: np.ndarray, times: np.ndarray) -> None:
    """Every condition starts as false, so one that holds at time 0 fires at the first ``settle``."""
    timing = schedule.timing
    if len(timing):
        call(actions.timing, w)
    for action in range(len(timing)):
        for column in range(7):
            timing[action, column] = w[actions.timing_slot + 3 * action + column] if column < COUNT else 0.0
        _set_due(timing, action, times)


@borrowing
def resume_schedule(schedule: ScheduleState, times: np.ndarray) -> None:
    """In place of ``start_schedule``, for a run whose ``timing`` was brought from earlier output times."""
    for action in range(len(schedule.timing)):
        _set_due(schedule.timing, action, times)


@borrowing
def next_due(schedule: ScheduleState) -> float:
    """The time of the next ``at`` or ``every``; infinite if there is none."""
    due = np.inf
    for action in range(len(schedule.timing)):
        due = min(due, schedule.timing[action, _DUE])
    return due


@borrowing
def _next_action(actions: Actions, schedule: ScheduleState, w: np.ndarray, times: np.ndarray) -> int:
    """The first action in file order that must run now, at ``w[TIME]``; −1 if there is none."""
    timing = schedule.timing
    if len(timing):
        call(actions.conditions, w)
    for action in range(len(timing)):
        truth = w[actions.conditions_slot + action]
        if truth > timing[action, TRUTH]:
            timing[action, _PENDING] = 1
        timing[action, TRUTH] = truth
    for action in range(len(timing)):
        if timing[action, _PENDING]:
            timing[action, _PENDING] = 0
        elif timing[action, _DUE] <= w[TIME] * (1 + SAME_TIME):
            timing[action, COUNT] += 1
            _set_due(timing, action, times)
        else:
            continue
        return action
    return -1


@borrowing
def _log_transfer(schedule: ScheduleState, source: int, target: int, amount: float, carried: int) -> None:
    row = int(schedule.log[LOGGED])
    schedule.transfers[row, FROM], schedule.transfers[row, TO] = source, target
    schedule.transfers[row, AMOUNT], schedule.transfers[row, CARRIED] = amount, carried
    schedule.log[LOGGED] += 1


@borrowing
def _apply_step(actions: Actions, schedule: ScheduleState, step: int, w: np.ndarray, generator: np.ndarray) -> bool:
    """Apply one step and log its transfers; False on a bad value. All who leave do so before any arrive."""
    call(actions.routines[step, 0], w)
    schedule.log[LOGGED] = 0
    for row in range(actions.routines[step, 2], actions.routines[step, 3]):
        change = actions.changes[row]
        value = w[actions.routines[step, 1] + row - actions.routines[step, 2]]
        schedule.log[_CHANGE], schedule.log[_VALUE] = row, value
        if not np.isfinite(value) or (change[_SLOT] < 0 and value < -1e-9):
            return False
        if change[_SLOT] >= 0:
            w[change[_SLOT]] = value
            continue
        value = np.floor(value + 0.5) if actions.whole else max(value, 0.0)
        moving = change[_SOURCES] > 0
        first, stages = (change[_SOURCE], change[_SOURCES]) if moving else (change[_TARGET], change[_TARGETS])
        held = 0.0
        for state in range(first, first + stages):
            held += w[STATE + state]
        if not moving and value >= held:
            _log_transfer(schedule, -1, first, value - held, 0)
            continue
        leaving = min(value, held) if moving else held - value
        for stage in range(stages):
            here = w[STATE + first + stage]
            if leaving >= held or stage == stages - 1:
                amount = min(here, leaving)
            else:
                amount = hypergeometric(generator, here, held, leaving) if actions.whole else leaving * here / held
            held, leaving = held - here, leaving - amount
            w[STATE + first + stage] -= amount
            target = change[_TARGET] + stage * change[_CARRIES] if moving else -1
            _log_transfer(schedule, first + stage, target, amount, change[_CARRIES])
    for row in range(int(schedule.log[LOGGED])):
        if schedule.transfers[row, TO] >= 0:
            w[STATE + int(schedule.transfers[row, TO])] += schedule.transfers[row, AMOUNT]
    call(actions.prepare, w)
    return True


def settle_with(hook: Callable[..., int], *, inline: bool = False) -> Callable[..., int]:
    """The kernel ``settle(actions, schedule, w, times, generator, *extra)`` for one method.

    It runs all that is due at ``w[TIME]`` and all that this sets off, and gives ``RUNNING`` or a failure. After each
    step of an action it calls the kernel ``hook(*extra)``, which finds who moved in ``schedule.transfers``. Any status
    but ``RUNNING`` from the hook is passed on at once.

    ``inline`` saves copying ``extra`` at every stop, but enlarges the caller's loop. Measure which is quicker.
    """

    def settle(
        actions: Actions,
        schedule: ScheduleState,
        w: np.ndarray,
        times: np.ndarray,
        generator: np.ndarray,
        *extra: object,
    ) -> int:
        count = len(schedule.timing)
        schedule.log[FIRED] = 0
        while True:
            action = _next_action(actions, schedule, w, times)
            if action < 0:
                return BROKEN_CHECK if schedule.log[FIRED] and not w[actions.conditions_slot + count] else RUNNING
            schedule.log[FIRED] += 1
            if schedule.log[FIRED] > _MOST_FIRINGS * count:
                return ENDLESS
            for step in range(actions.steps[action], actions.steps[action + 1]):
                if not _apply_step(actions, schedule, step, w, generator):
                    return BAD_VALUE
                status = hook(*extra)
                if status != RUNNING:
                    return status

    return inner(settle) if inline else borrowing(settle)


@inner
def _no_hook() -> int:
    return RUNNING


settle = settle_with(_no_hook)
