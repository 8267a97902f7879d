"""R0 as a function of what is free, so that it gets a profile interval of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from kermack.analysis.thresholds import r0_at
from kermack.analysis.thresholds.r0 import Baseline
from kermack.analysis.thresholds.r0_caveats import notes_on_r0
from kermack.analysis.thresholds.structure import structure_of
from kermack.errors import KermackError, NumericalError
from kermack.fitting.likelihoods import Likelihood
from kermack.inference import Derived, Summary
from kermack.notes import Note

_AGREEMENT = 1e-9


def r0_label(free: Sequence[str]) -> str:
    """R0's name in tables and notes. A model may have a parameter called R0, which need not be the same number."""
    return "R0 (derived)" if "R0" in free else "R0"


class NextGenerationR0:
    """R0 by the next-generation matrix. It remembers its answers, since a step in a size leaves R0 as it was."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self.size = likelihood, len(likelihood.names)
        self._known: dict[bytes, float] = {}

    def __call__(self, values: np.ndarray) -> float:
        if (key := values[: self.size].tobytes()) not in self._known:
            try:
                self._known[key] = r0_at(self._likelihood.model.flat, **self._likelihood.resolve(values))
            except KermackError as error:
                raise NumericalError(str(error)) from None
        return self._known[key]


class _PowerLaw:
    """R0 as a product of powers of the free values, as β/γ is. That spares a profile some hundred matrices.

    It is only a guess from a few points, so ``agrees`` compares it with the true R0 at the furthest that it was used.
    """

    def __init__(self, true: NextGenerationR0, best: np.ndarray) -> None:
        self._true, self._centre, self._top = true, best[: true.size], true(best)
        self._used = [0.6 * self._centre]
        self._powers = -np.log2([true(halved) / self._top for halved in self._centre / (1 + np.eye(true.size))])

    def _value(self, values: np.ndarray) -> float:
        return self._top * float(((values / self._centre) ** self._powers).prod())

    def __call__(self, values: np.ndarray) -> float:
        self._used.append(values[: len(self._centre)])
        return self._value(self._used[-1])

    def agrees(self) -> bool:
        used = np.array(self._used)
        ratios = np.prod((used / self._centre) ** self._powers, axis=1)
        measures = np.column_stack([used, ratios])
        furthest = used[np.union1d(measures.argmin(axis=0), measures.argmax(axis=0))]
        return all(math.isclose(self._value(row), self._true(row), rel_tol=_AGREEMENT) for row in furthest)


def summarise_with_r0(
    likelihood: Likelihood, summarise: Callable[[Sequence[Derived]], Summary], best: np.ndarray, notes: list[Note]
) -> Summary:
    """``summarise`` with R0 where the model has one. ``notes`` gets what ``r0`` would warn of, or why there is none."""

    def summary(number: Callable[[np.ndarray], float]) -> Summary:
        return summarise([Derived(r0_label(likelihood.names), number, low=0, scale="log")])

    if not likelihood.model.flat.infected.any():
        return summarise([])
    true, found = NextGenerationR0(likelihood), None
    try:
        if not 0 < (value := true(best)) < math.inf:
            raise NumericalError(f"It is {value:g} at the estimates.")
    except NumericalError as error:
        notes.append(Note("no-r0", f"R0 is left out. {error}", caution=False))
        return summarise([])
    with suppress(NumericalError), np.errstate(all="ignore"):
        if (best[: true.size] > 0).all() and (law := _PowerLaw(true, best)).agrees():
            quick = summary(law)
            found = quick if law.agrees() else None
    found = found or summary(true)
    notes += r0_cautions(likelihood, found.maximum.values)
    return found


def r0_cautions(likelihood: Likelihood, values: np.ndarray) -> list[Note]:
    """What ``r0`` would warn of at these values."""
    start = {kind: np.array(each, dtype=float) for kind, each in likelihood.resolve(values).items()}
    try:
        baseline = Baseline(structure_of(likelihood.model.flat), start["state"], start["parameter"])
        return [note for note in notes_on_r0(baseline, baseline.number()) if note.caution]
    except KermackError:  # a profile may have led to a maximum without an R0, and the summary then says so
        return []
