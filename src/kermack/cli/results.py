"""What ``solve`` and ``simulate`` share: their output times, and how their result is printed or saved."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli.output import check_out, say, say_json, write_csv, write_figure
from kermack.errors import DataError, LimitError, ModelError, import_extra
from kermack.files import PathLike, replacing

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from kermack.model import Model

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

    from kermack.deterministic.horizon import default_times, horizon
    from kermack.ensemble.arguments import MOST_TIMES, check_count, check_positive
    from kermack.present.grids import round_step, stepped_times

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
    from kermack.present.summaries import summary_blocks
    from kermack.present.text import as_text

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
