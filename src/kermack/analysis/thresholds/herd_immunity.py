"""The herd immunity threshold: the critical vaccination coverage, at which R0 falls to 1."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from kermack.analysis.thresholds.r0 import Baseline, baseline_of
from kermack.analysis.thresholds.r0_caveats import notes_on_r0
from kermack.analysis.thresholds.structure import Structure
from kermack.errors import ModelError, warn
from kermack.model import Model, settings
from kermack.model.flat import stages_of
from kermack.notes import warn_of
from kermack.validation import check_share


def chosen_states(structure: Structure, among: str | Iterable[str] | None) -> np.ndarray:
    """The mask of the compartments or levels that ``among`` names; by default, all that can be infected."""
    if among is None:
        return structure.susceptible
    names = list(among) if isinstance(among, Iterable) and not isinstance(among, str) else [among]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError("among takes names of compartments or levels, such as among='S' or among=['S[child]'].")
    chosen = np.zeros_like(structure.susceptible)
    for name in names:
        variable, at = settings.find(structure.flat, name)
        cells = variable.cells if at is None else [variable.cells[np.ravel_multi_index(at, variable.shape)]]
        states = [state for cell in cells for state in stages_of(cell)] if variable.kind == "compartment" else []
        if not structure.susceptible[states].any():
            raise ModelError(
                f"among names '{name}', which is no compartment that people are infected from. "
                f"Choose from: {structure.labels(structure.susceptible) or 'none in this model'}."
            )
        chosen[states] = True
    return chosen


def critical_share(baseline: Baseline, chosen: np.ndarray) -> float:
    """The share of the states ``chosen`` that must be immune for R0 to be 1; infinite if all is not enough."""
    from scipy.optimize import brentq

    def number(share: float) -> float:
        return baseline.number(1 - share * chosen)

    if baseline.number() <= 1:
        return 0.0
    if number(1) > 1:
        return math.inf
    if math.isinf(baseline.number()):
        return 1.0
    return brentq(lambda share: number(share) - 1, 0, 1, xtol=1e-15)


def herd_immunity(model: Model, *, among: str | Iterable[str] | None = None, efficacy: float = 1.0) -> float:
    """The share of the compartments ``among`` that must be vaccinated to bring R0 to 1.

    ``among`` names compartments or levels, such as ``"S[child]"``; by default, all that people are infected from. The
    vaccine makes the share ``efficacy`` immune for good, and they still count in the population. That gives
    (1 − 1/R0) / efficacy in one population, and 1 − 1/R0² for the hosts of a host–vector model. The coverage comes on
    top of any immunity that the disease-free state holds, and is 0 if R0 is at most 1.

    Where even full coverage is not enough there is a warning, and the result is above 1: infinite if a perfect vaccine
    would not do either.
    """
    efficacy = check_share("efficacy", efficacy, whole=True)
    baseline = baseline_of(model, "The herd immunity threshold")
    chosen = chosen_states(baseline.structure, among)
    share = critical_share(baseline, chosen)
    warn_of(notes_on_r0(baseline, baseline.number()))
    if share > efficacy:
        left, names = baseline.number(1 - efficacy * chosen), baseline.structure.labels(chosen)
        need = f"It takes an efficacy of at least {share:.4g}." if share <= 1 else "No vaccine for them alone would do."
        warn(f"Herd immunity is out of reach: vaccinating all of {names or 'nobody'} leaves R0 at {left:.4g}. {need}")
    return share / efficacy
