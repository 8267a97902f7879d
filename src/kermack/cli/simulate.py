"""``kermack simulate``: random runs of a model, as paths or as outcomes."""

from pathlib import Path
from typing import Annotated

import typer

from kermack.cli.options import (
    DtOption,
    HostsOption,
    InfectedOption,
    JsonOption,
    ModelArgument,
    OutOption,
    PointsOption,
    RecordOption,
    ResumableOption,
    ResumeOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    StepOption,
    SummaryOption,
    ThreadsOption,
    UntilOption,
    check_resumable_out,
    given,
    load_model,
    names_in,
    output_times,
    resumed_times,
)
from kermack.cli.output import check_result_out, deliver, write_csv
from kermack.errors import ModelError, warn
from kermack.files import check_output


def command(
    source: ModelArgument,
    settings: SetOption = None,
    until: UntilOption = None,
    step: StepOption = None,
    points: PointsOption = None,
    rounded: Annotated[
        bool, typer.Option("--round", help="Round the initial values to whole people, as a fitted model needs.")
    ] = False,
    runs: Annotated[int, typer.Option("--runs", metavar="N", help="The number of runs.")] = 1,
    seed: SeedOption = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="exact (the default), binomial, dtmc or sde.")
    ] = None,
    dt: DtOption = None,
    demographic: Annotated[
        bool | None,
        typer.Option("--demographic/--no-demographic", help="Without it, sde keeps only the model's own noise."),
    ] = None,
    network: Annotated[
        Path | None, typer.Option("--network", metavar="FILE", help="An edge list: simulate on this contact network.")
    ] = None,
    directed: Annotated[
        bool, typer.Option("--directed", help="Each row of the edge list infects only from its first node.")
    ] = False,
    first_cases: Annotated[
        list[str] | None,
        typer.Option("--first-cases", metavar="NODES", help="The nodes infected at time 0, such as 3,17."),
    ] = None,
    per_node: Annotated[
        Path | None,
        typer.Option("--per-node", metavar="FILE", help="Write each node's probability of infection as CSV."),
    ] = None,
    as_outcomes: Annotated[
        bool,
        typer.Option("--outcomes", help="Keep each run's final size, peak and duration in place of its path."),
    ] = False,
    record: RecordOption = None,
    max_events: Annotated[
        int | None, typer.Option("--max-events", metavar="N", help="Raise the limit on events in one run.")
    ] = None,
    resumable: ResumableOption = False,
    resume: ResumeOption = None,
    summary: SummaryOption = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate random runs of a model.

    Without --seed, one is drawn and printed. With --outcomes, --until inf follows every run to its end.

    \b
    Example:
      kermack simulate sir --set beta=0.4 --until 200 --runs 1000 --seed 1 --out runs.csv
      kermack simulate sir --outcomes --runs 100000 --out outcomes.png
      kermack simulate sir --until 30 --runs 100 --resumable --out first.nc
      kermack simulate sir --set beta=0.1 --until 60 --resume first.nc
    """
    from kermack.parallel.executors import connected
    from kermack.stochastic.api import outcomes, simulate

    model = load_model(source, settings, infected, hosts)
    model = model.rounded() if rounded else model
    check_result_out(out, model, network, resume)
    check_resumable_out(resumable, out)
    if per_node is not None:
        check_output(per_node, [*model.source.files, network])
        if per_node.suffix.lower() != ".csv" or (out is not None and out.resolve() == per_node.resolve()):
            raise ModelError("--per-node needs a .csv file of its own, such as --per-node nodes.csv.")
    options = given(runs=runs, seed=seed, method=method, dt=dt, demographic=demographic)
    options |= given(network=network, max_events=max_events, summary=summary, threads=threads)
    options |= given(directed=directed, first_cases=names_in(first_cases), per_node=bool(per_node))
    if not as_outcomes:
        grid = until, step, points, dt
        times = output_times(model, *grid) if resume is None else resumed_times(model, resume, method, *grid)
        options |= given(resumable=resumable, resume=resume)
        with connected(scheduler) as client:
            result = simulate(model, times, record=names_in(record), executor=client, **options)
    elif resumable or resume is not None:
        raise ModelError("--outcomes describes whole runs, so it cannot go with --resumable or --resume. Leave it out.")
    elif given(step=step, points=points, record=record or None):
        raise ModelError("--outcomes keeps no paths, so --step, --points and --record have no meaning. Leave them out.")
    else:
        with connected(scheduler) as client:
            result = outcomes(model, until=model.until if until is None else until, executor=client, **options)
        ended = result["ended"].sel(statistic="mean") == 1 if summary else result["ended"]
        if until is None and model.until and not ended.all():
            warn(
                f"Some runs were cut short by the model's 'until {model.until:g}'. --until inf follows them to the end."
            )
    if per_node is not None:
        write_csv(result["infection_probability"].to_series().reset_index(), per_node)
        result = result.drop_dims("node")
    deliver(result, model, out, as_json)
