"""How commands answer: text, strict JSON, and files picked by their ending."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.errors import DataError, listing
from kermack.files import PathLike, check_output, replacing

if TYPE_CHECKING:
    import pandas as pd

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str = "", *, err: bool = False) -> None:
    """Print text as it stands, without the control characters by which a title could steer the terminal."""
    typer.echo(_CONTROL.sub("\ufffd", text), err=err)


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if isinstance(value, complex):
        return [_strict(value.real), _strict(value.imag)]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def say_json(answer: Mapping[str, Any]) -> None:
    """Print one strict JSON object. A number that is not finite becomes null, and a complex one a pair."""
    typer.echo(json.dumps(_strict(answer), allow_nan=False))


def check_out(out: Path | None, endings: tuple[str, ...], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse a bad ``--out`` before the work starts."""
    if out is not None:
        check_output(out, inputs)
        if out.suffix.lower() not in endings:
            raise DataError(f"Cannot write {out}: --out picks the format by its ending. Use {listing(endings)}.")


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell


def write_csv(frame: pd.DataFrame, out: Path) -> None:
    """Write a table's columns, without its index."""
    frame = frame.rename(columns=_as_text)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufM":
            frame.isetitem(position, frame.iloc[:, position].map(_as_text))
    with replacing(out) as draft:
        frame.to_csv(draft, index=False)


def write_figure(drawn: Any, out: Path) -> None:
    """Write a Matplotlib figure, or the figure of some axes, as PNG or SVG."""
    with replacing(out) as draft:
        drawn.figure.savefig(draft, dpi=150)
