"""How commands answer: text, strict JSON, and files picked by their ending.

What ``solve`` and ``simulate`` share: their output times, and how their result is printed or saved.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.errors import DataError, LimitError, ModelError, import_extra, listing
from kermack.files import PathLike, check_output, replacing

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr

    from kermack.model import Model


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


UntilOption = Annotated[
    float | None,
    typer.Option("--until", metavar="TIME", help="The last time. By default the model's own, or one that suits it."),
]
StepOption = Annotated[float | None, typer.Option("--step", metavar="TIME", help="The time between outputs.")]
PointsOption = Annotated[
    int | None, typer.Option("--points", metavar="N", help="The number of output times, in place of --step.")
]
DtOption = Annotated[float | None, typer.Option("--dt", metavar="TIME", help="The step of a method that takes steps.")]
RecordOption = Annotated[
    list[str] | None,
    typer.Option("--record", metavar="NAMES", help="Keep only these compartments, events or let names, such as I,R."),
]
SeedOption = Annotated[int | None, typer.Option("--seed", metavar="N", help="The seed of the random runs.")]
ThreadsOption = Annotated[int | None, typer.Option("--threads", metavar="N", help="By default, one for each core.")]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Do the runs on this Dask cluster: tcp://HOST:8786."),
]
SummaryOption = Annotated[
    bool, typer.Option("--summary", help="Keep only the runs' mean, variance and quantiles, in constant memory.")
]
OutOption = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Write the result as .csv, .nc, .png, .svg or .html.")
]

_ENDINGS = (".csv", ".nc", ".png", ".svg", ".html")


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave, so that the library's own defaults hold for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def names_in(options: list[str] | None) -> list[str] | None:
    """The names in a repeatable option whose values may hold commas."""
    return [name.strip() for each in options for name in each.split(",") if name.strip()] if options else None


def output_times(
    model: Model, until: float | None, step: float | None, points: int | None, dt: float | None
) -> np.ndarray:
    """The times that the flags ask for; by default 200 to 500 round steps, each a whole number of ``dt``."""
    import numpy as np

    from kermack.grids import round_step, stepped_times
    from kermack.ode.horizon import default_times, horizon
    from kermack.validation import MOST_TIMES, check_count, check_positive

    if step is not None and points is not None:
        raise ModelError("--step and --points both set the output times. Give only one of them.")
    if dt is not None:
        check_positive("--dt", dt)
    if until is None and step is None and points is None:
        return default_times(model, dt)
    end = horizon(model) if until is None else check_positive("--until", until)
    if points is not None:
        if check_count("--points", points, least=2) > MOST_TIMES:
            raise LimitError(f"--points is past the limit of {MOST_TIMES:,} output times. Ask for fewer.")
        return np.linspace(0, end, points)
    if step is None:
        step = round_step(end, 200)
        step = step if dt is None else dt * max(1.0, step // dt)
    return stepped_times(end, check_positive("--step", step))


def check_result_out(out: Path | None, model: Model, *inputs: PathLike | None) -> None:
    check_out(out, _ENDINGS, [*model.source.files, *inputs])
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
            with replacing(out) as draft:
                try:
                    result.to_netcdf(draft, engine="h5netcdf")
                except (ValueError, TypeError) as error:
                    raise DataError(f"Cannot write {out}: {error}. Write a .csv file instead.") from error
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
        answer = {"title": model.title, "unit": model.unit, **result.attrs, "sizes": dict(result.sizes), "out": out}
        if out is None:
            answer["coordinates"] = {name: each.values for name, each in result.coords.items()}
            answer["dimensions"] = {name: each.dims for name, each in result.items()}
            answer["variables"] = {name: each.values for name, each in result.items()}
        say_json(answer)
    else:
        say(as_text([*filter(None, [model.title]), *summary_blocks(result, model)]))
        if out is not None:
            say(f"\nWrote {out}")
