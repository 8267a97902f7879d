"""The likelihood of a case series, and what it predicts.

``OdeLikelihood`` is trajectory matching: an observation model around the solution of the equations. ``ExactLikelihood``
multiplies the Markov chain's transition probabilities between fully observed states.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from kermack.errors import DataError, LimitError, ModelError, NumericalError, UnsupportedError, listing
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.fitting.data import Column, format_time
from kermack.fitting.observation_models import OBSERVATION_MODELS
from kermack.inference import Parameter
from kermack.model import Model, settings
from kermack.model.equations import changes_of, stoichiometry
from kermack.model.flat import Flat
from kermack.model.wait_forms import for_search
from kermack.ode.solver import Solver

# Differences of the likelihood give its gradient, so the solver's error must lie well below theirs.
_RTOL = 1e-9
_RUNS = 4000  # for each prediction by simulation

LikelihoodName = Literal["negbin", "poisson", "least-squares", "exact"]
LIKELIHOODS = get_args(LikelihoodName)


class ExpectedValues:
    """Called with values for the ``free`` leaves, it gives an array for each column, with a number for each row.

    Columns with the same rows share one solution. Values that the model forbids raise NumericalError.
    """

    def __init__(self, flat: Flat, columns: Sequence[Column], free: Sequence[Term] = ()) -> None:
        groups: dict[bytes, list[int]] = {}
        for k, column in enumerate(columns):
            grid = np.append(column.opening, column.times) if column.opening else column.times
            groups.setdefault(grid.tobytes(), []).append(k)
        self._rows = [len(column.times) for column in columns]
        self._jobs = [
            (Solver(flat, [columns[k].term(flat) for k in ks], free=free, rtol=_RTOL), np.frombuffer(grid).copy(), ks)
            for grid, ks in groups.items()
        ]

    def __call__(self, values: Sequence[float] | np.ndarray = ()) -> list[np.ndarray]:
        found: list[Any] = [None] * len(self._rows)
        for solver, grid, members in self._jobs:
            try:
                solution = solver(grid, values)
            except ModelError as error:
                raise NumericalError(str(error)) from None
            for k, row in zip(members, solution, strict=True):
                found[k] = row[-self._rows[k] :]
        return found

    def batch(self, values: np.ndarray) -> list[np.ndarray]:
        """For ``values[point, free]``, each column's ``[point, row]``, with NaN for a point that fails."""
        found: list[Any] = [None] * len(self._rows)
        for solver, grid, members in self._jobs:
            solutions = solver.batch(grid, values)
            for cell, k in enumerate(members):
                found[k] = solutions[:, cell, -self._rows[k] :]
        return found


class Prediction(NamedTuple):
    """For each row of a column: the mean, the standard deviation, and the limits that hold most observations."""

    mean: np.ndarray
    deviation: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Likelihood(ABC):
    """Values are those of the free ``names``, and then of the observation model's ``nuisance`` parameters.

    ``best_at_limit`` has the highest log-likelihood yet seen where a wait's spread was at the limit of its stages.
    """

    title: str
    profiled_out = 0

    def __init__(self, model: Model, columns: Sequence[Column], names: Sequence[str]) -> None:
        self.model, self.columns, self.names = model, columns, names
        self.leaves = [settings.leaves_of(*settings.find(model.flat, name))[0] for name in names]
        self.nuisance: list[Parameter] = []
        self.best_at_limit: dict[str, float] = {}

    def resolve(self, values: np.ndarray) -> dict[str, list[Any]]:
        """The model's ``state`` and ``parameter`` vectors at time 0."""
        try:
            return self.model.flat.resolve(dict(zip(self.leaves, values, strict=False)))
        except ModelError as error:
            raise NumericalError(str(error)) from None

    @abstractmethod
    def loglik(self, values: np.ndarray) -> float: ...

    def logliks(self, values: np.ndarray) -> np.ndarray:
        """``loglik`` for each row of ``values``, and −∞ where it is NaN or raises NumericalError or LimitError."""
        found = np.full(len(values), -np.inf)
        for point, row in enumerate(values):
            with suppress(NumericalError, LimitError):
                found[point] = self.loglik(row)
        return np.fmax(found, -np.inf)

    @abstractmethod
    def predict(self, values: np.ndarray, level: float) -> list[Prediction]:
        """The columns as they would be if ``values`` were true."""

    @abstractmethod
    def simulate_ahead(self, draws: np.ndarray, longer: Sequence[Column], rng: np.random.Generator) -> list[np.ndarray]:
        """For each column, whose rows go on past the data: [its course or its observations, draw, new row]."""


class OdeLikelihood(Likelihood):
    """Independent observations around the solution of the equations."""

    def __init__(self, model: Model, columns: Sequence[Column], names: Sequence[str], name: str) -> None:
        super().__init__(model, columns, names)
        size_name = "negbin_size" if "size" in model.flat.variables else "size"
        self.observation_model = observing = OBSERVATION_MODELS[name](columns, size_name)
        self.title, self.nuisance, self.profiled_out = observing.title, observing.nuisance, observing.profiled_out
        self._expect = ExpectedValues(model.flat, columns, self.leaves)
        self.seen = np.concatenate([column.seen for column in columns])
        self._last: tuple[bytes, list[np.ndarray]] = (b"", [])

    def means(self, values: np.ndarray) -> list[np.ndarray]:
        """A step in the nuisance parameters needs no new solution."""
        own = values[: len(self.names)]
        if (key := own.tobytes()) != self._last[0]:
            self._last = key, self._expect(own)
        return self._last[1]

    def loglik(self, values: np.ndarray) -> float:
        return float(self._score([mean[None] for mean in self.means(values)], values[None])[0])

    def batch_means(self, values: np.ndarray) -> list[np.ndarray]:
        """Each column's ``[point, row]``, NaN where it fails. Points that differ only in nuisance share a solution."""
        own = values[:, : len(self.names)]
        first: dict[bytes, int] = {}
        twins = [first.setdefault(row.tobytes(), point) for point, row in enumerate(own)]
        if len(first) == len(own):
            return self._expect.batch(own)
        solved = list(first.values())
        return [means[np.searchsorted(solved, twins)] for means in self._expect.batch(own[solved])]

    def logliks(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.fmax(self._score(self.batch_means(values), values), -np.inf)

    def deviations(self, means: Sequence[np.ndarray], values: np.ndarray, at: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each column's standard deviations around ``at``, with the dispersions of the fit ``means`` at ``values``."""
        observing = self.observation_model
        dispersions = observing.dispersions(means, values[len(self.names) :])
        return [np.sqrt(observing.variance(mean, each)) for mean, each in zip(at, dispersions, strict=True)]

    def with_predictions(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``logliks``, and the means ``[point, seen row]`` of all columns, in standard deviations at the first."""
        with np.errstate(all="ignore"):
            means = self.batch_means(values)
            first = [mean[0] for mean in means]
            scaled = [mean / each for mean, each in zip(means, self.deviations(first, values[0], first), strict=True)]
            return np.fmax(self._score(means, values), -np.inf), np.concatenate(scaled, axis=1)[:, self.seen]

    def _score(self, means: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
        found = self.observation_model.logliks(means, values[:, len(self.names) :])
        if (staging := self.model.flat.staging) and np.isfinite(found).any():
            best = np.nanargmax(found)  # it stands for its batch, which in a search is a point and its neighbours
            for label in staging.near_limit(self.resolve(values[best])):
                self.best_at_limit[label] = max(found[best], self.best_at_limit.get(label, -np.inf))
        return found

    def predict(self, values: np.ndarray, level: float) -> list[Prediction]:
        observing, means = self.observation_model, self.means(values)
        return [
            Prediction(
                mean,
                np.sqrt(observing.variance(mean, dispersion)),
                observing.quantile((1 - level) / 2, mean, dispersion),
                observing.quantile((1 + level) / 2, mean, dispersion),
            )
            for mean, dispersion in zip(means, observing.dispersions(means, values[len(self.names) :]), strict=True)
        ]

    def simulate_ahead(self, draws: np.ndarray, longer: Sequence[Column], rng: np.random.Generator) -> list[np.ndarray]:
        expect, own = ExpectedValues(self.model.flat, longer, self.leaves), len(self.names)
        rows = [len(column.times) for column in self.columns]
        found = [np.empty((2, len(draws), len(column.times) - n)) for column, n in zip(longer, rows, strict=True)]
        for k, values in enumerate(draws):
            means = expect(values[:own])
            dispersions = self.observation_model.dispersions(
                [mean[:n] for mean, n in zip(means, rows, strict=True)], values[own:], rng
            )
            for out, mean, n, dispersion in zip(found, means, rows, dispersions, strict=True):
                out[:, k] = mean[n:], self.observation_model.draw(mean[n:], dispersion, rng)
        return found


class ExactLikelihood(Likelihood):
    """The product of the Markov chain's chances of going from each row to the next.

    A first row at time 0 is taken as given. Otherwise the first step is from the model's own start.
    """

    title = "exact likelihood"

    def __init__(self, model: Model, columns: Sequence[Column], names: Sequence[str]) -> None:
        from kermack.exact.likelihood import Transitions

        super().__init__(model, columns, names)
        flat = model.flat
        self._observed = [column.term(flat) for column in columns]
        _refuse_free_start(flat, self.leaves, names)
        self._times, counts = _whole_rows(columns)
        if self._times[0] > 0 and not terms.leaves(self._observed, "count") + terms.leaves(self._observed, "total"):
            self._times, counts = np.append(0, self._times), np.vstack([flat.evaluate(self._observed), counts])
        self._steps = Transitions(model, self._observed, self._times, counts)
        self._steps.states()
        self._counts = counts
        self.starts_elsewhere = not np.array_equal(counts[0], flat.evaluate(self._observed))

    def steps(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each step's chance."""
        return self._steps.log_probabilities(np.array(self.resolve(values)["parameter"], dtype=float))

    def loglik(self, values: np.ndarray) -> float:
        return float(self.steps(values).sum())

    def refuse_impossible(self, values: np.ndarray) -> None:
        """Name a step that no sequence of events can take, which would otherwise make every point a bad one."""
        if (impossible := np.flatnonzero(np.isneginf(self.steps(values)))).size:
            first, last = (
                listing(
                    f"{column.name} = {count:g}" for column, count in zip(self.columns, self._counts[row], strict=True)
                )
                + f" at time {self._times[row]:g}"
                for row in (impossible[0], impossible[0] + 1)
            )
            raise DataError(
                f"The model's events cannot lead from {first} to {last}, so the exact likelihood is zero. Check those "
                "rows, or allow for errors in them with the likelihood 'negbin' or 'poisson'."
            )

    def _state(self, row: int) -> np.ndarray:
        """The whole state at a row, reached from the model's start by its events as far as they can."""
        flat = self.model.flat
        seen = np.array(terms.evaluate(self._observed, state=np.eye(len(flat.states))))
        changes = stoichiometry(changes_of(flat.transitions), len(flat.states)).T
        state = flat.initial_state
        for directions in (changes, np.eye(len(state))):
            state = state + directions @ np.linalg.pinv(seen @ directions) @ (self._counts[row] - seen @ state)
        return np.maximum(np.rint(state), 0)

    def _runs(self, row: int, spans: np.ndarray, draws: np.ndarray, seed: int) -> np.ndarray:
        """Runs from the state at a row, one for each draw, as [column, run, time]."""
        from kermack.stochastic.api import simulate

        flat, start = self.model.flat, dict[str, float]()
        for entry, value in zip(flat.states, self._state(row), strict=True):
            start[entry.label] = start.get(entry.label, 0.0) + value
        runs = simulate(self.model.set(start), spans, seed=seed, vary=dict(zip(self.names, draws.T, strict=True)))
        state: dict[int, np.ndarray] = {}
        for name in self.model.compartments:
            variable = flat.variables[name]
            cells = runs[name].transpose(*variable.dims, "run", "time").values.reshape(-1, len(draws), len(spans))
            state.update(zip((leaf.value for leaf in settings.leaves_of(variable, None)), cells, strict=True))
        return np.array(terms.evaluate(self._observed, state=state), dtype=float)

    def predict(self, values: np.ndarray, level: float) -> list[Prediction]:
        """Each row from the state at the row before it, by simulation."""
        draws = np.tile(values, (_RUNS, 1))
        steps = [self._runs(row, np.array([span]), draws, row) for row, span in enumerate(np.diff(self._times))]
        runs = np.concatenate([np.repeat(self._counts[0][:, None, None], _RUNS, axis=1), *steps], axis=2)
        summaries = (runs.mean(1), runs.std(1), *np.quantile(runs, [(1 - level) / 2, (1 + level) / 2], axis=1))
        return [
            Prediction(*(np.interp(column.times, self._times, each[k]) for each in summaries))
            for k, column in enumerate(self.columns)
        ]

    def simulate_ahead(self, draws: np.ndarray, longer: Sequence[Column], rng: np.random.Generator) -> list[np.ndarray]:
        spans = longer[0].times[len(self.columns[0].times) :] - self._times[-1]
        return [np.array([runs, runs]) for runs in self._runs(-1, spans, draws, int(rng.integers(2**31)))]


def _refuse_free_start(flat: Flat, leaves: Sequence[Term], names: Sequence[str]) -> None:
    for leaf, name in zip(leaves, names, strict=True):
        moved = flat.resolve({leaf: 0.999 * flat.evaluate([leaf])[0]})["state"] if leaf.op == "parameter" else None
        if moved is None or not np.array_equal(moved, flat.initial_state):
            raise UnsupportedError(
                f"The exact likelihood takes the state from the data, so it cannot estimate '{name}', which sets an "
                "initial value. Leave it out of free, or use the likelihood 'negbin' or 'poisson'."
            )


def _whole_rows(columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """The times at which the state was seen, and the counts at them. A row that is all gaps is passed over."""
    first = columns[0]
    for column in columns:
        if not np.array_equal(column.times, first.times) or not np.array_equal(column.seen, first.seen):
            odd = np.setxor1d(column.stamps[column.seen], first.stamps[first.seen])
            raise DataError(
                f"The exact likelihood needs the whole state in each row, but '{first.name}' and '{column.name}' "
                f"differ in their rows{f' at {format_time(odd[0])}' if len(odd) else ''}. Empty the whole row, "
                "or use the likelihood 'negbin' or 'poisson'."
            )
    return first.times[first.seen], np.column_stack([column.values[first.seen] for column in columns])


def make_likelihood(model: Model, columns: Sequence[Column], names: Sequence[str], name: str) -> Likelihood:
    model = for_search(model, names)
    model.flat.require_stages()
    return ExactLikelihood(model, columns, names) if name == "exact" else OdeLikelihood(model, columns, names, name)
