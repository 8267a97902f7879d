"""``kermack loglik``: the log-likelihood of a file of counts at a model's own values."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kermack.cli.options import (
    OF_OUTBREAKS,
    DtOption,
    JsonOption,
    ModelArgument,
    SeedOption,
    SetOption,
    ThreadsOption,
    given,
    load_model,
    read_observe,
    reading_flags,
)
from kermack.cli.output import check_out, say, say_json, write_csv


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
        str | None,
        typer.Option(
            "--method", metavar="NAME", help="ode, markov, or by a particle filter: binomial, gillespie or sde."
        ),
    ] = None,
    dt: DtOption = None,
    particles: Annotated[int | None, typer.Option("--particles", metavar="N", help="By default, 10000.")] = None,
    seed: SeedOption = None,
    threads: ThreadsOption = None,
    start: Annotated[str | None, typer.Option("--start", metavar="DATE", help="The date of model time 0.")] = None,
    end: Annotated[str | None, typer.Option("--end", metavar="DATE", help="The last date or time to use.")] = None,
    settings: SetOption = None,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the number as .csv.")] = None,
    as_json: JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Work out the log-likelihood of data at the model's own values.

    A column with no law takes the negative binomial's size, or the variance of least squares, that fits best, as in
    fit. To fix it, write the law: --observe 'cases=negbin(infection, 10)'.

    \b
    Example:
      kermack loglik boarding-school --observe 'in_bed=poisson(I)' --set beta=1.7
    """
    import pandas as pd

    from kermack.fitting import loglik

    model = load_model(source, settings)
    check_out(out, (".csv",), [*model.source.files, data])
    options = given(likelihood=likelihood, start=start, end=end)
    options |= given(method=method, dt=dt, particles=particles, seed=seed, threads=threads)
    value = loglik(model, data, observe=read_observe(observe), **options, **reading)
    if out is not None:
        write_csv(pd.DataFrame({"loglik": [value]}), out)
    if as_json:
        say_json({"loglik": value, "out": out})
    else:
        say(f"Log-likelihood {value:.10g}" + (f"\nWrote {out}" if out else ""))
