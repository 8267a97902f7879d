"""The forward algorithm (Baum and others 1970; Rabiner 1989) on a model's own chain, by uniformisation.

The filtered distribution is over the hidden state and the *tallies* of the rows that are open: the counts of events
since each row began. At a row's end it is weighted by the chance of the report, and those tallies are summed out.

A report that is Poisson or binomial in the counts is a sum of independent *marks*, one for each event. Such a row
tallies the marks instead, and only up to its report, which is exact and needs far fewer cells.

All terms are positive, so nothing cancels. The ticks and the tallies are cut off where their Poisson tails are far
below the chance of any row, and a pass that meets a more surprising row is repeated with longer tails.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import LimitError, NumericalError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.jit import kernel
from kermack.markov.hidden_chain import USE_PARTICLES, HiddenChain, Regime, Space
from kermack.markov.jump_process import maximise
from kermack.markov.uniformisation import NEGLIGIBLE, poisson_weights
from kermack.model.flat import Flat
from kermack.model.laws import BINOMIAL, POISSON, Law
from kermack.runtime.log_densities import logpdf

_SPARE_DIGITS, _FIRST_DIGITS, _MOST_DIGITS = 14, 22, 290
_PAST_CAP = 1e-12  # of a row's chance
_LEAST_PAST_CAP = 1e-200
_MOST_CELLS = 3e7
_MOST_WORK = 4e10  # multiplications for one likelihood: about half a minute
_WORK_BETWEEN_INTERRUPTS = 2e8
_SAME_TIME = 1 + 1e-14


class Reports(NamedTuple):
    """The rows of one column that are no gaps. Row i counts events after ``since[i]``, up to ``times[i]``.

    ``arguments`` are the standard ones of the law. They may read ``column`` leaves: the ``covariates``, by row, and
    the values that are given with each call.
    """

    name: str
    law: Law
    arguments: tuple[Term, ...]
    since: np.ndarray
    times: np.ndarray
    values: np.ndarray
    covariates: Mapping[str, np.ndarray]


class _Axis(NamedTuple):
    """A tally from 0 to ``size`` − 1, to which live event e adds j with the chance ``steps[e][j]``."""

    size: int
    steps: tuple[tuple[float, ...], ...]


class _Row(NamedTuple):
    """An open row: its axes, and the log-chance of its report over those axes and the states, which broadcasts."""

    axes: tuple[_Axis, ...]
    log_chances: np.ndarray


class _Generator(NamedTuple):
    """A regime, uniformised at the rate ``ticks``. ``faults`` masks the states with a rate that is not valid."""

    ticks: float
    rates: np.ndarray
    stay: np.ndarray
    arriving: np.ndarray
    faults: np.ndarray


@kernel
def _mix_ticks(
    vector: np.ndarray,
    stay: np.ndarray,
    arriving: np.ndarray,
    sources: np.ndarray,
    moves: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    mixture: np.ndarray,
    tails: np.ndarray,
    occupancy: np.ndarray,
) -> None:
    """Move ``vector[cell, state]`` by a tick for each weight, and add its weighted values before each to ``mixture``.

    A move is (event, from cell, to cell). ``occupancy``, unless it is empty, gains the expected ticks in each state.
    """
    cells, size = vector.shape
    now, following = vector, np.zeros((cells, size))
    filled = np.zeros(cells, np.bool_)
    for cell in range(cells):
        for state in range(size):
            filled[cell] |= now[cell, state] > 0
    reached = filled.copy()
    for tick in range(len(weights)):
        weight, tail = weights[tick], tails[tick]
        for cell in range(cells):
            filled[cell] = reached[cell]
            if filled[cell]:
                here, there, total = now[cell], following[cell], mixture[cell]
                for state in range(size):
                    value = here[state] if here[state] > NEGLIGIBLE else 0.0
                    total[state] += weight * value
                    there[state] = stay[state] * value
                for state in range(len(occupancy)):
                    occupancy[state] += tail * here[state]
        for move in range(len(moves)):
            event, old, new = moves[move, 0], moves[move, 1], moves[move, 2]
            if filled[old]:
                reached[new] = True
                here, there, rate, source, chance = (
                    now[old],
                    following[new],
                    arriving[event],
                    sources[event],
                    chances[move],
                )
                for state in range(size):
                    there[state] += chance * rate[state] * here[source[state]]
        now, following = following, now
    for cell in range(cells):
        for state in range(size):
            vector[cell, state] = now[cell, state]


def _moves(axes: Sequence[_Axis], events: int) -> tuple[np.ndarray, np.ndarray]:
    """Each (event, from cell, to cell) in the C-ordered grid of ``axes``, and its chance given the event."""
    found, weights = [np.zeros((0, 3), np.int64)], [np.zeros(0)]
    for event in range(events):
        old, new, chance = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
        for size, steps in axes:
            step = np.array(steps[event])
            before, rise = np.nonzero((np.arange(size)[:, None] + np.arange(len(step)) < size) & (step > 0))
            old, new = np.add.outer(old * size, before).ravel(), np.add.outer(new * size, before + rise).ravel()
            chance = np.outer(chance, step[rise]).ravel()
        found.append(np.column_stack([np.full(len(old), event), old, new]))
        weights.append(chance)
    return np.concatenate(found), np.concatenate(weights)


def _with_tallies(arguments: Sequence[Term]) -> tuple[list[Term], list[list[int]]]:
    """The arguments with each sum of counts as one ``tally`` leaf, and the counters in each of those sums."""
    tallies: dict[tuple[int, ...], Term] = {}

    def as_term(part: Term | tuple[int, ...]) -> Term:
        if isinstance(part, Term):
            return part
        return tallies.setdefault(tuple(sorted(part)), Term("tally", (), len(tallies)))

    def rule(term: Term, args: list[Any]) -> Term | tuple[int, ...]:
        if term.op == "count":
            return (term.value,)
        if term.op in ("+", "sum") and all(isinstance(arg, tuple) for arg in args):
            return tuple(counter for arg in args for counter in arg)
        return terms.rebuild(term, [as_term(arg) for arg in args]) if args else term

    return [as_term(part) for part in terms.rewrite(arguments, rule)], [list(each) for each in tallies]


def _is_sum_of_marks(law: Law, arguments: Sequence[Term]) -> bool:
    """Whether the law's first argument is linear in the tallies, and nothing else reads them or the state."""

    def degree(term: Term, args: list[float]) -> float:
        if not args:
            return 1 if term.op == "tally" else math.inf if term.op in ("state", "total") else 0
        if term.op in ("+", "-", "sum", "neg") or not any(args):
            return max(args)
        return sum(args) if term.op == "*" or (term.op == "/" and not args[1]) else math.inf

    first, *others = terms.rewrite(arguments, degree)
    return law in (POISSON, BINOMIAL) and first == 1 and not any(others)


class ForwardAlgorithm:
    """Build it once for some data, and call ``log_chances`` with each new set of values."""

    def __init__(self, flat: Flat, columns: Sequence[Reports]) -> None:
        self.chain = chain = HiddenChain(flat, [term for column in columns for term in column.arguments])
        observed, counters = iter(chain.observed), [event.counter for event in chain.events]
        self.columns: list[Reports] = []
        self.rises: list[np.ndarray] = []  # [tally, event] for each column
        for column in columns:
            arguments, tallies = _with_tallies([next(observed) for _ in column.arguments])
            self.columns.append(column._replace(arguments=tuple(arguments), since=np.maximum(column.since, 0)))
            rises = [[tally.count(counter) for counter in counters] for tally in tallies]
            self.rises.append(np.array(rises, dtype=np.int64).reshape(len(tallies), len(counters)))
        self.marked = [_is_sum_of_marks(column.law, column.arguments) for column in self.columns]
        self.timed = [any(term.reads_time for term in column.arguments) for column in self.columns]
        self.end = max(float(column.times.max(initial=0)) for column in columns)
        # Steps are (time, column, row, whether it closes). Rows open last, unless they close at the same time.
        steps = []
        for k, column in enumerate(self.columns):
            for row, (since, time) in enumerate(zip(column.since.tolist(), column.times.tolist(), strict=True)):
                steps += [(since if len(self.rises[k]) else time, k, row, False), (time, k, row, True)]
        self.steps = sorted(steps, key=lambda step: (step[0], not step[3] and step[0] < self._end_of(step), step[1:]))
        self._bounds: dict[tuple[bytes, ...], float] = {}

    def _end_of(self, step: tuple[float, int, int, bool]) -> float:
        return float(self.columns[step[1]].times[step[2]])

    def bound(self, space: Space, rises: np.ndarray) -> float:
        """The most that a tally can reach in any time, by the stoichiometry alone."""
        start, changes = space.process.start, space.process.changes
        if (key := (start.tobytes(), changes.tobytes(), rises.tobytes())) not in self._bounds:
            most = maximise(rises, -changes.T, start)[0] if len(start) else math.inf
            self._bounds[key] = float(np.floor(most + 1e-6)) if rises.any() else 0
        return self._bounds[key]

    def log_chances(
        self, state: np.ndarray, parameter: np.ndarray, given: Mapping[str, float] | None = None
    ) -> list[np.ndarray]:
        """For each column, the log-chance of each row given all before it. Their sum is the log-likelihood.

        ``state`` and ``parameter`` are the vectors at time 0. A row that cannot occur, or whose chance is below 1e-290,
        has −∞, and those after it have 0. Where rows overlap, one may bear part of the other's chance. Values that make
        a rate or a law invalid raise NumericalError.
        """
        regimes = self.chain.regimes(state, parameter, self.end)
        digits, doublings = _FIRST_DIGITS, list[int]()
        while True:
            sweep = _Sweep(self, self.chain.space(state, regimes, doublings), regimes, given or {}, digits)
            if (coordinate := sweep.run()) is not None:
                doublings.append(coordinate)
                continue
            surprises = -np.concatenate(sweep.found) / math.log(10)
            if surprises.max(initial=0) + _SPARE_DIGITS <= digits or digits == _MOST_DIGITS:
                return sweep.found
            needed = _FIRST_DIGITS + surprises[surprises > _FIRST_DIGITS - _SPARE_DIGITS].sum()
            digits = math.ceil(min(needed, _MOST_DIGITS))


class _Sweep:
    """One pass through the rows. ``vector`` has an axis for each tally of the ``open`` rows, and last the states."""

    def __init__(
        self, owner: ForwardAlgorithm, space: Space, regimes: Sequence[Regime], given: Mapping[str, float], digits: int
    ) -> None:
        self.owner, self.space, self.regimes, self.given, self.digits = owner, space, regimes, given, digits
        self.starts = np.array([regime.start for regime in regimes])
        self.found = [np.zeros(len(column.times)) for column in owner.columns]
        self.vector = (np.arange(len(space.states)) == 0).astype(float)
        self.open: dict[int, _Row] = {}
        self.past_caps = np.zeros(space.states.shape[1] + 1)  # the last takes what no cap blocks
        self.time, self.work = 0.0, 0.0
        self._sources = np.maximum(space.sources, 0).astype(np.uint32)
        self._memos: dict[tuple[Any, ...], Any] = {}

    def _once(self, make: Any, *key: Any) -> Any:
        """Most rows of a long series are like an earlier one. Only what is small is kept for them."""
        if (make.__name__, *key) not in self._memos:
            if len(self._memos) * self.vector.size > _MOST_CELLS / 10:
                self._memos.clear()
            self._memos[make.__name__, *key] = make(*key)
        return self._memos[make.__name__, *key]

    def run(self) -> int | None:
        """Fill ``found``, or stop early with a coordinate whose cap is too low."""
        for time, k, row, closes in self.owner.steps:
            self._advance_to(time)
            if not closes:
                self._open(k, row)
                continue
            self.found[k][row] = chance = self._close(k)
            worst = int(np.argmax(self.past_caps))
            if self.past_caps[worst] > max(_PAST_CAP * math.exp(min(chance, 0)), _LEAST_PAST_CAP):
                return worst
            self.past_caps[:] = 0
            if chance == -math.inf:
                break
        return None

    def _regime_at(self, time: float) -> int:
        return int(self.starts.searchsorted(time * _SAME_TIME, side="right")) - 1

    def _generator(self, regime: int) -> _Generator:
        rates = self.owner.chain.rates(self.space, self.regimes[regime])
        with np.errstate(invalid="ignore"):
            total = np.abs(rates).sum(axis=0)
            faults = ~((rates >= -1e-12 * total).all(axis=0) & (total < np.inf))
        rates = np.where(faults, 0, np.maximum(rates, 0))
        total = rates.sum(axis=0)
        # The margin keeps the chance of staying clear of zero, where it would have no correct digits.
        ticks = 1.02 * float(total.max())
        chances = rates / (ticks or 1)
        arriving = np.where(self.space.sources < 0, 0, np.take_along_axis(chances, self.space.sources, axis=1))
        return _Generator(ticks, rates, 1 - total / (ticks or 1), arriving, faults)

    def _ticks(self, mean: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each number of ticks, and of more than that."""
        first, weights = poisson_weights(mean, self.digits)
        tails = np.cumsum(weights[::-1])[::-1]
        count = int(np.count_nonzero(tails > 10.0**-self.digits))
        tails = np.concatenate([np.ones(first), tails[1:], [0.0]])[: first + count]
        return np.append(np.zeros(first), weights[:count]), tails

    def _spend(self, cells: float, work: float) -> None:
        self.work += work
        if cells > _MOST_CELLS or not self.work <= _MOST_WORK:
            raise LimitError(
                f"The method 'markov' would take too long, with {len(self.space.states):,} states and rates as high "
                f"as these. It suits a ward, a pen or a household. {USE_PARTICLES}."
            )

    def _advance_to(self, end: float) -> None:
        while self.time < end:
            regime = self._regime_at(self.time)
            stop = min(end, self.starts[regime + 1]) if regime + 1 < len(self.starts) else end
            generator = self._once(self._generator, regime)
            self._advance(generator, generator.ticks * (stop - self.time), self.regimes[regime])
            self.time = float(stop)

    def _advance(self, generator: _Generator, mean: float, regime: Regime) -> None:
        space, axes = self.space, tuple(axis for row in self.open.values() for axis in row.axes)
        moves, chances = self._once(_moves, axes, len(space.live))
        cost = self.vector.size + len(moves) * len(space.states)
        self._spend(self.vector.size, (cost + 100) * mean)
        weights, tails = self._once(self._ticks, mean)
        self._spend(0, cost * (len(weights) - mean))
        watched = space.process.caps or generator.faults.any()
        vector = self.vector.reshape(-1, len(space.states))
        mixture, occupancy = np.zeros(vector.shape), np.zeros(len(space.states) if watched else 0)
        stride = int(_WORK_BETWEEN_INTERRUPTS / cost) + 1
        for first in range(0, len(weights), stride):
            part = slice(first, first + stride)
            tables = generator.stay, generator.arriving, self._sources, moves, chances
            _mix_ticks(vector, *tables, weights[part], mixture, tails[part], occupancy)
        if watched:
            if (reached := generator.faults & (occupancy + mixture.sum(axis=0) > 0)).any():
                self._refuse_rate(int(np.argmax(reached)), regime)
            flows = generator.rates * occupancy / (generator.ticks or 1)
            self.past_caps[:-1] += np.bincount(space.blocked.ravel() + 1, flows.ravel(), len(self.past_caps))[1:]
        self.vector = mixture.reshape(self.vector.shape)

    def _refuse_rate(self, state: int, regime: Regime) -> None:
        process, rates = self.space.process, self.owner.chain.rates(self.space, regime)[:, state]
        event = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
        raise NumericalError(
            f"The rate of {process.events[event].label} is {rates[event]:g} at "
            f"{process.describe(self.space.states[state])}, a state that the model can reach. A rate must be finite "
            "and not negative: guard it with max(0, ...) or if(...)."
        )

    def _open(self, k: int, row: int) -> None:
        column = self.owner.columns[k]
        time = float(column.times[row])
        regimes = self._regime_at(self.time), self._regime_at(time)
        covariates = tuple(float(each[row]) for each in column.covariates.values())
        report = float(column.values[row]), covariates, time * self.owner.timed[k]
        self.open[k] = opened = self._once(self._row, k, regimes, time - self.time, *report)
        sizes = [axis.size for axis in opened.axes]
        self._spend(self.vector.size * math.prod(sizes), 0)
        vector = np.zeros((*self.vector.shape[:-1], *sizes, self.vector.shape[-1]))
        vector[..., *(0 for _ in sizes), :] = self.vector
        self.vector = vector

    def _tally_size(self, rises: np.ndarray, regimes: tuple[int, int], span: float) -> int:
        generators = (self._once(self._generator, regime) for regime in range(regimes[0], regimes[1] + 1))
        mean = span * max(float(each.rates[rises > 0].sum(axis=0).max()) for each in generators)
        self._spend(0, mean)
        events = len(self._once(self._ticks, mean)[0]) - 1
        return int(min(events * rises.max(initial=0), self.owner.bound(self.space, rises))) + 1

    def _row(
        self, k: int, regimes: tuple[int, int], span: float, value: float, covariates: tuple[float, ...], time: float
    ) -> _Row:
        column, rises = self.owner.columns[k], self.owner.rises[k][:, list(self.space.live)]
        leaves = self.space.leaves | {"parameter": self.regimes[regimes[1]].parameter, "time": time}
        leaves["column"] = {**self.given, **dict(zip(column.covariates, covariates, strict=True))}
        sizes = [self._tally_size(each, regimes, span) for each in rises]
        # Marks of any size need moves in proportion to the square of the report.
        cost = (value + 1) * (1 + value / 8 * (column.law is POISSON))
        if self.owner.marked[k] and value >= 0 and value.is_integer() and cost < math.prod(sizes):
            # The first argument with no events, and with one of each kind.
            tallies = np.column_stack([np.zeros(len(rises)), rises])
            first, *others = terms.evaluate(column.arguments, tally=tallies, **leaves)
            parts = np.append(first[0], first[1:] - first[0])
            if (parts >= 0).all() and (column.law is POISSON or (parts == np.rint(parts)).all()):
                chances = logpdf(column.law, np.arange(value + 1), (parts[:, None], *others))
                if not np.isnan(chances).any():
                    axis = _Axis(int(value) + 1, tuple(map(tuple, np.exp(chances[1:]).tolist())))
                    return _Row((axis,), chances[0, ::-1, None])
        self._spend(math.prod(sizes) * len(self.space.states), 0)
        grid = np.ix_(*(np.arange(size, dtype=float) for size in sizes), np.zeros(1))
        chances = logpdf(column.law, value, terms.evaluate(column.arguments, tally=grid, **leaves))
        steps = (tuple((0.0,) * rise + (1.0,) for rise in each) for each in rises.tolist())
        return _Row(tuple(map(_Axis, sizes, steps)), np.array(chances, ndmin=len(grid)))

    def _close(self, k: int) -> float:
        """Weight by the report, sum out its tallies, and give the logarithm of what is left."""
        before = sum(len(row.axes) for row in list(self.open.values())[: list(self.open).index(k)])
        row = self.open.pop(k)
        vector = self.vector
        if before + len(row.axes) < vector.ndim - 1:
            vector = np.moveaxis(vector, range(before, before + len(row.axes)), range(-1 - len(row.axes), -1))
        log_chances = np.where(vector > 0, row.log_chances, -np.inf)
        if (top := float(log_chances.max())) == -math.inf:
            return top
        if not top < math.inf:
            column = self.owner.columns[k]
            raise NumericalError(
                f"At time {self.time:g}, the law {column.law.usage} of '{column.name}' has an argument that is not "
                "valid in a state that the model can reach. Guard it with max(...), min(...) or if(...)."
            )
        vector = (vector * np.exp(log_chances - top)).sum(axis=tuple(range(-1 - len(row.axes), -1)))
        total = float(vector.sum())
        self.vector = np.ascontiguousarray(vector / total)
        return top + math.log(total)
