"""Forecasts that carry the uncertainty of the estimates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kermack.errors import LimitError
from kermack.fitting.data import Clock, Column, stepped
from kermack.fitting.likelihoods import OnChain, Problem, on_grid
from kermack.inference import Parameter
from kermack.inference.optimise import Guarded
from kermack.inference.parameters import Space
from kermack.progress import progress

_MOST_CELLS = 20_000_000
_WARM_UP = 200
_MOST_ON_CHAIN = 400  # the exact likelihood is costly, so its draws are reused
_ACCEPTANCE = 0.3


def plausible_values(
    problem: Problem,
    parameters: Sequence[Parameter],
    best: np.ndarray,
    covariance: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Rows of values in proportion to their likelihood, by Metropolis's random walk from the maximum.

    A normal approximation would leave a curved ridge, and so forecast from values that do not fit. The weight is flat
    in the search's coordinates, except that it is flat in 1/√size: every large size is the same Poisson law.
    """
    space, own = Space(parameters), len(problem.names)
    loglik = Guarded(problem.loglik, space)

    def weight(z: np.ndarray) -> float:
        inside = ((z >= space.low) & (z <= space.high)).all()
        return loglik(z) - z[own:].sum() / 2 if inside else -math.inf

    variances, axes = np.linalg.eigh(covariance + np.diag(np.where(np.diag(covariance) > 0, 0.0, 0.1)))
    shape = axes * np.sqrt(np.clip(variances, 0, 1))
    z = np.clip(space.coordinates(best), space.low, space.high)
    z[own:] = np.minimum(z[own:], math.log(1e6))
    kept, thinning = (min(count, _MOST_ON_CHAIN), 1) if isinstance(problem, OnChain) else (count, len(z) + 1)
    warm_up = min(kept // 4 + 10, _WARM_UP) * thinning
    here, stride, path = weight(z), 2.4 / math.sqrt(len(z)), np.empty((warm_up + kept * thinning, len(z)))
    with progress("Forecasting", len(path)) as update:
        for step in range(len(path)):
            trial = z + stride * (shape @ rng.standard_normal(len(z)))
            if accepted := (there := weight(trial)) > here - rng.exponential():
                z, here = trial, there
            if step < warm_up:
                stride *= math.exp((accepted - _ACCEPTANCE) / math.sqrt(step + 10))
            path[step] = z
            update(step)
    return np.resize([space.values(row) for row in path[warm_up::thinning]], (count, len(z)))


def later_times(column: Column, clock: Clock, until: float, draws: int) -> np.ndarray:
    """Model times that carry on at the column's reporting interval until they reach ``until``."""

    def row(steps: int) -> float:
        return float(clock.to_model(stepped(column.stamps, column.stamps[-1], steps)))

    rows = max((until - column.times[-1]) / (row(1) - column.times[-1]), 1)
    if rows * draws > _MOST_CELLS:
        raise LimitError(f"A forecast of {rows:,.0f} rows with {draws:,} draws is too large. Look less far ahead.")
    times = np.array([row(steps) for steps in range(1, math.ceil(1.11 * rows) + 1)])
    return times[: np.searchsorted(times, until * (1 - 1e-12)) + 1]


def forecast(
    problem: Problem,
    clock: Clock,
    draws: np.ndarray,
    later: Sequence[np.ndarray],
    level: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The table of ``Fit.forecast``, at the ``later`` times of each column."""
    longer = [on_grid(column, times) for column, times in zip(problem.columns, later, strict=True)]
    shares, frames = [(1 - level) / 2, 0.5, (1 + level) / 2], []
    for column, times, futures in zip(problem.columns, later, problem.futures(draws, longer, rng), strict=True):
        course, observed = np.quantile(futures, shares, axis=1).transpose(1, 0, 2)
        numbers = {"expected": course[1], "low": observed[0], "high": observed[2]}
        numbers |= {"expected_low": course[0], "expected_high": course[2]}
        frames.append(pd.DataFrame({"column": column.name, **clock.stamped(times), **numbers}))
    return pd.concat(frames, ignore_index=True)
