"""The observed counts that a report draws, and the fit to those that it was given."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from kermack.errors import DataError, KermackError, KermackWarning, ModelError, suggest
from kermack.model import Model
from kermack.model.writing import write_expression
from kermack.present.page import Block, LeftOut
from kermack.present.reporting.quantities import Observed

if TYPE_CHECKING:
    from kermack.fitting import Fit

_SEARCH_OPTIONS = ("free", "likelihood", "level", "starts")


class Counts:
    """The ``observed`` columns of ``data``, or else of the model's ``observe`` lines, with ``notes`` on their times.

    Data that were asked for and cannot be read raise an error. A fault in the model's own files is kept as ``problem``,
    since the rest of the report does not need them. There is a ``fit`` only if data, or what is free, were given.
    """

    def __init__(self, model: Model, data: Any, observe: Mapping[str, str] | None, options: Mapping[str, Any]) -> None:
        self.observed: list[Observed] = []
        self.notes: tuple[str, ...] = ()
        self.problem: KermackError | None = None
        self.fit: Fit | None = None
        self.is_fitted = data is not None or any(options.get(name) is not None for name in _SEARCH_OPTIONS)
        self._misfit: Exception | None = None
        own = {o.column: write_expression(o.value) for o in model.source.observations if o.rows or o.problem}
        asked = data is not None or observe is not None or bool(options)
        if not asked and not own:
            return
        from kermack.fitting import fit

        known = [name for name in inspect.signature(fit).parameters if name not in ("model", "data", "observe")]
        if strange := [name for name in options if name not in known]:
            ours = ["data", "observe", "until", "runs", "method", "seed", "threads"]
            raise ModelError(f"report has no option '{strange[0]}'. {suggest(strange[0], [*ours, *known])}")
        observe = own if observe is None and data is None and own else observe
        try:
            self._read(model, data, observe, options)
        except DataError as error:
            if asked:
                raise
            self.problem = error
        if self.is_fitted:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", KermackWarning)  # The fit's notes repeat them.
                try:
                    self.fit = fit(model, data, observe=observe, **options)
                except Exception as error:
                    if isinstance(error, ModelError) and any(name in options for name in _SEARCH_OPTIONS):
                        raise
                    self._misfit = error

    def _read(self, model: Model, data: Any, observe: Mapping[str, str] | None, options: Mapping[str, Any]) -> None:
        from kermack.fitting.columns import read_columns

        reading = {name: value for name, value in options.items() if name not in _SEARCH_OPTIONS}
        read = read_columns(model, data, observe, conditional=options.get("likelihood") == "exact", **reading)
        self.notes = (*read.notes, *read.cautions)
        self.observed = [
            Observed(each.name, each.text, each.term(model.flat), each.times, each.since, each.values)
            for each in read.columns
        ]

    def fit_blocks(self) -> Iterator[Block]:
        from kermack.present.fits import fit_blocks

        if self.fit is None:
            assert self._misfit is not None
            raise LeftOut(str(self._misfit)) if isinstance(self._misfit, ModelError) else self._misfit
        yield "This section estimates parameters from the data. The rest of the page is for the model as it was given."
        yield from fit_blocks(self.fit)
