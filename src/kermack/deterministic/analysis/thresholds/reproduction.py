"""The basic reproduction number."""

from __future__ import annotations

from dataclasses import dataclass

from kermack.deterministic.analysis.thresholds.baseline import Baseline
from kermack.deterministic.analysis.thresholds.growth import Onset
from kermack.deterministic.analysis.thresholds.remarks import Note, on_r0, warn_of
from kermack.deterministic.analysis.thresholds.structure import structure_of
from kermack.model import Model
from kermack.model.value import require_infected


@dataclass(frozen=True)
class Threshold:
    """R0 with all that should be said of it, for pages and commands that show remarks in place of warnings.

    ``state`` is the disease-free state by label (its mean where there is a ``period``), without compartments that
    only collect people and that no rate reads. ``effective``, ``growth_rate`` and ``doubling_time`` are for the
    starting state, and ``growth_notes`` go with them. Any of the numbers may be infinite.
    """

    r0: float
    notes: tuple[Note, ...]
    state: dict[str, float]
    period: float | None
    effective: float
    growth_rate: float
    doubling_time: float
    growth_notes: tuple[Note, ...]

    @property
    def is_threshold(self) -> bool:
        """Whether R0 against 1 decides if the infection lasts."""
        return not any(note.kind in ("no-threshold", "backward", "noise", "unsettled") for note in self.notes)


def baseline_of(model: Model, purpose: str) -> Baseline:
    flat = require_infected(model, purpose)
    return Baseline(structure_of(flat), flat.initial_state, flat.parameter_values)


def threshold(model: Model) -> Threshold:
    """R0 and the start of the outbreak, with remarks as data. It warns of nothing."""
    baseline = baseline_of(model, "R0")
    structure, number, onset = baseline.structure, baseline.number(), Onset(model.flat)
    flows = structure.background.values(baseline.start + baseline.settled.state, baseline.parameter) != 0
    collects = ~structure.read & structure.changes[structure.quiet[flows]].any(axis=0)
    state: dict[str, float] = {}
    for entry, value, hidden in zip(model.flat.states, baseline.settled.state, collects, strict=True):
        if entry.compartment and not hidden:
            state[entry.label] = state.get(entry.label, 0.0) + float(value)
    return Threshold(
        r0=number,
        notes=tuple(on_r0(baseline, number)),
        state=state,
        period=baseline.orbit.period if baseline.orbit else None,
        effective=onset.number,
        growth_rate=onset.growth_rate,
        doubling_time=onset.doubling_time,
        growth_notes=tuple(onset.notes),
    )


def r0(model: Model) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix F V⁻¹.

    It is taken at the disease-free state that the model settles to from its start, with imports dropped, the first
    cases handed back, and a growing population in shares. Under seasons or repeated pulses it is the true periodic
    threshold. It is infinite where cases never end. A ``KermackWarning`` says where it is no threshold, or where only
    the starting rates were used. After van den Driessche and Watmough (2002).
    """
    baseline = baseline_of(model, "R0")
    number = baseline.number()
    warn_of(on_r0(baseline, number))
    return number
