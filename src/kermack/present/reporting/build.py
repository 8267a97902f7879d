"""Putting the report together.

The report's account of the model itself.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from markupsafe import Markup

from kermack.errors import ModelError, listing, warn
from kermack.files import PathLike, check_output
from kermack.formatting import number, span
from kermack.model import Model
from kermack.model.model import require_model
from kermack.model.syntax import Definition, Number
from kermack.model.to_text import write_expression, write_head
from kermack.ode.horizon import horizon
from kermack.present import page
from kermack.present.notebook import overview_html
from kermack.present.page import Answer, Block, Code, Note, Section, Table, attempt
from kermack.present.reporting import answers as measures, answers as verdicts, r0_sections
from kermack.present.reporting.answers import Sentence
from kermack.present.reporting.budget import Sampling
from kermack.present.reporting.compute import NOBODY_NAMED, Findings
from kermack.present.reporting.figures import Counts, distributions, over_time
from kermack.present.reporting.ode_summary import compartment_terms
from kermack.validation import check_positive

if TYPE_CHECKING:
    from kermack.fitting import Fit


_MOST_ROWS = 80


def _value(definition: Definition, value: Any) -> str:
    if np.ndim(value):
        if np.ndim(value) == 1 and np.size(value) <= 6:
            return "; ".join(number(each, 4) for each in value)
        low, high = number(value.min(), 4), number(value.max(), 4)
        return f"all {low}" if low == high else f"{np.size(value):,} values from {low} to {high}"
    written = write_expression(definition.value)
    plain = isinstance(definition.value, Number) or len(written) > 30
    return number(value, 6) if plain else f"{number(value, 4)} = {written}"


def _table(columns: list[str], definitions: Sequence[Definition], values: dict[str, Any]) -> Table:
    shown = definitions[:_MOST_ROWS]
    width = 3 if any(each.comment for each in shown) else 2
    rows = [[write_head(each), _value(each, values[each.name]), each.comment][:width] for each in shown]
    caption = f"The first {len(shown)} of {len(definitions):,}." * (len(shown) < len(definitions))
    return Table([*columns, "meaning"][:width], rows, caption)


def the_model(model: Model) -> Iterator[Block]:
    source = model.source
    if source.description:
        yield " ".join(source.description.splitlines())
    yield overview_html(model)
    for name, levels in model.groups.items():
        yield f"The levels of {name} are {listing(levels)}."
    if source.parameters:
        yield _table(["parameter", "value"], source.parameters, model.parameters)
    yield _table(["compartment", "at the start"], source.compartments, model.initial)
    yield Code(model.to_text(), "The model file, with any changes made for this report")


_MOST_ESTIMATES = 6
_QUESTIONS = {
    "Will it take off?": verdicts.taking_off,
    "How big will it be?": measures.how_big,
    "How long will it last?": measures.how_long,
    "How many to vaccinate?": verdicts.vaccinating,
}
_LABELS = (
    "Exact: computed from the model, with no sampling. Simulated: from random runs, with ± one standard error; a 95% "
    "range holds the middle 95% of outbreaks. Approximate: from the equations or another limit for large numbers, or "
    "from runs in steps. All take the model and its parameters as given."
)


def _answer(question: str, parts: Iterable[str | Sentence], findings: Findings) -> Answer:
    headline, said = "", []
    try:
        for part in parts:
            if isinstance(part, str):
                headline = part
            else:
                said.append(part)
    except Exception as error:
        if error not in findings.problems.values():  # The section that rests on a finding warns of it.
            warn(f"The answer to '{question}' failed: {page.describe_failure(error)}")
        said.append((f"This answer failed. {page.describe_failure(error)}", None))
    return Answer(question, headline, said)


def _without_infected(findings: Findings) -> Iterator[Sentence]:
    course, model = findings.need("course"), findings.model
    for name, term in compartment_terms(model.flat).items():
        path = course.recorded[term][0]
        text = f"{name} goes from {number(path[0])} to {number(path[-1])} in {span(course.until, model.unit)}"
        if path.max() > 1.01 * max(path[0], path[-1]):
            text += f", with a peak of {number(path.max())}"
        yield f"{text}.", "approximate"
    yield f"There are no answers about outbreaks. {NOBODY_NAMED}", None


def _estimates(fit: Fit) -> Answer:
    level, said = f"{100 * fit.level:g}% interval", list[Sentence]()
    for name in fit.free[:_MOST_ESTIMATES]:
        low, high = fit.intervals[name]
        said.append(
            (f"{name} is {number(fit.estimates[name])} ({level} {number(low)} to {number(high)}).", "approximate")
        )
    doubtful = not fit.converged or fit.at_bound or fit.unidentified
    said.append(
        ("The fit is in doubt: see its notes. " * bool(doubtful) + "The other answers use the values given.", None)
    )
    interval = " to ".join(map(number, fit.r0_interval))
    headline = "" if math.isnan(fit.r0) else f"R0 is about {number(fit.r0)} ({interval})."
    return Answer("What do the data say?", headline, said)


@dataclass(frozen=True)
class Report:
    """A page that has been written, and what it found."""

    path: Path
    findings: Findings
    fit: Fit | None
    answers: list[Answer]
    sections: list[Section]

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain values. One that does not apply is None."""
        findings, fit = self.findings, self.fit
        found, course, runs = findings.overview, findings.course, findings.paths and findings.plan
        model, branching = findings.model, findings.branching
        thresholds = {"r0": "r0", "r_effective": "effective", "growth_rate": "growth_rate"}
        thresholds |= {"doubling_time": "doubling_time", "herd_immunity": "herd_immunity"}
        equations = {"infections": "size", "peak": "peak", "peak_time": "peak_time", "end": "end"}
        return {
            "title": model.title,
            "unit": model.unit,
            "until": findings.until,
            **{key: found and getattr(found, name) for key, name in thresholds.items()},
            "outbreak_probability": branching and branching.probability,
            "equations": {key: getattr(course, name) for key, name in equations.items()}
            if course and model.infected
            else None,
            "simulation": runs and {"method": runs.method, "runs": runs.runs, "seed": findings.seed},
            "outcomes": findings.outcomes and findings.outcomes.to_dict(),
            "exact": {
                "final_size_mean": findings.size_law and findings.size_law.mean,
                "peak_mean": findings.peak_law and findings.peak_law.mean,
                "duration_log10_mean": findings.duration_law and findings.duration_law.log10_mean,
            },
            "fit": fit and {"estimates": fit.estimates, "intervals": fit.intervals, "converged": fit.converged},
            "answers": [
                {**vars(each), "sentences": [{"text": text, "label": label} for text, label in each.sentences]}
                for each in self.answers
            ],
            "left_out": {each.title: each.left_out for each in self.sections if each.left_out},
            "failed": {each.title: each.failed for each in self.sections if each.failed},
            "out": self.path,
        }


def _sections(findings: Findings, counts: Counts, answers: list[Answer]) -> list[Section]:
    key = Markup('<p class="aside">{}</p>').format(_LABELS)
    builders: dict[str, Callable[[], Iterable[Block]]] = {
        "In short": lambda: [*answers, *map(Note, findings.cautions), key],
        "Over time": lambda: over_time(findings, counts),
        **({"The fit": counts.fit_blocks} if counts.is_fitted else {}),
        "Size, peak and duration": lambda: distributions(findings),
        "R0 and thresholds": lambda: r0_sections.thresholds(findings),
        "The long run": lambda: r0_sections.long_run(findings),
        "The model": lambda: the_model(findings.model),
    }
    return [attempt(title, build) for title, build in builders.items()]


def make_report(
    model: Model,
    path: PathLike,
    data: Any,
    observe: Mapping[str, str] | None,
    until: float | None,
    sampling: Sampling,
    options: Mapping[str, Any],
) -> Report:
    """``report``, which also gives its findings."""
    require_model(model)
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"report needs the path of the page to write, such as 'report.html', not {path!r:.60}.")
    target = check_output(path, [*model.source.files, data if isinstance(data, str | os.PathLike) else None])
    until = None if until is None else check_positive("until", until)
    counts = Counts(model, data, observe, options)
    until = until or max([horizon(model), *(float(each.times[-1]) for each in counts.observed)])
    findings = Findings(model, until, [each.up_to(until) for each in counts.observed], sampling)
    questions = _QUESTIONS if model.infected else {"What do the equations do?": _without_infected}
    answers = [_answer(question, ask(findings), findings) for question, ask in questions.items()]
    answers += [_estimates(counts.fit)] if counts.fit else []
    sections = _sections(findings, counts, answers)
    for caution in findings.cautions:
        warn(caution)
    runs = f", with {findings.plan.name} from seed {findings.seed}" if findings.paths and findings.plan else ""
    name = Path(model.source.files[0]).stem if model.source.files else "Untitled model"
    page.write_page(target, model.title or name, sections, subtitle=f"Shown over {span(until, model.unit)}{runs}.")
    return Report(target, findings, counts.fit, answers, sections)


def report(
    model: Model,
    path: PathLike,
    *,
    data: Any = None,
    observe: Mapping[str, str] | None = None,
    until: float | None = None,
    runs: int | None = None,
    method: str | None = None,
    seed: int = 1,
    threads: int | None = None,
    **fitting: Any,
) -> Path:
    """Write one self-contained HTML page about a model, and return its path.

    It says whether an outbreak takes off, how big it gets, how long it lasts and how many to vaccinate, and then shows
    the solution with the bands of random runs, the distributions of size, peak and duration, R0, the equilibria and
    the model. A section that does not apply is left out with its reason. One that fails is shown as failed, and warns.

    data, observe: counts to draw and to fit, as in ``fit``, which also gets any further options, such as ``free``.
        Without them, the counts of the model's own ``observe`` lines are drawn and not fitted.
    until: the horizon; by default the model's own or one that suits it, and at least as long as the data.
    runs, method: by default 10,000 exact runs. Where those would take long there are fewer, or the method takes
        steps, and the page says so. A model with ``noise`` is run by ``"sde"``. ``runs=0`` makes none.
    seed: the same model, options and seed give the same page.
    """
    return make_report(model, path, data, observe, until, Sampling.checked(runs, method, seed, threads), fitting).path
