"""The data of a fit: columns, each tied to an expression of the model, with their times converted to the model's.

``TimeAxis`` converts between the data's times or dates and model time, and ``read_columns`` chooses its time 0.
"""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from kermack.calendars import DAYS, Calendar, Time, is_date, known_unit, read_date, write_date
from kermack.errors import DataError, KermackError, ModelError, listing, suggest, warn
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.formats.epi import read_observed
from kermack.formatting import counted
from kermack.model import Model, settings
from kermack.model.flat import Flat
from kermack.model.laws import AppliedLaw
from kermack.model.syntax import Expression, LawCall, Observation, data_columns
from kermack.model.to_text import write_observed
from kermack.notes import Note, warn_of
from kermack.tables.case_series import read_cases, read_counts
from kermack.tables.covariates import covariates_of
from kermack.tables.dates import read_dates
from kermack.tables.frames import find_column
from kermack.tables.grid import Grid
from kermack.tables.options import advice, without_options
from kermack.tables.periods import at_period_ends, edge_shown, pool_daily_rows, repeats_weekly

_DAY = np.timedelta64(86_400_000_000, "us")
_SELECTION = re.compile(r"(.+?)\s*\[(.+=.+)\]")


def _is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def _times_of(frame: pd.DataFrame) -> np.ndarray:
    times = frame.iloc[:, 0].to_numpy()
    return times.astype("datetime64[us]" if _is_dated(times) else float)


def format_time(moment: Any) -> str:
    """A time or date for a sentence."""
    if isinstance(moment, np.datetime64):
        return str(moment.astype("datetime64[m]")).removesuffix("T00:00").replace("T", " ")
    return f"{moment:.10g}"


@dataclass(frozen=True)
class TimeAxis:
    """Dates become model time by the ``calendar``, and numbers as (the data's time − ``origin``) / ``scale``.

    ``name`` is the header of the times. ``start`` is the date of time 0 and ``unit`` the model's, where they are known.
    """

    name: str
    origin: Any
    scale: float
    start: np.datetime64 | None = None
    unit: str | None = None

    @property
    def calendar(self) -> Calendar | None:
        return None if self.start is None or self.unit is None else Calendar(self.start, self.unit)

    @property
    def dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    def to_model(self, times: np.ndarray) -> np.ndarray:
        return self.calendar.to_time(times) if self.dated and self.calendar else (times - self.origin) / self.scale

    def to_data(self, times: Any) -> Any:
        if self.dated and self.calendar:
            return self.calendar.to_date(times)
        return self.origin + np.asarray(times) * self.scale

    def table_columns(self, times: np.ndarray) -> dict[str, Any]:
        """The columns of a table that give model times, with dates and the data's own times beside them."""
        columns = {"time": times}
        if self.calendar:
            columns["date"] = self.calendar.to_date(times)
        if not self.dated and (self.origin, self.scale) != (0, 1):
            columns["data_time"] = self.to_data(times)
        return columns


def _monthly(times: np.ndarray) -> pd.DateOffset | None:
    """One calendar month, if that is how far apart the rows mostly are."""
    if not _is_dated(times) or len(times) < 2 or not 28 <= np.median(np.diff(times) / _DAY) <= 31:
        return None
    index = pd.DatetimeIndex(times)
    if index.is_month_end.all():
        return pd.offsets.MonthEnd()
    return pd.DateOffset(months=1) if index.day.nunique() == 1 else None


def _usual_step(times: np.ndarray) -> Any:
    if len(times) < 2:
        return _DAY if _is_dated(times) else 1.0
    return np.sort(np.diff(times))[(len(times) - 2) // 2]


def add_intervals(times: np.ndarray, moment: Any, steps: int) -> Any:
    """``moment`` moved by so many reporting intervals: calendar months, or else the median step between ``times``."""
    if month := _monthly(times):
        return (pd.Timestamp(moment) + steps * month).to_datetime64().astype(times.dtype)
    return moment + steps * _usual_step(times)


def _opening(frame: pd.DataFrame) -> Any:
    """Where the first row's interval begins: on the eve of its first day, or else one reporting interval before it."""
    times = _times_of(frame)
    if starts := frame.attrs.get("starts"):
        return np.datetime64(starts[0], "us") - _DAY
    return add_intervals(times, times[0], -1)


def _reaches_back(times: np.ndarray) -> bool:
    """A first row no further from time 0 than other rows are from each other counts all that came before it."""
    return bool(times[0] <= np.diff(times).max(initial=0) * (1 + 1e-9)) or len(times) == 1


def _read_moment(option: str, value: Any, frame: pd.DataFrame, dayfirst: bool | None) -> np.datetime64 | float:
    """``start`` or ``end``: a date, written in any way that the data's may be, or one of their numbered times."""

    def place(_: str) -> str:
        return f"{option}= / --{option}"

    moment = value.strip() if isinstance(value, str) else value
    if isinstance(moment, str) and not re.fullmatch(r"(?:1[6-9]|20)\d{6}", moment):
        with suppress(ValueError):
            moment = float(moment)
    if isinstance(moment, numbers.Real) and not isinstance(moment, bool) and math.isfinite(moment):
        if _is_dated(times := _times_of(frame)):
            example = format_time(times[0 if option == "start" else -1])
            raise DataError(f"The data have dates, so {option} must be a date too, such as '{example}', not {value!r}.")
        return float(moment)
    if isinstance(moment, str) and moment:
        moment = read_dates([moment], place, dayfirst=dayfirst, period=frame.attrs.get("period")).moments[moment]
    if is_date(moment) and not pd.isna(moment):
        return read_date(moment)
    raise ModelError(f"{option} is a date, such as '2020-03-01', or a time in the data, not {value!r}.")


def _unit_of(frame: pd.DataFrame) -> str | None:
    """The unit of the data's times, where they are dates or durations or their header names one."""
    return "day" if _is_dated(_times_of(frame)) else frame.attrs.get("_unit") or known_unit(str(frame.columns[0]))


def _scale(unit: str | None, frame: pd.DataFrame, notes: list[Note]) -> float:
    name, dated = frame.columns[0], _is_dated(_times_of(frame))
    ours, theirs = known_unit(unit), _unit_of(frame)
    if dated and unit is None:
        text = "The model states no unit, so its rates are taken to be per day. If not, add a line: unit week."
        notes.append(Note("no-unit", text, caution=False))
    elif dated and ours is None:
        raise DataError(
            f"The data have dates, but the model's unit, '{unit}', has no length in days. "
            f"Give the times as numbers, or use one of the units {listing(DAYS)}."
        )
    if ours is None or theirs is None or ours == theirs:
        return 1.0
    if not dated and not frame.attrs.get("_unit"):
        text = (
            f"The times in '{name}' are taken as {theirs}s and converted to the model's unit, the {ours}. "
            "If they are in that unit already, call the column 'time'."
        )
        notes.append(Note("times-converted", text, caution=False))
    return DAYS[ours] / DAYS[theirs]


def _choose_time_axis(
    model: Model,
    frame: pd.DataFrame,
    start: Time | None,
    *,
    early: bool,
    conditional: bool,
    dayfirst: bool | None,
    notes: list[Note],
) -> TimeAxis:
    """Choose time 0 for the rows of ``frame``, whose first column is the time, and add to ``notes`` what was chosen.

    ``early`` says that the first row counts events that came before it. A ``conditional`` likelihood takes the first
    row as given, and needs no time before it.
    """
    name, times = str(frame.columns[0]), _times_of(frame)
    dated, first = _is_dated(times), times[0]
    scale, unit = _scale(model.unit, frame, notes), known_unit(model.unit) or ("day" if dated else None)
    given = None if start is None else _read_moment("start", start, frame, dayfirst)
    calendar = dated or (known_unit(name) == "year" and first > 1000)
    own = model.flat.calendar.start if model.flat.calendar else None
    if own is not None and not isinstance(given, float):
        if given is not None and given != own:
            raise ModelError(
                f"The model starts on {write_date(own)}, but start= / --start is {format_time(given)}. "
                "Leave the option out, or change the model's start line."
            )
        if calendar and not dated:
            raise DataError(
                f"'{name}' holds calendar years, which are no exact dates. Say at which of them the model's start, "
                f"{write_date(own)}, stands, as in start={first - 1:g} / --start {first - 1:g}. Or give dates."
            )
        given = own
    if isinstance(given, np.datetime64) and not dated:
        notes.append(Note("time-zero", f"Time 0 is {format_time(given)}, at {name} 0.", caution=False))
        return TimeAxis(name, 0.0, scale, given, unit)
    if given is not None:
        origin, reason = given, "the model's start" if start is None else "as given"
    elif calendar and conditional:
        origin, reason = first, "the first row"
    elif calendar or (early and first <= 0):
        origin = _opening(frame)
        reason = f"so the model starts one reporting interval before the first row ({format_time(first)})"
    elif first < 0:
        origin, reason = first, "the first row"
    else:
        if len(times) > 1 and first > times[-1] - first:
            text = f"The model starts at {name} 0, long before the first row. To start it later, give start."
            notes.append(Note("early-start", text, caution=False))
        return TimeAxis(name, 0.0, scale)
    text = f"Time 0 is {'' if dated else name + ' '}{format_time(origin)}, {reason}."
    notes.append(Note("time-zero", text, caution=False))
    return TimeAxis(name, origin, scale, origin if isinstance(origin, np.datetime64) else own, unit)


@dataclass(frozen=True, eq=False)
class Outbreak:
    """One of the independent outbreaks in a table: its ``labels`` by header, and the model's ``values`` in it by name.

    ``pooled`` has the number of values that each column holds in all the outbreaks together.
    """

    labels: Mapping[str, str | int]
    values: Mapping[str, float]
    time_axis: TimeAxis
    pooled: Mapping[str, int]

    @property
    def name(self) -> str:
        return " ".join(f"{header} {label}" for header, label in self.labels.items())


def own_values(flat: Flat, outbreak: Outbreak | None) -> dict[Term, float]:
    """The leaves that an outbreak sets."""
    values = outbreak.values.items() if outbreak else ()
    return {leaf: value for name, value in values for leaf in settings.leaves_of(*settings.find(flat, name))}


def placed(outbreak: Outbreak | None, text: str) -> str:
    """A message that says which outbreak it is about."""
    return f"In {outbreak.name}: {text}" if outbreak and outbreak.labels else text


@contextmanager
def naming(outbreak: Outbreak | None) -> Iterator[None]:
    """An error within says which outbreak it is about."""
    try:
        yield
    except KermackError as error:
        error.args = (placed(outbreak, str(error)),)
        raise


@dataclass(frozen=True, eq=False)
class Column:
    """``values`` at model ``times``, NaN for a gap. The first row's count covers the time from ``opening``.

    ``stamps`` are the times as the data give them. ``is_count`` says that the expression counts events between rows.
    ``covariates`` holds, for the same rows, each other column of the data that the expression reads.
    With several outbreaks, a column of the table is one ``Column`` for each ``outbreak``, all of the same name.
    """

    name: str
    expression: Expression | LawCall
    is_count: bool
    stamps: np.ndarray
    times: np.ndarray
    opening: float
    values: np.ndarray
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    outbreak: Outbreak | None = None

    @property
    def title(self) -> str:
        """The name, with that of the outbreak."""
        return f"{self.name} in {self.outbreak.name}" if self.outbreak and self.outbreak.labels else self.name

    @property
    def pooled_rows(self) -> int:
        """The number of values, in all outbreaks."""
        return self.outbreak.pooled[self.name] if self.outbreak else int(self.seen.sum())

    def time_axis(self, shared: TimeAxis) -> TimeAxis:
        return self.outbreak.time_axis if self.outbreak else shared

    def table_columns(self, shared: TimeAxis, times: np.ndarray) -> dict[str, Any]:
        """The columns of a table that say which rows these are."""
        labels = self.outbreak.labels if self.outbreak else {}
        return {**labels, "column": self.name, **self.time_axis(shared).table_columns(times)}

    @property
    def text(self) -> str:
        return write_observed(self.expression)

    @property
    def since(self) -> np.ndarray:
        """Where each row's interval begins."""
        return np.append(self.opening, self.times[:-1])

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def statement(self) -> Observation:
        """The ``observe`` line that holds the rows.

        Bare rows do not say where the first count begins. Where they would be read otherwise, as months of unequal
        length are, a gap goes before them to mark it.
        """
        values = [None if math.isnan(y) else y for y in self.values.tolist()]
        beside = zip(*(each.tolist() for each in self.covariates.values()), strict=True)
        covariates = tuple(() if y is None else more for y, more in zip(values, beside, strict=False))
        rows = tuple(zip(self.times.tolist(), values, strict=True))
        if self.is_count and self.opening:
            inferred = 0.0 if _reaches_back(self.times) else float(add_intervals(self.times, self.times[0], -1))
            if not math.isclose(inferred, self.opening, rel_tol=1e-9):
                rows, covariates = ((self.opening, None), *rows), covariates and ((), *covariates)
        return Observation(self.name, self.expression, rows, covariates=covariates)

    def term(self, flat: Flat) -> Term:
        """The expected value."""
        return flat.observed(self.expression)

    def law(self, flat: Flat) -> AppliedLaw | None:
        """None for a plain expression, which is the mean of the law that ``likelihood`` names."""
        return AppliedLaw.of(self.expression, flat.observed) if isinstance(self.expression, LawCall) else None

    def roots(self, flat: Flat) -> list[Term]:
        """The expected value, and then the standard arguments of the law, if there is one."""
        return _roots(flat, self.expression)

    def extended(self, times: np.ndarray) -> Column:
        """The column with further rows, which are gaps. In them each covariate keeps its last value."""
        more = np.ones(len(times))
        covariates = {name: np.append(x, more * x[~np.isnan(x)][-1]) for name, x in self.covariates.items()}
        values = np.append(self.values, more * np.nan)
        return replace(self, times=np.append(self.times, times), values=values, covariates=covariates)


def by_outbreak(columns: Sequence[Column]) -> dict[Outbreak | None, list[int]]:
    """The positions of each outbreak's columns."""
    found: dict[Outbreak | None, list[int]] = {}
    for k, column in enumerate(columns):
        found.setdefault(column.outbreak, []).append(k)
    return found


def _roots(flat: Flat, expression: Expression | LawCall) -> list[Term]:
    if isinstance(expression, LawCall):
        applied = AppliedLaw.of(expression, flat.observed)
        return [applied.mean, *applied.arguments]
    return [flat.observed(expression)]


def counts_events(flat: Flat, expression: Expression | LawCall) -> bool:
    return bool(terms.leaves(_roots(flat, expression), "count"))


@dataclass(frozen=True, eq=False)
class FitData:
    """``notes`` say how the times were understood. Those that are cautions have been given as warnings.

    ``source`` names the data in a sentence, and ``path`` is their file, if they have one of their own.
    ``corrected`` names the cumulative columns of whose downward corrections reading has warned.
    """

    source: str
    path: str | None
    time_axis: TimeAxis
    columns: tuple[Column, ...]
    corrected: frozenset[str]
    notes: tuple[Note, ...]

    @property
    def outbreaks(self) -> list[Outbreak]:
        """Those that ``by`` told apart, if it was given."""
        return [each for each in by_outbreak(self.columns) if each and each.labels]

    @property
    def ties(self) -> list[Column]:
        """One column of each name."""
        return list({column.name: column for column in self.columns}.values())

    @property
    def described(self) -> str:
        """The source for a sentence, with the number of outbreaks."""
        if not (outbreaks := self.outbreaks):
            return self.source
        return f"{self.source}, in {counted(len(outbreaks), 'outbreak')} (by {listing(outbreaks[0].labels)})"

    def outbreak_table(self) -> pd.DataFrame:
        rows = []
        for outbreak, members in by_outbreak(self.columns).items():
            start = (outbreak or self).time_axis.start
            row: dict[str, Any] = {**outbreak.labels, **outbreak.values} if outbreak else {}
            row |= {} if start is None else {"start": start}
            rows.append(row | {"observations": sum(int(self.columns[k].seen.sum()) for k in members)})
        return pd.DataFrame(rows)


def read_observe(model: Model, observe: Any) -> dict[str, Expression | LawCall]:
    if observe is None:
        return {each.column: each.value for each in model.source.observations}
    if not (isinstance(observe, Mapping) and observe and all(isinstance(each, str) for each in observe.values())):
        raise ModelError(
            "observe ties columns of the data to expressions of the model, as in observe={'in_bed': 'I'} or "
            f"{{'cases': 'negbin(rho * infection, k)'}}, not {observe!r:.80}."
        )
    dated = model.start is not None
    return {str(column): read_observed(text, f"observe {column}", dated=dated) for column, text in observe.items()}


def _own_frames(model: Model, names: Mapping[str, Expression | LawCall]) -> dict[str, pd.DataFrame]:
    """The rows that the model's ``observe`` statements hold."""
    own = {each.column: each for each in model.source.observations if each.rows or each.problem}
    if not own:
        raise DataError("fit needs data: give a file or a DataFrame, since the model has no 'observe ... from' line.")
    frames = {}
    for name in names:
        if name not in own:
            raise DataError(f"The model holds no data for '{name}'. {suggest(name, own)} Or give a file of data.")
        if own[name].problem:
            raise DataError(own[name].problem)
        times, values = zip(*own[name].rows, strict=True)
        header = "date" if isinstance(times[0], str) else own[name].unit or "time"
        rows = pd.DataFrame({header: times, "values": np.array(values, float)})
        rows.attrs["time"] = rows.columns[0]
        frame, held = read_cases(rows), data_columns(own[name].value)
        for other in data_columns(names[name]):
            if other not in held:
                raise DataError(f"The model holds no column '{other}' beside '{name}'. Give the file of data.")
            cells = [more[held.index(other)] if more else np.nan for more in own[name].covariates]
            order = np.argsort(pd.to_datetime(times, format="ISO8601") if header == "date" else times, kind="stable")
            frame[_beside(other)] = np.array(cells)[order]
        frame.attrs["_at_ends"] = own[name].at_ends
        frames[name] = frame
    return frames


def _beside(name: str) -> str:
    """The header of a covariate in a frame of times and values."""
    return f"column({name})"


def _picked(frame: pd.DataFrame, name: str, others: Sequence[str] = ()) -> pd.DataFrame:
    """The times, one column of numbers and any ``others`` that it reads, with each row at the end of its period."""
    source, column = frame.attrs["source"], find_column(frame, name)
    if column is None or column == frame.columns[0]:
        raise DataError(f"{source} has no column of counts named '{name}'. {suggest(name, frame.columns[1:])}")
    if frame[column].dtype.kind not in "iuf" or frame[column].isna().all():
        raise DataError(f"{source}: the column '{column}' holds no numbers to fit. Choose another with observe.")
    picked = at_period_ends(frame, column)
    beside = covariates_of(picked, [_picked(frame, other) for other in others], source)
    for other, values in zip(others, beside.T, strict=True):
        picked[_beside(other)] = values
    return picked


def _file_frames(
    data: Any, names: Mapping[str, Expression | LawCall], reading: Mapping[str, Any]
) -> dict[str, pd.DataFrame]:
    """A name such as ``cases[age=child]`` picks its own rows of a file that holds several groups."""
    read: dict[tuple[str, ...], pd.DataFrame] = {}
    frames, where = {}, reading.get("where")
    used = [selection[1] if (selection := _SELECTION.fullmatch(name)) else name for name in names]
    used += [other for expression in names.values() for other in data_columns(expression)]
    for name in names:
        column, own = name, {}
        if selection := _SELECTION.fullmatch(name):
            shared = [where] if isinstance(where, str) else [] if isinstance(where, Mapping) else list(where or ())
            pairs = (str(each).partition("=") for each in (*shared, *re.split(r",(?=[^,]*=)", selection[2])))
            own = (dict(where) if isinstance(where, Mapping) else {}) | {k.strip(): v.strip() for k, _, v in pairs}
            column = selection[1]
        if (key := tuple(map(str, own.items()))) not in read:
            read[key] = read_counts(data, used, among=where, **{**reading, "where": own or where})
        frames[name] = _picked(read[key], column, data_columns(names[name]))
    return frames


def _columns_by_name(model: Model, frame: pd.DataFrame) -> dict[str, str]:
    """Without ``observe``, a column stands for the compartment or event that has exactly its name."""
    found = {name: name for name in frame.columns[1:] if name in (*model.compartments, *model.events)}
    if not found:
        raise ModelError(
            f"Say what the data count, as in observe={{'{frame.columns[-1]}': '{model.compartments[-1]}'}} / --observe "
            f"COLUMN=EXPRESSION. The columns are {listing(frame.columns[1:])}. The model has the compartments "
            f"{listing(model.compartments)}, and the events {listing(model.events)} (counted since the previous row)."
        )
    return found


def _predates_start(flat: Flat, term: Term, value: float) -> bool:
    """Whether a value at time 0 could only have come from events before then."""
    if terms.leaves([term], "count"):
        return not np.isnan(value)
    totals = {Term("total", (), k): terms.ZERO for k in terms.leaves([term], "total")}
    return bool(totals and value > 0 and terms.substitute([term], totals)[0] is terms.ZERO)


def _column(
    flat: Flat, name: str, expression: Expression | LawCall, frame: pd.DataFrame, time_axis: TimeAxis
) -> Column:
    """The rows from time 0 on. A count needs a whole interval after time 0, or the part of one that has passed."""
    stamps, values = _times_of(frame), frame.iloc[:, 1].to_numpy(float)
    times, term = time_axis.to_model(stamps), flat.observed(expression)
    is_count = counts_events(flat, expression)
    kept = times > 0 if is_count else times >= 0
    kept &= (times > 0) | np.array([not _predates_start(flat, term, values[np.argmax(kept)])])
    if not (kept & ~np.isnan(values)).any():
        raise DataError(
            f"'{name}' has no value after time 0, which is {format_time(time_axis.origin)}. Give an earlier start."
        )
    reaches_back = not kept[0] or _reaches_back(times)
    is_known = kept[0] and bool(frame.attrs.get("starts"))
    opening = 0.0 if reaches_back and not is_known else max(float(time_axis.to_model(_opening(frame))), 0.0)
    covariates = {other: frame[_beside(other)].to_numpy(float)[kept] for other in data_columns(expression)}
    return Column(name, expression, is_count, stamps[kept], times[kept], opening, values[kept], covariates)


def _as_totals(name: str, frame: pd.DataFrame, unit: str | None, notes: list[Note]) -> pd.DataFrame:
    """A column of counts without the daily rows that only pad its weekly or monthly totals."""
    times, values = _times_of(frame), frame.iloc[:, 1].to_numpy(float)
    in_days = (_unit_of(frame) or known_unit(unit) or "day") == "day"
    if frame.attrs.get("period") or not in_days or np.any(np.diff(times) != (_DAY if _is_dated(times) else 1)):
        return frame
    keep, totals = pool_daily_rows(values)
    otherwise = advice("daily", 'If each is the count of one day, give period="day" / --period day.')
    if not keep.all():
        text = (
            f"'{name}' has a count only once a week or month, on daily rows that are otherwise empty or 0, so each of "
            f"these counts is taken as the total of its week or month. {otherwise}"
        )
        notes.append(Note("totals-on-daily-rows", text))
        frame = frame.assign(**{frame.columns[1]: totals})[keep]
    elif repeats_weekly(values):
        text = (
            f"'{name}' has the same count on all seven days of each week, and each is fitted as a new count of one "
            "day. If it is the week's total or mean, give the total, in one row for each week."
        )
        notes.append(Note("repeated-weekly", text))
    return frame


def _own_rows(name: str, frames: Mapping[str, pd.DataFrame], has_laws: bool, notes: list[Note]) -> pd.DataFrame:
    """A column of counts without the rows that only hold another column's value, such as a survey in mid-week.

    Taken as a gap, such a row would cut short the interval of the next count. It is known by being empty, and off the
    spacing of the counts in a table whose rows are not evenly spaced. Counts with no steady spacing leave that in
    doubt, so their empty rows stay gaps unless the fit ``has_laws``, as one with a survey does.
    """
    frame = frames[name]
    times, seen = _times_of(frame), frame.iloc[:, 1].notna().to_numpy()
    has_ranges = frame.attrs.get("ends") and not frame.attrs.get("period")  # each row says what it covers
    if seen.all() or seen.sum() < 2 or has_ranges or np.allclose(np.diff(times) / _usual_step(times), 1):
        return frame
    counted = times[seen]
    is_usual = np.isclose(spacing := np.diff(counted) / _usual_step(counted), np.rint(spacing))
    steady = bool(_monthly(counted)) or (len(counted) > 3 and is_usual.mean() > 0.8)
    if not (steady or has_laws):
        return frame
    before = counted[np.maximum(np.searchsorted(counted, times) - 1, 0)]
    if _monthly(counted):
        months = np.rint((times - before) / _DAY / 30.4).astype(int).tolist()
        between = times != np.array([add_intervals(counted, *each) for each in zip(before, months, strict=True)])
    else:
        steps = (times - before) / _usual_step(counted)
        between = abs(steps - np.rint(steps)) > 1e-3
    between &= ~seen
    filled = np.zeros(len(times), dtype=bool)
    for other in frames.values():
        filled |= np.isin(times, _times_of(other)[other.iloc[:, 1].notna().to_numpy()])
    if (foreign := between & filled).any():
        text = (
            f"The rows at {listing(map(format_time, times[foreign]), 3)} are taken to be only for other columns, so "
            f"the next count of '{name}' covers all the time since the count before."
        )
        notes.append(Note("rows-of-others", text, caution=not steady))
    if steady and (doubtful := between & ~filled & (times < counted[-1])).any():
        text = (
            f"'{name}' is empty at {listing(map(format_time, times[doubtful]), 3)}, between its usual rows. That is "
            "taken as a missing report, so the next count covers only the time from there. If not, remove the row."
        )
        notes.append(Note("gap-between-rows", text))
    return frame[~foreign]


def _period_notes(name: str, frame: pd.DataFrame) -> list[Note]:
    """What a column of counts was taken to cover, where the rows skip a period or their dates look like first days."""
    if skipped := frame.attrs.get("skipped"):
        text = f"'{name}' has no row for the periods that end on {listing(skipped, 3)}. They are gaps, and not zeros."
        return [Note("periods-skipped", text, caution=False)]
    times = _times_of(frame)
    is_settled = frame.attrs.get("ends") or frame.attrs.get("_at_ends")
    if _is_dated(times) and len(times) > 2 and not is_settled and np.diff(times).min() > _DAY:
        for period in ("month", "week"):
            if edge_shown(times.astype("datetime64[D]"), period, True) == "first":
                text = (
                    f"Each date is the first day of a {period}, but a count is taken to cover the time up to its date. "
                    f"If it covers the {period} that begins then, call the column '{period} start'."
                )
                return [Note("first-days", text, caution=period == "month")]
    return []


def _up_to(end: np.datetime64 | float, name: str, frame: pd.DataFrame, time_axis: TimeAxis) -> pd.DataFrame:
    """The rows that end no later than ``end``."""
    times = _times_of(frame)
    if isinstance(end, float) or time_axis.dated:
        kept = times <= end
    elif time_axis.calendar:
        kept = time_axis.calendar.to_date(time_axis.to_model(times)) <= end
    else:
        raise DataError(f"The data have no dates, so end must be one of their times, such as {times[-1]:.10g}.")
    if frame.iloc[:, 1][kept & (time_axis.to_model(times) >= 0)].isna().all():
        raise DataError(
            f"'{name}' has no value from time 0, which is {format_time(time_axis.origin)}, to {format_time(end)}. "
            "Give a later end."
        )
    return frame[kept]


def _interval_notes(column: Column, time_axis: TimeAxis) -> list[Note]:
    notes, steps = [], np.diff(column.times)
    if column.is_count and column.opening and column.seen[0]:
        since = format_time(time_axis.to_data(column.opening))
        text = f"The first count covers one reporting interval, from {since}, not all the time since time 0."
        notes.append(Note("first-interval", text, caution=False))
    if column.is_count and len(steps) and (longer := np.flatnonzero(steps > 1.5 * np.median(steps))).size:
        text = (
            f"The rows are unevenly spaced, and each count covers all the time since the row before it, as at "
            f"{listing(map(format_time, column.stamps[longer + 1]), 3)}. "
            "Where a report is missing, add a row with an empty cell."
        )
        notes.append(Note("uneven-rows", text, caution=False))
    return notes


def read_columns(
    model: Model,
    data: Any = None,
    observe: Any = None,
    *,
    start: Time | None = None,
    end: Time | None = None,
    conditional: bool = False,
    **reading: Any,
) -> FitData:
    """Tie ``data`` to the model as ``fit`` does. Without ``data`` or ``observe``, the model's own are used.

    ``reading`` holds the options of ``read_cases``. For ``conditional``, see ``_choose_time_axis``.
    """
    expressions = read_observe(model, observe)
    if data is None:
        if given := [name for name, value in reading.items() if value is not None]:
            raise DataError(f"{listing(given)} can only apply to a file of data, and none was given. Name the file.")
        frames, source = _own_frames(model, expressions), "the model's own data"
    elif not isinstance(data, str | os.PathLike | pd.DataFrame | pd.Series | Grid):
        raise DataError(f"data must be the path of a file or a pandas DataFrame, not {type(data).__name__}.")
    else:
        if observe is None and not any(map(_SELECTION.fullmatch, expressions)):
            others = [other for expression in expressions.values() for other in data_columns(expression)]
            table = read_counts(data, [*expressions, *others, *model.compartments, *model.events], **reading)
            if not any(find_column(table, name) for name in expressions):
                expressions = read_observe(model, _columns_by_name(model, table))
            frames = {name: _picked(table, name, data_columns(each)) for name, each in expressions.items()}
        else:
            frames = _file_frames(data, expressions, reading)
        source = os.path.basename(data) if isinstance(data, str | os.PathLike) else "a table"
    if len({_is_dated(_times_of(frame)) for frame in frames.values()}) > 1:
        raise DataError(f"Some of {listing(frames)} have dates and some have numbers as times. Use one kind for all.")
    flat, notes = model.flat, list[Note]()
    has_laws = any(isinstance(each, LawCall) for each in expressions.values())
    with without_options() if data is None else nullcontext():
        for name, expression in expressions.items():
            if counts_events(flat, expression):
                notes += _period_notes(name, frames[name])
                frames[name] = _as_totals(name, frames[name], model.unit, notes)
                frames[name] = _own_rows(name, frames, has_laws, notes)
    warn_of(dict.fromkeys(notes))
    first = min(frames.values(), key=lambda frame: _times_of(frame)[0])
    early = any(
        _predates_start(flat, flat.observed(expressions[name]), frame.iloc[0, 1])
        for name, frame in frames.items()
        if frame.iloc[0, 0] == first.iloc[0, 0]
    )
    time_axis = _choose_time_axis(
        model, first, start, early=early, conditional=conditional, dayfirst=reading.get("dayfirst"), notes=notes
    )
    if end is not None:
        last = _read_moment("end", end, first, reading.get("dayfirst"))
        frames = {name: _up_to(last, name, frame, time_axis) for name, frame in frames.items()}
        notes.append(Note("end", f"Rows after {format_time(last)} are left out, as asked.", caution=False))
    columns = tuple(_column(flat, name, expressions[name], frame, time_axis) for name, frame in frames.items())
    cautions = [
        Note("reading", text, caution=text not in frame.attrs["_remarks"])
        for frame in frames.values()
        for text in frame.attrs["notices"]
    ]
    for column in columns:
        notes += _interval_notes(column, time_axis)
        if left := int(frames[column.name].iloc[:, 1].notna().sum() - column.seen.sum()):
            values = "value is" if left == 1 else "values are"
            text = (
                f"{left:,} {values} left out of '{column.name}', from before the model starts (a count covers the "
                "interval that ends at its row). To keep more, give an earlier start."
            )
            cautions.append(Note("rows-left-out", text))
            warn(text)
    path = os.path.abspath(os.path.expanduser(data)) if isinstance(data, str | os.PathLike) else None
    corrected = frozenset(name for name, frame in frames.items() if name in frame.attrs.get("_corrected", ()))
    return FitData(source, path, time_axis, columns, corrected, tuple(dict.fromkeys([*notes, *cautions])))
