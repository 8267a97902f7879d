"""``kermack sensitivity``: which values an outcome depends on."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from kermack.cli.compare import read_outcomes
from kermack.cli.options import (
    DtOption,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    SchedulerOption,
    SeedOption,
    SetOption,
    ThreadsOption,
    UntilOption,
    given,
    load_model,
    split_pair,
    time_or_date,
)
from kermack.cli.output import check_out, say, say_json, write_csv, write_figure
from kermack.errors import ModelError


def _read_ranges(texts: list[str] | None) -> dict[str, Any] | None:
    """``name=low:high``, ``name=law(...)``, or a name alone for its prior."""
    ranges: dict[str, Any] = {}
    for text in texts or ():
        name, value = split_pair(text, "--range", "beta=0.2:0.4") if "=" in text else (text, None)
        if name in ranges:
            raise ModelError(f"--range names '{name}' twice. Name it once.")
        ranges[name] = value
        if value and "(" not in value:
            try:
                low, high = map(time_or_date, value.split(":"))
            except (ValueError, typer.BadParameter):
                raise ModelError(
                    f"Cannot read --range {text!r}. Write two ends, as in {name}=0.2:0.4, or a law, as in "
                    f"'{name}=gamma(mean=0.3, sd=0.05)'."
                ) from None
            ranges[name] = low, high
    return ranges or None


def command(
    source: ModelArgument,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="NAME=RANGE",
            help="What varies: beta=0.2:0.4, or 'beta=gamma(mean=0.3, sd=0.05)'. Repeatable. By default, the priors.",
        ),
    ] = None,
    of: Annotated[
        list[str] | None,
        typer.Option(
            "--of",
            metavar="[NAME=]OUTCOME",
            help="What to explain, such as 'deaths=total(death)'. Repeatable. By default, infections and their peak.",
        ),
    ] = None,
    index: Annotated[
        str | None, typer.Option("--index", metavar="NAME", help="sobol (the default), or prcc for rank correlations.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option("--samples", metavar="N", help="By default 4,096 for sobol and 1,000 for prcc.")
    ] = None,
    settings: SetOption = None,
    until: UntilOption = None,
    method: Annotated[
        str | None,
        typer.Option("--method", metavar="NAME", help="ode (the default), discrete, exact, binomial, dtmc or sde."),
    ] = None,
    seed: SeedOption = None,
    dt: DtOption = None,
    demographic: Annotated[
        bool | None,
        typer.Option("--demographic/--no-demographic", help="Without it, sde keeps only the model's own noise."),
    ] = None,
    rounded: Annotated[bool, typer.Option("--round", help="Round the initial values to whole people.")] = False,
    level: Annotated[
        float | None, typer.Option("--level", metavar="SHARE", help="What the intervals hold. By default 0.95.")
    ] = None,
    max_events: Annotated[
        int | None, typer.Option("--max-events", metavar="N", help="Raise the limit on events in one run.")
    ] = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="A page (.html), the indices (.csv), .png or .svg.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find which uncertain values an outcome depends on most.

    \b
    Example:
      kermack sensitivity sir --range beta=0.2:0.6 --range gamma=0.05:0.2 --of 'peak(I)'
      kermack sensitivity my-model.epi --index prcc --out sensitivity.html
    """
    from kermack.decisions.sensitivity_analysis import sensitivity
    from kermack.parallel.executors import connected

    model = load_model(source, settings, infected, hosts)
    model = model.rounded() if rounded else model
    check_out(out, (".html", ".csv", ".png", ".svg"), model.source.files)
    options = given(of=read_outcomes(of), index=index, samples=samples, until=until, method=method, seed=seed, dt=dt)
    options |= given(demographic=demographic, level=level, max_events=max_events, threads=threads)
    with connected(scheduler) as client:
        found = sensitivity(model, _read_ranges(ranges), executor=client, **options)
    if out is not None:
        match out.suffix.lower():
            case ".csv":
                write_csv(found.to_frame().reset_index(), out)
            case ".html":
                from kermack.present.sensitivity_page import write_sensitivity

                write_sensitivity(out, found)
            case _:
                write_figure(found.plot(), out)
    if as_json:
        say_json({"title": model.title, "unit": model.unit, "start": model.start, **found._to_dict(), "out": out})
    else:
        say("\n".join([*filter(None, [model.title]), repr(found), *[f"\nWrote {out}"] * bool(out)]))
