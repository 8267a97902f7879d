"""A finite Markov chain, and the questions that it answers.

Sample paths of a chain.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kermack.errors import LimitError, ModelError, UnsupportedError, listing, warn
from kermack.jit import kernel
from kermack.markov import extended_range, graphs, inputs
from kermack.markov.first_passage import HittingTime, Passage
from kermack.markov.inputs import Names
from kermack.markov.stationary import LongRun
from kermack.markov.uniformisation import MOST_DENSE, Stepper
from kermack.validation import check_count

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from kermack.model import Model


MOST_MOVES = 50_000_000


@kernel
def _walk(starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, draws: np.ndarray, path: np.ndarray) -> None:
    """Fill ``path`` after its first entry. A state with an empty row stays."""
    for step in range(len(draws)):
        state = path[step]
        total = 0.0
        for link in range(starts[state], starts[state + 1]):
            total += weights[link]
        left = draws[step] * total
        for link in range(starts[state], starts[state + 1]):
            path[step + 1] = columns[link]
            left -= weights[link]
            if left < 0:
                break
        if total == 0:
            path[step + 1] = state


def walk(weights: sparse.csr_array, first: int, steps: int, generator: np.random.Generator) -> np.ndarray:
    """``first`` and the states after it, each drawn in proportion to the row of the one before."""
    path = np.full(steps + 1, first, np.int64)
    _walk(*graphs.structure(weights), weights.data, generator.random(steps), path)
    return path


def timed_walk(
    rates: sparse.csr_array, first: int, until: float, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The times of entry, from 0 to ``until``, and the states entered, in continuous time."""
    speeds = rates.sum(axis=1)
    times, states, steps = [np.zeros(1)], [np.array([first])], 256
    while times[-1][-1] <= until:
        if steps > MOST_MOVES:
            raise LimitError(f"The path to time {until:g} has tens of millions of jumps. Ask for a shorter one.")
        path = walk(rates, states[-1][-1], steps, generator)
        with np.errstate(divide="ignore"):
            times.append(times[-1][-1] + np.cumsum(generator.standard_exponential(steps) / speeds[path[:-1]]))
        states.append(path[1:])
        steps *= 2
    entered = np.concatenate(times)
    return entered[entered <= until], np.concatenate(states)[entered <= until]


_MOST_CELLS = 100_000_000


class MarkovChain:
    """A chain in which ``P[i, j]`` is the probability of a step from state i to state j.

    ``P`` is a list of rows, an array, a DataFrame or a SciPy sparse matrix. ``states`` names the rows; by default
    they are 0, 1, 2, … Results are arrays in that order. A ``start`` is a state, a dict of states and their
    probabilities, or a vector of probabilities. ``targets`` is a state, a list of states, or a boolean mask.

    >>> MarkovChain([[0.7, 0.3], [0.2, 0.8]], ["ill", "well"]).stationary()
    array([[0.4, 0.6]])
    """

    dt: float | None
    """The length of a step, or None in continuous time."""
    counts: pd.DataFrame | None = None
    """For a chain made from a model, the compartments' counts in each state."""

    def __init__(self, P: Any, states: Iterable[Hashable] | None = None) -> None:
        matrix, names = inputs.square_matrix(P, states)
        self._set(inputs.transition_matrix(matrix, names, _tolerance(P)), names, 1.0, sparse.issparse(P))

    def _set(self, matrix: sparse.csr_array, names: Sequence[Hashable], dt: float | None, is_sparse: bool) -> None:
        self._matrix, self._names, self.dt, self._sparse = matrix, Names(names), dt, is_sparse
        self._rates = inputs.off_diagonal(matrix) / (dt or 1.0)

    @classmethod
    def from_rates(cls, Q: Any, states: Iterable[Hashable] | None = None) -> MarkovChain:
        """A chain in continuous time, with the rate ``Q[i, j]`` from i to j. Rows sum to 0, or the diagonal is 0."""
        matrix, names = inputs.square_matrix(Q, states)
        chain = cls.__new__(cls)
        chain._set(inputs.generator(matrix, names, _tolerance(Q)), names, None, sparse.issparse(Q))
        return chain

    @classmethod
    def from_model(
        cls,
        model: Model,
        dt: float | None = None,
        *,
        cap: int | Mapping[str, int] | None = None,
        max_states: int | None = None,
    ) -> MarkovChain:
        """The sparse chain on the states that a model can reach, each a tuple of counts, in increasing order.

        With ``dt``, at most one event happens in a step, with probability rate × dt, and times are in the model's
        units. ``counts`` is a table of the states, so ``chain.counts["I"] == 0`` is a set of targets.
        ``cap`` and ``max_states`` are as in ``kermack.exact``.
        """
        from kermack.markov.state_space import whole_space

        space = whole_space(model, cap, max_states)
        step = space.checked_step(dt)
        matrix = space.rates - sparse.diags_array(space.rates.sum(axis=1))
        if step is not None:
            matrix = (sparse.eye_array(space.size) + step * matrix).maximum(0)
        chain = cls.__new__(cls)
        chain._set(sparse.csr_array(matrix), tuple(map(tuple, space.states.tolist())), step, True)
        chain.counts = space.table()
        return chain

    @property
    def states(self) -> list[Hashable]:
        return list(self._names.states)

    @property
    def matrix(self) -> Any:
        """A copy of P, or of Q in continuous time: sparse if it was given so."""
        return self._matrix.copy() if self._sparse else self._matrix.toarray()

    def __len__(self) -> int:
        return int(self._matrix.shape[0])

    def _room_for(self, rows: int, what: str, advice: str) -> None:
        if rows * len(self) > _MOST_CELLS:
            raise LimitError(f"{what} would be a dense array of {rows:,} by {len(self):,} numbers. {advice}")

    # Over time

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._rates, self.dt, stay=self._matrix.diagonal() if self.dt else None)

    def transition(self, t: float) -> Any:
        """The matrix of probabilities of being in j after the time ``t`` (steps, for a plain P) from i."""
        if np.ndim(t):
            raise ModelError("transition takes one time. For several, use distribution(start, times).")
        (ticks,) = self._stepper.ticks(inputs.times(t))
        if len(self) <= MOST_DENSE or not self._sparse:
            power = self._stepper.dense_power(ticks)
            return sparse.csr_array(power) if self._sparse else power
        power, steps = sparse.eye_array(len(self), format="csr"), 0
        while self.dt and steps < ticks <= 10_000 and np.diff(self._matrix.indptr)[power.indices].sum() < _MOST_CELLS:
            power, steps = power @ self._matrix, steps + 1
        if steps < ticks:
            raise LimitError(
                f"The transition matrix of {len(self):,} states over that time is too full to hold. "
                "Ask for the rows you need with distribution(start, t)."
            )
        return power

    def distribution(self, start: Any, t: ArrayLike) -> np.ndarray:
        """The probabilities of the states after the time ``t``; a row for each, if ``t`` is an increasing list."""
        ticks = self._stepper.ticks(inputs.times(t))
        self._room_for(len(ticks), "The answer", "Ask for fewer times.")
        rows = np.array([row for row, _ in self._stepper.evolve(self._names.distribution(start), ticks)])
        return rows if np.ndim(t) else rows[0]

    def path_probability(self, path: Iterable[Hashable], *, start: Any = None, log: bool = False) -> float:
        """The probability of a sequence of states, given the first unless ``start`` says how that is drawn.

        In continuous time it is the probability of that sequence of jumps, whenever they happen. ``log`` gives the
        natural logarithm, which a long path needs.
        """
        places = self._names.places(path)
        if len(places) == 0:
            raise ModelError("A path needs at least one state.")
        chances = [1.0 if start is None else self._names.distribution(start)[places[0]]]
        if len(places) > 1:
            weights = self._matrix if self.dt else self._rates
            moves = weights[places[:-1], places[1:]]
            chances.extend(moves / np.where(moves > 0, weights.sum(axis=1)[places[:-1]], 1))
        with np.errstate(divide="ignore"):
            return float(np.log(chances).sum() if log else np.prod(chances))

    def sample(self, start: Any, until: float, *, seed: int | None = None) -> pd.Series:
        """A random path as states indexed by time: one for each step, or in continuous time for each jump."""
        import pandas as pd

        generator = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        first = int(generator.choice(len(self), p=self._names.distribution(start)))
        end = inputs.times(until)[-1:]
        if self.dt is None:
            times, places = timed_walk(self._rates, first, end[0], generator)
        else:
            steps = check_count("A path's steps", self._stepper.ticks(end)[0].item(), 0, MOST_MOVES)
            times = np.arange(steps + 1) * (1 if self.dt == 1 else self.dt)
            places = walk(self._matrix, first, steps, generator)
        states = pd.Series(self.states).to_numpy()[places]
        return pd.Series(states, index=pd.Index(times, name="time"), name="state")

    # Structure

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self._rates)

    def classes(self) -> list[list[Hashable]]:
        """The communicating classes, in the order of their first states."""
        return self._names.grouped(self._long_run.labels)

    def recurrent_classes(self) -> list[list[Hashable]]:
        """The closed classes, which in a finite chain are the recurrent ones."""
        return [members for members, closed in zip(self.classes(), self._long_run.closed, strict=True) if closed]

    def recurrent_states(self) -> list[Hashable]:
        return self._names.marked(self._long_run.recurrent)

    def transient_states(self) -> list[Hashable]:
        return self._names.marked(~self._long_run.recurrent)

    def absorbing_states(self) -> list[Hashable]:
        return self._names.marked(np.diff(self._rates.indptr) == 0)

    def is_irreducible(self) -> bool:
        return len(self._long_run.closed) == 1

    def is_closed(self, states: Any) -> bool:
        """Whether the chain can never leave this set of states."""
        inside = self._names.mask(states)
        return not graphs.flow_into(self._rates, ~inside)[inside].any()

    def periods(self) -> np.ndarray:
        """The period of each state in steps; 0 for a state to which there is no return."""
        if self.dt is None:
            raise UnsupportedError("A chain in continuous time has no periods: limit() always exists, given a start.")
        return graphs.phases(self._matrix, self._long_run.labels)[0][self._long_run.labels]

    # Passages

    def hitting_probability(self, targets: Any) -> np.ndarray:
        """From each state, the probability of ever being in ``targets``; 1 for the targets themselves."""
        return Passage(self._rates, self._names.mask(targets), self.dt).probabilities()

    def hitting_time(self, targets: Any, *, log10: bool = False) -> np.ndarray:
        """From each state, the mean time to be in ``targets``: 0 for these, infinite where arrival is not certain.

        ``log10`` gives the logarithms, which stay right past the range of a double.
        """
        passage = Passage(self._rates, self._names.mask(targets), self.dt)
        means = passage.mean_times(log10)
        if np.any(means[passage.certain] == np.inf):
            warn("Some mean times are finite but past 1e308, and show as inf. Give log10=True for their logarithms.")
        return means

    def hitting_distribution(self, targets: Any, start: Any) -> HittingTime:
        """The distribution of the time to be in ``targets``: its moments, distribution function and quantiles."""
        return HittingTime(Passage(self._rates, self._names.mask(targets), self.dt), self._names.distribution(start))

    def return_time(self) -> np.ndarray:
        """The mean time between entries to each state, a step in place counting as one; infinite if transient."""
        frequency = extended_range.product(self._long_run.shares, extended_range.array(self._entries_per_time()))
        returns = frequency.real > 0
        result = np.full(len(self), np.inf)
        result[returns] = extended_range.doubles(
            extended_range.quotient(np.ones(returns.sum(), complex), frequency[returns])
        )
        return result

    def _entries_per_time(self) -> np.ndarray:
        return np.full(len(self), 1 / self.dt) if self.dt else self._rates.sum(axis=1)

    def _totals(self, start: Any, visits: bool) -> np.ndarray:
        if start is None:
            self._room_for(len(self), "The answer for every start", "Give one start.")
            return np.array([self._totals(state, visits) for state in self._names.states])
        vector, long_run = self._names.distribution(start), self._long_run
        pace = self._entries_per_time() if visits else np.ones(len(self))
        result = extended_range.doubles(
            extended_range.product(long_run.transient_time(vector), extended_range.array(pace))
        )
        result[long_run.recurrent & graphs.downstream(self._rates, vector > 0)] = np.inf
        return np.where(pace > 0, result, long_run.entry(vector)) if not pace.all() else result

    def expected_visits(self, start: Any = None) -> np.ndarray:
        """The mean number of visits to each state, the start included; without ``start``, a row for each state.

        It is infinite for a recurrent state that can be reached. In continuous time a visit is an unbroken stay.
        """
        return self._totals(start, visits=True)

    def expected_time(self, start: Any = None) -> np.ndarray:
        """As ``expected_visits``, for the total time spent in each state."""
        return self._totals(start, visits=False)

    # The long run

    def stationary(self) -> np.ndarray:
        """The stationary distributions: a row for each of ``recurrent_classes()``, even if there is only one."""
        long_run = self._long_run
        classes = np.flatnonzero(long_run.closed)
        self._room_for(len(classes), "A row for each recurrent class", "Use occupancy(start), which gives one row.")
        return (long_run.labels == classes[:, None]) * extended_range.doubles(long_run.shares)

    def occupancy(self, start: Any = None) -> np.ndarray:
        """The mean share of a long time spent in each state. It exists for periodic chains too."""
        if start is not None:
            return self._long_run.occupancy(self._names.distribution(start))
        if (count := self._long_run.closed.sum()) > 1:
            raise ModelError(
                f"The long run depends on the start, because the chain has {count:,} recurrent classes. Give a start."
            )
        return extended_range.doubles(self._long_run.shares)

    def limit(self, start: Any = None) -> np.ndarray:
        """The limiting distribution. Where there is none, the ModelError gives the reason."""
        result, long_run = self.occupancy(start), self._long_run
        if self.dt is not None:
            periods, phases = graphs.phases(self._matrix, long_run.labels)
            cycling = long_run.closed & (periods > 1)
            if start is not None:
                cycling &= long_run.swing(self._names.distribution(start), self._matrix, periods, phases) > 1e-12
            if cycling.any():
                label = int(np.argmax(cycling))
                raise ModelError(
                    f"There is no limit: the class of {listing(self._names.marked(long_run.labels == label), 6)} has "
                    f"period {periods[label]}, so the probabilities cycle for ever. Their average is occupancy()."
                )
        return result

    def long_run_average(self, values: ArrayLike | Mapping[Hashable, float], start: Any = None) -> float:
        """The mean over a long time of a value for each state: a vector, or a dict in which the rest are 0."""
        return float(self.occupancy(start) @ self._names.vector(values, "values"))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the state diagram, coloured by recurrent class."""
        from kermack.markov.plots import plot_diagram

        weights = self._matrix if self.dt else self._rates
        return plot_diagram(weights, self._names.states, self._long_run, ax)

    def __repr__(self) -> str:
        clock = "continuous time" if self.dt is None else "discrete time" if self.dt == 1 else f"steps of {self.dt:g}"
        shown = listing(self._names.states[:6]) + (", …" if len(self) > 6 else "")
        return f"MarkovChain of {len(self):,} state{'s' * (len(self) != 1)} in {clock}: {shown}"


def _tolerance(given: Any) -> float:
    """How far a row's sum may be off, which is more for numbers kept in single precision."""
    return 1e-6 if getattr(given, "dtype", None) == np.float32 else inputs.TOLERANCE
