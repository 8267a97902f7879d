"""Whether a plan owes its place to how it was computed: to the stages of a wait, or to the end of the run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.calendars import describe_time
from kermack.decisions.evaluator import Evaluator
from kermack.decisions.goals import Goals, sides
from kermack.decisions.multistart import Point
from kermack.errors import KermackError
from kermack.formatting import joined, number
from kermack.model.syntax import Call, Expression

_CLEAR = 0.01  # the least miss or gain that is followed up, as a share


def cramped_waits(goals: Goals, best: Point) -> list[str]:
    """The events whose stages, and nothing in the problem, may have stopped the search here."""
    if (staging := goals.evaluator.model.flat.staging) is None or not goals.tally.failed:
        return []
    variation, flat = goals.variation(best.x[None]), staging.clocked
    given = variation.given(flat)
    runs = (flat.resolve({leaf: each[k] for leaf, each in given.items()}) for k in range(variation.runs or 1))
    return sorted({label for values in runs for label in staging.near_limit(values)})


def lost_later(goals: Goals, objective: Expression, options: Mapping[str, Any], baseline: Point, best: Point) -> str:
    """What is lost in a run twice as long, if anything: a limit on a peak or a total, or most of the plan's gain."""
    model, until = goals.evaluator.model, 2 * goals.evaluator.until
    if all(each.kind == "r0" for each in goals.evaluator.measures):
        return ""
    try:
        longer = Evaluator(model, sides(objective, goals.constraints), **{**options, "until": until})
        means = replace(goals, evaluator=longer).runs(np.array([baseline.x, best.x])).mean(axis=1)
    except KermackError:  # a model need not make sense after its end
        return ""
    lost = [
        f"misses {each.text}"
        for each, miss in zip(goals.constraints, goals.misses(means)[1], strict=True)
        if miss > _CLEAR and isinstance(each.lesser, Call) and each.lesser.function in ("peak", "total")
    ]
    gain, (before, after) = baseline.objective - best.objective, means[:, 0].tolist()
    if gain > _CLEAR * abs(baseline.objective) and goals.sign * (before - after) < gain / 2:
        lost.append(f"gives {number(after, 5)} against {number(before, 5)} for the model as it stands")
    if not lost:
        return ""
    return (
        f"The plan may only put things off. Run on to {describe_time(until, model.flat.calendar)}, it {joined(lost)}. "
        "If that time matters, give a later until (--until)."
    )
