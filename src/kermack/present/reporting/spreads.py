"""The report's distributions of size, peak and duration: the runs as bars, and the exact law over them where cheap."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from kermack import drawing
from kermack.present import panels
from kermack.present.page import PANEL, Block, Figure, Table, figure
from kermack.present.reporting.findings import Findings
from kermack.present.reporting.phrases import mean_of, share_of_runs
from kermack.present.reporting.runs import Outcomes
from kermack.present.summaries import spread
from kermack.present.wording import percent, span

_MOST_STEPPED_STATES = 10_000


def _histogram(findings: Findings, outcomes: Outcomes, name: str, law: Any, caption: str) -> Figure:
    plan, ax = findings.need("plan"), drawing.axes(size=PANEL)
    kinds, x = panels.kinds_of_run(outcomes.faded, outcomes.ended), panels.outcome_labels(findings.model.unit)[name]
    edges = panels.draw_histogram(ax, getattr(outcomes, name), kinds, x)
    if law is not None:
        below = law.cdf(edges)
        ax.stairs(np.diff(below), edges, color=drawing.INK, linewidth=1.2, label="exact")
        caption += f" The outline is the exact distribution, and the bars are {plan.name}."
    if law is not None or outcomes.faded.any() or not outcomes.ended.all():
        panels.legend(ax, columns=2)
    panels.fix_margins(ax)
    return figure(ax, caption, plan.label if law is None else "exact")


def _tables(findings: Findings, outcomes: Outcomes) -> Iterator[Table]:
    """One for each kind of run of which there are enough to summarise."""
    plan = findings.need("plan")
    labels = panels.outcome_labels(findings.model.unit) | {"final_size": "final size", "peak": "peak"}
    labels["peak_time"] = panels.time_label(findings.model.unit, "peak time")
    for (kind, _), mask in panels.kinds_of_run(outcomes.faded, outcomes.ended).items():
        if mask.all() or mask.sum() >= 10:
            names = [name for name in labels if name != "duration" or outcomes.ended[mask].all()]
            samples = {labels[name]: getattr(outcomes, name)[mask] for name in names}
            rows = [
                [label, mean_of(values).replace(" ", "\u00a0"), spread(values, 3)] for label, values in samples.items()
            ]
            caption = f"From {plan.name}." if mask.all() else f"{share_of_runs(mask, plan)}."
            yield Table(["" if mask.all() else kind, "mean", "median (95%)"], rows, caption, plan.label)


def distributions(findings: Findings) -> Iterator[Block]:
    outcomes, unit = findings.need("outcomes"), findings.model.unit
    text = "The final size leaves out the first cases, and a run ends the first time that nobody is infected."
    if not outcomes.ended.all():
        text += f" Runs that were still going after {span(outcomes.until, unit)} show their figures so far."
    yield text
    complete = outcomes.ended.all()
    yield _histogram(
        findings, outcomes, "final_size", findings.size_law if complete else None, "New infections in all."
    )
    yield _histogram(findings, outcomes, "peak", findings.peak_law if complete else None, "The height of the peak.")
    if complete or outcomes.ended.sum() >= 10:
        law = findings.duration_law
        cheap = complete and law is not None and law.state_count <= _MOST_STEPPED_STATES
        yield _histogram(findings, outcomes, "duration", law if cheap else None, "The time until nobody is infected.")
    if complete and np.ptp(outcomes.peak_time) > 0:
        yield _histogram(findings, outcomes, "peak_time", None, "When the peak comes.")
    yield from _tables(findings, outcomes)
    by_type = findings.branching.by_type if findings.branching else {}
    if 1 < len(by_type) <= 30 and len({percent(chance) for chance in by_type.values()}) > 1:
        rows = [[kind, percent(chance)] for kind, chance in by_type.items()]
        caption = "From the branching process, which is the limit for a large population."
        yield Table(["one first case in", "chance of a large outbreak"], rows, caption, "approximate")
    if failure := findings.failure("branching", "size_law", "peak_law", "duration_law"):
        raise failure
