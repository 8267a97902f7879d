"""``kermack solve``: the solution of a model's equations."""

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
    read_vary,
    resumed_times,
)
from kermack.cli.output import check_result_out, deliver


def command(
    source: ModelArgument,
    settings: SetOption = None,
    until: UntilOption = None,
    step: StepOption = None,
    points: PointsOption = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="'discrete' gives difference equations with --dt.")
    ] = None,
    dt: DtOption = None,
    rtol: Annotated[float | None, typer.Option("--rtol", metavar="ERROR", help="The relative tolerance.")] = None,
    atol: Annotated[float | None, typer.Option("--atol", metavar="ERROR", help="The absolute tolerance.")] = None,
    record: RecordOption = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME=VALUES",
            help="Solve once for each value: beta=0.2,0.3 or beta=FIRST:LAST:COUNT. Several are paired in order.",
        ),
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
    """Solve a model's differential equations.

    An event's column counts its occurrences since the previous output time.

    \b
    Example:
      kermack solve sir --set beta=0.4 --until 160 --step 1 --out solution.csv
    """
    from kermack.ode.api import solve
    from kermack.parallel.executors import connected

    model = load_model(source, settings, infected, hosts)
    check_result_out(out, model, resume)
    check_resumable_out(resumable, out)
    grid = until, step, points, dt
    times = output_times(model, *grid) if resume is None else resumed_times(model, resume, method, *grid)
    options = given(method=method, dt=dt, rtol=rtol, atol=atol, vary=read_vary(vary, model), summary=summary)
    options |= given(resumable=resumable, resume=resume)
    with connected(scheduler) as client:
        result = solve(model, times, record=names_in(record), threads=threads, executor=client, **options)
    deliver(result, model, out, as_json)
