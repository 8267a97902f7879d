"""A solution's end as a checkpoint, and back: run by run, with the history of the delay equations as clocks.

Beside ``state``, ``due`` and ``people``, such a clock has these fields:

    span                        the people leave between ``due`` and ``due + span``; 0 for a lump
    power 1 to power 7          c in the polynomial Σ cₖ θᵏ, the number who have left by ``due + θ span``
    jump                        for a lump, which may be empty: the order of the lowest derivative of that number
                                that jumps at ``due``, or 0 if none does
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from kermack.codegen.program import total_slot
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import UnsupportedError
from kermack.model.flat import Flat
from kermack.ode.delays import FREE, HELD, INSTANT, INSTEAD, OLDEST, SPAN, START, History
from kermack.ode.state import DEGREE
from kermack.runtime.actions import ScheduleState, new_schedule
from kermack.runtime.checkpoint import RunStates
from kermack.runtime.resumption import Resumption
from kermack.runtime.vary import Starts, Variation

_POWERS = np.arange(1, DEGREE + 1)
_BINOMIALS = np.array([[math.comb(n, k) for k in _POWERS] for n in _POWERS])
_FIELDS = ("state", "due", "people", "span", "jump", *(f"power {k}" for k in _POWERS))
_SAME_TIME = 1e-12  # relative: subtracting a wait from a due time does not give back the very time of entry


def _nested_to_powers() -> np.ndarray:
    """The matrix that takes the coefficients of the nested polynomial of ``ode.state`` to those of θ, θ², ..."""
    rows, product = [], np.ones(1)
    for k in range(DEGREE):
        product = np.convolve(product, [1, -1] if k % 2 else [0, 1])
        rows.append(np.pad(product[1:], (0, DEGREE - k - 1)))
    return np.array(rows)


_TO_POWERS = _nested_to_powers()
_TO_NESTED = np.linalg.inv(_TO_POWERS).round()  # triangular, with whole entries and a diagonal of ±1


def _restricted(powers: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each row's polynomial P, the coefficients of P(low + θ(high − low)) − P(low), by the binomial theorem."""
    old, new = _POWERS[:, None], _POWERS
    shift = _BINOMIALS * low[:, None, None] ** np.maximum(old - new, 0)
    return np.einsum("ro,ron->rn", powers, shift) * (high - low)[:, None] ** new


def clocks_of_history(history: History, now: float) -> dict[str, np.ndarray]:
    """The clocks, of shape (1, clocks), of all who still wait at ``now``."""
    free, blocks = history.marks[FREE, 0], []
    for j, duration in enumerate(history.durations):
        records = np.arange(history.marks[OLDEST, j], free)
        start, span = history.spans[records, START], history.spans[records, SPAN]
        first, last = np.maximum(start, now - duration), np.append(start[1:], now)[: len(start)]
        steps = (span > 0) & (last > first)
        shares = ((ends - start)[steps] / span[steps] for ends in (first, last))
        powers = _restricted(history.cohorts[records[steps], j, :DEGREE] @ _TO_POWERS, *shares)
        flowing = np.zeros((len(powers), len(_FIELDS)))
        flowing[:, 1:4] = np.column_stack([first[steps] + duration, powers.sum(axis=1), (last - first)[steps]])
        flowing[:, 5:] = powers
        instants = records[(span == 0) & (records >= history.marks[INSTANT, j])]
        lumps = np.zeros((len(instants) + 1, len(_FIELDS)))
        lumps[:, 1] = np.append(history.spans[instants, START], now) + duration
        lumps[:-1, 2] = history.cohorts[instants, j, HELD]
        lumps[:, 4] = np.append(np.nan_to_num(history.orders[instants, j], posinf=0), 1)
        blocks.append(np.vstack([flowing[powers.any(axis=1)], lumps]))
        blocks[-1][:, 0] = history.waits[j, 0]
    return dict(zip(_FIELDS, np.vstack(blocks).T[:, None], strict=True))


def history_from_clocks(flat: Flat, history: History, clocks: Mapping[str, np.ndarray], now: float) -> History:
    """The history at ``now`` in which these clocks, of shape (1, clocks), keep their due times.

    All the waits share one grid of times of entry, so each clock is cut into the steps of that grid.
    """
    count = clocks["due"].size if clocks else 0
    table = np.column_stack([clocks[name][0] if name in clocks else np.zeros(count) for name in _FIELDS])
    table = table[table[:, 2:].any(axis=1)]
    (state, due, people, span, jump), powers = table[:, :5].T, table[:, 5:]
    wait = (state[:, None] == history.waits[:, 0]).argmax(axis=1)
    entered, tolerance = due - history.durations[wait], _SAME_TIME * (now + history.durations.max())
    late = entered + span > now + tolerance
    if (stranded := late & (people > 0)).any():
        raise UnsupportedError(
            f"solve cannot shorten the fixed wait of '{flat.delays[wait[stranded.argmax()]].label}' while people are "
            f"on its longer clock, as they are at time {now:g}. {INSTEAD}"
        )
    ends = np.sort(np.concatenate([entered, entered + span, now - history.durations, [now]]).clip(max=now))
    grid = ends[np.diff(ends, append=np.inf) > tolerance]

    def nearest(times: np.ndarray) -> np.ndarray:
        return np.searchsorted(grid, np.minimum(times, now))

    # Each time of the grid has an instant, followed by a step to the next time.
    first, last, waits = nearest(entered), nearest(entered + span), len(history.waits)
    cohorts, spans = np.zeros((2 * len(grid), waits, DEGREE + 1)), np.zeros((2 * len(grid), 2))
    orders = np.full((2 * len(grid), waits), np.inf)
    spans[:, START], spans[1:-1:2, SPAN] = np.repeat(grid, 2), np.diff(grid)
    lump = first == last
    np.add.at(cohorts, (2 * first[lump], wait[lump], HELD), people[lump])
    np.minimum.at(orders, (2 * first, wait), np.where(jump > 0, jump, np.inf))
    clock = np.repeat(np.arange(len(table)), last - first)
    step = first[clock] + np.arange(len(clock)) - np.searchsorted(clock, clock)
    shares = ((grid[at] - grid[first[clock]]) / (grid[last] - grid[first])[clock] for at in (step, step + 1))
    pieces = _restricted(powers[clock], *shares)
    np.add.at(cohorts, (2 * step + 1, wait[clock]), np.column_stack([pieces @ _TO_NESTED, pieces.sum(axis=1)]))

    kept = np.flatnonzero((spans[:, SPAN] > 0) | cohorts.any(axis=(1, 2)) | np.isfinite(orders).any(axis=1))
    instants = np.append(np.flatnonzero(spans[kept, SPAN] == 0), len(kept))
    history.marks[OLDEST] = np.searchsorted(kept, 2 * nearest(now - history.durations))
    history.marks[INSTANT] = instants[np.searchsorted(instants, history.marks[OLDEST])]
    history.marks[FREE] = len(kept)

    def with_room(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array[kept], np.zeros((max(512, len(kept)), *array.shape[1:]))])

    return history._replace(cohorts=with_room(cohorts), spans=with_room(spans), orders=with_room(orders))


def run_state(
    flat: Flat, w: np.ndarray, parameters: Iterable[int], schedule: ScheduleState, clocks: Mapping[str, np.ndarray]
) -> RunStates:
    """A copy of the one run that stands in a workspace."""
    row, states = w[None].copy(), STATE + len(flat.states)
    values, total = {j: row[:, states + j] for j in parameters}, row[:, total_slot(flat) :][:, : len(flat.counters)]
    return RunStates(row[:, TIME], row[:, STATE:states], values, total, schedule.timing[None].copy(), clocks)


def run_by_run(
    flat: Flat,
    runs: range,
    variation: Variation,
    resumption: Resumption | None,
    solve_one: Callable[[int, Starts | RunStates, list[int]], RunStates | None],
) -> RunStates:
    """The ends of ``runs``, as far as they get.

    ``solve_one(row, start, parameters)`` gives one run's end with those parameters' values, or None if interrupted.
    """
    parameters = sorted({*flat.set_by_actions, *(resumption.states.parameter if resumption else ())})
    starts = variation.starts(flat, len(runs))
    blank = np.zeros(total_slot(flat) + len(flat.counters))
    ends = [run_state(flat, blank, parameters, new_schedule(flat), {}).take(np.arange(0))]
    for row, run in enumerate(runs):
        start = resumption.part(run, run + 1) if resumption else starts._replace(values=starts.values[row : row + 1])
        if (end := solve_one(row, start, parameters)) is None:
            break
        ends.append(end)
    return RunStates.join(ends)
