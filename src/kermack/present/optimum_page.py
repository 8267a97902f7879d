"""A plan as a page."""

from __future__ import annotations

from collections.abc import Iterator

from kermack.decisions.optimum import Optimum
from kermack.decisions.optimum_plots import panels
from kermack.files import PathLike
from kermack.plotting import style
from kermack.present import page


def _blocks(found: Optimum) -> Iterator[page.Block]:
    yield found._answer()
    yield from map(page.Caveat, found.notes)
    yield found._how()
    for draw, height, caption in panels(found):
        draw(ax := style.axes(size=(7.0, height + 0.3)))
        yield page.figure(ax, caption, "approximate")


def write_optimum(path: PathLike, found: Optimum) -> None:
    """Write the plan as one page."""
    tables = [page.Table(*each) for each in found._tables()[::-1]]
    sections = [
        page.attempt("What is the best plan?", lambda: _blocks(found)),
        page.Section("The plan in figures", [*tables, page.Code(found.model.to_text(), "The model with the plan")]),
    ]
    page.write_page(path, found.model.title or "The best plan", sections)
