"""``fit``: from a model and a file to estimates with intervals."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.deterministic.analysis.thresholds import r0_at
from kermack.ensemble.arguments import check_choice, check_count
from kermack.errors import DataError, KermackError, ModelError, NumericalError, listing, warn
from kermack.fitting import doubts
from kermack.fitting.columns import Data, read_columns
from kermack.fitting.likelihoods import LIKELIHOODS
from kermack.fitting.problems import OnChain, OnEquations, Problem, pose
from kermack.fitting.results import R0, Estimate, Fit
from kermack.fitting.searching import search
from kermack.fitting.unknowns import Unknown, choose, reporting_factors
from kermack.inference import Derived, Summary, summarise
from kermack.model import Model
from kermack.model.value import require_model
from kermack.tables.selection import Where


def fit(
    model: Model,
    data: Any = None,
    *,
    observe: Mapping[str, str] | None = None,
    free: Sequence[str] | Mapping[str, Any] | None = None,
    likelihood: str = "negbin",
    time: str | None = None,
    start: Any = None,
    level: float = 0.95,
    starts: int | None = None,
    where: Where = None,
    dayfirst: bool | None = None,
    period: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Fit:
    """Estimate a model's parameters from counts over time, by maximum likelihood with profile intervals.

    data: a file or a DataFrame; by default, that of the model's ``observe`` lines. An empty cell is a gap.
    observe: an expression for each column: ``{"in_bed": "I"}``, ``{"cases": "rho * infection"}`` (the count since the
        previous row) or ``{"confirmed": "total(infection)"}``. ``"cases[age=child]"`` picks rows of a long table.
    free: parameters, initial values and single levels (``"I[child]"``), or a dict of them to bounds. The search starts
        at the model's values. By default, the parameters that the model gives as numbers, if they are few.
    likelihood: ``"negbin"``, ``"poisson"`` or ``"least-squares"`` around the equations, or ``"exact"`` for the Markov
        chain, whose whole state must be seen in each row.
    start: the date of model time 0. Where counts begin at time 0 or carry dates, it is by default one reporting
        interval before the first row.
    level: that of the intervals.
    starts: how many points the search descends from. With 1, it descends only from the model's values.

    ``time``, ``where`` and the rest are as in ``read_cases``. All that casts doubt on the result is in ``Fit.notes``,
    and gives a ``KermackWarning``.
    """
    flat = require_model(model)
    likelihood = check_choice("likelihood", likelihood, LIKELIHOODS)
    starts = None if starts is None else check_count("starts", starts)
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ModelError(f"level lies between 0 and 1, not at {level!r}. For 95% intervals, give 0.95.")
    reading = {"time": time, "where": where, "dayfirst": dayfirst, "period": period, "decimal": decimal}
    reading |= {"missing": missing, "encoding": encoding, "delimiter": delimiter, "header": header, "sheet": sheet}
    read = read_columns(model, data, observe, start=start, conditional=likelihood == "exact", **reading)
    cautions = [
        each for column in read.columns for each in doubts.before_fitting(flat, column, likelihood, read.cautions)
    ]
    observed = [column.term(flat) for column in read.columns]
    unknowns = choose(flat, free, observed, max(column.times[-1] for column in read.columns))
    names = [each.parameter.name for each in unknowns]
    problem = pose(model, read.columns, names, likelihood)
    rows = _count_rows(read, problem)

    maximum = search(problem, unknowns, starts)
    if isinstance(problem, OnEquations) and likelihood != "least-squares":
        doubts.refuse_impossible(problem, maximum.values)
    notes = list(read.notes)
    if free is None:
        notes.append(f"Nothing was named as free, so the fit estimates {listing(names)}.")
    summary = summarise(maximum, _reproduction(problem, maximum.values, notes), level=level)
    values = summary.maximum.values
    settled = _poisson_sizes(problem, summary)
    notes += [
        f"The counts scatter no more than Poisson counts would, so {name} has no upper limit." for name in settled
    ]
    cautions += [note for note in summary.notes if not any(f" {name} " in note and "limit" in note for name in settled)]
    cautions += _on_the_model(problem, unknowns, values)
    if isinstance(problem, OnEquations):
        cautions += doubts.after_fitting(problem, values, likelihood)
    for caution in cautions:
        warn(caution)
    return Fit(
        model=model.set(dict(zip(names, values.tolist(), strict=False))),
        likelihood=likelihood,
        loglik=summary.maximum.loglik,
        parameters=len(values) + problem.hidden,
        observations=rows,
        sum_of_squares=problem.scatter.sum_of_squares(problem.means(values))
        if isinstance(problem, OnEquations)
        else math.nan,
        converged=summary.maximum.converged,
        level=float(level),
        at_bound=summary.at_bound,
        unidentified=summary.unidentified,
        notes=(*cautions, *read.cautions, *notes),
        free=tuple(names),
        _title=problem.title,
        _rows={
            name: Estimate(value, summary.standard_errors[name], *map(float, summary.intervals[name]))
            for name, value in summary.estimates.items()
        },
        _data=read,
        _searched=summary.maximum.surface.space.parameters,
        _covariance=summary.covariance,
    )


def _count_rows(read: Data, problem: Problem) -> int:
    rows = sum(int(column.seen.sum()) for column in read.columns)
    telling = sum(int((column.seen & (column.times > 0)).sum()) for column in read.columns)
    if (telling if isinstance(problem, OnChain) else rows) < len(problem.names) + problem.hidden or not telling:
        raise DataError(
            f"There are too few observations after time 0 ({telling}) to estimate {listing(problem.names)}. "
            "Give more rows, or free fewer values."
        )
    return rows


def _reproduction(problem: Problem, best: np.ndarray, notes: list[str]) -> list[Derived]:
    """R0 as a function of what is free, where the model has one."""
    flat, own = problem.model.flat, len(problem.names)
    known: dict[bytes, float] = {}

    def number(values: np.ndarray) -> float:
        if (key := values[:own].tobytes()) not in known:
            try:
                known[key] = r0_at(flat, **problem.resolve(values))
            except KermackError as error:
                raise NumericalError(str(error)) from None
        return known[key]

    if not flat.infected.any():
        return []
    try:
        if not 0 < (value := number(best)) < math.inf:
            raise NumericalError(f"It is {value:g} at the estimates.")
    except NumericalError as error:
        notes.append(f"R0 is left out. {error}")
        return []
    return [Derived(R0, number, low=0, scale="log")]


def _poisson_sizes(problem: Problem, summary: Summary) -> list[str]:
    """A size without an upper limit is a finding about the counts, and no fault of the fit."""
    return [each.name for each in problem.extra if math.isinf(summary.intervals[each.name][1])]


def _on_the_model(problem: Problem, unknowns: Sequence[Unknown], values: np.ndarray) -> Iterator[str]:
    flat = problem.model.flat
    if flat.noises:
        yield "The fit is to the equations, which leave this model's noise out."
    if isinstance(problem, OnChain) and problem.starts_elsewhere:
        yield (
            "The first row differs from the model's initial state. The exact likelihood starts from that row, and "
            "takes what the data leave open, such as the size of the population, from the model."
        )
    factors = reporting_factors(flat, [column.term(flat) for column in problem.columns])
    for unknown, value in zip(unknowns, values, strict=False):
        parameter = unknown.parameter
        if unknown.leaf in factors and 0 < parameter.start <= 1 < value and math.isinf(parameter.high):
            yield (
                f"{parameter.name} is {value:.4g}, so more is observed than the model holds. If it is the share that "
                f"is reported, bound it: free={{'{parameter.name}': (0, 1)}} / --free {parameter.name}=0:1."
            )
