"""The page's sliders: one for each parameter and start, with a range that suits it.

A grouped name gets a factor on all its levels, and a slider for each level where those are few.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kermack.expr.terms import Term
from kermack.fitting.free_parameters import find_time_parameters
from kermack.grids import round_down, round_step
from kermack.model import Model, ranges, settings
from kermack.model.flat import Flat, Variable
from kermack.model.roles import hosts_at_start
from kermack.model.syntax import Date, Definition, literal
from kermack.model.to_text import write_expression
from kermack.present.reporting.ode_summary import is_whole

_MOST_LEVELS, _MOST_NAMES = 36, 300
_REACH = 3  # a slider runs to about so many times the model's own value
_STEPS = 200


def _named(model: Model) -> Iterator[tuple[Definition, Variable, list[Term]]]:
    """Each name, with the leaves that get sliders of their own."""
    for definition in (*model.source.parameters[:_MOST_NAMES], *model.source.compartments[:_MOST_NAMES]):
        variable = model.flat.variables[definition.name]
        yield definition, variable, settings.leaves_of(variable, None) if len(variable.cells) <= _MOST_LEVELS else []


def _tidy_above(value: float) -> float:
    step = round_down(value / 3)
    return float(f"{step * math.ceil(value / step - 1e-9):.6g}")


class _Ranges:
    def __init__(self, model: Model) -> None:
        self._flat = flat = model.flat
        self._shares = ranges.shares(flat, flat.plainly_observed, flat.observation_laws)
        self._times, self._is_whole, self._until = find_time_parameters(flat), is_whole(model), model.until

    def of(self, leaf: Term, value: float) -> dict[str, float]:
        flat, size = self._flat, min(max(abs(value), 1e-300), 1e300) if value else 0
        low, high = 0.0, _tidy_above(_REACH * size) if value else 1.0
        is_count = leaf in flat.structural or (flat.is_compartment(leaf) and self._is_whole)
        if leaf in flat.structural:
            low, high = min(1, value), max(high, 10)
        elif flat.is_compartment(leaf):
            high = self._start(leaf, value, high)
        elif leaf in self._shares and 0 <= value <= 1:
            high = min(1, high) if value < 0.1 else 1
        elif leaf in self._times and self._until and 0 <= value <= self._until:
            high = self._until
        elif value < 0:
            low = -high
        step = round_step(high - low, _STEPS)
        # A whole number that sets a start, as the size of a population does, must stay whole.
        is_count |= self._is_whole and value % 1 == 0 and value >= 1 and leaf in _read_by_starts(flat)
        return {"low": low, "high": high, "step": max(1, math.floor(step)) if is_count else step}

    def _start(self, leaf: Term, value: float, high: float) -> float:
        hosts = max(hosts_at_start(self._flat), 0) or 1.0
        if not self._is_whole:
            return min(high, 1) if 0 < value <= hosts <= 1.05 else high if value else _tidy_above(hosts)
        return max(high, 20) if value or self._flat.infected[leaf.value] else _tidy_above(max(hosts, 20))


def _read_by_starts(flat: Flat) -> set[Term]:
    """What a start equals, or adds or subtracts."""
    found, pending = set(), [definition for leaf, definition in flat.definitions.items() if flat.is_compartment(leaf)]
    while pending:
        if (term := pending.pop()) not in found:
            found.add(term)
            pending += term.args if term.op in ("+", "-", "sum") else ()
    return found


def controls(model: Model) -> list[dict[str, Any]]:
    """For each name, its ``sliders``. A grouped name's first is the factor. ``formula`` is what it is written as."""
    flat, choose, found = model.flat, _Ranges(model), []
    for definition, variable, leaves in _named(model):
        values = flat.evaluate(leaves).tolist() if leaves else []
        sliders = [{"key": flat.label(leaf), **choose.of(leaf, x)} for leaf, x in zip(leaves, values, strict=True)]
        if variable.groups:
            sliders.insert(0, {"key": f"{variable.name}*", "low": 0, "high": _REACH, "step": 0.01})
        written = write_expression(definition.value)
        is_plain = literal(definition.value) is not None or isinstance(definition.value, Date) or len(written) > 40
        found.append(
            {
                "name": variable.name,
                "kind": variable.kind,
                "meaning": definition.comment,
                "written": written,
                "formula": "" if is_plain else written,
                "levels": len(variable.cells) if variable.groups else 0,
                "sliders": sliders,
            }
        )
    return found


def current_values(model: Model, written: Model) -> dict[str, tuple[float, str]]:
    """The value at each slider, which may follow from others, and its text: a date where one was ``written``."""
    flat = model.flat
    dated = {each.name for each in written.source.parameters if isinstance(each.value, Date)}
    leaves = {leaf: each.name in dated for each, _, leaves in _named(model) for leaf in leaves}
    values = np.nan_to_num(flat.evaluate(list(leaves))).tolist() if leaves else []
    return {
        flat.label(leaf): (x, flat.calendar.describe(x) if is_dated and flat.calendar else _typed(x))
        for (leaf, is_dated), x in zip(leaves.items(), values, strict=True)
    }


def _typed(value: float) -> str:
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e12 else f"{value:.5g}"
