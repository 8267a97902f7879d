"""``fit``: from a model and a file to maximum-likelihood estimates with profile-likelihood intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kermack.calendars import Time
from kermack.errors import DataError, listing
from kermack.files import PathLike
from kermack.fitting import diagnostics
from kermack.fitting.data import FitData, read_columns
from kermack.fitting.free_parameters import Free, FreeParameter, choose_free_parameters
from kermack.fitting.likelihoods import (
    LIKELIHOODS,
    ExactLikelihood,
    Likelihood,
    LikelihoodName,
    OdeLikelihood,
    make_likelihood,
)
from kermack.fitting.r0_interval import summarise_with_r0
from kermack.fitting.results import Fit
from kermack.inference import Maximum, Summary, maximise
from kermack.inference.results import common_fields, rows_of
from kermack.model import Model
from kermack.model.model import require_model
from kermack.model.wait_forms import with_clocks
from kermack.notes import Note, warn_of
from kermack.progress import progress
from kermack.tables.options import Count, DecimalMark, Missing, Period, Where
from kermack.validation import check_choice, check_count, check_level

_STARTS = 6
_TRIAL_TIMES = 6


def fit(
    model: Model,
    data: PathLike | pd.DataFrame | pd.Series | None = None,
    *,
    observe: Mapping[str, str] | None = None,
    free: Free | None = None,
    likelihood: LikelihoodName = "negbin",
    time: str | None = None,
    start: Time | None = None,
    end: Time | None = None,
    level: float = 0.95,
    starts: int | None = None,
    where: Where = None,
    dayfirst: bool | None = None,
    period: Period | None = None,
    count: Count | None = None,
    decimal: DecimalMark | None = None,
    missing: Missing | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Fit:
    """Estimate a model's parameters from counts over time, by maximum likelihood with profile intervals.

    data: a file or a DataFrame; by default, that of the model's ``observe`` lines. An empty cell is a gap.
        With ``count``, it is a line list, whose counts are the column ``cases``.
    observe: an expression for each column: ``{"in_bed": "I"}``, ``{"cases": "rho * infection"}`` (the count since the
        previous row) or ``{"confirmed": "total(infection)"}``. ``"cases[age=child]"`` picks rows of a long table.
    free: parameters, initial values and single levels (``"I[child]"``), or a dict of them to bounds. The search starts
        at the model's values. By default, the parameters that the model gives as numbers, if they are few.
    likelihood: ``"negbin"``, ``"poisson"`` or ``"least-squares"`` around the equations, or ``"exact"`` for the Markov
        chain, whose whole state must be seen in each row.
    start: the date of model time 0, for a model that has no ``start`` of its own. Where counts begin at time 0 or
        carry dates, it is by default one reporting interval before the first row.
    end: the last date, or the last of the data's times, to fit. Later rows are left out.
    level: that of the intervals.
    starts: how many points the search runs from. With 1, it runs only from the model's values.

    ``time``, ``where`` and the rest are as in ``read_cases``. All that casts doubt on the result is in ``Fit.notes``,
    and gives a ``KermackWarning``.
    """
    flat = require_model(with_clocks(model))  # the likelihood chooses stages, once it knows what is free
    check_choice("likelihood", likelihood, LIKELIHOODS)
    starts = None if starts is None else check_count("starts", starts)
    level = check_level(level)
    reading: dict[str, Any] = {"time": time, "where": where, "dayfirst": dayfirst, "period": period, "decimal": decimal}
    reading |= {"missing": missing, "encoding": encoding, "delimiter": delimiter, "header": header, "sheet": sheet}
    read = read_columns(
        model, data, observe, start=start, end=end, count=count, conditional=likelihood == "exact", **reading
    )
    notes: list[Note] = []
    for column in read.columns:
        notes += diagnostics.data_notes(flat, column, likelihood, column.name in read.corrected)
    observed = [column.term(flat) for column in read.columns]
    times = np.unique(np.concatenate([column.times for column in read.columns]))
    free_parameters = choose_free_parameters(flat, free, observed, times)
    notes += diagnostics.hidden_discontinuities(flat, free_parameters)
    names = [each.parameter.name for each in free_parameters]
    problem = make_likelihood(model, read.columns, names, likelihood)
    rows = _count_rows(read, problem)
    if free is None:
        text = f"Nothing was named as free, so the fit estimates {listing(names)}."
        notes.append(Note("free-by-default", text, caution=False))

    summary = _estimate(problem, free_parameters, starts, level, notes)
    values, sum_of_squares = summary.maximum.values, math.nan
    notes += _dates_of_times(free_parameters, summary, read)
    notes += diagnostics.search_notes(problem, summary)
    notes += diagnostics.model_notes(problem, free_parameters, summary)
    if isinstance(problem, OdeLikelihood):
        notes += diagnostics.residual_notes(problem, values, likelihood)
        sum_of_squares = problem.observation_model.sum_of_squares(problem.means(values))
    warn_of(notes)
    # Cautions come first, and the notes from reading stand between the fit's own cautions and its other notes.
    notes = [
        *(note for note in (*notes, *read.notes) if note.caution),
        *(note for note in (*read.notes, *notes) if not note.caution),
    ]
    return Fit(
        **common_fields(summary, level, notes, parameters=len(values) + problem.profiled_out),
        model=model.set(dict(zip(names, values.tolist(), strict=False))),
        likelihood=likelihood,
        observations=rows,
        sum_of_squares=sum_of_squares,
        free=tuple(names),
        _title=problem.title,
        _rows=rows_of(summary),
        _keys=summary.maximum.objective.space.names,
        _data=read,
        _searched=summary.maximum.objective.space.parameters,
        _covariance=summary.covariance,
    )


def _dates_of_times(free_parameters: Sequence[FreeParameter], summary: Summary, read: FitData) -> Iterator[Note]:
    """Each estimated time as a date, where time 0 has one."""
    rows, calendar = rows_of(summary), read.time_axis.calendar
    for name in (each.parameter.name for each in free_parameters if each.is_time):
        if calendar:
            best, low, high = map(calendar.describe, (rows[name].estimate, rows[name].low, rows[name].high))
            yield Note("date", f"As a date, {name} is {best} ({low} to {high}).", caution=False)


def _count_rows(read: FitData, likelihood: Likelihood) -> int:
    rows = sum(int(column.seen.sum()) for column in read.columns)
    telling = sum(int((column.seen & (column.times > 0)).sum()) for column in read.columns)
    if (telling if isinstance(likelihood, ExactLikelihood) else rows) < len(
        likelihood.names
    ) + likelihood.profiled_out or not telling:
        raise DataError(
            f"There are too few observations after time 0 ({telling}) to estimate {listing(likelihood.names)}. "
            "Give more rows, or free fewer values."
        )
    return rows


def _other_times(free_parameters: Sequence[FreeParameter], best: np.ndarray) -> Iterator[np.ndarray]:
    """The best point with each free time moved through its range: the likelihood often has several modes in a time."""
    for j, each in enumerate(free_parameters):
        low, high = each.parameter.low, each.parameter.high
        if each.is_time and np.isfinite(high - low):
            for share in (np.arange(_TRIAL_TIMES) + 0.5) / _TRIAL_TIMES:
                yield np.where(np.arange(len(best)) == j, low + share * (high - low), best)


def _search(
    likelihood: Likelihood,
    free_parameters: Sequence[FreeParameter],
    starts: int | None,
    loglik: Callable[[np.ndarray], float],
) -> Maximum:
    """The highest point of ``loglik`` that ``starts`` local searches find.

    The exact likelihood gets one by default. It is costly at high rates, and its steps are short, so it has none of
    the false peaks that come from an epidemic curve in the wrong place.
    """
    parameters = [*(each.parameter for each in free_parameters), *likelihood.nuisance]
    if isinstance(likelihood, ExactLikelihood):
        likelihood.refuse_impossible(np.array([each.start for each in parameters]))
    starts = starts or (1 if isinstance(likelihood, ExactLikelihood) else _STARTS)
    found = maximise(loglik, parameters, starts=starts)
    if starts > 1 and (guesses := list(_other_times(free_parameters, found.values))):
        found = maximise(loglik, parameters, starts=1, guesses=[found.values, *guesses])
    return found


def _estimate(
    likelihood: Likelihood,
    free_parameters: Sequence[FreeParameter],
    starts: int | None,
    level: float,
    notes: list[Note],
) -> Summary:
    stage = 0
    with progress("Searching, then finding intervals", 2) as update:

        def loglik(values: np.ndarray) -> float:
            update(stage)
            return likelihood.loglik(values)

        maximum = _search(likelihood, free_parameters, starts, loglik)
        diagnostics.refuse_impossible(likelihood, maximum.values)
        stage = 1
        return summarise_with_r0(likelihood, maximum, level, notes)
