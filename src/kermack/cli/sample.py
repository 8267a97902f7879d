"""``kermack sample``: draws from the posterior, from a model with priors and a file of counts."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from kermack.cli.fit import (
    AheadOption,
    DataArgument,
    EndOption,
    LevelOption,
    LikelihoodOption,
    MethodOption,
    ObserveOption,
    ParticlesOption,
    QuantilesOption,
    StartOption,
    forecast_records,
    outbreak_records,
    read_forecast,
)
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
from kermack.errors import KermackWarning

if TYPE_CHECKING:
    import pandas as pd

    from kermack.fitting import Posterior

_ENDINGS = (".html", ".png", ".svg", ".csv", ".nc")
_OUT = (
    "A page (.html), a plot (.png, .svg), the whole posterior (.nc), or the draws (.csv; with --forecast, the "
    "forecast). Repeatable."
)


def _answer(posterior: Posterior, forecast: pd.DataFrame | None) -> dict[str, Any]:
    keys = (
        "likelihood",
        "method",
        "dt",
        "particles",
        "observe",
        "free",
        "priors",
        "level",
        "seed",
        "converged",
        "notes",
    )
    answer = {key: getattr(posterior, key) for key in keys}
    answer["summary"] = posterior.summary().assign(median=posterior._medians).to_dict("index")
    answer |= {"chains": posterior.samples.sizes["chain"], "draws": posterior.samples.sizes["draw"]}
    if posterior._data.outbreaks:
        answer["outbreaks"] = outbreak_records(posterior.outbreaks)
    return answer if forecast is None else answer | {"forecast": forecast_records(forecast)}


def _write(
    out: Path, posterior: Posterior, forecast: pd.DataFrame | None, ahead: float | None, quantiles: tuple[float, ...]
) -> None:
    match out.suffix.lower():
        case ".html":
            from kermack.present.posterior_page import write_posterior_page

            write_posterior_page(out, posterior, ahead=ahead, quantiles=quantiles)
        case ".nc":
            posterior.save(out)
        case ".csv":
            write_csv(posterior.to_frame() if forecast is None else forecast, out)
        case _:
            write_figure(posterior.plot(ahead=ahead), out)


@reading_flags(OF_OUTBREAKS)
def command(
    source: ModelArgument,
    data: DataArgument = None,
    observe: ObserveOption = None,
    free: Annotated[
        list[str] | None,
        typer.Option("--free", metavar="NAMES", help="What to sample: beta=0:5,gamma. By default, what has a prior."),
    ] = None,
    likelihood: LikelihoodOption = "negbin",
    method: MethodOption = "ode",
    dt: DtOption = None,
    particles: ParticlesOption = None,
    draws: Annotated[int | None, typer.Option("--draws", metavar="N", help="Draws to keep from each chain.")] = None,
    chains: Annotated[int | None, typer.Option("--chains", metavar="N", help="How many chains.")] = None,
    seed: SeedOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    start: StartOption = None,
    end: EndOption = None,
    level: LevelOption = 0.95,
    ahead: AheadOption = None,
    quantiles: QuantilesOption = None,
    settings: SetOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    outs: Annotated[list[Path] | None, typer.Option("--out", metavar="FILE", help=_OUT)] = None,
    as_json: JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Draw from the posterior of a model's values, given its priors and counts over time.

    It needs no tuning, and runs until the chains converge or says that they did not.

    \b
    Example:
      kermack sample boarding-school --free beta=0:5,gamma=0:2 --out posterior.html
      kermack sample priors.epi cases.csv --forecast 14 --quantiles 0.05,0.5,0.95
    """
    from kermack.fitting import sample
    from kermack.parallel.executors import connected

    model = load_model(source, settings, infected, hosts)
    for out in outs or ():
        check_out(out, _ENDINGS, [*model.source.files, data])
    ahead, levels = read_forecast(ahead, quantiles)
    options: dict[str, Any] = {"observe": read_observe(observe), "free": read_free(free), "start": start, "end": end}
    options |= {"draws": draws, "chains": chains, "seed": seed, "threads": threads, "level": level}
    with warnings.catch_warnings(), connected(scheduler) as client:
        options |= {"dt": dt, "particles": particles, "executor": client}
        if not as_json:  # The text repeats each warning as a note.
            warnings.simplefilter("ignore", KermackWarning)
        found = sample(
            model, data, likelihood=cast("Any", likelihood), method=cast("Any", method), **options, **reading
        )
    forecast = None if ahead is None else found.forecast(ahead, quantiles=levels)
    for out in outs or ():
        _write(out, found, forecast, ahead, levels)
    if as_json:
        say_json(_answer(found, forecast))
        return
    say(repr(found))
    if forecast is not None:
        say(f"\nForecast\n{frame_text(forecast, 5)}")
    for out in outs or ():
        say(f"Wrote {out}")
