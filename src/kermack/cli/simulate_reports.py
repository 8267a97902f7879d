"""``kermack simulate-reports``: a table of data with a known truth."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kermack.cli.options import (
    DtOption,
    JsonOption,
    ModelArgument,
    SeedOption,
    SetOption,
    ThreadsOption,
    UntilOption,
    given,
    load_model,
    output_times,
    read_observe,
    split_pair,
)
from kermack.cli.output import check_out, frame_text, say, say_json, write_csv
from kermack.errors import ModelError


def _lists(texts: list[str] | None, flag: str, example: str) -> dict[str, list[Any]]:
    """Names, each with numbers or dates split by commas."""

    def item(word: str) -> float | str:
        try:
            return float(word)
        except ValueError:
            return word.strip()

    pairs = [split_pair(text, flag, example) for text in texts or ()]
    if len(dict(pairs)) < len(pairs):
        raise ModelError(f"{flag} names a column twice. List its values once, as in: {flag} {example}")
    return {name: [item(word) for word in words.split(",")] for name, words in pairs}


def command(
    source: ModelArgument,
    observe: Annotated[
        list[str] | None,
        typer.Option("--observe", metavar="COLUMN=LAW", help="What is reported: 'cases=poisson(onset)'. Repeatable."),
    ] = None,
    until: UntilOption = None,
    step: Annotated[
        float | None, typer.Option("--step", metavar="TIME", help="The time between reports. By default, 1.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="COLUMN=TIMES", help="A column's own times or dates: positive=30,60. Repeatable."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="NAME=VALUES", help="What column(NAME) reads: tested=500. Repeatable."),
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option("--likelihood", metavar="NAME", help="For a column with no law: poisson or exact.")
    ] = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="ode (the default), exact, binomial, dtmc or sde.")
    ] = None,
    dt: DtOption = None,
    runs: Annotated[int, typer.Option("--runs", metavar="N", help="How many sets of data.")] = 1,
    seed: SeedOption = None,
    threads: ThreadsOption = None,
    settings: SetOption = None,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the table as .csv.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate data with a known truth, to try a fit on.

    Without --until, --step or --at, the rows are those of the model's own data, if it has any.

    \b
    Example:
      kermack simulate-reports sir --observe 'cases=negbin(0.5 * infection, 20)' --until 98 --step 7 --out cases.csv
    """
    from kermack.fitting import simulate_reports

    model = load_model(source, settings)
    check_out(out, (".csv",), model.source.files)
    ties, own = read_observe(observe), model.source.observations
    names, with_rows = list(ties or (each.column for each in own)), {each.column for each in own if each.rows}
    times: dict[str, Any] | None = _lists(at, "--at", "positive=30,60")
    if times or until is not None or step is not None or not with_rows.issuperset(names):
        regular = output_times(model, until, 1.0 if step is None else step, None, None)[1:]
        times = dict.fromkeys(names, regular) | (times or {})
    columns = {name: x if len(x) > 1 else x[0] for name, x in _lists(column, "--column", "tested=500").items()}
    options = given(likelihood=likelihood, method=method, dt=dt, seed=seed, threads=threads)
    table = simulate_reports(model, times or None, observe=ties, columns=columns, runs=runs, **options)
    seed, table = table.attrs["seed"], table.astype({"date": str} if "date" in table else {})
    if out is not None:
        write_csv(table, out)
    if as_json:
        say_json({"seed": seed, "rows": len(table), "columns": None if out else table.to_dict("list"), "out": out})
    else:
        say(f"{frame_text(table, 10, 20)}\nSeed {seed}" + (f"\nWrote {out}" if out else ""))
