"""Moving a dated model's start to a later day, on which some of its dated actions lie in the past."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from kermack.calendars import write_date
from kermack.errors import UnsupportedError
from kermack.model import syntax
from kermack.model.expand import expand
from kermack.model.flat import Flat
from kermack.model.syntax import Action, Chain, Date, Expression, Source
from kermack.model.to_text import write_trigger

_HALF_SECOND = np.timedelta64(500, "ms")  # dates are rounded to the second


def move_start(source: Source, flat: Flat, start: np.datetime64) -> Source:
    """The statements of a run that takes over on ``start``. Dates keep their days, and numbers count from there.

    A dated action that is past does not change compartments again, and what it set in parameters is set at time 0.
    """
    moved = replace(source, start=Date(write_date(start)))
    bare = expand(replace(moved, actions=(), until=None))
    assert bare.calendar is not None
    now = float(bare.calendar.to_time(start + _HALF_SECOND))

    def time(written: Expression, of: Flat = bare) -> float:
        return float(of.evaluate([of.observed(written)])[0])

    def is_past(written: Expression | None) -> bool:
        return written is not None and now >= time(written) != time(written, flat)

    parameters = {each.name for each in source.parameters}
    past: list[tuple[float, Action]] = []
    coming: list[Action] = []
    for action, expanded in zip(source.actions, flat.actions, strict=True):
        first = action.trigger if action.kind == "at" else action.first
        if first is None or not is_past(first):
            coming += [] if is_past(action.last) else [action]
            continue
        settings = tuple(effect for effect in action.effects if effect.target.name in parameters)
        values = (change.value for step in expanded.steps for change in step if change.parameter is not None)
        if settings and (action.kind == "every" or not all(value.is_static for value in values)):
            raise UnsupportedError(
                f"start_from cannot tell what '{write_trigger(action)}' had set by {write_date(start)}. "
                "Make the first run with resumable=True, and go on from it with resume=."
            )
        if settings:
            past.append((time(first), Action("at", syntax.number(0), settings)))
        elif action.kind == "every" and not is_past(action.last):
            done = math.floor((now - time(first)) / time(action.trigger)) + 1
            later = Chain(("+",), (first, Chain(("*",), (syntax.number(done), action.trigger))))
            coming.append(replace(action, first=later))
    actions = (*(action for _, action in sorted(past, key=lambda pair: pair[0])), *coming)
    return replace(moved, actions=actions, until=None if is_past(source.until) else source.until)
