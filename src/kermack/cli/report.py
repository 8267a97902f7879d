"""``kermack report``: every answer about a model, on one page and in the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from kermack.cli.options import (
    OF_SERIES,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    SetOption,
    ThreadsOption,
    UntilOption,
    given,
    load_model,
    read_free,
    read_observe,
    reading_flags,
)
from kermack.cli.output import check_out, say, say_json


@reading_flags(OF_SERIES)
def command(
    source: ModelArgument,
    settings: SetOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    data: Annotated[
        Path | None, typer.Option("--data", metavar="FILE", help="Counts to draw and to fit: CSV, TSV or xlsx.")
    ] = None,
    observe: Annotated[
        list[str] | None,
        typer.Option("--observe", metavar="COLUMN=EXPR", help="What a column counts, such as in_bed=I. Repeatable."),
    ] = None,
    free: Annotated[
        list[str] | None, typer.Option("--free", metavar="NAMES", help="What to estimate, such as beta,gamma.")
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option("--likelihood", metavar="NAME", help="negbin, poisson, least-squares or exact.")
    ] = None,
    start: Annotated[str | None, typer.Option("--start", metavar="DATE", help="The date of model time 0.")] = None,
    end: Annotated[str | None, typer.Option("--end", metavar="DATE", help="The last date of the data to use.")] = None,
    until: UntilOption = None,
    runs: Annotated[
        int | None, typer.Option("--runs", metavar="N", help="By default 10,000, or fewer if those would take long.")
    ] = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="exact, binomial, dtmc or sde. By default, chosen.")
    ] = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The seed of the random runs.")] = 1,
    threads: ThreadsOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The page to write. By default MODEL-report.html.")
    ] = None,
    as_json: JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Answer the main questions about a model, and write them as one HTML page.

    Will it take off, how big will it be, how long will it last, and how many to vaccinate? The page needs no network.

    \b
    Example:
      kermack report boarding-school
      kermack report my-model.epi --set beta=0.4 --out report.html
      kermack report my-model.epi --data cases.csv --observe in_bed=I --free beta,gamma
    """
    from kermack.present.warm_up import warming_up
    from kermack.validation import check_threads

    model = load_model(source, settings, infected, hosts)
    out = out or Path(f"{Path(source).stem}-report.html")
    check_out(out, (".html", ".htm"), [*model.source.files, data])
    options = given(free=read_free(free) if free else None, likelihood=likelihood, start=start, end=end) | reading
    with warming_up(model, check_threads(threads), method, runs):
        from kermack.present.page import Answer, as_text
        from kermack.present.reporting.budget import Sampling
        from kermack.present.reporting.build import make_report

        def show(answers: list[Answer]) -> None:
            say(as_text([model.title or source, *answers]))

        sampling = Sampling.checked(runs, method, seed, threads)
        made = make_report(model, out, data, read_observe(observe), until, sampling, options, None if as_json else show)
    if as_json:
        say_json(made.to_dict())
    else:
        say(f"\nWrote {out}")
