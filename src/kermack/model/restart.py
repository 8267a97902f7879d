"""What a run held that ``start_from``, which carries only its compartments over to time 0, leaves behind."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import listing
from kermack.expr import terms
from kermack.model.flat import Action, Flat
from kermack.model.timeline import periods
from kermack.model.to_text import write_action, write_event

if TYPE_CHECKING:
    import xarray as xr

    from kermack.model.model import Model


def losses(old: Model, new: Model, end: xr.Dataset) -> Iterator[str]:
    """A phrase for each loss, where ``new`` is ``old`` started from the last time ``end`` of one run.

    A statement that the run's own model did not have is meant for the new time 0, and is no loss.
    """
    flat, time = old.flat, float(end["time"]) if "time" in end.coords else math.inf
    text = end.attrs.get("model", old.to_text())
    timed = {wait.state for wait in flat.delays} | {i - each.stage for i, each in enumerate(flat.states) if each.stage}
    occupied = {state.label for state, people in zip(new.flat.states, new.flat.initial_state, strict=True) if people}
    waiting = dict.fromkeys(flat.states[i].name for i in sorted(timed) if flat.states[i].label in occupied)
    if time and waiting:
        yield f"everyone in {listing(waiting)} begins their wait again"
    remaining = dict(zip(new.source.actions, new.flat.actions, strict=True))
    upset = [
        f"'{action.label}'"
        for written, action in zip(old.source.actions, flat.actions, strict=True)
        if written in remaining and write_action(written) in text
        if flat.evaluate([action.first]) == new.flat.evaluate([remaining[written].first])  # a date keeps its day
        if time and not _repeats_alike(flat, action, time)
    ]
    if upset:
        yield f"{listing(upset, 4)} will act as from time 0, and any parameter set by then is set back"
    if all(write_event(event) in text for event in old.source.events) and not _seasons_in_step(flat, new.flat, time):
        yield "rates that depend on time go back to time 0"
    drifting = {state.name for state in flat.states if not state.compartment}
    own = old.parameters
    reset = [name for name in own if name in end.variables and np.shape(end[name]) == np.shape(own[name])]
    reset = [name for name in reset if name in {*drifting, *end.coords} and (end[name].values != own[name]).any()]
    if reset:
        yield f"{listing(reset)} will have the model's value, and not the run's"


def _is_multiple(time: float, period: float) -> bool:
    return math.isfinite(time) and abs(math.remainder(time, period)) <= 1e-9 * time


def _repeats_alike(flat: Flat, action: Action, time: float) -> bool:
    """Whether the action only moves people, for ever, and starts its cycle again at ``time``."""
    first, period, last = flat.evaluate([action.first, action.period, action.last])
    moves = all(change.parameter is None for step in action.steps for change in step)
    return action.kind == "every" and moves and first == period and math.isinf(last) and _is_multiple(time, period)


def _seasons_in_step(old: Flat, new: Flat, time: float) -> bool:
    """Whether each function of time in the rates is written in dates, or has made whole cycles by ``time``."""
    rates = [each.rate for each in old.transitions]
    mixed = terms.walk(rates, lambda term: term.reads_state)
    seasons = [term for term in mixed if term.reads_time and not term.reads_state]
    if old.calendar is not None:
        kept, moved = (
            set(terms.walk(each.rate for each in new.transitions)),
            old.parameter_values != new.parameter_values,
        )
        seasons = [term for term in seasons if term in kept and not moved[terms.leaves([term], "parameter")].any()]
    cycles = periods(seasons, old.parameter_values)
    return not time or (cycles is not None and all(_is_multiple(time, cycle) for cycle in cycles))
