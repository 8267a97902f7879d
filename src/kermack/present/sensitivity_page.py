"""A sensitivity analysis as a page."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from kermack.decisions.sensitivity_result import Sensitivity
from kermack.files import PathLike
from kermack.plotting import style
from kermack.present import page


def _blocks(found: Sensitivity, outcome: str) -> Iterator[page.Block]:
    yield found._answer(outcome)
    if outcome == next(iter(found.outcomes)):
        yield from map(page.Caveat, found.notes)
    text = found.outcomes[outcome]
    yield page.Table(*found._table(outcome), "" if outcome == text else f"{outcome} = {text}", "simulated")
    found._draw(ax := style.axes(size=(7.0, found._height)), outcome)
    yield page.figure(ax, f"Lines: {100 * found.level:g}% intervals.", "simulated")


def write_sensitivity(path: PathLike, found: Sensitivity) -> None:
    """Write the analysis as one page."""
    sections = [page.attempt(f"What does {x} depend on?", partial(_blocks, found, x)) for x in found.outcomes]
    sections.append(
        page.Section("How it was found", [found._how(), page.Code(found.model.to_text(), "The model file")])
    )
    page.write_page(path, found.model.title or "Sensitivity", sections)
