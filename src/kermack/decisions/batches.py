"""What a sensitivity analysis and a search for a plan share: many batches of runs, over ranges of values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kermack.decisions.evaluator import Evaluated
from kermack.decisions.measuring import Failure
from kermack.errors import KermackError, ModelError, NumericalError, UnsupportedError
from kermack.expr.terms import Term
from kermack.model import Model, settings
from kermack.model.flat import Flat
from kermack.notes import Note
from kermack.ode.horizon import horizon


@dataclass
class Tally:
    """The count of all runs and of those that failed, with the first of these, and the notes of the batches."""

    runs: int = 0
    failed: int = 0
    first: Failure | None = None
    notes: tuple[Note, ...] = ()

    def add(self, found: Evaluated) -> np.ndarray:
        """The batch's values, in which a run with an infinite outcome has failed too."""
        failed = ~np.isfinite(found.values).all(axis=1)
        self.runs, self.failed = self.runs + len(failed), self.failed + int(failed.sum())
        if self.first is None and failed.any():
            run = int(failed.argmax())
            self.first = found.failures.get(run, Failure(run, NumericalError, "An outcome is infinite."))
        self.notes = tuple({note.kind: note for note in (*self.notes, *found.notes)}.values())
        return np.where(failed[:, None], np.nan, found.values)

    def describe(self, consequence: str) -> str:
        assert self.first is not None
        return f"{self.failed:,} of {self.runs:,} runs failed. {consequence} The first: {self.first.message}"

    def error(self, consequence: str) -> KermackError:
        assert self.first is not None
        return self.first.kind(self.describe(consequence))


def leaves_by_key(flat: Flat, keys: Iterable[str], argument: str) -> dict[Term, str]:
    """Each value that the ``keys`` name, with its key. A grouped name stands for each of its levels."""
    found: dict[Term, str] = {}
    for key in keys:
        for leaf in settings.leaves_of(*settings.find(flat, key)):
            if leaf in found:
                raise ModelError(f"{argument} names '{flat.label(leaf)}' twice. Name it once.")
            if leaf in flat.structural:
                raise UnsupportedError(f"'{key}' sets a number of stages, so runs cannot differ in it. Use model.set.")
            found[leaf] = key
    return found


def longest_horizon(model: Model, rows: Iterable[Mapping[str, float]]) -> float:
    """The model's own ``until``; or else a time that suits its own values and these, which may be much slower."""
    if model.until is not None:
        return model.until
    ends = [horizon(model)]
    for row in rows:
        with suppress(KermackError):  # such a run is reported when it fails
            ends.append(horizon(model.set(row)))
    return max(ends)
