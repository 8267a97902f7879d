"""The warning for an action, or a series in time, that lies wholly outside a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.calendars import describe_time
from kermack.errors import KermackWarning, listing, warn
from kermack.expr import terms
from kermack.model.flat import Flat
from kermack.model.timeline import SWITCHED_OFF


class OutsideRunWarning(KermackWarning):
    """A class of its own, so that a method that makes many runs can silence them all and say it once."""


def outside_run(flat: Flat, end: float, values: Mapping[str, Any] | None = None) -> list[str]:
    """A message for what a run from time 0 to ``end`` never meets.

    ``values`` are those of ``Flat.resolve``, for runs that differ: what any one of them meets is not named.
    """
    if not flat.actions and not flat.series:
        return []
    parameter = flat.parameter_values if values is None else values["parameter"]

    def times(term: terms.Term) -> np.ndarray:
        return np.asarray(terms.evaluate([term], parameter=parameter)[0])

    def is_late(time: float) -> bool:
        return end * (1 + 1e-12) < time < SWITCHED_OFF

    def when(time: float) -> str:
        return describe_time(time, flat.calendar)

    messages = []
    firsts = {action.label: float(times(action.first).min()) for action in flat.actions}
    if late := {label: time for label, time in firsts.items() if is_late(time)}:
        messages.append(
            f"The run ends at {when(end)}, so it never reaches {listing(map(repr, late), 4)}, "
            f"first due at {when(min(late.values()))}. Run for longer, or check the time and its unit."
        )
    for series in flat.series:
        first, last = float(times(series.first).min()), float(times(series.last).max())
        if is_late(first) or last < 0:
            what, held = f"The table of {series.function}", f"its {'last' if last < 0 else 'first'} value holds"
            what, held = ("pieces", "it is 0") if series.function == "pieces" else (what, held)
            text = (
                f"{what}(...) goes from {when(first)} to {when(last)}, wholly outside the run, "
                f"which goes from {when(0)} to {when(end)}. So {held} "
                "throughout. Check its times against the model's start and unit."
            )
            messages.append(series.place.describe(text))
    return list(dict.fromkeys(messages))


def warn_outside_run(flat: Flat, end: float, values: Mapping[str, Any] | None = None) -> None:
    for text in outside_run(flat, end, values):
        warn(text, OutsideRunWarning)
