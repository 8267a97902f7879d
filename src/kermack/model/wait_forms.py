"""A model with its drawn waits in the form that one method needs.

``model.flat`` holds them as stages for the model's own values, and ``require_model`` warns where that is an
approximation. A method that keeps clocks, or that will change the parameters, first asks for its form here. A model
without drawn waits comes back as it is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from kermack.errors import ModelError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model import settings
from kermack.model.flat import Flat
from kermack.model.model import Model, in_form
from kermack.model.staging import carried_together, spans_of

CLOCK_METHODS = ("exact", "binomial")  # of simulate
_NUDGE = 1e-4


def has_stages(model: object) -> bool:
    """Whether it is a Model whose drawn waits are not on clocks."""
    return isinstance(model, Model) and model.flat.staging is not None


def with_clocks(model: Model) -> Model:
    """Each drawn wait as a ``Delay``, which is exact."""
    return Model(model.source, model.flat.clocked) if has_stages(model) else model


def on_clocks(flat: Flat, roots: Sequence[Term]) -> list[Term]:
    """Terms that read whole compartments of ``flat``, as terms of ``flat.clocked``."""
    kept = {(each.label, each.stage): terms.state(i) for i, each in enumerate(flat.clocked.states)}
    states = {terms.state(i): kept.get((each.label, each.stage), terms.ZERO) for i, each in enumerate(flat.states)}
    return terms.substitute(roots, states) if flat.staging else list(roots)


def with_stages(model: Model, given: Mapping[Term, Any] | None = None) -> Model:
    """Stages that serve the model's values, or parameters ``given`` as arrays. The caller states ``wait_notes``."""
    if not has_stages(model) or (given is None and model.flat.form is not None):
        return model
    return in_form(model.source, spans_of(model.flat.clocked, model.flat.clocked.resolve(given)))


def for_search(model: Model, names: Sequence[str], settings_of_runs: Sequence[Mapping[str, float]] = ({},)) -> Model:
    """Stages that stay as they are while a search moves these values, in runs that each have some values of their own.

    The caller states ``wait_notes``.
    """
    if not has_stages(model):
        return model
    flat = model.flat.clocked

    def leaves_of(name: str) -> list[Term]:
        return settings.leaves_of(*settings.find(flat, name))

    leaves, points = [leaf for name in names for leaf in leaves_of(name)], []
    for items in dict.fromkeys(tuple(each.items()) for each in settings_of_runs):
        own = {leaf: value for name, value in items for leaf in leaves_of(name)}
        points.append(flat.resolve(own)["parameter"])
        for (leaf, start), sign in product(zip(leaves, flat.evaluate(leaves), strict=True), (1, -1)):
            try:
                points.append(flat.resolve(own | {leaf: start + sign * _NUDGE * (abs(start) or 1)})["parameter"])
            except ModelError:
                continue  # the value starts at the edge of its range
    return in_form(model.source, spans_of(flat, {"parameter": np.transpose(points)}, searched=True))


def for_thresholds(model: Model) -> Model:
    """Clocks, whose Laplace transforms give exact thresholds, unless rates change in time or clocks change level.

    The caller states ``wait_notes``.
    """
    if not has_stages(model):
        return model
    flat = model.flat.clocked
    varies = "time" in flat.features or any(action.kind == "every" for action in flat.actions)
    return with_stages(model) if varies or carried_together(flat) else with_clocks(model)
