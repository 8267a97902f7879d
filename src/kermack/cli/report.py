"""``kermack report``: every answer about a model, on one page and in the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from kermack.cli import results, table_options as table
from kermack.cli.fit import _free, _observe
from kermack.cli.models import InfectedOption, ModelArgument, SetOption, load_model
from kermack.cli.output import JsonOption, check_out, say, say_json


def command(
    source: ModelArgument,
    settings: SetOption = None,
    infected: InfectedOption = None,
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
    until: results.UntilOption = None,
    runs: Annotated[
        int | None, typer.Option("--runs", metavar="N", help="By default 10,000, or fewer if those would take long.")
    ] = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="exact, binomial, dtmc or sde. By default, chosen.")
    ] = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The seed of the random runs.")] = 1,
    threads: results.ThreadsOption = None,
    time: table.TimeOption = None,
    where: table.WhereOption = None,
    dayfirst: table.DayFirstOption = None,
    period: table.PeriodOption = None,
    decimal: table.DecimalOption = None,
    missing: table.MissingOption = None,
    encoding: table.EncodingOption = None,
    delimiter: table.DelimiterOption = None,
    header: table.HeaderOption = None,
    sheet: table.SheetOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The page to write. By default MODEL-report.html.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Answer the main questions about a model, and write them as one HTML page.

    Will it take off, how big will it be, how long will it last, and how many to vaccinate? The page needs no network.

    \b
    Example:
      kermack report boarding-school
      kermack report my-model.epi --set beta=0.4 --out report.html
      kermack report my-model.epi --data cases.csv --observe in_bed=I --free beta,gamma
    """
    from kermack.present.reporting.assembly import make_report
    from kermack.present.reporting.plan import Sampling
    from kermack.present.text import as_text

    model = load_model(source, settings, infected)
    out = out or Path(f"{Path(source).stem}-report.html")
    check_out(out, (".html", ".htm"), [*model.source.files, data])
    options = results.given(free=_free(free) if free else None, likelihood=likelihood, start=start, time=time)
    options |= results.given(where=where or None, dayfirst=dayfirst, period=period, decimal=decimal, sheet=sheet)
    options |= results.given(missing=missing or None, encoding=encoding, delimiter=delimiter, header=header)
    sampling = Sampling.checked(runs, method, seed, threads)
    made = make_report(model, out, data, _observe(observe) if observe else None, until, sampling, options)
    if as_json:
        say_json(made.to_dict())
    else:
        say(as_text([model.title or source, *made.answers]) + f"\n\nWrote {out}")
