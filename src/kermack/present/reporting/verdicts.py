"""The report's opening answers on thresholds: will it take off, and how many to vaccinate."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kermack.deterministic.analysis.overview import Overview
from kermack.deterministic.analysis.thresholds.structure import structure_of
from kermack.present.page import Label
from kermack.present.plots import headcount
from kermack.present.reporting.findings import Findings
from kermack.present.reporting.phrases import Sentence, amount, share_of_runs
from kermack.present.wording import joined, number, percent, span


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
