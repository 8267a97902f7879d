"""``kermack optimize``: the best plan."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli.compare import posterior_draws
from kermack.cli.options import (
    DtOption,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    SchedulerOption,
    SetOption,
    ThreadsOption,
    UntilOption,
    given,
    load_model,
    read_free,
    read_vary,
)
from kermack.cli.output import check_out, say, say_json, write_csv, write_figure
from kermack.errors import ModelError

if TYPE_CHECKING:
    from kermack.decisions.optimum import Optimum

_DRAWS = 100


def _write(found: Optimum, out: Path) -> None:
    match out.suffix.lower():
        case ".csv":
            write_csv(found.to_frame().reset_index(), out)
        case ".epi":
            from kermack.files import write_text

            write_text(out, found.model.to_text())
        case ".html":
            from kermack.present.optimum_page import write_optimum

            write_optimum(out, found)
        case _:
            write_figure(found.plot(), out)


def command(
    source: ModelArgument,
    free: Annotated[
        list[str], typer.Option("--free", metavar="NAMES", help="What to choose, with any bounds: start=0:100,u=0:0.5.")
    ],
    minimize: Annotated[
        str | None,
        typer.Option("--minimize", metavar="OUTCOME", help="Such as 'total(death)'. By default, the new infections."),
    ] = None,
    maximize: Annotated[str | None, typer.Option("--maximize", metavar="OUTCOME", help="Such as 'final(S)'.")] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option("--subject-to", metavar="COMPARISON", help="A constraint, such as 'peak(H) <= 500'. Repeatable."),
    ] = None,
    settings: SetOption = None,
    until: UntilOption = None,
    vary: Annotated[
        list[str] | None,
        typer.Option("--vary", metavar="NAME=VALUES", help="Average over runs: beta=0.2,0.3 or beta=FIRST:LAST:COUNT."),
    ] = None,
    posterior: Annotated[
        Path | None,
        typer.Option("--posterior", metavar="FILE", help="Average over draws from this .nc file of kermack sample."),
    ] = None,
    draws: Annotated[int | None, typer.Option("--draws", metavar="N", help="From --posterior. By default 100.")] = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="ode (the default) or discrete.")
    ] = None,
    dt: DtOption = None,
    starts: Annotated[
        int | None, typer.Option("--starts", metavar="N", help="By default 6 searches, or 3 for over 10 values.")
    ] = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The seed of the starts and the draws.")] = 0,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="A page (.html), the plan (.csv), its model (.epi), .png or .svg."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Search for the values that give the best outcome, within constraints.

    \b
    Example:
      kermack optimize sir --free gamma=0.1:1 --minimize gamma --subject-to 'peak(I) <= 100'
      kermack optimize my-model.epi --free u=0:0.5 --subject-to 'integral(cut) <= 10' --out plan.html
    """
    from kermack.decisions.optimization import optimize
    from kermack.parallel.executors import connected
    from kermack.validation import check_count

    model = load_model(source, settings, infected, hosts)
    check_out(out, (".html", ".csv", ".epi", ".png", ".svg"), [*model.source.files, posterior])
    values: Any = read_vary(vary, model)
    if posterior is not None:
        if values:
            raise ModelError("--posterior and --vary both give each run its values. Use one, and --set for the rest.")
        values = posterior_draws(posterior, model, _DRAWS if draws is None else check_count("--draws", draws), seed)
    elif draws is not None:
        raise ModelError("--draws counts the draws from a posterior. Give --posterior too, or leave it out.")
    options = given(minimize=minimize, maximize=maximize, subject_to=subject_to, until=until, vary=values, dt=dt)
    options |= given(method=method, starts=starts, seed=seed, threads=threads)
    with connected(scheduler) as client:
        found = optimize(model, read_free(free) or (), executor=client, **options)
    if out is not None:
        _write(found, out)
    if as_json:
        say_json({"title": model.title, "unit": model.unit, "start": model.start, **found._to_dict(), "out": out})
    else:
        say("\n".join([*filter(None, [model.title]), repr(found), *[f"\nWrote {out}"] * bool(out)]))
