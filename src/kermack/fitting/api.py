"""``fit``: from a model and a file to estimates with intervals.

Where the search for the maximum starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.errors import DataError, listing, warn
from kermack.fitting import diagnostics
from kermack.fitting.data import Data, read_columns
from kermack.fitting.free_parameters import Unknown, choose
from kermack.fitting.likelihoods import OnChain, OnEquations, Problem, pose
from kermack.fitting.observation_models import LIKELIHOODS
from kermack.fitting.r0_interval import summarise_with_r0
from kermack.fitting.results import Estimate, Fit
from kermack.inference import Maximum, Summary, maximise
from kermack.inference.parameters import LOG_REACH
from kermack.inference.profile_likelihood import check_level
from kermack.model import Model
from kermack.model.model import require_model
from kermack.progress import progress
from kermack.tables.frames import Where
from kermack.validation import check_choice, check_count

_STARTS = 6
_MOMENTS = 6


def _other_moments(unknowns: Sequence[Unknown], best: np.ndarray) -> Iterator[np.ndarray]:
    """The best point with each moment moved through its range: the likelihood often has several peaks in a time."""
    for j, unknown in enumerate(unknowns):
        low, high = unknown.parameter.low, unknown.parameter.high
        if unknown.is_moment and np.isfinite(high - low):
            for share in (np.arange(_MOMENTS) + 0.5) / _MOMENTS:
                yield np.where(np.arange(len(best)) == j, low + share * (high - low), best)


def search(
    problem: Problem, unknowns: Sequence[Unknown], starts: int | None, loglik: Callable[[np.ndarray], float]
) -> Maximum:
    """The highest point of ``loglik`` that ``starts`` descents find.

    The exact likelihood gets one by default. It is costly at high rates, and its steps are short, so it has none of
    the false peaks that come from an epidemic curve in the wrong place.
    """
    parameters = [*(each.parameter for each in unknowns), *problem.extra]
    if isinstance(problem, OnChain):
        problem.refuse_impossible(np.array([each.start for each in parameters]))
    starts = starts or (1 if isinstance(problem, OnChain) else _STARTS)
    found = maximise(loglik, parameters, starts=starts)
    if starts > 1 and (guesses := list(_other_moments(unknowns, found.values))):
        found = maximise(loglik, parameters, starts=1, guesses=[found.values, *guesses])
    return found


_OPEN_SIZE = ("The data give {} no upper", "The likelihood keeps rising as {} grows", "The data cannot identify {}:")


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
    level = check_level(level)
    reading: dict[str, Any] = {"time": time, "where": where, "dayfirst": dayfirst, "period": period, "decimal": decimal}
    reading |= {"missing": missing, "encoding": encoding, "delimiter": delimiter, "header": header, "sheet": sheet}
    read = read_columns(model, data, observe, start=start, conditional=likelihood == "exact", **reading)
    cautions = [
        each for column in read.columns for each in diagnostics.before_fitting(flat, column, likelihood, read.cautions)
    ]
    observed = [column.term(flat) for column in read.columns]
    times = np.unique(np.concatenate([column.times for column in read.columns]))
    unknowns = choose(flat, free, observed, times)
    cautions += diagnostics.hidden_jumps(flat, unknowns)
    names = [each.parameter.name for each in unknowns]
    problem = pose(model, read.columns, names, likelihood)
    rows = _count_rows(read, problem)

    notes = list(read.notes)
    if free is None:
        notes.append(f"Nothing was named as free, so the fit estimates {listing(names)}.")
    summary = _estimate(problem, unknowns, starts, level, notes)
    values = summary.maximum.values
    cautions += _on_the_search(problem, summary, notes)
    cautions += _on_the_model(problem, unknowns, summary)
    if isinstance(problem, OnEquations):
        cautions += diagnostics.after_fitting(problem, values, likelihood)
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
        level=level,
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


def _estimate(
    problem: Problem, unknowns: Sequence[Unknown], starts: int | None, level: float, notes: list[str]
) -> Summary:
    stage = 0
    with progress("Searching, then finding intervals", 2) as update:

        def loglik(values: np.ndarray) -> float:
            update(stage)
            return problem.loglik(values)

        maximum = search(problem, unknowns, starts, loglik)
        diagnostics.refuse_impossible(problem, maximum.values)
        stage = 1
        return summarise_with_r0(problem, maximum, level, notes)


def _on_the_search(problem: Problem, summary: Summary, notes: list[str]) -> list[str]:
    """The summary's cautions. A size without an upper limit is a finding about the counts, and goes in ``notes``."""
    sizes = [
        each.name
        for each in problem.extra
        if 0 < summary.intervals[each.name][0] < summary.intervals[each.name][1] == math.inf
    ]
    notes += [f"The counts may scatter no more than Poisson counts, so {name} has no upper limit." for name in sizes]
    openings = tuple(opening.format(name) for name in sizes for opening in _OPEN_SIZE)
    return [note for note in summary.notes if not note.startswith(openings)]


def _on_the_model(problem: Problem, unknowns: Sequence[Unknown], summary: Summary) -> Iterator[str]:
    flat = problem.model.flat
    if flat.noises:
        yield "The fit is to the equations, which leave this model's noise out."
    if isinstance(problem, OnChain) and problem.starts_elsewhere:
        yield (
            "The first row differs from the model's initial state. The exact likelihood starts from that row, and "
            "takes what the data leave open, such as the size of the population, from the model."
        )
    for unknown in unknowns:
        name, parameter = unknown.parameter.name, unknown.parameter
        if name not in summary.at_bound:
            continue
        value = summary.estimates[name]
        if parameter.low < value < parameter.high and parameter.reach[value > parameter.start] < LOG_REACH:
            yield (
                f"The search stops at {name} = {value:.4g}, past which the equations get too fast to follow, and the "
                "other estimates hold for that value. The data would rather have a model without this stage."
            )
        if unknown.is_capped and value == 1:
            yield (
                f"{name} was taken to be the share that is reported, so at most 1. If it may be more, say so: "
                f"free={{'{name}': (0, 100)}} / --free {name}=0:100."
            )
