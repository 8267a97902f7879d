"""What the data or the fit show that a reader must be told, and the data that no likelihood can take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from kermack.errors import DataError, listing
from kermack.expr import terms
from kermack.fitting.data import Column, show
from kermack.fitting.free_parameters import Unknown
from kermack.fitting.likelihoods import OnEquations, Problem
from kermack.fitting.observation_models import LEAST_MEAN, Poisson
from kermack.model.flat import Flat

_COUNTS = ("negbin", "poisson")
_FEWEST_FOR_PATTERNS = 10


def _accumulates(flat: Flat, column: Column) -> bool:
    """Whether the expression is a running total: it reads ``total``, or only compartments that nobody leaves."""
    term = column.term(flat)
    if column.is_count or terms.leaves([term], "total"):
        return not column.is_count
    drained = {state for each in flat.transitions for state, change in each.changes if change < 0}
    read = terms.leaves([term], "state")
    return bool(read) and drained.isdisjoint(read) and all(flat.states[state].compartment for state in read)


def hidden_jumps(flat: Flat, unknowns: Sequence[Unknown]) -> Iterator[str]:
    """The search knows where the likelihood jumps only for a value that is itself the one time of an action."""
    moving = [each for each in flat.actions if any(change.target for step in each.steps for change in step)]
    plain = {each.first for each in moving if each.kind == "at"} & {each.leaf for each in unknowns}
    timings = {term for each in moving for term in (each.first, each.period, each.last) if each.kind != "at"}
    timings |= {each.first for each in moving} - plain
    read = set(terms.walk(timings))
    for leaf, definition in reversed(list(flat.definitions.items())):
        if leaf in read:
            read.update(terms.walk([definition]))
    if names := [each.parameter.name for each in unknowns if each.leaf in read]:
        yield (
            f"The times at which people are moved depend on {listing(names)}, and the likelihood can jump wherever one "
            "passes a row, so standard errors and intervals may be far too small. Compare fits with it fixed."
        )


def before_fitting(flat: Flat, column: Column, likelihood: str, told: Sequence[str]) -> Iterator[str]:
    """``told`` is what reading the file has said already."""
    name, values, stamps = column.name, column.values[column.seen], column.stamps[column.seen]
    if not np.isfinite(values).all():
        raise DataError(f"'{name}' is infinite at {show(stamps[np.isinf(values)][0])}. Correct it, or empty the cell.")
    if likelihood in _COUNTS and (values < 0).any():
        raise DataError(
            f"'{name}' is {values[values < 0][0]:g} at {show(stamps[values < 0][0])}, and a count cannot be negative. "
            "If it is a correction, move it to the row it belongs to or empty the cell; or use least-squares."
        )
    if likelihood in _COUNTS and (values != np.rint(values)).any():
        yield (
            f"'{name}' holds numbers that are not whole, but the likelihood '{likelihood}' is for counts, so its "
            "intervals may be far off. For rates, shares or averages, use least-squares."
        )
    steps = np.diff(values)
    if _accumulates(flat, column):
        method = f"The count likelihood '{likelihood}'" if likelihood in _COUNTS else "Least squares"
        if likelihood != "exact":
            yield (
                f"'{name}' is cumulative. {method} treats its rows as independent, but each repeats the errors of "
                "those before it, so the intervals are too narrow. It is better to fit the new cases in each row."
            )
        if (steps < 0).any() and not any(f"{name!r} falls" in notice for notice in told):
            falls = listing(map(show, stamps[1:][steps < 0]), 4)
            yield f"'{name}' is observed as a running total, but falls at {falls}. The values are kept as they stand."
    elif column.is_count and len(steps) >= _FEWEST_FOR_PATTERNS and (steps >= 0).all() and _levels_off(steps):
        yield (
            f"'{name}' never falls and levels off, as a cumulative count does, but '{column.text}' counts events since "
            "the previous row. If it is cumulative, observe total(...) of the event."
        )


def _levels_off(steps: np.ndarray) -> bool:
    return bool(steps[-3:].mean() < steps.max() / 3)


def refuse_impossible(problem: Problem, values: np.ndarray) -> None:
    """A positive count where the equations expect none has no likelihood at all."""
    if not (isinstance(problem, OnEquations) and isinstance(problem.scatter, Poisson)):
        return
    for column, mean in zip(problem.columns, problem.means(values), strict=True):
        if (impossible := (mean <= LEAST_MEAN) & (column.values > 0)).any():
            row = int(np.argmax(impossible))
            raise DataError(
                f"'{column.name}' is {column.values[row]:g} at {show(column.stamps[row])}, where the model's "
                f"'{column.text}' is {mean[row]:.3g} even at its best, so the likelihood is zero. Start the model "
                "earlier (start), give it first cases, free an initial value, or use least-squares."
            )


def after_fitting(problem: OnEquations, values: np.ndarray, likelihood: str) -> Iterator[str]:
    """Residuals that are too large for Poisson counts, or that run in streaks: both make intervals too narrow."""
    from scipy.special import chdtrc

    means, scatter = problem.means(values), problem.scatter
    spreads = scatter.spreads(means, values[len(problem.names) :])
    for column, mean, spread in zip(problem.columns, means, spreads, strict=True):
        raw = (column.values - mean)[column.seen]
        if np.abs(raw).max() <= 1e-4 * np.abs(mean[column.seen]).max():
            continue
        # Rows that expect far less than one case would make the statistic erratic.
        usable = mean[column.seen] >= (0.5 if likelihood in _COUNTS else -np.inf)
        residuals = (raw / np.sqrt(scatter.variance(mean, spread))[column.seen])[usable]
        squares, freedom = float(residuals @ residuals), len(residuals) - len(values) / len(means)
        if likelihood == "poisson" and freedom >= 2 and chdtrc(freedom, squares) < 1e-3:
            yield (
                f"'{column.name}' scatters {squares / freedom:.3g} times as much as Poisson counts would (in "
                "variance), so the intervals are too narrow. The likelihood 'negbin' allows for that."
            )
        if len(residuals) >= _FEWEST_FOR_PATTERNS and not _accumulates(problem.model.flat, column):
            correlation = float(residuals[1:] @ residuals[:-1]) / squares
            if correlation > max(0.4, 3 / np.sqrt(len(residuals))):
                yield (
                    f"The residuals of '{column.name}' run in streaks (neighbours have a correlation of "
                    f"{correlation:.2f}): the model misses part of the course, and the intervals are too narrow."
                )
