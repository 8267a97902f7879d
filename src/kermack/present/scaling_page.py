"""The page of ``kermack with-r0``: the values that give an R0, and what they do to the course."""

from __future__ import annotations

from collections.abc import Iterator

from kermack.analysis.thresholds.r0 import r0
from kermack.decisions.comparison import compare
from kermack.decisions.comparison_plots import draw_comparison
from kermack.files import PathLike
from kermack.model import Model
from kermack.model.settings import find, leaves_of
from kermack.plotting import style
from kermack.present import page


def write_scaling(path: PathLike, answer: str, model: Model, scaled: Model, by: str) -> None:
    """Write the page on ``scaled``, which is ``model`` with the parameter ``by`` scaled. It opens with ``answer``."""

    def values() -> Iterator[page.Block]:
        yield answer
        leaves = leaves_of(*find(model.flat, by))
        rows = zip(
            map(model.flat.label, leaves), model.flat.evaluate(leaves), scaled.flat.evaluate(leaves), strict=True
        )
        yield page.Table(["", "baseline", "scaled"], [("R0", r0(model), r0(scaled)), *rows])

    def course() -> Iterator[page.Block]:
        draw_comparison(ax := style.axes(), compare(model, {"scaled": scaled}))
        yield page.figure(ax, "The infected, by the equations, before and after the scaling.", "approximate")

    sections = [
        page.attempt("What gives this R0?", values),
        page.attempt("Over time", course),
        page.Section("The scaled model", [page.Code(scaled.to_text())]),
    ]
    page.write_page(path, model.title or "Setting R0", sections)
