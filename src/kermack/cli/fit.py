"""``kermack fit``: estimates with intervals, from a model and a file of counts."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from kermack.cli.options import (
    OF_OUTBREAKS,
    DtOption,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    SchedulerOption,
    SeedOption,
    SetOption,
    ThreadsOption,
    load_model,
    read_free,
    read_observe,
    reading_flags,
)
from kermack.cli.output import check_out, frame_text, say, say_json, write_csv, write_figure
from kermack.errors import KermackWarning, ModelError

if TYPE_CHECKING:
    import pandas as pd

    from kermack.fitting import Fit

_ENDINGS = (".html", ".png", ".svg", ".csv", ".epi")


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


DataArgument = Annotated[
    Path | None, typer.Argument(metavar="[DATA]", help="A CSV, TSV or xlsx file. By default, the model's own.")
]
ObserveOption = Annotated[
    list[str] | None,
    _option("--observe", "COLUMN=EXPR", "What a column counts: in_bed=I, 'cases=negbin(rho*onset, k)'. Repeatable."),
]
LikelihoodOption = Annotated[
    str, _option("--likelihood", "NAME", "For a column with no law: negbin, poisson, least-squares or exact.")
]
MethodOption = Annotated[
    str, _option("--method", "NAME", "How the epidemic runs: ode, or with chance: markov, binomial, gillespie or sde.")
]
ParticlesOption = Annotated[int | None, _option("--particles", "N", "In each filter. By default they are chosen.")]
StartOption = Annotated[str | None, _option("--start", "DATE", "The date of model time 0.")]
EndOption = Annotated[str | None, _option("--end", "DATE", "The last date or time to fit.")]
LevelOption = Annotated[float, _option("--level", "SHARE", "The level of the intervals.")]
AheadOption = Annotated[float | None, _option("--forecast", "TIME", "Forecast so far ahead, in the model's unit.")]
QuantilesOption = Annotated[
    str | None, _option("--quantiles", "LEVELS", "Add these quantiles to the forecast: 0.05,0.5,0.95.")
]


def read_forecast(ahead: float | None, quantiles: str | None) -> tuple[float | None, tuple[float, ...]]:
    """What ``--forecast`` and ``--quantiles`` ask for."""
    from kermack.fitting.forecast import check_quantiles
    from kermack.validation import check_positive

    if ahead is None:
        if quantiles is not None:
            raise ModelError("--quantiles are those of a forecast. Say how far ahead, as in --forecast 14.")
        return None, ()
    try:
        levels = None if quantiles is None else [float(each) for each in quantiles.split(",")]
    except ValueError:
        raise ModelError(f"Cannot read --quantiles {quantiles!r}. List levels from 0 to 1: 0.05,0.5,0.95.") from None
    return check_positive("--forecast", ahead), check_quantiles(levels)


def forecast_records(forecast: pd.DataFrame) -> list[dict[Any, Any]]:
    return forecast.astype({"date": str} if "date" in forecast else {}).to_dict("records")


def outbreak_records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.astype({"start": str} if "start" in table else {}).to_dict("records")


def _answer(fit: Fit, forecast: pd.DataFrame | None) -> dict[str, Any]:
    keys = (
        *("likelihood", "observe", "free", "estimates", "standard_errors", "intervals", "level", "r0", "r0_interval"),
        *("loglik", "aic", "sum_of_squares", "observations", "converged", "at_bound", "unidentified", "notes"),
        *("method", "dt", "particles", "seed", "loglik_error"),
    )
    answer = {key: getattr(fit, key) for key in keys}
    answer["covariance"] = fit.covariance.to_dict()
    answer["start"] = fit.start and fit.start.isoformat().removesuffix("T00:00:00")
    if fit._data.outbreaks:
        answer["outbreaks"] = outbreak_records(fit.outbreaks)
        answer["r0_by_group"] = {name: row._asdict() for name, row in fit._derived.items()}
    if forecast is not None:
        answer["forecast"] = forecast_records(forecast)
    return answer


def _write(out: Path, fit: Fit, ahead: float | None, quantiles: tuple[float, ...]) -> None:
    match out.suffix.lower():
        case ".html":
            from kermack.present.fit_page import write_fit

            write_fit(out, fit, ahead=ahead, quantiles=quantiles)
        case ".epi":
            fit.save(out)
        case ".csv":
            write_csv(fit.to_frame().reset_index() if ahead is None else fit.forecast(ahead, quantiles=quantiles), out)
        case _:
            write_figure(fit.plot(ahead=ahead), out)


@reading_flags(OF_OUTBREAKS)
def command(
    source: ModelArgument,
    data: DataArgument = None,
    observe: ObserveOption = None,
    free: Annotated[
        list[str] | None, _option("--free", "NAMES", "What to estimate, with any bounds: beta,gamma,rho=0:1.")
    ] = None,
    likelihood: LikelihoodOption = "negbin",
    method: MethodOption = "ode",
    dt: DtOption = None,
    particles: ParticlesOption = None,
    seed: SeedOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    start: StartOption = None,
    end: EndOption = None,
    level: LevelOption = 0.95,
    starts: Annotated[int | None, _option("--starts", "N", "How many points to search from.")] = None,
    no_intervals: Annotated[
        bool, typer.Option("--no-intervals", help="Skip the profile intervals, which take most of the time.")
    ] = False,
    ahead: AheadOption = None,
    quantiles: QuantilesOption = None,
    settings: SetOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    outs: Annotated[
        list[Path] | None,
        _option(
            "--out",
            "FILE",
            "A page (.html), a plot (.png, .svg), the fitted model (.epi), or the estimates (.csv; with --forecast, "
            "the forecast). Repeatable.",
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Estimate a model's parameters from counts over time, with profile intervals.

    An event's name stands for its count since the previous row, and total(event) for its running total.

    \b
    Example:
      kermack fit boarding-school --out fit.html
      kermack fit school.epi cases.csv --observe in_bed=I --free beta,gamma
      kermack fit herd.epi cases.csv --method gillespie --seed 1
    """
    from kermack.fitting import fit
    from kermack.parallel.executors import connected

    model = load_model(source, settings, infected, hosts)
    for out in outs or ():
        check_out(out, _ENDINGS, [*model.source.files, data])
    ahead, levels = read_forecast(ahead, quantiles)
    with warnings.catch_warnings(), connected(scheduler) as client:
        if not as_json:  # The text repeats each warning as a note.
            warnings.simplefilter("ignore", KermackWarning)
        found = fit(
            model,
            data,
            observe=read_observe(observe),
            free=read_free(free),
            likelihood=cast("Any", likelihood),  # fit checks it, and suggests the nearest
            method=cast("Any", method),
            dt=dt,
            particles=particles,
            seed=seed,
            threads=threads,
            executor=client,
            start=start,
            end=end,
            level=level,
            starts=starts,
            intervals=not no_intervals,
            **reading,
        )
    forecast = None if ahead is None else found.forecast(ahead, quantiles=levels)
    for out in outs or ():
        _write(out, found, ahead, levels)
    if as_json:
        say_json(_answer(found, forecast))
        return
    say(repr(found))
    if forecast is not None:
        say(f"\nForecast\n{frame_text(forecast, 5)}")
    for out in outs or ():
        say(f"Wrote {out}")
