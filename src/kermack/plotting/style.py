"""What every figure shares: colours, axes, and text that stays text. Matplotlib is loaded on first use."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from kermack.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, then Tol's: both sets stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#882255", "#332288", "#999933", "#777777")
INK = "#222222"
_ON_PAGE = ContextVar("on_page", default=False)


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def literal(text: object) -> str:
    """Text that Matplotlib draws as it stands: no mathematics between dollars, no hiding of ``_name`` in legends."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


@contextmanager
def for_page() -> Iterator[None]:
    """Figures made and saved within have Matplotlib's default style, whatever the caller's, and are never shown."""
    import matplotlib.style

    token = _ON_PAGE.set(True)
    try:
        with matplotlib.style.context("default"), matplotlib.rc_context({"timezone": "UTC"}):
            yield
    finally:
        _ON_PAGE.reset(token)


def new_figure(rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (7.0, 4.0), **options: Any) -> Any:
    """A figure and its 2-D array of styled axes.

    The figure is known to pyplot only in a notebook or where the user has imported pyplot, so that ``plt.show()``
    works for them while reports need no display and keep no figures alive.
    """
    if not _ON_PAGE.get() and ("matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules):
        from matplotlib import pyplot

        from kermack.plotting.notebook import ShownOnce

        figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ShownOnce)
    else:
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for each in grid.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e8e8e8", linewidth=0.6)
        each.set_axisbelow(True)
    return figure, grid


def axes(ax: Axes | None = None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """The axes that the caller gave, or those of a new figure."""
    if ax is not None and not hasattr(ax, "fill_between"):
        raise ModelError(f"ax must be one set of Matplotlib axes, as from plt.subplots(), not {type(ax).__name__}.")
    return new_figure(size=size)[1][0, 0] if ax is None else ax
