"""``after fixed`` as delay differential equations (DDEs), by the method of steps: no step is longer than a delay.

Those who wait obey x′ = A x + entering − leaving, where A holds the hazards of competing exits and of moves between
levels. Within one step the solver also integrates the survival matrix P′ = A P and its inverse Q′ = −Q A from the
identity, and U′ = Q × entering. ``history`` keeps each step's U, carried forward by each later step's P, and supplies
the derivative of that record one wait ago as the input ``lagged``; then leaving = P × lagged. No matrix is inverted
over more than a step, so none grows ill-conditioned, however few survive the whole wait.

``DelayTerms`` builds those equations, and the kernels keep the ``History``. It has a record for each step, and one of
no length for each instant at which the equations start afresh. For each wait, a record holds the polynomial of those
who entered during it and are still there now, and last their number. An instant's people leave as a lump one wait
later. That time is a stop, for the discontinuity that the instant passes on.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import call
from kermack.errors import UnsupportedError
from kermack.expr import terms
from kermack.expr.calculus import per_capita_rate
from kermack.expr.terms import ZERO, Term, add_up, apply
from kermack.jit import borrowing, inner
from kermack.model.equations import flows, made_safe, quotient
from kermack.model.flat import Flat
from kermack.ode.state import DEGREE, NOW, TARGET, VALUES, Layout, change
from kermack.runtime.actions import AMOUNT, CARRIED, FROM, LOGGED, TO, ScheduleState

INSTEAD = "Use 'after erlang(mean, stages)' with many stages, or km.simulate, which keeps a clock for each person."
_MOST_PAIRS = 5_000
HELD = DEGREE  # in a record of History.cohorts, the number of people follows the polynomial
# The columns of History.spans.
START, SPAN = range(2)
# The rows of History.marks: the oldest record with someone in it, the next instant, and (in column 0) the next free.
OLDEST, INSTANT, FREE = range(3)
# 0.1 + 0.2 is not 0.3 in doubles. A wait ends up to this much early, so that an output at its end comes after it.
_EARLY = 1e-13
_ROUNDING = 1e-12


class DelayTerms:
    """The terms of a model's fixed waits. ``pairs`` lists the (to, from) waits whose entry of P may not be 0.

    ``mismatches`` are true where a clock goes between waits of different lengths, which these equations cannot follow.
    """

    def __init__(self, flat: Flat, inputs: Iterator[Term]) -> None:
        self._flat = flat
        self.index = {wait.state: j for j, wait in enumerate(flat.delays)}
        self._exits = {k: j for j, wait in enumerate(flat.delays) for k in wait.transitions}
        self._refuse_changes()
        self.pairs = self._reachable()
        moves = [move for each in flat.transitions for move in each.carries]
        changes = (change for action in flat.actions for step in action.steps for change in step)
        moves += [(change.source[0], change.target[0]) for change in changes if change.carries]
        lengths = {wait.state: wait.duration for wait in flat.delays}
        self.mismatches = [apply("!=", lengths[a], lengths[b]) for a, b in dict.fromkeys(moves) if a in lengths]
        self.lagged = [next(inputs) for _ in flat.delays]
        self._survival, self._inverse = ({pair: next(inputs) for pair in self.pairs} for _ in range(2))
        self.matrices = [*self._survival.values(), *self._inverse.values()]
        self._takes = [
            (k, state, -change)
            for k, each in enumerate(flat.transitions)
            for state, change in each.changes
            if change < 0 and state in self.index and k not in self._exits
        ]

    def _refuse_changes(self) -> None:
        for action in self._flat.actions:
            changed = {change.parameter for step in action.steps for change in step}
            for wait in self._flat.delays:
                if changed.intersection(terms.walk([wait.duration])):
                    raise UnsupportedError(
                        f"solve cannot let the action '{action.label}' change the length of the fixed wait of "
                        f"'{wait.label}'. {INSTEAD}"
                    )

    def _reachable(self) -> list[tuple[int, int]]:
        moves = [move for each in self._flat.transitions for move in each.carries if move[0] in self.index]
        reach = np.eye(len(self.index), dtype=bool)
        for source, target in moves:
            reach[self.index[target], self.index[source]] = True
        while moves and ((wider := reach @ reach) != reach).any():
            reach = wider
        if moves and reach.sum() > _MOST_PAIRS:
            raise UnsupportedError(
                f"solve cannot carry fixed waits' clocks among more than {_MOST_PAIRS:,} pairs of levels. {INSTEAD}"
            )
        return [(int(to), int(source)) for to, source in np.argwhere(reach)]

    def _arrivals(self, k: int) -> Counter[int]:
        """The clocks that a transition starts, by state."""
        each = self._flat.transitions[k]
        arrivals = Counter(dict(each.changes))
        arrivals.subtract(target for _, target in each.carries)
        if k in self._exits:
            arrivals[self._flat.delays[self._exits[k]].state] += 1
        return Counter({state: count for state, count in arrivals.items() if count > 0 and state in self.index})

    def _entering(self, rates: Sequence[Term]) -> list[Term]:
        parts: list[list[Term]] = [[] for _ in self.index]
        for k, rate in enumerate(rates):
            for state, count in self._arrivals(k).items():
                parts[self.index[state]].append(count * rate)
        return [add_up(each) for each in parts]

    def _with_exits(self, rates: Sequence[Term], leaving: Sequence[Term]) -> list[Term]:
        rates = list(rates)
        for wait, flow in zip(self._flat.delays, leaving, strict=True):
            for k, share in zip(wait.transitions, wait.shares, strict=True):
                rates[k] = share * flow
        return rates

    def _times(self, matrix: dict[tuple[int, int], Term], vector: Sequence[Term]) -> list[Term]:
        parts: list[list[Term]] = [[] for _ in vector]
        for (row, column), entry in matrix.items():
            parts[row].append(entry * vector[column])
        return [add_up(each) for each in parts]

    def rates(self, rates: Sequence[Term]) -> list[Term]:
        """The transitions' rates, with those of the ends of waits filled in."""
        return self._with_exits(rates, self._times(self._survival, self.lagged))

    def hazards(self, plain: Sequence[Term], rates: Sequence[Term]) -> list[Term]:
        """Each competing exit's rate per head. ``rates`` differ from ``plain`` where they are capped."""
        found = []
        for k, state, _ in self._takes:
            reduced = (
                per_capita_rate(self._flat.transitions[k].rate, terms.state(state)) if rates[k] is plain[k] else None
            )
            held = terms.state(state)
            found.append(terms.where(held, quotient(rates[k], held), 0) if reduced is None else reduced)
        return made_safe(self._flat, found)

    def rhs(self, rates: Sequence[Term], hazards: Sequence[Term], pinned: Mapping[int, Term]) -> list[Term]:
        """The derivatives of P, Q and U. While a state is ``pinned`` at 0, all who enter it are taken at once."""
        if not self.index:
            return []
        entering = zip(self.index, self._entering(rates), strict=True)
        staying = [terms.where(pinned.get(state, ZERO), 0, flow) for state, flow in entering]
        parts = defaultdict(list)
        for (k, state, count), hazard in zip(self._takes, hazards, strict=True):
            parts[self.index[state], self.index[state]].append(-count * hazard)
            for source, target in self._flat.transitions[k].carries:
                if source == state:
                    parts[self.index[target], self.index[source]].append(hazard)
        rows, columns = defaultdict(list), defaultdict(list)
        for (row, column), each in parts.items():
            rows[row].append((column, add_up(each)))
            columns[column].append((row, add_up(each)))
        return [
            *(add_up(a * self._survival.get((k, j), ZERO) for k, a in rows[i]) for i, j in self.pairs),
            *(-add_up(self._inverse.get((i, k), ZERO) * a for k, a in columns[j]) for i, j in self.pairs),
            *self._times(self._inverse, staying),
        ]

    def outputs(self) -> dict[str, list[Term]]:
        """``durations``, and ``release``: the change in each state, then the arrivals in each wait, if ``lagged``
        people leave at once."""
        if not self.index:
            return {}
        amounts = self._with_exits([ZERO] * len(self._flat.transitions), self.lagged)
        changes = [gain - loss for gain, loss in zip(*flows(self._flat, amounts), strict=True)]
        durations = [wait.duration for wait in self._flat.delays]
        return {"durations": durations, "release": [*changes, *self._entering(amounts)]}

    def feeds(self) -> np.ndarray:
        """1 where those who leave the row's wait may start the column's."""
        feeds = np.zeros((len(self.index),) * 2)
        for k, j in self._exits.items():
            feeds[j, [self.index[state] for state in self._arrivals(k)]] = 1
        return feeds


class History(NamedTuple):
    """``orders[record, wait]`` is the order of the lowest derivative that jumps at an instant: 1 for the flow itself.
    Beyond ``smooth`` a step no longer notices. ``waits`` has each wait's state and counter, and ``pairs`` is P's."""

    cohorts: np.ndarray
    spans: np.ndarray
    orders: np.ndarray
    marks: np.ndarray
    spare: np.ndarray
    durations: np.ndarray
    waits: np.ndarray
    pairs: np.ndarray
    feeds: np.ndarray
    smooth: int
    lagged_slot: int
    find_durations: int
    durations_slot: int
    release: int
    release_slot: int


@inner
def _oldest(history: History) -> int:
    oldest = history.marks[FREE, 0]
    for j in range(len(history.waits)):
        oldest = min(oldest, history.marks[OLDEST, j])
    return oldest


@inner
def _record_at(history: History, j: int, time: float) -> tuple[int, float]:
    """The record that leaves wait j at ``time``, and the share of its step; -1 if nobody has waited so long."""
    record, entered = history.marks[OLDEST, j], time - history.durations[j]
    if record >= history.marks[INSTANT, j]:
        return -1, 0.0
    while record + 1 < history.marks[INSTANT, j] and history.spans[record + 1, START] <= entered:
        record += 1
    return record, min(max((entered - history.spans[record, START]) / history.spans[record, SPAN], 0.0), 1.0)


@borrowing
def look_back(history: History, time: float, target: np.ndarray, first: int) -> None:
    """Write each wait's ``lagged`` at ``time`` to ``target``, from ``first`` on."""
    for j in range(len(history.waits)):
        record, share = _record_at(history, j, time)
        value = derivative = 0.0
        if record >= 0:
            for power in range(DEGREE - 1, -1, -1):
                value += history.cohorts[record, j, power]
                derivative = derivative * (1 - share) - value if power % 2 else derivative * share + value
                value *= 1 - share if power % 2 else share
            derivative /= history.spans[record, SPAN]
        target[first + j] = max(derivative, 0.0)


@borrowing
def _release(history: History, layout: Layout, w: np.ndarray, s: np.ndarray) -> None:
    """Let the numbers in the workspace's ``lagged`` end their waits."""
    call(history.release, w)
    for i in range(layout.drifts, layout.states):
        s[VALUES + i] = max(s[VALUES + i] + w[history.release_slot + i], 0.0)
    for j in range(len(history.waits)):
        s[layout.pending + history.waits[j, 1]] += w[history.lagged_slot + j]
        s[VALUES + layout.first_count + history.waits[j, 1]] += w[history.lagged_slot + j]


@borrowing
def open_instant(history: History, layout: Layout, w: np.ndarray, s: np.ndarray, first: bool) -> None:
    """Let the lumps that are due leave, and draft the record of this instant. ``first`` is for time 0."""
    marks, waits, now = history.marks, len(history.waits), s[NOW]
    if first:
        call(history.find_durations, w)
        for j in range(waits):
            history.durations[j] = w[history.durations_slot + j]
            marks[OLDEST, j] = marks[INSTANT, j] = marks[FREE, j] = 0
    draft = marks[FREE, 0]
    history.spans[draft, START], history.spans[draft, SPAN] = now, 0.0
    for j in range(waits):
        history.orders[draft, j] = np.inf
    for j in range(waits):
        lump = 0.0
        while marks[INSTANT, j] < draft:
            record = marks[INSTANT, j]
            if history.spans[record, START] + history.durations[j] > now * (1 + 1.1 * _EARLY):
                break
            lump += history.cohorts[record, j, HELD]
            order = 0.0 if lump > 0 else history.orders[record, j]
            for i in range(waits):
                history.orders[draft, i] = min(history.orders[draft, i], max(order + 1 - history.feeds[j, i], 1.0))
            marks[OLDEST, j] = marks[INSTANT, j] = record + 1
            while marks[INSTANT, j] < draft and history.spans[marks[INSTANT, j], SPAN] > 0:
                marks[INSTANT, j] += 1
        w[history.lagged_slot + j] = lump
    _release(history, layout, w, s)
    for j in range(waits):
        for power in range(DEGREE):
            history.cohorts[draft, j, power] = 0.0
        arrived = s[VALUES + history.waits[j, 0]] if first else w[history.release_slot + layout.states + j]
        history.cohorts[draft, j, HELD] = arrived


@borrowing
def reconcile(history: History, layout: Layout, w: np.ndarray, s: np.ndarray) -> None:
    """Make each waiting state the sum of its records, and let the difference, a step's error, end its wait.

    Left alone, that error would stay in the state for ever, and could keep an infection alive through any trough.
    """
    for j in range(len(history.waits)):
        record, share = _record_at(history, j, s[NOW])
        present, held, leaving = s[VALUES + history.waits[j, 0]], 0.0, False
        if record >= 0:
            history.marks[OLDEST, j] = record
            held, leaving = -change(history.cohorts[record, j], 0, share), history.cohorts[record, j, HELD] > 0
        for later in range(history.marks[OLDEST, j], history.marks[FREE, 0] + 1):
            held += history.cohorts[later, j, HELD]
            for power in range(0 if present > 0 else DEGREE + 1):  # some other event has taken everyone
                history.cohorts[later, j, power] = 0.0
        error = present - max(held, 0.0)
        matters = present > 0 and (leaving or held <= 0) and abs(error) > _ROUNDING * present
        w[history.lagged_slot + j] = error if matters else 0.0
    _release(history, layout, w, s)


@borrowing
def note_transfers(history: History, schedule: ScheduleState, s: np.ndarray) -> None:
    """Follow one step of an action, while ``s`` still holds the states before it. It takes evenly from all records."""
    draft = history.marks[FREE, 0]
    for record in range(_oldest(history), draft + 1):
        for j in range(len(history.waits)):
            for power in range(DEGREE + 1):
                history.spare[j, power] = history.cohorts[record, j, power]
        for row in range(int(schedule.log[LOGGED])):
            source = target = -1
            for j in range(len(history.waits)):
                source = j if history.waits[j, 0] == schedule.transfers[row, FROM] else source
                target = j if history.waits[j, 0] == schedule.transfers[row, TO] else target
            amount, carried = schedule.transfers[row, AMOUNT], schedule.transfers[row, CARRIED]
            if source >= 0 and amount > 0:
                for power in range(DEGREE + 1):
                    moved = history.spare[source, power] * (amount / s[VALUES + history.waits[source, 0]])
                    history.cohorts[record, source, power] -= moved
                    if carried:
                        history.cohorts[record, target, power] += moved
            if target >= 0 and not carried and record == draft:
                history.cohorts[record, target, HELD] += amount


@borrowing
def close_instant(history: History, times: np.ndarray, sharp: bool) -> float:
    """Keep the draft if it matters, and give the next time at which an instant's wait ends. ``sharp``: rates jumped."""
    marks, matters, due = history.marks, False, np.inf
    draft = marks[FREE, 0]
    for j in range(len(history.waits)):
        if sharp:
            history.orders[draft, j] = 1.0
        matters |= history.orders[draft, j] <= history.smooth or history.cohorts[draft, j, HELD] > 0
    marks[FREE, 0] += matters
    for j in range(len(history.waits)):
        if marks[INSTANT, j] < marks[FREE, 0]:
            due = min(due, history.spans[marks[INSTANT, j], START] + history.durations[j])
    low, high = 0, len(times) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] < due * (1 - _EARLY) else (low, middle)
    return min(due, times[low])


@borrowing
def remember_step(history: History, layout: Layout, s: np.ndarray, share: float) -> int:
    """Record the step, which was taken as far as ``share``, and carry all records to its end. Gives their number."""
    marks, waits, record = history.marks, len(history.waits), history.marks[FREE, 0]
    oldest = _oldest(history)
    history.spans[record, START], history.spans[record, SPAN] = s[NOW], s[TARGET] - s[NOW]
    for j in range(waits):
        first = layout.polynomial + (layout.read + j) * DEGREE
        for power in range(DEGREE):
            history.cohorts[record, j, power] = s[first + power]
        history.cohorts[record, j, HELD] = change(s, first, share)
        marks[INSTANT, j] += marks[INSTANT, j] == record
    marks[FREE, 0] += 1
    survival, altered = VALUES + layout.states, False
    for pair in range(len(history.pairs)):
        altered |= s[survival + pair] != (history.pairs[pair, 0] == history.pairs[pair, 1])
    for earlier in range(oldest if altered else record + 1, record + 1):
        for j in range(waits):
            for power in range(DEGREE + 1):
                history.spare[j, power], history.cohorts[earlier, j, power] = history.cohorts[earlier, j, power], 0.0
        for pair in range(len(history.pairs)):
            to, source = history.pairs[pair, 0], history.pairs[pair, 1]
            for power in range(DEGREE + 1):
                history.cohorts[earlier, to, power] += s[survival + pair] * history.spare[source, power]
    return record - oldest


@borrowing
def reset_matrices(history: History, layout: Layout, s: np.ndarray) -> None:
    pairs = len(history.pairs)
    for pair in range(pairs):
        entry = 1.0 if history.pairs[pair, 0] == history.pairs[pair, 1] else 0.0
        s[VALUES + layout.states + pair] = s[VALUES + layout.states + pairs + pair] = entry


def with_room(history: History) -> History:
    """The history without the records that have left, in arrays with as much room again."""
    oldest, free = history.marks[OLDEST].min(), history.marks[FREE, 0]
    history.marks[:] -= oldest
    room = max(len(history.spans), 2 * (free - oldest))

    def moved(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array[oldest:free], np.zeros((room - (free - oldest), *array.shape[1:]))])

    return history._replace(cohorts=moved(history.cohorts), spans=moved(history.spans), orders=moved(history.orders))
