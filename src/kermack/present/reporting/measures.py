"""The report's opening answers on the outbreak itself: how big, and how long."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kermack.distribution import Distribution
from kermack.present.plots import headcount
from kermack.present.reporting.course import Course
from kermack.present.reporting.findings import Findings
from kermack.present.reporting.phrases import Sentence, about, amount, between, mean_of, range_of, share_of_runs
from kermack.present.reporting.runs import Outcomes
from kermack.present.wording import number, percent, power_of_ten, span, units


def _exact_size(law: Distribution, outcomes: Outcomes | None) -> Sentence:
    divide = outcomes.divide if outcomes else None
    if divide is None:
        return f"On average {number(law.mean)} new infections{between(*law.quantile([0.025, 0.975]))}.", "exact"
    pmf = np.where(law.values > divide, law.pmf, 0)
    large = Distribution(law.values, pmf / pmf.sum())
    text = (
        f"A large outbreak has {number(large.mean)} new infections on average"
        f"{between(*large.quantile([0.025, 0.975]))}."
    )
    overall = f" With the early fade-outs the mean is {number(law.mean)}."
    return text + overall * (number(law.mean) != number(large.mean)), "exact"


def _size_in_equations(findings: Findings, course: Course) -> Sentence:
    model, flat = findings.model, findings.model.flat
    shares, peak = headcount(model) == "share", amount(model, course.peak)
    total = "" if course.size is None else f"{number(course.size)} new infections{' per head' * shares}"
    if course.end is None:
        total = total and f"{total} within {span(course.until, model.unit)}"
    elif course.size is not None:
        people = flat.initial_state[[state.compartment for state in flat.states]].sum()
        if course.size <= people - course.infected[0]:
            total += f", equal to {percent(course.size / people)} of the population"
    top = f"a peak of {peak} infected at once after {span(course.peak_time, model.unit)}"
    if course.peak <= course.infected[0] * (1 + 1e-6):
        top = f"never more infected than the {peak} at the start"
    elif course.end is None and course.infected[-1] >= 0.999 * course.peak:
        top = f"a rise to {peak} infected"
    return f"The equations give {f'{total}, and ' if total else ''}{top}.", "approximate"


def _size_headline(findings: Findings, course: Course) -> str:
    model, outcomes = findings.model, findings.outcomes
    if not course.infected.any():
        return "Nobody is infected."
    if course.end is None and not (outcomes and outcomes.ended.all()):
        if model.flat.noises:
            return "It depends on the noise."
        peak = outcomes.peak[~outcomes.faded].mean() if outcomes else course.peak
        rising = course.peak_time == course.until and course.trend != "steady"
        return f"About {amount(model, about(peak))} infected {'and rising' if rising else 'at the peak'}."
    size = outcomes.final_size[~outcomes.faded].mean() if outcomes else course.size
    if size is None:
        return ""
    condition = ", if it takes off" if outcomes and outcomes.faded.mean() >= 0.01 else ""
    return f"About {number(about(size))} infections{' per head' * (headcount(model) == 'share')}{condition}."


def how_big(findings: Findings) -> Iterator[str | Sentence]:
    course, outcomes, plan, unit = findings.need("course"), findings.outcomes, findings.plan, findings.model.unit
    yield _size_headline(findings, course)
    if findings.size_law:
        yield _exact_size(findings.size_law, outcomes)
    if outcomes and plan:
        kept, split = ~outcomes.faded, outcomes.faded.any()
        sizes, peaks = outcomes.final_size[kept], outcomes.peak[kept]
        if not findings.size_law:
            text = f"{mean_of(sizes)} new infections{range_of(sizes)}"
            text = f"A large outbreak has on average {text}" if split else f"On average {text}"
            yield text + ("." if outcomes.ended.all() else f" within {span(outcomes.until, unit)}."), plan.label
        if (law := findings.peak_law) and not split:
            middle = between(*law.quantile([0.025, 0.975]))
            yield f"Its peak averages {number(law.mean)} infected at once{middle}.", "exact"
        else:
            when = f", after {mean_of(outcomes.peak_time[kept])} {units(unit)}" if course.end is not None else ""
            yield f"Its peak averages {mean_of(peaks)} infected at once{range_of(peaks)}{when}.", plan.label
    elif findings.paths and plan and course.size:
        faded = findings.paths.faded
        sizes = findings.paths.sizes[~faded]
        text = f"{share_of_runs(~faded, plan)} take off, and" if faded.any() else plan.name
        yield (
            f"{text} average {mean_of(sizes)} new infections{range_of(sizes)} within {span(course.until, unit)}.",
            plan.label,
        )
    if findings.paths and plan and plan.dt:
        yield f"The runs take steps of {plan.dt:g}, whose own error is not in the ±.", None
    yield _size_in_equations(findings, course)


def _length_in_equations(findings: Findings, course: Course) -> Sentence:
    model = findings.model
    horizon, last = span(course.until, model.unit), amount(model, course.infected[-1])
    if course.end is not None:
        floor = "half a case" if course.floor == 0.5 else "a thousandth of its peak"
        return (
            f"In the equations the number infected falls below {floor} after {span(course.end, model.unit)}.",
            "approximate",
        )
    if not course.infected.any():
        return f"In the equations nobody is infected within {horizon}.", "approximate"
    low, high = (amount(model, each) for each in (course.late.min(), course.late.max()))
    text = {
        "steady": f"it persists: the number infected levels off near {last} within {horizon}",
        "waves": f"it comes in waves: in the second half of the {horizon} there are from {low} to {high} infected",
        "rising": f"it is not over after {horizon}, with {last} infected and rising",
        "falling": f"it is not over after {horizon}, with {last} infected and falling",
    }[course.trend]
    if course.floor == 0.5 and course.trough < 0.5:
        text += (
            f". It passes through a trough of {number(course.trough, 2)} cases, which whole people would not survive"
        )
    return f"In the equations{', without noise,' * bool(model.flat.noises)} {text}.", "approximate"


def _length_in_runs(findings: Findings, outcomes: Outcomes) -> Iterator[Sentence]:
    plan, unit = findings.need("plan"), findings.model.unit
    split, over = outcomes.faded.any(), outcomes.ended & ~outcomes.faded
    times = outcomes.duration[over]
    if outcomes.ended.all():
        subject = "A large outbreak lasts" if split else "It lasts"
        yield f"{subject} {mean_of(times)} {units(unit)} on average{range_of(times)}.", plan.label
    else:
        going = share_of_runs(~outcomes.ended, plan)
        text = f"{going} still had someone infected after {span(outcomes.until, unit)}."
        if len(times) >= 10:
            text += f" Half of {'the large outbreaks' if split else 'those'} that ended did so within "
            text += f"{span(float(np.median(times)), unit)}."
        yield text, plan.label
    if outcomes.faded.sum() >= 10:
        early = outcomes.duration[outcomes.faded]
        yield f"An early fade-out is over in {mean_of(early)} {units(unit)} on average.", plan.label
    imports = findings.overview and any(note.startswith("Imports") for note in findings.overview.notes.get("r0", ()))
    if imports and outcomes.ended.any():
        yield "That counts to the first time that nobody is infected; imports can bring the infection back.", None


def _length_headline(findings: Findings, course: Course) -> str:
    outcomes, unit = findings.outcomes, findings.model.unit
    if outcomes is None:
        if findings.model.flat.noises:
            return "It depends on the noise."
        return (
            f"More than {span(course.until, unit)}."
            if course.end is None
            else f"About {span(about(course.end), unit)}."
        )
    times, ended = outcomes.duration[~outcomes.faded], outcomes.ended[~outcomes.faded]
    condition = ", if it takes off" * bool(outcomes.faded.mean() >= 0.01)
    if ended.mean() > 0.5:
        return f"About {span(about(times.mean() if ended.all() else np.median(times)), unit)}{condition}."
    return f"{'Usually more than' if ended.mean() > 0.05 else 'More than'} {span(outcomes.until, unit)}{condition}."


def how_long(findings: Findings) -> Iterator[str | Sentence]:
    course, law, unit = findings.need("course"), findings.duration_law, findings.model.unit
    if course.infected.any():
        yield _length_headline(findings, course)
    if findings.outcomes:
        yield from _length_in_runs(findings, findings.outcomes)
    elif findings.paths and findings.plan and course.end is None and course.infected.any():
        low, median, high = (
            amount(findings.model, x) for x in np.quantile(findings.paths.infected[:, -1], (0.025, 0.5, 0.975))
        )
        text = f"After {span(course.until, unit)} the median of {findings.plan.name} has {median} infected"
        yield f"{text} (95% from {low} to {high}).", findings.plan.label
    if law and math.isfinite(law.log10_mean):
        mean = span(law.mean, unit) if law.log10_mean < 9 else f"{power_of_ten(law.log10_mean)} {units(unit)}"
        every = ", early fade-outs included," * bool(findings.outcomes and findings.outcomes.faded.any())
        never = ": in practice, never" * (law.log10_mean > math.log10(course.until) + 6)
        yield f"The mean time until nobody is infected{every} is {mean}{never}.", "exact"
    elif law and law.log10_mean > 0:
        yield (
            f"The chance that it ever ends is {percent(law.probability)}." if law.probability else "It never ends.",
            "exact",
        )
    yield _length_in_equations(findings, course)
