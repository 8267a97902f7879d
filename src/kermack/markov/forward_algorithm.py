"""The forward algorithm (Baum and others 1970; Rabiner 1989) on a model's own chain, by uniformisation.

The filtered distribution is over the hidden state and the *tallies* of the rows that are open: the counts of events
since each row began. At a row's end it is weighted by the chance of the report, and those tallies are summed out.

All terms are positive, so nothing cancels. The ticks and the tallies are cut off where their Poisson tails are far
below the chance of any row, and a pass that meets a more surprising row is repeated with longer tails.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kermack.errors import NumericalError
from kermack.expr.terms import Term
from kermack.jit import kernel
from kermack.markov.forward_tables import Budget, Row, Setting, Stretch, Tables, TalliedLaw
from kermack.markov.hidden_chain import HiddenChain
from kermack.markov.uniformisation import NEGLIGIBLE
from kermack.model.flat import Flat
from kermack.model.laws import Law

_SPARE_DIGITS, _FIRST_DIGITS, _MOST_DIGITS = 14, 22, 290
_PAST_CAP = 1e-12  # of a row's chance
_LEAST_PAST_CAP = 1e-200
_WORK_BETWEEN_INTERRUPTS = 2e8
_ROW_WORK = 4e4  # what Python takes for a row, in multiplications
_SAME_TIME = 1 + 1e-14


class Reports(NamedTuple):
    """The rows of one column that are no gaps. Row i counts events after ``since[i]``, up to ``times[i]``.

    ``arguments`` are the standard ones of the law. They may read ``column`` leaves: the ``covariates``, by row, and
    the values that are given with each call. Columns with the same ``outbreak`` watch one run of the chain.
    """

    name: str
    law: Law
    arguments: tuple[Term, ...]
    since: np.ndarray
    times: np.ndarray
    values: np.ndarray
    covariates: Mapping[str, np.ndarray]
    outbreak: int = 0


class _Step(NamedTuple):
    """A row of a column opens or closes. In sorted order rows open ``last``, unless they close at the same time."""

    time: float
    last: bool
    column: int
    row: int
    closes: bool


class _Open(NamedTuple):
    """Each cell becomes so many, of which the first has all the chance."""

    cells: int


class _Close(NamedTuple):
    """``before`` counts the cells of the rows that are open and opened earlier."""

    step: _Step
    before: int
    log_chances: np.ndarray


@kernel
def _mix_ticks(
    vector: np.ndarray,
    stay: np.ndarray,
    arriving: np.ndarray,
    sources: np.ndarray,
    runs: np.ndarray,
    reach: np.ndarray,
    moves: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    tails: np.ndarray,
    mixture: np.ndarray,
    occupancy: np.ndarray,
) -> None:
    """Move ``vector[cell, state]`` by a tick for each weight, and add its weighted values before each to ``mixture``.

    ``occupancy``, unless it is empty, gains the expected ticks in each state. Each cell has a window of states, outside
    which all is zero. Reports rule most states out, so that saves much of the work. Sources come in runs of neighbours,
    which the processor takes in vectors.
    """
    cells, size = vector.shape
    now, following = vector, np.zeros((cells, size))
    low, high = np.full(cells, size, np.uint32), np.zeros(cells, np.uint32)
    for cell in range(cells):
        for state in range(size):
            if now[cell, state] > 0:
                low[cell], high[cell] = min(low[cell], state), state + 1
    next_low, next_high = low.copy(), high.copy()
    for tick in range(len(weights)):
        weight, tail = weights[tick], tails[tick]
        for cell in range(cells):
            low[cell], high[cell] = next_low[cell], next_high[cell]
            for s in range(np.uint64(low[cell]), np.uint64(high[cell])):
                value = now[cell, s] if now[cell, s] > NEGLIGIBLE else 0.0
                mixture[cell, s] += weight * value
                following[cell, s] = stay[s] * value
            for state in range(len(occupancy)):
                occupancy[state] += tail * now[cell, state]
        for move in range(len(moves)):
            event, old, new, chance = moves[move, 0], moves[move, 1], moves[move, 2], chances[move]
            first, last = np.uint64(reach[event, low[old]]), np.uint64(reach[event, high[old]])
            if first >= last:
                continue
            next_low[new], next_high[new] = min(next_low[new], first), max(next_high[new], last)
            while first < last:
                stop, source = min(np.uint64(runs[event, first]), last), sources[event, first]
                if source >= 0:
                    shift = np.uint64(source) - first  # it may wrap around, and then so does the sum
                    for s in range(first, stop):
                        following[new, s] += chance * arriving[event, s] * now[old, s + shift]
                first = stop
        now, following = following, now
    for cell in range(cells):
        for state in range(size):
            vector[cell, state] = now[cell, state]


@kernel
def _weigh(vector: np.ndarray, before: int, log_chances: np.ndarray) -> tuple[np.ndarray, float]:
    """Weight by a report and sum out its cells. It gives what is left, normalised, and the logarithm of its sum.

    That is NaN if the report's law is not valid somewhere that has a chance.
    """
    (cells, size), (own, width) = vector.shape, log_chances.shape
    after, top = cells // (before * own), -math.inf
    found = np.zeros((before * after, size))
    for cell in range(cells):
        for state in range(size):
            if vector[cell, state] > 0:
                log_chance = log_chances[cell // after % own, min(state, width - 1)]
                if not log_chance < math.inf:
                    return found, math.nan
                top = max(top, log_chance)
    if top == -math.inf:
        return found, top
    factor, known = 1.0, top
    for cell in range(cells):
        mine, other = cell // after % own, cell // (after * own) * after + cell % after
        for state in range(size):
            if vector[cell, state] > 0:
                if log_chances[mine, min(state, width - 1)] != known:
                    known = log_chances[mine, min(state, width - 1)]
                    factor = math.exp(known - top)
                found[other, state] += factor * vector[cell, state]
    total = found.sum()
    return found / total, top + math.log(total)


class ForwardAlgorithm:
    """Build it once for some data, and call ``log_chances`` with each new set of values. Threads may share it."""

    def __init__(self, flat: Flat, columns: Sequence[Reports]) -> None:
        kinds = list(dict.fromkeys((column.law, column.arguments) for column in columns))
        self.chain = HiddenChain(flat, [term for _, arguments in kinds for term in arguments])
        observed, counters = iter(self.chain.observed), [event.counter for event in self.chain.events]
        laws = {kind: TalliedLaw.of(kind[0], [next(observed) for _ in kind[1]], counters) for kind in kinds}
        self.columns, self._laws = columns, [laws[column.law, column.arguments] for column in columns]
        self._steps: dict[int, list[_Step]] = {}
        self._rows: list[list[tuple[float, float, tuple[tuple[str, float], ...], float]]] = []
        for k, (column, law) in enumerate(zip(columns, self._laws, strict=True)):
            steps, timed = self._steps.setdefault(column.outbreak, []), any(x.reads_time for x in law.arguments)
            self._rows.append([])
            for row, time in enumerate(column.times.tolist()):
                since = max(float(column.since[row]), 0.0) if len(law.rises) else time
                steps += [_Step(since, since < time, k, row, False), _Step(time, False, k, row, True)]
                covariates = tuple((name, float(each[row])) for name, each in column.covariates.items())
                self._rows[k].append((time, float(column.values[row]), covariates, time * timed))
        for steps in self._steps.values():
            steps.sort()

    def log_chances(
        self,
        state: np.ndarray,
        parameter: np.ndarray,
        given: Mapping[str, float] | None = None,
        outbreaks: Sequence[int] = (0,),
        budget: Budget | None = None,
    ) -> list[np.ndarray]:
        """For each column of these ``outbreaks``, the log-chance of each row given all before it in its outbreak.

        Their sum is the log-likelihood. ``state`` and ``parameter`` are the vectors at time 0. A row that cannot occur,
        or whose chance is below 1e-290, has −∞, and those after it have 0. Where rows overlap, one may bear part of the
        other's chance. Values that make a rate or a law invalid raise NumericalError.
        """
        end = max(self._steps[outbreak][-1].time for outbreak in outbreaks)
        regimes, budget = self.chain.regimes(state, parameter, end), budget or Budget()
        found = {k: np.zeros(len(each.times)) for k, each in enumerate(self.columns) if each.outbreak in outbreaks}
        digits, doublings = _FIRST_DIGITS, list[int]()
        while outbreaks:
            space = self.chain.space(state, regimes, doublings)
            tables = Tables(self.chain, space, regimes, given or {}, digits, budget)
            plans = {outbreak: self._plan(outbreak, tables) for outbreak in outbreaks}
            outbreaks, too_low, needed = list[int](), set[int](), digits
            for outbreak, plan in plans.items():
                chances, coordinate = self._sweep(plan, tables)
                if coordinate is not None:
                    too_low.add(coordinate)
                    outbreaks.append(outbreak)
                elif (wanted := _digits_for([chance for _, chance in chances])) > digits:
                    needed = max(needed, min(wanted + _FIRST_DIGITS - _SPARE_DIGITS, _MOST_DIGITS))
                    outbreaks.append(outbreak)
                else:
                    for step, chance in chances:
                        found[step.column][step.row] = chance
            digits, doublings = needed, doublings + sorted(too_low)
        return list(found.values())

    def _plan(self, outbreak: int, tables: Tables) -> list[_Open | Stretch | _Close]:
        """All that a pass will do, with its work already counted."""
        plan: list[_Open | Stretch | _Close] = []
        opened: dict[int, Row] = {}
        starts, now, work = tables.starts, 0.0, 0.0
        regime = bisect_right(starts, 0.0) - 1
        for step in self._steps[outbreak]:
            while now < step.time:
                stop = min(step.time, starts[regime + 1]) if regime + 1 < len(starts) else step.time
                plan.append(stretch := tables.once(tables.stretch, regime, stop - now, tuple(opened.values())))
                work += stretch.cost * len(stretch.weights)
                now, regime = stop, bisect_right(starts, stop * _SAME_TIME) - 1
            if step.closes:
                earlier = list(opened.values())[: list(opened).index(step.column)]
                before = math.prod(len(row.log_chances) for row in earlier)
                plan.append(_Close(step, before, opened.pop(step.column).log_chances))
                work += _ROW_WORK
            else:
                end, value, covariates, time = self._rows[step.column][step.row]
                regimes = regime, bisect_right(starts, end * _SAME_TIME) - 1
                setting = Setting(self._laws[step.column], regimes, end - now, covariates, time)
                opened[step.column] = row = tables.once(tables.row, setting, value)
                plan += [_Open(len(row.log_chances))] * (len(row.log_chances) > 1)
        tables.budget.spend(work, tables.space)
        return plan

    def _sweep(
        self, plan: Sequence[_Open | Stretch | _Close], tables: Tables
    ) -> tuple[list[tuple[_Step, float]], int | None]:
        """Each row's log-chance, up to one that is impossible. It stops early with a coordinate whose cap is low."""
        space, found = tables.space, list[tuple[_Step, float]]()
        vector = np.zeros((1, len(space.states)))
        vector[0, space.start] = 1
        past_caps = np.zeros(space.states.shape[1])
        for task in plan:
            if isinstance(task, Stretch):
                vector = _advance(vector, task, tables, past_caps)
            elif isinstance(task, _Open):
                vector, closed = np.zeros((len(vector) * task.cells, len(space.states))), vector
                vector[:: task.cells] = closed
            else:
                vector, chance = _weigh(vector, task.before, task.log_chances)
                if math.isnan(chance):
                    column = self.columns[task.step.column]
                    raise NumericalError(
                        f"At time {task.step.time:g}, the law {column.law.usage} of '{column.name}' has an argument "
                        "that is not valid in a state that the model can reach. Guard it with max(...), min(...) or "
                        "if(...)."
                    )
                found.append((task.step, chance))
                if space.process.caps:
                    if past_caps.max() > max(_PAST_CAP * math.exp(min(chance, 0)), _LEAST_PAST_CAP):
                        return found, int(past_caps.argmax())
                    past_caps[:] = 0
                if chance == -math.inf:
                    break
        return found, None


def _digits_for(log_chances: Sequence[float]) -> int:
    """Those to which the tails must be kept, for rows with these chances."""
    usual = _FIRST_DIGITS - _SPARE_DIGITS
    surprises = (-chance / math.log(10) for chance in log_chances)
    return math.ceil(min(_SPARE_DIGITS + sum(each for each in surprises if each > usual), _MOST_DIGITS))


def _advance(vector: np.ndarray, stretch: Stretch, tables: Tables, past_caps: np.ndarray) -> np.ndarray:
    """The vector at the end of the stretch. ``past_caps`` gains what flows past the cap of each coordinate."""
    space, generator = tables.space, stretch.generator
    watched = space.process.caps or len(generator.faults)
    mixture, occupancy = np.zeros(vector.shape), np.zeros(len(space.states) if watched else 0)
    chain = generator.stay, generator.arriving, space.sources, space.runs, space.reach, stretch.moves, stretch.chances
    stride = int(_WORK_BETWEEN_INTERRUPTS / stretch.cost) + 1
    for first in range(0, len(stretch.weights), stride):
        part = slice(first, first + stride)
        _mix_ticks(vector, *chain, stretch.weights[part], stretch.tails[part], mixture, occupancy)
    if watched:
        if (reached := (occupancy + mixture.sum(axis=0))[generator.faults] > 0).any():
            tables.chain.refuse_rate(space, stretch.regime, int(generator.faults[reached.argmax()]))
        flows = generator.rates * occupancy / (generator.ticks or 1)
        past_caps += np.bincount(space.blocked.ravel() + 1, flows.ravel(), len(past_caps) + 1)[1:]
    return mixture
