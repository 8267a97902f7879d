"""The report's sections on R0 and on the long run."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from markupsafe import Markup

from kermack.analysis.overview import Overview
from kermack.errors import KermackError
from kermack.formats.epi import read_expression
from kermack.formatting import number, per_head, percent, span
from kermack.model import Model
from kermack.present.mathml import inline, mathml, operator, tag
from kermack.present.page import Block, Caveat, Code, Label, LeftOut, Table
from kermack.present.reporting.answers import r0_label
from kermack.present.reporting.compute import NOBODY_NAMED, Findings

_MOST_ROWS = 12
_LONGEST_FORMULA = 400


def _notes(found: Overview, *names: str) -> Iterator[Caveat]:
    if texts := dict.fromkeys(text for name in names for text in found.notes.get(name, ())):
        yield Caveat(" ".join(texts))


def _formula(found: Overview) -> Iterator[Block]:
    assert found.r0 is not None
    text, parts = str(found.r0_formula), [tag("msub", tag("mi", "R"), tag("mn", "0"))]
    symbolic = found.r0_formula is not None and bool(found.r0_formula.free_symbols)
    if symbolic and len(text) <= _LONGEST_FORMULA:
        with suppress(KermackError):  # What the language cannot read back is still given as text below.
            parts += [operator("="), mathml(read_expression(re.sub(r"\b(Max|Min|Abs)\(", _lower, text), "R0"))]
    shown = inline(*parts, operator("="), tag("mn", number(found.r0, 6)))
    yield Markup('<div class="km-formula">{}</div>').format(shown)
    if symbolic:
        yield Code(f"{text}\n\n{found.r0_latex}", "The formula as text and as LaTeX")
    elif "r0_formula" in found.missing:
        yield found.missing["r0_formula"]


def _lower(match: re.Match[str]) -> str:
    return match[0].lower()


def _sensitivity(found: Overview) -> Iterator[Block]:
    if found.sensitivity is None:
        yield f"Sensitivities are left out. {found.missing['sensitivity']}"
        return
    table = found.sensitivity[found.sensitivity["elasticity"].abs() >= 1e-4].round({"elasticity": 4})
    table = table.sort_values("elasticity", key=abs, ascending=False, kind="stable")
    rows = [
        [name, row["value"], f"{'+' * bool(row['elasticity'] > 0)}{number(row['elasticity'])}%"]
        for name, row in table.iterrows()
    ]
    if rows:
        more = f" The {_MOST_ROWS} largest of {len(rows)} are shown." * (len(rows) > _MOST_ROWS)
        columns = ["parameter", "value", "change in R0 for 1% more"]
        yield Table(columns, rows[:_MOST_ROWS], f"What R0 depends on most, for small changes.{more}", r0_label(found))


def thresholds(findings: Findings) -> Iterator[Block]:
    found, unit = findings.need("overview"), findings.model.unit
    if found.r0 is None:
        raise LeftOut(found.missing["r0"] if findings.model.infected else NOBODY_NAMED)
    yield "R0 is the number of infections that one case causes in a population that is free of the infection."
    yield from _formula(found)
    yield from _notes(found, "r0", "r0_formula")
    rows: list[list[Any]] = [
        ["Reproduction number at the start", number(found.effective, 4)],
        ["Growth rate at the start", f"{number(found.growth_rate, 4)} per {unit or 'unit of time'}"],
    ]
    if 0 < found.doubling_time < math.inf:
        rows.append(["Doubling time", span(found.doubling_time, unit)])
    if found.herd_immunity is not None and found.herd_immunity <= 1:
        rows.append(["Herd immunity threshold", percent(found.herd_immunity)])
    attack = list(found.attack_by_level().items())[: 2 * _MOST_ROWS]
    rows += [[f"Ever infected{f', {level}' * bool(level)}", per_head(share)] for level, share in attack]
    yield Table(["quantity", "value"], rows, "Properties of the equations.", r0_label(found))
    yield from _sensitivity(found)
    yield from _notes(found, "herd_immunity", "attack_rate", "sensitivity")


def _eigenvalue(values: Any) -> str:
    if not len(values):
        return "–"
    return number(values[0].real) + (f" ± {number(abs(values[0].imag))}i" if values[0].imag else "")


def _equilibria(found: Overview, model: Model, label: Label) -> Table:
    """A column for each equilibrium. A compartment that only keeps a tally has no value there."""
    assert found.equilibria is not None
    shown = found.equilibria[:_MOST_ROWS]

    def total(state: dict[str, float], name: str) -> float:
        values = [value for key, value in state.items() if key.partition("[")[0] == name]
        return sum(values) if values else math.nan

    rows: list[list[Any]] = [
        [name, *(total(each.state, name) for each in shown)] for name in model.compartments[: 4 * _MOST_ROWS]
    ]
    rows.append(["leading eigenvalue", *(_eigenvalue(each.eigenvalues) for each in shown)])
    caption = f"The equilibria that were found{', summed over the groups' * bool(model.groups)}."
    caption += f" These are the first of {len(found.equilibria)}." * (len(found.equilibria) > len(shown))
    return Table(["", *(each.description for each in shown)], rows, caption, label)


def long_run(findings: Findings) -> Iterator[Block]:
    found = findings.need("overview")
    if found.attractor is not None:
        yield f"Where the solution ends up: {found.attractor.description}."
    if found.equilibria is None:
        raise LeftOut(found.missing["equilibria"])
    label: Label = "approximate" if "time" in findings.model.flat.features else "exact"
    yield _equilibria(found, findings.model, label) if found.equilibria else "No equilibrium was found."
    notes = [*found.notes.get("equilibria", ()), *(note for each in found.equilibria for note in each.notes)]
    if found.endemic is not None:
        rows = [
            [name, re.sub(r"^\S+", lambda x: number(float(x[0]), 4), value)] for name, value in found.endemic_rows()
        ]
        yield Table(["quantity", "value"], rows, f"At the {found.endemic.equilibrium.description}.", label)
        notes += found.endemic.notes
    if notes:
        yield Caveat(" ".join(dict.fromkeys(notes)))
