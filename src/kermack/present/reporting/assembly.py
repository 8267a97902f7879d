"""Putting the report together."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from markupsafe import Markup

from kermack.deterministic.horizon import horizon
from kermack.ensemble.arguments import check_choice, check_count, check_positive, check_threads
from kermack.errors import ModelError, warn
from kermack.files import PathLike, check_output
from kermack.model import Model
from kermack.model.value import require_model
from kermack.present import page
from kermack.present.page import Answer, Block, Note, Section, attempt
from kermack.present.reporting import analysis, measures, verdicts
from kermack.present.reporting.counts import own_counts
from kermack.present.reporting.curves import over_time
from kermack.present.reporting.description import the_model
from kermack.present.reporting.findings import NOBODY_NAMED, Findings
from kermack.present.reporting.phrases import Sentence
from kermack.present.reporting.quantities import compartment_terms
from kermack.present.reporting.spreads import distributions
from kermack.present.wording import number, span
from kermack.stochastic.simulation import METHODS

SEED = 1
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


def _answer(question: str, parts: Iterable[str | Sentence]) -> Answer:
    headline, said = "", []
    try:
        for part in parts:
            if isinstance(part, str):
                headline = part
            else:
                said.append(part)
    except Exception as error:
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


@dataclass(frozen=True)
class Report:
    """A page that has been written, and what it found."""

    path: Path
    findings: Findings
    answers: list[Answer]
    sections: list[Section]


def make_report(
    model: Model,
    path: PathLike,
    *,
    data: Any = None,
    observe: Mapping[str, str] | None = None,
    until: float | None = None,
    runs: int | None = None,
    method: str | None = None,
    seed: int = SEED,
    threads: int | None = None,
) -> Report:
    """``report``, which also gives its findings."""
    require_model(model)
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"report needs the path of the page to write, such as 'report.html', not {path!r:.60}.")
    target = check_output(path, [*model.source.files, data if isinstance(data, str | os.PathLike) else None])
    runs = None if runs is None else check_count("runs", runs, least=0)
    method = None if method is None else check_choice("method", method, METHODS)
    seed, threads = check_count("seed", seed, least=0), check_threads(threads)
    observed = own_counts(model)
    if until is None:
        until = max([horizon(model), *(float(each.times[-1]) for each in observed)])
    findings = Findings(
        model, check_positive("until", until), observed, runs=runs, method=method, seed=seed, threads=threads
    )
    questions = _QUESTIONS if model.infected else {"What do the equations do?": _without_infected}
    answers = [_answer(question, ask(findings)) for question, ask in questions.items()]
    opening: list[Block] = [*answers, *map(Note, findings.cautions), Markup('<p class="km-key">{}</p>').format(_LABELS)]
    builders: dict[str, Callable[[], Iterable[Block]]] = {
        "Over time": lambda: over_time(findings),
        "Size, peak and duration": lambda: distributions(findings),
        "R0 and thresholds": lambda: analysis.thresholds(findings),
        "The long run": lambda: analysis.long_run(findings),
        "The model": lambda: the_model(model),
    }
    sections = [Section("In short", opening), *(attempt(title, build) for title, build in builders.items())]
    for caution in findings.cautions:
        warn(caution)
    made = f"Followed for {span(until, model.unit)}"
    made += f", with {findings.plan.name} from seed {seed}." if findings.paths and findings.plan else "."
    name = Path(model.source.files[0]).stem if model.source.files else "Untitled model"
    page.write_page(target, model.title or name, sections, subtitle=made)
    return Report(target, findings, answers, sections)


def report(model, path, **options):
    return make_report(model, path, **options).path
