"""The report's opening answers on thresholds: will it take off, and how many to vaccinate.

The report's opening answers on the outbreak itself: how big, and how long.

Phrases that carry a figure together with its uncertainty.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kermack.analysis.overview import Overview
from kermack.analysis.thresholds.structure import structure_of
from kermack.distribution import Distribution
from kermack.formatting import joined, number, percent, power_of_ten, span, units
from kermack.model import Model
from kermack.present.page import Label
from kermack.present.plots import headcount
from kermack.present.reporting.budget import Plan
from kermack.present.reporting.compute import Findings, Outcomes
from kermack.present.reporting.ode_summary import Course
from kermack.present.summaries import mean_and_error

# An answer is a headline, which is a plain string, and sentences with their labels.
Sentence = tuple[str, Label | None]


def amount(model: Model, value: float) -> str:
    """A number of people, or a percentage for a model in shares."""
    return f"{number(100 * value)}%" if headcount(model) == "share" else number(value)


def about(value: float) -> float:
    """A value to the two digits that a headline needs."""
    return float(f"{value:.2g}")


def with_error(value: float, error: float, unit: str = "") -> str:
    """``736.1 ± 0.2``: the error to one digit, or two if it starts with 1, and the value to the same place."""
    if not error > 1e-6 * abs(value):
        return number(value, 5) + unit
    decimals = -math.floor(math.log10(error / 1.95))
    if not -6 < decimals < 8:
        return f"{number(value, 4)}{unit} ± {number(error, 1)}{unit}"
    return " ± ".join(f"{round(each, decimals):,.{max(decimals, 0)}f}{unit}" for each in (value, error))


def mean_of(values: np.ndarray) -> str:
    return with_error(*mean_and_error(values))


def between(low: float, high: float) -> str:
    return "" if low == high else f" (95% from {number(low)} to {number(high)})"


def range_of(values: np.ndarray) -> str:
    """The middle 95% of a sample, in brackets; nothing if the sample is too small to tell."""
    return between(*np.quantile(values, (0.025, 0.975), method="inverted_cdf")) if len(values) >= 40 else ""


def share_of_runs(mask: np.ndarray, plan: Plan) -> str:
    """``73.2% ± 0.4% of 10,000 exact runs``. A few on either side are given as a count."""
    count, share = int(mask.sum()), float(mask.mean())
    if count in (0, len(mask)):
        return f"{'All' if count else 'None of'} {plan.name}"
    if min(count, len(mask) - count) < 10:
        return f"{count:,} of {plan.name}"
    return f"{with_error(100 * share, 100 * math.sqrt(share * (1 - share) / len(mask)), '%')} of {plan.name}"


def r0_label(found: Overview) -> Label:
    rough = any("approximate" in note or "only near" in note for note in found.notes.get("r0", ()))
    return "approximate" if rough else "exact"


def _beside_one(value: float) -> str:
    """A reproduction number, with the digits that show on which side of 1 it lies."""
    return next((text for digits in range(3, 10) if (text := number(value, digits)) != "1"), "1")


def _chance(findings: Findings) -> float | None:
    """The best figure to hand for the probability of a large outbreak."""
    outcomes, branching = findings.outcomes, findings.branching
    if outcomes and outcomes.faded.any() and (len(outcomes.faded) >= 1000 or not branching):
        return 1 - float(outcomes.faded.mean())
    return branching.probability if branching else None


def _only_falls(findings: Findings) -> bool:
    return findings.course is not None and findings.course.peak <= 1.001 * findings.course.infected[0]


def _verdict(findings: Findings, effective: float) -> str:
    course = findings.course
    if math.isclose(effective, 1, rel_tol=1e-9):
        return "It is on the threshold."
    if effective < 1:
        returns = (
            course is not None and (course.infected > 1.5 * np.minimum.accumulate(course.infected) + course.floor).any()
        )
        return "Not at first." if returns else "No."
    if _only_falls(findings):
        return "It does not grow from this start."
    is_stopped = course is not None and course.end is not None and course.peak < 3 * course.infected[0]
    if is_stopped and findings.model.flat.features & {"time", "schedule", "when"}:
        return "It grows only briefly."
    chance = _chance(findings)
    if chance is None:
        return "Yes, if chance is left aside."
    scale = ((0.999, "Yes."), (0.9, "Very likely."), (0.6, "Probably."), (0.4, "The chances are about even."))
    return next((words for least, words in scale if chance >= least), "It can, but more often it fades out.")


def _reproduction(findings: Findings, found: Overview) -> Sentence:
    assert found.effective is not None and found.r0 is not None and found.growth_rate is not None
    effective, unit = found.effective, findings.model.unit
    if math.isinf(effective):
        text = "While cases are few, each stays infectious for ever, so R0 is infinite"
    else:
        subject = "While cases are few," if effective > 1 and _only_falls(findings) else "At the start"
        text = f"{subject} each case causes {_beside_one(effective)} more on average"
        if math.isclose(effective, found.r0, rel_tol=1e-6):
            text += f" (R0 = {_beside_one(found.r0)})"
    if found.growth_rate and math.isfinite(found.growth_rate) and not math.isclose(effective, 1, rel_tol=1e-9):
        change = "double" if found.growth_rate > 0 else "halve"
        text += f". At that pace cases {change} every {span(math.log(2) / abs(found.growth_rate), unit)}"
    if not math.isclose(effective, found.r0, rel_tol=1e-6):
        text += f". R0, which is taken once the population has settled without infection, is {_beside_one(found.r0)}"
    later = " The model's rates change later." * bool(found.notes.get("growth_rate"))
    return f"{text}.{later}", r0_label(found)


def _without_threshold(findings: Findings, found: Overview) -> Iterator[str | Sentence]:
    model, course = findings.model, findings.need("course")
    if model.flat.noises and found.r0 is not None:
        yield "It depends on the noise." if found.r0 > 1 else "Not without the noise."
        yield f"R0 is {_beside_one(found.r0)} without the model's noise, which can change the outcome.", "exact"
        return
    grows = not _only_falls(findings)
    yield "It grows from this start." if grows else "It does not grow from this start."
    later = f"they climb to {amount(model, course.peak)}" if grows else "there are never more"
    yield f"From {amount(model, course.infected[0])} infected at the start, {later} in the equations.", "approximate"
    yield "No reproduction number settles the question in this model, as the section on R0 explains.", None


def taking_off(findings: Findings) -> Iterator[str | Sentence]:
    found, flat = findings.need("overview"), findings.model.flat
    if found.effective is None:
        yield f"No reproduction number could be found. {found.missing['r0']}", None
    elif any("no threshold" in note for note in found.notes.get("growth_rate", ())):
        yield from _without_threshold(findings, found)
        return
    elif not flat.initial_state[flat.infected].any():
        yield "It could, once a case comes in." if found.effective > 1 else "Not as the model starts."
        text = f"A case brought in then would cause {_beside_one(found.effective)} more on average"
        yield f"Nobody is infected at the start. {text}.", r0_label(found)
        return
    else:
        yield _verdict(findings, found.effective)
        yield _reproduction(findings, found)
    outcomes, plan = findings.outcomes, findings.plan
    if outcomes and plan and outcomes.faded.any():
        yield f"{share_of_runs(~outcomes.faded, plan)} took off, and the rest faded out early by chance.", plan.label
    chance = findings.branching.probability if findings.branching else None
    if findings.size_law and outcomes and outcomes.divide is not None:
        text = f"The chance of more than {outcomes.divide:,} new infections is"
        yield f"{text} {percent(findings.size_law.sf(outcomes.divide))}.", "exact"
    elif chance and not _only_falls(findings):
        chance = chance if math.isinf(found.effective or 0) else min(chance, 1 - 1e-9)  # It may round to 1.
        cases = flat.initial_state[flat.infected].sum()
        first = "one case" if cases == 1 else f"{number(cases)} cases"
        text = f"In a large population, the chance that {first} would start a large outbreak is {percent(chance)}."
        yield text, "approximate"


def vaccinating(findings: Findings) -> Iterator[str | Sentence]:
    found, flat = findings.need("overview"), findings.model.flat
    share = found.herd_immunity
    if share is None:
        yield "The model gives no figure."
        yield found.missing["herd_immunity"], None
    elif share == 0:
        yield "None, in the long run." if found.effective > 1 else "None."
        yield "R0 is not above 1, so the infection cannot keep itself going.", r0_label(found)
    elif share >= 1:
        yield "Everyone." if share == 1 else "Vaccination is not enough."
        everyone = (
            "Only immunising everyone who can be infected would" if share == 1 else "Not even full coverage would"
        )
        yield f"{everyone} bring R0 down to 1.", r0_label(found)
    else:
        same = math.isclose(found.effective, found.r0, rel_tol=1e-6)
        susceptible = structure_of(flat).susceptible
        heads, count = flat.initial_state[susceptible].sum(), ""
        if same and headcount(findings.model) == "number" and heads >= 20:
            count = f", about {number(math.ceil(share * heads))} of the {number(heads)} at the start,"
        yield f"{percent(share)} of the susceptible."
        text = f"Immunising that share{count} brings R0 down to 1"
        yield f"{text}, if the vaccine is perfect and lasting and is given evenly.", r0_label(found)
        if not same:
            text = "That is for the population once it has settled without infection."
            if 1 < found.effective < math.inf and math.isclose(share, 1 - 1 / found.r0, rel_tol=1e-6):
                text += f" To halt growth at the start, {percent(1 - 1 / found.effective)} would do."
            yield text, r0_label(found)
        if any("under that immunity" in note for note in found.notes.get("r0", ())):
            yield "It comes on top of the immunity that the model already gives.", None
        if len(names := dict.fromkeys(flat.states[i].name for i in np.flatnonzero(susceptible))) > 1:
            yield f"That share is of each of {joined(names)}. For some of them only, use kermack analyze --among.", None
        if share <= 0.9:
            text = "To bring R0 to 1, a vaccine that protects 90% of those who get it must reach"
            yield f"{text} {percent(share / 0.9)}.", r0_label(found)
        else:
            yield f"No vaccine that protects fewer than {percent(share)} can bring R0 to 1 alone.", r0_label(found)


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
