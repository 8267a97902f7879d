"""From a model, data and what is free to a likelihood: the step that every method of inference starts with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from kermack.fitting import diagnostics
from kermack.fitting.data import FitData, read_columns
from kermack.fitting.free_parameters import Free, FreeParameter, choose_free_parameters
from kermack.fitting.likelihoods import LIKELIHOODS, Likelihood, make_likelihood
from kermack.fitting.rounding import without_rounding
from kermack.model import Model
from kermack.model.model import require_model
from kermack.model.wait_forms import with_clocks
from kermack.notes import Note
from kermack.validation import check_choice

Method = Literal["ode"]


@dataclass(frozen=True, eq=False)
class Problem:
    """The ``likelihood`` of the ``data`` in the ``free`` values. ``notes`` on those have not been warned of yet.

    ``smooth`` is the model without the rounding of what is free, and the very model that was given if it has none.
    """

    data: FitData
    free: list[FreeParameter]
    likelihood: Likelihood
    smooth: Model
    notes: list[Note]

    @property
    def names(self) -> list[str]:
        return [each.parameter.name for each in self.free]

    @property
    def rows(self) -> int:
        return sum(int(column.seen.sum()) for column in self.data.columns)


def prepare(
    model: Model,
    data: Any = None,
    *,
    observe: Any = None,
    likelihood: str = "negbin",
    method: str = "ode",
    free: Free | None = None,
    estimating: bool = True,
    sampling: bool = False,
    **reading: Any,
) -> Problem:
    """Read and check the arguments of ``fit``. ``reading`` goes to ``read_columns``.

    Unless ``estimating``, nothing is free, and the likelihood is that of the model's own values. In ``sampling``, a
    value's prior sets its range, and rounding and jumps do no harm, so they are kept and draw no note.
    """
    flat = require_model(with_clocks(model))  # the likelihood chooses stages, once it knows what is free
    check_choice("likelihood", likelihood, LIKELIHOODS)
    check_choice("method", method, get_args(Method))
    read = read_columns(model, data, observe, conditional=likelihood == "exact", **reading)
    notes: list[Note] = []
    for column in read.columns:
        notes += diagnostics.data_notes(flat, column, likelihood, column.name in read.corrected)
    laws = [law for column in read.columns if (law := column.law(flat))]
    plain = [column.term(flat) for column in read.columns if column.law(flat) is None]
    times = np.unique(np.concatenate([column.times for column in read.columns]))
    priors = flat.priors if sampling else {}
    chosen = choose_free_parameters(flat, free, plain, times, laws, priors) if estimating else []
    names = [each.parameter.name for each in chosen]
    smooth = model if sampling else without_rounding(model, names)
    made = make_likelihood(smooth, read.columns, names, likelihood)
    if not sampling:
        notes += [*diagnostics.hidden_discontinuities(flat, chosen), *diagnostics.hidden_rounding(made)]
    if not plain and likelihood != "negbin":
        text = f"Every column has a law of its own, so the likelihood '{likelihood}' is not used."
        notes.append(Note("likelihood-unused", text, caution=False))
    return Problem(read, chosen, made, smooth, notes)
