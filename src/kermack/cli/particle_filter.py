"""``kermack particle-filter``: the stochastic model's log-likelihood, hidden course and forecast."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli.fit import QuantilesOption, read_forecast
from kermack.cli.options import (
    OF_OUTBREAKS,
    DtOption,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    RecordOption,
    SeedOption,
    SetOption,
    ThreadsOption,
    given,
    load_model,
    names_in,
    read_observe,
    reading_flags,
)
from kermack.cli.output import check_out, frame_text, say, say_json, write_csv, write_figure
from kermack.errors import KermackWarning

if TYPE_CHECKING:
    import pandas as pd

    from kermack.fitting import FilterResult

_ENDINGS = (".html", ".png", ".svg", ".csv")
_KEYS = ("loglik", "standard_error", "collapsed", "method", "dt", "particles", "seed", "level", "nuisance", "notes")


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    return frame.astype({"date": str} if "date" in frame else {}).to_dict("records")


def _write(out: Path, result: FilterResult, ahead: float | None, quantiles: tuple[float, ...]) -> None:
    match out.suffix.lower():
        case ".html":
            from kermack.present.filter_page import write_filter

            write_filter(out, result, ahead=ahead, quantiles=quantiles)
        case ".csv":
            write_csv(result.to_frame() if ahead is None else result.forecast(ahead, quantiles=quantiles), out)
        case _:
            write_figure(result.plot(ahead=ahead), out)


@reading_flags(OF_OUTBREAKS)
def command(
    source: ModelArgument,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="A CSV, TSV or xlsx file. By default, the model's own.")
    ] = None,
    observe: Annotated[
        list[str] | None,
        typer.Option("--observe", metavar="COLUMN=EXPR", help="A column's expression or law, as in fit. Repeatable."),
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option("--likelihood", metavar="NAME", help="For a column with no law, as in fit.")
    ] = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="binomial (the default), gillespie or sde.")
    ] = None,
    dt: DtOption = None,
    particles: Annotated[int | None, typer.Option("--particles", metavar="N", help="By default, 10000.")] = None,
    seed: SeedOption = None,
    start: Annotated[str | None, typer.Option("--start", metavar="DATE", help="The date of model time 0.")] = None,
    end: Annotated[str | None, typer.Option("--end", metavar="DATE", help="The last date or time to use.")] = None,
    level: Annotated[float, typer.Option("--level", metavar="SHARE", help="The share that the bands hold.")] = 0.95,
    ahead: Annotated[
        float | None, typer.Option("--forecast", metavar="TIME", help="Forecast so far ahead, in the model's unit.")
    ] = None,
    quantiles: QuantilesOption = None,
    record: RecordOption = None,
    settings: SetOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    threads: ThreadsOption = None,
    outs: Annotated[
        list[Path] | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="A page (.html), a plot (.png, .svg), or the filtered states (.csv; with --forecast, the forecast). "
            "Repeatable.",
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Follow the stochastic model through the data, for its log-likelihood and hidden course.

    \b
    Example:
      kermack particle-filter boarding-school --observe 'in_bed=negbin(I, 20)' --out filter.html
    """
    from kermack.fitting import particle_filter

    model = load_model(source, settings, infected, hosts)
    for out in outs or ():
        check_out(out, _ENDINGS, [*model.source.files, data])
    ahead, levels = read_forecast(ahead, quantiles)
    options = given(likelihood=likelihood, method=method, dt=dt, particles=particles, seed=seed, start=start, end=end)
    options |= given(level=level, record=names_in(record), threads=threads, observe=read_observe(observe))
    with warnings.catch_warnings():
        if not as_json:  # The text repeats each warning as a note.
            warnings.simplefilter("ignore", KermackWarning)
        found = particle_filter(model, data, **options, **reading)
    forecast = None if ahead is None else found.forecast(ahead, quantiles=levels)
    for out in outs or ():
        _write(out, found, ahead, levels)
    if as_json:
        answer = {key: getattr(found, key) for key in _KEYS}
        answer |= {"rows": _records(found.rows), "states": _records(found.to_frame())}
        say_json(answer | ({} if forecast is None else {"forecast": _records(forecast)}))
        return
    say(repr(found))
    if not found.collapsed:
        last = frame_text(found._last_states(), 5, most_rows=30)
        say(f"\nAt the last row, with the middle {100 * level:g}%\n{last}")
        if reason := found.states.attrs.get("no_r_effective"):
            say(f"Note: {reason}")
    if forecast is not None:
        say(f"\nForecast\n{frame_text(forecast, 5)}")
    for out in outs or ():
        say(f"Wrote {out}")
