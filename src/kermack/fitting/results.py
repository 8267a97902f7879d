"""The result of a fit."""

from __future__ import annotations

import math
import os
import textwrap
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from kermack.errors import ModelError, listing, warn
from kermack.files import PathLike, check_output, write_text
from kermack.fitting import forecast as forecasts, plots
from kermack.fitting.data import Data
from kermack.fitting.likelihoods import Problem, pose
from kermack.fitting.r0_interval import r0_label
from kermack.inference import Parameter
from kermack.model import Model
from kermack.model.syntax import Observation
from kermack.model.to_text import write_model
from kermack.validation import check_count, check_positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH = 100


class Estimate(NamedTuple):
    estimate: float
    standard_error: float
    low: float
    high: float


_NO_R0 = Estimate(math.nan, math.nan, math.nan, math.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Maximum-likelihood estimates, with profile-likelihood intervals at ``level``.

    ``model`` is the model at the estimates of the names in ``free``. ``parameters`` counts all that was estimated, the
    scatter included. ``notes`` says in words which date is time 0, what is on a boundary (``at_bound``), what the data
    cannot identify (``unidentified``), and all else that casts doubt. A standard error is NaN where it has no meaning.
    """

    model: Model
    likelihood: str
    loglik: float
    parameters: int
    observations: int
    sum_of_squares: float
    converged: bool
    level: float
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    free: tuple[str, ...]
    _title: str
    _rows: dict[str, Estimate]
    _data: Data
    _searched: tuple[Parameter, ...]
    _covariance: np.ndarray
    _forecasts: dict[tuple[float, int, int], pd.DataFrame] = field(default_factory=dict)

    @property
    def estimates(self) -> dict[str, float]:
        """What was free, and then the negative binomial's ``size`` (``size[column]`` where there are several)."""
        return {name: row.estimate for name, row in self._rows.items() if name != r0_label(self.free)}

    @property
    def standard_errors(self) -> dict[str, float]:
        return {name: row.standard_error for name, row in self._rows.items() if name != r0_label(self.free)}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        return {name: (row.low, row.high) for name, row in self._rows.items() if name != r0_label(self.free)}

    @property
    def r0(self) -> float:
        """R0 at the estimates, or NaN where the model has none."""
        return self._rows.get(r0_label(self.free), _NO_R0).estimate

    @property
    def r0_interval(self) -> tuple[float, float]:
        row = self._rows.get(r0_label(self.free), _NO_R0)
        return row.low, row.high

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def start(self) -> pd.Timestamp | None:
        """The date of model time 0, where it is known."""
        return None if (start := self._data.clock.start) is None else pd.Timestamp(start)

    @property
    def observe(self) -> dict[str, str]:
        """The expression that each column was fitted to."""
        return {column.name: column.text for column in self._data.columns}

    def to_frame(self) -> pd.DataFrame:
        """The estimates and R0, with the columns estimate, standard_error, low and high."""
        return pd.DataFrame(list(self._rows.values()), index=pd.Index(list(self._rows), name="quantity"))

    def _problem(self) -> Problem:
        return pose(self.model, self._data.columns, self.free, self.likelihood)

    @property
    def _values(self) -> np.ndarray:
        return np.array(list(self.estimates.values()))

    def fitted(self) -> pd.DataFrame:
        """Each row of each ``column``: its model ``time``, and what was ``observed`` and ``expected``.

        ``low`` and ``high`` bound the prediction band at the estimates, and ``residual`` is in standard deviations.
        Under the exact likelihood, each row is predicted from the one before it, by simulation.
        """
        frames = []
        for column, row in zip(self._data.columns, self._problem().predict(self._values, self.level), strict=True):
            gap = column.values - row.mean
            residual = np.divide(gap, row.deviation, out=np.full_like(gap, np.nan), where=row.deviation > 0)
            numbers = {"observed": column.values, "expected": row.mean, "low": row.low, "high": row.high}
            stamps = self._data.clock.stamped(column.times)
            frames.append(pd.DataFrame({"column": column.name, **stamps, **numbers, "residual": residual}))
        return pd.concat(frames, ignore_index=True)

    def forecast(self, ahead: float | None = None, *, draws: int = 2000, seed: int = 1) -> pd.DataFrame:
        """Further rows, at the reporting interval, for ``ahead`` units of model time after the last.

        By default that is a quarter of the time that the data cover. The parameters are drawn in proportion to their
        likelihood. ``expected`` is the median course, between ``expected_low`` and ``expected_high``; ``low`` and
        ``high`` add the scatter of observations. All take the model as true, with no change that it does not hold.
        """
        last = max(column.times[-1] for column in self._data.columns)
        until = last + (last / 4 if ahead is None else check_positive("ahead", ahead))
        key = until, check_count("draws", draws), check_count("seed", seed, least=0)
        if key not in self._forecasts:
            self._forecasts[key] = self._forecast(*key)
        return self._forecasts[key].copy()

    def _forecast(self, until: float, count: int, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        if unlimited := [name for name in self.free if not np.isfinite(self.intervals[name]).all()]:
            warn(f"The data set no limit to {listing(unlimited)}, so the forecast's ranges are rough. Give bounds.")
        problem, clock = self._problem(), self._data.clock
        later = [forecasts.later_times(column, clock, until, count) for column in problem.columns]
        values = forecasts.plausible_values(problem, self._searched, self._values, self._covariance, count, rng)
        return forecasts.forecast(problem, clock, values, later, self.level, rng)

    def plot(self, ax: Axes | None = None, *, ahead: float | None = None) -> Any:
        """A Figure of the data, the fit and its prediction band above the residuals, with a forecast for ``ahead``.

        Given ``ax``, it draws all the columns there, without the residuals, and returns it.
        """
        return plots.draw(self, self._data, None if ahead is None else self.forecast(ahead), ax)

    def save(self, path: PathLike) -> None:
        """Write the fitted model as ``.epi``, with the data on the model's clock, and this summary as a comment."""
        summary = "".join(f"# {line}\n" for line in repr(self).splitlines())
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"save needs the path of the file to write, such as 'fitted.epi', not {path!r:.60}.")
        check_output(path, [*self.model.source.files, self._data.path])
        write_text(path, f"{summary}\n{self._text()}")

    def _text(self) -> str:
        """The fitted model with its data. A comment on a value that was free may speak of the old one, so it goes."""
        source, freed = self.model.source, {name.partition("[")[0] for name in self.free}
        parameters, compartments = (
            tuple(replace(each, comment="fitted") if each.name in freed else each for each in definitions)
            for definitions in (source.parameters, source.compartments)
        )
        observations = tuple(
            Observation(
                column.name,
                column.expression,
                tuple(
                    (t, None if math.isnan(y) else y)
                    for t, y in zip(column.times.tolist(), column.values.tolist(), strict=True)
                ),
            )
            for column in self._data.columns
        )
        return write_model(replace(source, parameters=parameters, compartments=compartments, observations=observations))

    @property
    def _heading(self) -> str:
        tied = listing(f"{column} = {text}" for column, text in self.observe.items())
        return f"Fitted by {self._title} to {self.observations:,} observations from {self._data.source}: {tied}"

    @property
    def _scores(self) -> str:
        squares = f"Sum of squares {self.sum_of_squares:,.6g}. " * (self.likelihood == "least-squares")
        search = "The search converged." if self.converged else "The search did NOT converge."
        return f"{squares}Log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}. {search}"

    def __repr__(self) -> str:
        frame = self.to_frame()
        table = pd.DataFrame(
            [
                [f"{x:.5g}", "-" if math.isnan(se) else f"{se:.3g}", f"{low:.5g} to {high:.5g}"]
                for x, se, low, high in frame.values
            ],
            index=list(frame.index),
            columns=["estimate", " standard error", f" {100 * self.level:g}% profile interval"],
        )
        notes = (
            textwrap.fill(f"Note: {note}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for note in self.notes
        )
        return "\n".join([self._heading, table.to_string(), self._scores, *notes])
