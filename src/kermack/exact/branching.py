"""The probability of a large outbreak (Allen and van den Driessche 2013)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, overload

import numpy as np

from kermack.deterministic.analysis.thresholds import schedule
from kermack.deterministic.analysis.thresholds.growth import Onset
from kermack.deterministic.analysis.thresholds.remarks import Note, action_names, on_linearity, warn_of
from kermack.errors import ModelError, UnsupportedError
from kermack.exact.branching_process import Process, any_survives, greatest_fixed_point
from kermack.exact.branching_seasons import seasonal_survival
from kermack.model import Model
from kermack.model.value import require_infected

if TYPE_CHECKING:
    import pandas as pd

_WHAT = "The outbreak probability"
_INSTEAD = "Estimate it by simulation, with km.outcomes."


@dataclass(frozen=True)
class Outbreak:
    """``probability`` is from the model's first cases, and None if they are not whole; ``by_type`` from one case."""

    probability: float | None
    by_type: dict[str, float]
    notes: tuple[Note, ...]


def _survival(onset: Onset) -> np.ndarray:
    structure = onset.structure
    if onset.cycles == set():
        process = Process(structure, onset.slopes.per_case, onset.parameter)
        return greatest_fixed_point(process.generation, process.hopeful())
    if onset.cycles is None or structure.stays or (period := schedule.common_period(onset.cycles)) is None:
        feature = "periodic rates together with fixed waits" if onset.cycles else "rates that change without repeating"
        raise UnsupportedError(f"{_WHAT} cannot honour {feature}, which this model has. {_INSTEAD}")
    return seasonal_survival(onset, period)


def outbreak(model: Model) -> Outbreak:
    """``outbreak_probability`` both ways, with its remarks as data."""
    flat = require_infected(model, _WHAT)
    flat.refuse(_WHAT, {"noise": "Simulate it with km.simulate(method='sde').", "drift": "Use km.solve."})
    onset, notes = Onset(flat), []
    structure, slopes = onset.structure, onset.slopes
    for note in on_linearity(structure, slopes, onset.state, onset.parameter, "R0"):
        raise UnsupportedError(f"{_WHAT} needs cases that act independently. {note.text.split('. See')[0]}. {_INSTEAD}")
    if (several := (slopes.per_case > 0).any(axis=1) & (np.minimum(structure.moves, 0).sum(axis=1) < -1)).any():
        raise UnsupportedError(
            f"{_WHAT} cannot honour {structure.events(several)}, which takes several cases at once. {_INSTEAD}"
        )
    responses = [action for action in onset.actions if schedule.is_response(structure, action)]
    if others := [action for action in onset.actions if action not in responses]:
        raise UnsupportedError(f"{_WHAT} cannot honour {action_names(others)}, which changes the rates. {_INSTEAD}")
    if responses:
        text = f"{_WHAT} is for the first few cases, and leaves out any later response by {action_names(responses)}."
        notes.append(Note("actions", f"{text} km.outcomes includes it."))
    if slopes.imports.any():
        text = f"{_WHAT} is that of the first cases alone. Imports by {structure.events(slopes.imports)} are left out"
        notes.append(Note("imports", f"{text}, and each is a further chance."))
    if schedule.periods(structure.background.roots, onset.parameter) != set():
        text = f"{_WHAT} holds the uninfected as they start, though the rates that act on them change with time."
        notes.append(Note("starting-rates", f"{text} km.outcomes follows them."))
    survival = _survival(onset)
    states = [flat.states[i] for i in structure.carriers]
    by_type = {state.label: float(p) for state, p in zip(states, survival, strict=True) if state.stage == 0}
    whole = np.allclose(onset.cases, np.round(onset.cases), rtol=1e-12, atol=0)
    probability = float(any_survives(onset.cases, survival)) + 0.0 if whole else None
    return Outbreak(probability, by_type, tuple(notes))


@overload
def outbreak_probability(model: Model, *, by_type: Literal[False] = False) -> float: ...
@overload
def outbreak_probability(model: Model, *, by_type: Literal[True]) -> pd.Series: ...
def outbreak_probability(model: Model, *, by_type: bool = False) -> float | pd.Series:
    """The probability that the model's first cases start a large outbreak: 1 − R0^(−i₀) in a plain SIR.

    It is the chance that the multi-type branching process at the starting state never dies out, which is the limit for
    a large population. Stages, fixed stays, choices and periodic rates are all honoured. The uninfected are held as
    they start, with the first cases handed back. With ``by_type`` the result is a Series: the probability from a
    single new case in each infected compartment and level.
    """
    if not isinstance(by_type, bool | np.bool_):
        raise ModelError(f"by_type must be True or False, not {by_type!r}. Pick one type from the Series it gives.")
    result = outbreak(model)
    if by_type:
        import pandas as pd

        warn_of(result.notes)
        return pd.Series(result.by_type, name="outbreak_probability").rename_axis("first_case")
    if result.probability is None:
        raise ModelError(
            f"{_WHAT} needs a whole number of first cases, but the model starts with "
            f"{model.flat.describe_state(model.flat.initial_state)}. Set whole numbers, or use by_type=True."
        )
    warn_of(result.notes)
    if (
        result.probability == 0
        and any(result.by_type.values())
        and not model.flat.initial_state[model.flat.infected].any()
    ):
        warn_of([Note("no-cases", f"{_WHAT} is 0 because nobody is infected at the start. Try by_type=True.")])
    return result.probability
