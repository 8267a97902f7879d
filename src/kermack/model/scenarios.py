"""The ``scenario`` statement: named changes to a model, which act on top of each run's own values.

A scenario's actions follow the model's own. Its settings are applied in order at time 0, each reading the values as the
earlier ones left them, and what is defined from a value follows it. The Model of a scenario holds the results as plain
numbers. Its source remembers what it was ``before``, so that the settings can act again on the values of ``vary``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model.expand import expand
from kermack.model.flat import Flat, evaluate_definitions
from kermack.model.syntax import Definition, Source


def settled_values(flat: Flat, name: str, given: Mapping[Term, Any]) -> dict[Term, Any]:
    """The starting value of each leaf that the scenario sets, where others are ``given`` as numbers or arrays."""
    found: dict[Term, Any] = {}
    for step in flat.scenarios[name]:
        values = evaluate_definitions(flat.definitions, len(flat.states), len(flat.parameters), {**given, **found})
        found.update(zip(step, terms.evaluate(list(step.values()), **values, time=0.0), strict=True))
    return found


def settings_only(source: Source, name: str) -> Source:
    """What the Model of a scenario keeps as ``before``."""
    lines = tuple(each for each in source.scenarios if each.name == name and each.settings)
    return replace(source, scenarios=lines)


def apply_again(before: Source, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the scenarios behind a model set, by label, in runs that are ``given`` other values, by label."""
    earlier = {} if before.before is None else apply_again(before.before, given)
    flat = expand(before, "clocks")
    leaves = {flat.label(leaf): leaf for leaf in flat.definitions}
    own = {leaves[label]: value for label, value in {**given, **earlier}.items()}
    found = (pair for name in flat.scenarios for pair in settled_values(flat, name, own).items())
    return earlier | {flat.label(leaf): value for leaf, value in found}


def without_scenarios(before: Source) -> Source:
    """The model to which the first of those scenarios was applied."""
    return before if before.before is None else without_scenarios(before.before)


def redefined(before: Source | None, new: Mapping[str, Definition]) -> Source | None:
    """``before``, after ``set`` has given these names their definitions. No scenario changes those any more."""
    if before is None:
        return None
    lines = (
        replace(line, settings=tuple(each for each in line.settings if each.target.name not in new))
        for line in before.scenarios
    )
    return replace(
        before,
        parameters=tuple(new.get(each.name, each) for each in before.parameters),
        compartments=tuple(new.get(each.name, each) for each in before.compartments),
        scenarios=tuple(lines),
        before=redefined(before.before, new),
    )
