"""The period with which a model is forced, read from the form of its rates and actions."""

from __future__ import annotations

import math

import numpy as np

from kermack.deterministic.analysis.thresholds.schedule import common_period, periods
from kermack.errors import ModelError, UnsupportedError
from kermack.model.flat import Flat

_PHASES = 120  # whole months fall on whole numbers of these


def forcing_period(flat: Flat) -> float | None:
    """The common period of the rates and of the actions that repeat for ever; 0 without any, None if there is none."""
    lengths = periods([each.rate for each in flat.transitions], flat.parameter_values)
    if lengths is None:
        return None
    for action in flat.actions:
        period, last = flat.evaluate([action.period, action.last])
        if action.kind == "every" and math.isinf(last):
            lengths.add(float(period))
    return common_period(lengths) if lengths else 0.0


def phases_to_average(flat: Flat, average: object) -> np.ndarray | None:
    """Times spread evenly over one period, if the caller asks for averaged rates and the rates change."""
    if not isinstance(average, bool | np.bool_):
        raise ModelError(f"average must be True or False, not {average!r}.")
    if not average or "time" not in flat.features:
        return None
    period = forcing_period(flat)
    if period is None:
        raise UnsupportedError(
            "The rates change with time without repeating, so they have no average. Put in the values that hold in "
            "the end, or follow the model with solve."
        )
    return (np.arange(_PHASES) + 0.5) / _PHASES * (period or 1.0)
