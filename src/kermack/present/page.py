"""One self-contained HTML page: sections of sentences, tables and figures. It needs no network and no scripts.

A section holds blocks. A plain ``str`` is a paragraph, and all text is escaped unless it is ``markupsafe.Markup``::

    sections = [
        Section("Estimates", ["R0 is 3.1.", Table(["name", "value"], [["beta", 0.31]], label="exact")]),
        attempt("Fit", lambda: [figure(fit.plot(), "The data and the fit.", "approximate")]),
    ]
    write_page("fit.html", "A fit", sections)

``as_text`` gives the same sentences, tables and answers for a terminal.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any, Literal

from markupsafe import Markup

from kermack._version import __version__
from kermack.errors import KermackError, LimitError, UnsupportedError, warn
from kermack.files import PathLike, write_text
from kermack.formatting import number, text_table, wrap
from kermack.plotting import style

if TYPE_CHECKING:
    import pandas as pd
    from jinja2 import Environment

Label = Literal["exact", "simulated", "approximate"]

PANEL = (4.5, 3.1)  # Inches. Figures of this size stand two abreast on a desktop, and stay legible on a phone.
_WIDEST_PANEL = 5.2
_NARROW_CHARACTERS = 60
_TEXT_WIDTH = 100


@dataclass(frozen=True)
class Caveat:
    """What a reader must know beside an answer, set apart from the text."""

    text: str


@dataclass(frozen=True)
class Code:
    """Text whose lines and spaces are kept. With a ``summary``, it is folded away under that line."""

    text: str
    summary: str = ""


@dataclass(frozen=True)
class Answer:
    """A question, its answer in a few words, and then in sentences, each with the label that says how it was found."""

    question: str
    headline: str
    sentences: Sequence[tuple[str, Label | None]]


@dataclass(frozen=True)
class Table:
    """Rows of cells. A float is shown to four significant digits, and None or NaN as a dash."""

    columns: Sequence[Any]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    label: Label | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "", label: Label | None = None) -> Table:
        """The columns of a DataFrame, without its index."""
        return cls(list(frame.columns), list(frame.itertuples(index=False, name=None)), caption, label)

    @property
    def wide(self) -> bool:
        """Whether it needs more than half the page."""
        columns = zip(self.columns, *self.rows, strict=False)
        return sum(2 + max(len(_cell_text(cell)) for cell in column) for column in columns) > _NARROW_CHARACTERS


@dataclass(frozen=True)
class Figure:
    """An inline drawing, ``width`` inches wide. Make one from Matplotlib with ``figure``."""

    svg: Markup
    caption: str
    label: Label | None = None
    width: float = 7.0

    @property
    def wide(self) -> bool:
        return self.width > _WIDEST_PANEL


Block = str | Caveat | Code | Answer | Table | Figure


@dataclass(frozen=True)
class Section:
    """Blocks under a heading. ``left_out`` is the reason why it does not apply, and ``failed`` what went wrong."""

    title: str
    blocks: Sequence[Block] = field(default_factory=tuple)
    left_out: str = ""
    failed: str = ""


class LeftOut(KermackError):
    """Raised inside ``attempt`` with the reason why a section does not apply."""


def figure(drawn: Any, caption: str, label: Label | None = None) -> Figure:
    """A Matplotlib figure, or the figure of some axes, as inline SVG whose text stays text.

    Draw it and call this within ``attempt``, or else within ``style.for_page()``.
    """
    import matplotlib

    whole, buffer = drawn.figure, io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "kermack", "svg.image_inline": True}):
        whole.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = buffer.getvalue()
    start = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', text)
    assert start is not None
    # Matplotlib's style sheet would reach the whole page, and its groups' ids would repeat from figure to figure.
    body = re.sub(r'<style.*?</style>|(?<=<g) id="[^"]*"', "", text[start.end() :], flags=re.DOTALL)
    body = re.sub(r"(<text [^>]*?)(?:'[^']*', )+sans-serif", r"\1sans-serif", body)
    opening = Markup('<svg class="plot" role="img" aria-label="{}" ').format(caption)
    return Figure(opening + Markup(f"{start[1]}>{body}"), caption, label, float(whole.get_figwidth()))


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, KermackError) else f"{type(error).__name__}: {error}"


def attempt(title: str, build: Callable[[], Iterable[Block]]) -> Section:
    """The section whose blocks ``build`` returns or yields. No failure takes the page down, and none is hidden.

    ``LeftOut``, UnsupportedError and LimitError leave the section, or the rest of it, out with their reason. Any
    other error is shown as a failure, with a warning. Blocks that were yielded before either are kept.
    """
    blocks: list[Block] = []
    try:
        with style.for_page():
            for block in build():
                blocks.append(block)
    except (LeftOut, UnsupportedError, LimitError) as reason:
        return Section(title, blocks, left_out=str(reason))
    except Exception as error:
        warn(f"The section '{title}' failed: {describe_failure(error)}")
        return Section(title, blocks, failed=describe_failure(error))
    return Section(title, blocks)


def _cell_text(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, int | float):
        return "–" if value is None or value != value else number(value, 4)
    return value if isinstance(value, str) else str(value)


@cache
def templates() -> Environment:
    from jinja2 import Environment, FunctionLoader, StrictUndefined

    folder = files("kermack.present").joinpath("templates")
    environment = Environment(
        loader=FunctionLoader(lambda name: folder.joinpath(name).read_text("utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell_text, "kind": lambda block: type(block).__name__}
    environment.tests["date"] = lambda value: isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value)
    return environment


def render_page(title: str, sections: Iterable[Section], *, subtitle: str = "", footer: str = "") -> str:
    """The text of the page. Figures that follow one another stand side by side where there is room."""
    page = templates().get_template("page.html")
    return page.render(title=title, subtitle=subtitle, sections=list(sections), footer=footer, version=__version__)


def write_page(
    path: PathLike, title: str, sections: Iterable[Section], *, subtitle: str = "", footer: str = ""
) -> None:
    """Write the page, whole or not at all."""
    write_text(path, render_page(title, sections, subtitle=subtitle, footer=footer))


def _table_text(table: Table) -> str:
    rows = (map(_cell_text, row) for row in table.rows)
    return "\n".join(f"  {line}" for line in text_table(map(str, table.columns), rows, left=len(table.columns)))


def _answer_text(answer: Answer) -> str:
    sentences = (f"{text} [{label}]" if label else text for text, label in answer.sentences)
    wrapped = (wrap(each, _TEXT_WIDTH, indent="  ") for each in sentences)
    return "\n".join([f"{answer.question} {answer.headline}".rstrip(), *wrapped])


def as_text(blocks: Iterable[str | Table | Answer]) -> str:
    """Sentences line by line, and an empty line before each table and answer."""
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append(block)
        else:
            parts += ["", _table_text(block) if isinstance(block, Table) else _answer_text(block)]
    return "\n".join(parts)
