"""``kermack compare``: what each scenario averts."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli.options import (
    DtOption,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    ResumeOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    ThreadsOption,
    UntilOption,
    given,
    load_model,
    read_vary,
)
from kermack.cli.output import check_result_out, say, say_json, write_csv, write_figure, write_netcdf
from kermack.errors import ModelError, listing, warn

if TYPE_CHECKING:
    import pandas as pd

    from kermack.decisions.comparison_result import Comparison
    from kermack.model import Model

_DRAWS = 500


def read_outcomes(texts: list[str] | None) -> dict[str, str] | None:
    """``name=outcome``, or an outcome that is its own name."""
    outcomes: dict[str, str] = {}
    for text in texts or ():
        named = re.fullmatch(r"([^()[\]<>=!]+)=([^=].*)", text)
        name, outcome = (named[1].strip(), named[2].strip()) if named else (text, text)
        if name in outcomes:
            raise ModelError(f"--of names '{name}' twice. Give each outcome a name of its own.")
        outcomes[name] = outcome
    return outcomes or None


def _read_scenarios(texts: list[str] | None, model: Model) -> dict[str, Model | str] | None:
    """The name of one of the model's scenarios, or ``name: changes``. A name that is repeated gains lines."""
    lines: dict[str, list[str]] = {}
    for text in texts or ():
        name, _, changes = (text, "", "") if text in model.scenarios else text.partition(":")
        if "=" in name or (changes and re.match(r"(at|when|every)\s", name.strip())):
            raise ModelError(f"Start --scenario with a name and a colon, as in: --scenario 'plan: {text}'")
        lines.setdefault(name.strip(), []).append(changes.strip())
    return {name: "\n".join(found).strip() or model.scenario(name) for name, found in lines.items()} or None


def posterior_draws(path: Path, model: Model, count: int, seed: int | None) -> pd.DataFrame:
    """Draws hold only what was free, so this warns if what was held, as by ``--set``, differs in the ``model``."""
    import numpy as np

    from kermack.fitting.posterior_file import read_posterior

    posterior = read_posterior(path)
    draws, sampled = posterior.draws(count, seed=seed), posterior.model
    draw = dict(draws.iloc[0])
    own, its = (each.parameters | each.initial for each in (model.set(draw), sampled.set(draw)))
    other = [name for name in own if name in its and not np.array_equal(own[name], its[name])]
    other += ["start"] * bool(model.start and sampled.start and model.start != sampled.start)
    if other:
        warn(
            f"The posterior was sampled with another {listing(other)} than this model has, so its draws may not fit "
            "the data here. If that is not meant, use the same model and --set as in kermack sample."
        )
    return draws


def _whole_people(model: Model, draws: pd.DataFrame) -> pd.DataFrame:
    """The draws with their initial values rounded, which must not remove the infection unnoticed."""
    import numpy as np

    from kermack.runtime.vary import Variation

    flat = model.flat
    whole = draws.round({name: 0 for name in draws if name.partition("[")[0] in model.compartments})
    starts = (Variation.read(flat, each).resolve(flat)["state"] for each in (draws, whole))
    before, after = (sum(state[i] for i in np.flatnonzero(flat.infected)) for state in starts)
    if lost := int(np.sum((before > 0) & (after == 0))):
        warn(
            f"Rounding leaves nobody infected at time 0 in {lost:,} of {len(draws):,} draws, so those have no outbreak."
            " Sample with a random method (--method binomial), or with a prior that starts at one case."
        )
    return whole


def _write(found: Comparison, out: Path) -> None:
    match out.suffix.lower():
        case ".csv":
            write_csv(found.to_frame().reset_index(), out)
        case ".nc":
            averted = found.averted.rename({name: f"{name} averted" for name in found.outcomes})
            write_netcdf(found.values.assign(averted.data_vars), out)
        case ".html":
            from kermack.present.comparison_page import write_comparison

            write_comparison(out, found)
        case _:
            write_figure(found.plot(), out)


def command(
    source: ModelArgument,
    scenarios: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario",
            metavar="NAME[: CHANGES]",
            help="One of the model's scenarios, or a new one: 'masks: beta = 0.9 * beta'. Repeatable. By default, all.",
        ),
    ] = None,
    of: Annotated[
        list[str] | None,
        typer.Option(
            "--of",
            metavar="[NAME=]OUTCOME",
            help="What to compare, such as 'deaths=total(death)'. Repeatable. By default, infections and their peak.",
        ),
    ] = None,
    settings: SetOption = None,
    until: UntilOption = None,
    method: Annotated[
        str | None,
        typer.Option("--method", metavar="NAME", help="ode (the default), discrete, exact, binomial, dtmc or sde."),
    ] = None,
    runs: Annotated[
        int | None, typer.Option("--runs", metavar="N", help="Of each scenario, for a random method. By default 1,000.")
    ] = None,
    seed: SeedOption = None,
    dt: DtOption = None,
    demographic: Annotated[
        bool | None,
        typer.Option("--demographic/--no-demographic", help="Without it, sde keeps only the model's own noise."),
    ] = None,
    rounded: Annotated[bool, typer.Option("--round", help="Round the initial values to whole people.")] = False,
    vary: Annotated[
        list[str] | None,
        typer.Option("--vary", metavar="NAME=VALUES", help="Each run's value: beta=0.2,0.3 or beta=FIRST:LAST:COUNT."),
    ] = None,
    posterior: Annotated[
        Path | None,
        typer.Option("--posterior", metavar="FILE", help="Give each run a draw from this .nc file of kermack sample."),
    ] = None,
    resume: ResumeOption = None,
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
        Path | None,
        typer.Option(
            "--out", metavar="FILE", help="A page (.html), the summary (.csv), every run (.nc), .png or .svg."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare scenarios with the model as it stands, on the same draws and random numbers.

    \b
    Example:
      kermack compare my-model.epi --of 'deaths=total(death)' --out scenarios.html
      kermack compare sir --scenario 'masks: beta = 0.9 * beta' --scenario 'closure: at 30: beta = beta / 2'
      kermack compare my-model.epi --method exact --posterior posterior.nc --runs 500 --seed 1
    """
    from kermack.decisions.comparison import compare
    from kermack.parallel.executors import connected

    stated = load_model(source, settings, infected, hosts)
    model = stated.rounded() if rounded else stated
    check_result_out(out, model, resume, posterior)
    values: Any = read_vary(vary, model)
    if posterior is not None:
        if values:
            raise ModelError("--posterior and --vary both give each run its values. Use one, and --set for the rest.")
        values = posterior_draws(posterior, stated, runs or _DRAWS, seed or 0)
        values = _whole_people(model, values) if rounded else values
    options = given(until=until, method=method, runs=runs, seed=seed, dt=dt, demographic=demographic, level=level)
    options |= given(of=read_outcomes(of), vary=values, resume=resume, max_events=max_events, threads=threads)
    with connected(scheduler) as client:
        found = compare(model, _read_scenarios(scenarios, model), executor=client, **options)
    if out is not None:
        _write(found, out)
    if as_json:
        say_json({"title": model.title, "unit": model.unit, "start": model.start, **found._to_dict(), "out": out})
    else:
        say("\n".join([*filter(None, [model.title]), repr(found), *[f"\nWrote {out}"] * bool(out)]))
