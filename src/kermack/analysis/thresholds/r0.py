"""The basic reproduction number.

How R0 responds to each parameter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.analysis.thresholds.baseline import Baseline, r0_at
from kermack.analysis.thresholds.growth_rate import Onset
from kermack.analysis.thresholds.r0_caveats import on_r0
from kermack.analysis.thresholds.structure import structure_of
from kermack.errors import KermackError, ModelError, listing, warn
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model import Model, settings
from kermack.model.flat import Flat
from kermack.model.model import require_infected
from kermack.notes import Note, warn_of

if TYPE_CHECKING:
    import pandas as pd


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


_STEP = 1e-5


def _chosen(flat: Flat, names: Any) -> list[Term]:
    if names is None:
        return [leaf for leaf in map(terms.parameter, range(len(flat.parameters))) if leaf not in flat.structural]
    leaves: list[Term] = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        found = list(settings.leaves_of(*settings.find(flat, name)))
        if found[0].op != "parameter" or not flat.structural.isdisjoint(found):
            raise ModelError(f"parameters names '{name}', which is no parameter that can change by a small step.")
        leaves += found
    return list(dict.fromkeys(leaves))


def _derivative(flat: Flat, leaf: Term, number: float) -> float:
    """By central differences, or from one side at the edge of a parameter's range; NaN where R0 jumps."""
    value = flat.parameter_values[leaf.value]

    def change(step: float) -> float:
        try:
            return r0_at(flat, **flat.resolve({leaf: value + step})) - number
        except KermackError:
            return math.nan

    step = _STEP * abs(value)
    if value:
        up, down = change(step), change(-step)
        if not (math.isnan(up) or math.isnan(down)):
            if abs(up - down) < 1e-13 * number:
                return 0.0
            return (up - down) / (2 * step) if abs(up + down) < 1e-3 * number else math.nan
        step *= -1 if math.isnan(up) else 1
    else:
        # A value of 0 gives no scale, so shrink the step until R0 moves only a little.
        step, before = _STEP, math.nan
        while (moved := abs(change(step))) > 2 * _STEP * number and step > 1e-25:
            if math.isclose(moved, before, rel_tol=1e-6):
                return math.nan
            step, before = step / 10, moved
    near, far = change(step), change(2 * step)
    if abs(near) + abs(far) < 1e-13 * number:
        return 0.0
    return (4 * near - far) / (2 * step) if abs(near) < 1e-2 * number else math.nan


def sensitivities(flat: Flat, number: float, names: Any = None) -> pd.DataFrame:
    """The table of ``r0_sensitivity`` for an R0 of ``number``. It warns of nothing."""
    import pandas as pd

    leaves = _chosen(flat, names)
    values = flat.parameter_values[[leaf.value for leaf in leaves]]
    derivatives = np.array([_derivative(flat, leaf, number) if 0 < number < math.inf else math.nan for leaf in leaves])
    index = pd.Index([flat.parameters[leaf.value] for leaf in leaves], name="parameter")
    elasticities = derivatives * values / (number or 1) + 0.0
    return pd.DataFrame({"value": values, "derivative": derivatives, "elasticity": elasticities}, index)


def r0_sensitivity(model: Model, *, parameters: str | Iterable[str] | None = None) -> pd.DataFrame:
    """A row for each parameter p, or those named: its ``value``, the ``derivative`` ∂R0/∂p and the ``elasticity``.

    The elasticity, (p/R0) ∂R0/∂p, is the per cent change in R0 for 1% in p. As in ``model.set``, whatever is defined
    from p follows it, and so does the disease-free state. Derivatives are finite differences, good to about 7 digits.
    """
    baseline = baseline_of(model, "The sensitivity of R0")
    number = baseline.number()
    table = sensitivities(model.flat, number, parameters)
    warn_of(on_r0(baseline, number))
    if not 0 < number < math.inf:
        warn(f"R0 is {'infinite' if number else 0}, so its sensitivities are left as NaN.")
    elif (lacking := table.index[table["derivative"].isna()]).size:
        warn(f"R0 has no derivative by {listing(lacking)}: a small change makes R0 jump, or the model invalid.")
    return table
