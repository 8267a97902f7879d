"""What a worker does for each kind of request. Every number comes from the report, the fit or their parts."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from kermack.errors import KermackError, ModelError
from kermack.fitting import fit
from kermack.fitting.free_parameters import default_names
from kermack.formatting import inert, number
from kermack.live.controls import controls, current_values
from kermack.live.panels import Panels, final_sizes
from kermack.live.setting import FILE_NAME, Setting, data_arguments, noting, upload
from kermack.model import Model
from kermack.model.to_text import write_observed
from kermack.present.notebook import overview_html
from kermack.present.page import Block, LeftOut, attempt, describe_failure, templates
from kermack.present.reporting.answers import answers_from, r0_label
from kermack.present.reporting.budget import Sampling, choose_plan
from kermack.present.reporting.build import render_report, sections_from
from kermack.present.reporting.compute import Findings, Outcomes, Paths
from kermack.tables.case_series import read_cases

Request = Mapping[str, Any]
Reply = dict[str, Any]

_FEWER_AT_FIRST, _FEWEST_FIRST_RUNS = 10, 50  # The first bands come from a tenth of the report's runs.
_MOST_COLUMNS = 50
_MOST_BOXES_BESIDE = 4  # of a diagram that stands beside a chart


def _sampling(request: Request) -> Sampling:
    return Sampling(None, None, request["seed"], request["threads"])


def _default_free(model: Model) -> list[str]:
    with suppress(ModelError):
        return default_names(model.flat, model.flat.plainly_observed)
    return []


def _model(request: Request) -> Iterator[Reply]:
    setting = Setting(request)
    model, source = setting.written, setting.written.source
    yield {
        "kind": "model",
        "title": model.title or request["name"],
        "description": " ".join(source.description.splitlines()),
        "controls": controls(model),
        "values": current_values(model, model),
        "isLarge": len(model.compartments) > _MOST_BOXES_BESIDE or bool(model.groups),
        "diagram": overview_html(model),
        "remarks": [*setting.remarks, *(each.problem for each in source.observations if each.problem)],
        "observable": [*model.compartments, *model.events, *(f"total({name})" for name in model.events)],
        "observe": {each.column: write_observed(each.value) for each in source.observations},
        "hasData": any(each.rows for each in source.observations),
        "free": _default_free(model),
    }


def _columns(request: Request) -> Iterator[Reply]:
    file, reading = upload(request["counts"])
    table = read_cases(file, **reading)
    names = [str(name) for name in table.columns[1:] if table[name].dtype.kind in "iuf"]
    yield {"kind": "columns", "time": str(table.columns[0]), "rows": len(table), "columns": names[:_MOST_COLUMNS]}


def _curves(request: Request) -> Iterator[Reply]:
    setting = Setting(request)
    with noting(notes := list[str]()):
        curves = Panels(setting).curves()
    notes += [*setting.data.notes, *([str(setting.data.problem)] if setting.data.problem else [])]
    values = current_values(setting.model, setting.written)
    yield {"kind": "curves", **curves, "until": setting.until, "values": values, "notes": list(dict.fromkeys(notes))}


def _answers(request: Request) -> Iterator[Reply]:
    setting, sampling = Setting(request), _sampling(request)
    panels = Panels(setting)
    with suppress(KermackError):  # The findings meet the same error, and keep it.
        plan = choose_plan(setting.staged, setting.ode, sampling)
        plan = replace(plan, runs=max(plan.runs // _FEWER_AT_FIRST, _FEWEST_FIRST_RUNS))
        paths = Paths(setting.staged, setting.ode, plan, setting.observed, sampling.seed, sampling.threads)
        yield {"kind": "bands", **panels.bands(paths, plan)}
    findings = Findings(setting.staged, setting.until, setting.data, sampling)
    if findings.paths and findings.plan:
        yield {"kind": "bands", **panels.bands(findings.paths, findings.plan)}
    else:
        reason = describe_failure(findings.problems["paths"])
        yield {"kind": "bands", "panels": {}, "text": f"There are no random runs. {reason}"}
    found = findings.overview
    yield {
        "kind": "answers",
        "answers": [asdict(each) for each in answers_from(findings)],
        "r0": found and found.r0 is not None and f"R₀ {'=' if r0_label(found) == 'exact' else '≈'} {number(found.r0)}",
        "sizes": final_sizes(findings),
        "notes": [*findings.warnings, *([findings.plan.reason] if findings.plan and findings.plan.reason else [])],
    }


def _html(blocks: Iterable[Block]) -> str:
    return (
        templates()
        .from_string('{% from "blocks.html" import show %}{% for block in blocks %}{{ show(block) }}{% endfor %}')
        .render(blocks=blocks)
    )


def _fit(request: Request) -> Iterator[Reply]:
    from kermack.present.fit_page import fit_blocks

    counts, model = request.get("counts"), Setting({**request, "counts": None}).model
    data = data_arguments(counts) if counts else {}
    found = fit(model, free=request["free"], likelihood=request["likelihood"], threads=request["threads"], **data)
    section = attempt("The fit", lambda: fit_blocks(found))
    blocks = [*section.blocks, *filter(None, [section.left_out, section.failed])]
    yield {"kind": "fit", "html": _html(blocks), "values": {name: found.estimates[name] for name in found.free}}


def _csv(frame: pd.DataFrame) -> str:
    return frame.rename(columns=inert).to_csv(index=False)


def _model_file(setting: Setting) -> str:
    """The text as it was typed, unless that lacks a value, the counts, or a file that it names."""
    is_complete = setting.model is setting.written and not setting.written.source.files
    return setting.request["text"] if is_complete else setting.model.to_text()


def _curves_file(setting: Setting) -> str:
    sampling, paths = _sampling(setting.request), None
    with suppress(LeftOut):
        plan = choose_plan(setting.staged, setting.ode, sampling)
        paths = Paths(setting.staged, setting.ode, plan, setting.observed, sampling.seed, sampling.threads)
    return _csv(Panels(setting).table(paths))


def _runs_file(setting: Setting) -> str:
    findings = Findings(setting.staged, setting.until, setting.data, _sampling(setting.request))
    outcomes: Outcomes = findings.need("outcomes")
    names = ("final_size", "peak", "peak_time", "duration", "ended", "faded")
    return _csv(pd.DataFrame({name: getattr(outcomes, name) for name in names}).rename_axis("run").reset_index())


def _report_file(setting: Setting) -> str:
    """Made in memory, since a worker that is killed could not remove a temporary file."""
    sampling = _sampling(setting.request)
    findings = Findings(setting.staged, setting.until, setting.data, sampling)
    sections = sections_from(findings, answers_from(findings), sampling.threads)
    return render_report(findings, sections, setting.request["name"])


_DOWNLOADS = {
    "model": (".epi", _model_file),
    "curves": ("-curves.csv", _curves_file),
    "runs": ("-outbreaks.csv", _runs_file),
    "report": ("-report.html", _report_file),
}


def _download(request: Request) -> Iterator[Reply]:
    ending, make = _DOWNLOADS[request["what"]]
    yield {"kind": "download", "name": request["name"] + ending, "text": make(Setting(request))}


_JOBS: dict[str, Callable[[Request], Iterator[Reply]]] = {
    "model": _model,
    "columns": _columns,
    "curves": _curves,
    "answers": _answers,
    "fit": _fit,
    "download": _download,
}


def replies(request: Request) -> Generator[Reply, None, None]:
    """The replies to a request, each as soon as it is ready. A failure is the last, with its line in the text."""
    try:
        with noting([]):  # The notes of the findings and of the fit repeat their warnings.
            yield from _JOBS[request["kind"]](request)
    except MemoryError:
        yield {"kind": "error", "job": request["kind"], "text": "This is too heavy for the live page: memory ran out."}
    except Exception as error:
        file, line = (error._place if isinstance(error, KermackError) else None) or ("", 0)
        text = describe_failure(error)
        yield {"kind": "error", "job": request["kind"], "text": text, "line": line if file == FILE_NAME else None}
