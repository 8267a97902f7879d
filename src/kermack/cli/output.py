"""How commands answer: text, strict JSON, and files picked by their ending.

``deliver`` does all three for a result of ``solve`` or ``simulate``.
"""

from __future__ import annotations

import datetime
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from kermack.errors import DataError, import_extra, listing
from kermack.files import PathLike, check_output, replacing
from kermack.formatting import encodable, inert, text_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from kermack.model import Model

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_RESULT_ENDINGS = (".csv", ".nc", ".png", ".svg", ".html")


def say(text: str = "", *, err: bool = False) -> None:
    """Print text as it stands, without the control characters by which a title could steer the terminal."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    typer.echo(encodable(_CONTROL.sub("\ufffd", text), encoding), err=err)


def _strict(value: Any) -> Any:
    if hasattr(value, "dtype") and value.dtype.kind == "M":
        from kermack.calendars import write_dates

        value = write_dates(value)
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
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value if value is None or isinstance(value, int | str) else str(value)


def say_json(answer: Mapping[str, Any]) -> None:
    """Print one strict JSON object. A number that is not finite becomes null, and a complex one a pair."""
    typer.echo(json.dumps(_strict(answer), allow_nan=False))


def frame_text(frame: pd.DataFrame, digits: int, most_rows: int | None = None) -> str:
    """A table's columns as text, without its index. Past ``most_rows``, dots stand for those in the middle."""
    columns = (
        [f"{value:.{digits}g}" for value in column] if column.dtype.kind == "f" else column.astype(str)
        for _, column in frame.items()
    )
    rows = list(zip(*columns, strict=True))
    if most_rows is not None and len(rows) > most_rows:
        rows[most_rows // 2 : -(most_rows // 2)] = [("...",) * frame.shape[1]]
    return "\n".join(text_table(frame.columns, rows, left=0))


def check_out(out: Path | None, endings: tuple[str, ...], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse a bad ``--out`` before the work starts."""
    if out is not None:
        check_output(out, inputs)
        if out.suffix.lower() not in endings:
            raise DataError(f"Cannot write {out}: --out picks the format by its ending. Use {listing(endings)}.")


def write_csv(frame: pd.DataFrame, out: Path) -> None:
    """Write a table's columns, without its index."""
    frame = frame.rename(columns=inert)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufM":
            frame.isetitem(position, frame.iloc[:, position].map(inert))
    with replacing(out) as draft:
        frame.to_csv(draft, index=False)


def write_figure(drawn: Any, out: Path) -> None:
    """Write a Matplotlib figure, or the figure of some axes, as PNG or SVG."""
    with replacing(out) as draft:
        drawn.figure.savefig(draft, dpi=150)


def write_netcdf(result: xr.Dataset, out: Path) -> None:
    with replacing(out) as draft:
        try:
            result.to_netcdf(draft, engine="h5netcdf")
        except (ValueError, TypeError) as error:
            raise DataError(f"Cannot write {out}: {error}. Write a .csv file instead.") from error


def check_result_out(out: Path | None, model: Model, *inputs: PathLike | None) -> None:
    check_out(out, _RESULT_ENDINGS, [*model.source.files, *inputs])
    if out is not None and out.suffix.lower() == ".nc":
        for module in ("h5py", "h5netcdf"):
            import_extra(module, "netcdf", "Writing a .nc file")


def _write(result: xr.Dataset, model: Model, out: Path) -> None:
    from kermack.present.page import write_page
    from kermack.present.plots import plot
    from kermack.present.summaries import flat_table, result_sections

    match out.suffix.lower():
        case ".csv":
            write_csv(flat_table(result), out)
        case ".nc":
            write_netcdf(result, out)
        case ".html":
            write_page(out, model.title or "Untitled model", result_sections(result, model))
        case _:
            write_figure(plot(result), out)


def deliver(result: xr.Dataset, model: Model, out: Path | None, as_json: bool) -> None:
    """Write the result to ``out``, if given. Then print a summary, or JSON with the values unless a file has them."""
    from kermack.present.page import as_text
    from kermack.present.summaries import summary_blocks

    if out is not None:
        _write(result, model, out)
    if as_json:
        answer = {"title": model.title, "unit": model.unit, "start": model.start, **result.attrs}
        answer |= {"sizes": dict(result.sizes), "out": out}
        if out is None:
            answer["coordinates"] = {name: each.values for name, each in result.coords.items()}
            answer["dimensions"] = {name: each.dims for name, each in result.items()}
            answer["variables"] = {name: each.values for name, each in result.items()}
        say_json(answer)
    else:
        say(as_text([*filter(None, [model.title]), *summary_blocks(result, model)]))
        if out is not None:
            say(f"\nWrote {out}")
