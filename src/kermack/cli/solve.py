"""``kermack solve``: the solution of a model's equations."""

from typing import Annotated

import typer

from kermack.cli import results
from kermack.cli.models import InfectedOption, ModelArgument, SetOption, load_model, varied_values
from kermack.cli.output import JsonOption


def command(
    source: ModelArgument,
    settings: SetOption = None,
    until: results.UntilOption = None,
    step: results.StepOption = None,
    points: results.PointsOption = None,
    method: Annotated[
        str | None, typer.Option("--method", metavar="NAME", help="'discrete' gives difference equations with --dt.")
    ] = None,
    dt: results.DtOption = None,
    rtol: Annotated[float | None, typer.Option("--rtol", metavar="ERROR", help="The relative tolerance.")] = None,
    atol: Annotated[float | None, typer.Option("--atol", metavar="ERROR", help="The absolute tolerance.")] = None,
    record: results.RecordOption = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME=VALUES",
            help="Solve once for each value: beta=0.2,0.3 or beta=FIRST:LAST:COUNT. Several are paired in order.",
        ),
    ] = None,
    summary: results.SummaryOption = False,
    threads: results.ThreadsOption = None,
    scheduler: results.SchedulerOption = None,
    infected: InfectedOption = None,
    out: results.OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a model's differential equations.

    An event's column counts its occurrences since the previous output time.

    \b
    Example:
      kermack solve sir --set beta=0.4 --until 160 --step 1 --out solution.csv
    """
    from kermack.deterministic.solving import solve
    from kermack.ensemble.executors import connected

    model = load_model(source, settings, infected)
    results.check_result_out(out, model)
    times = results.output_times(model, until, step, points, dt)
    options = results.given(method=method, dt=dt, rtol=rtol, atol=atol, vary=varied_values(vary), summary=summary)
    with connected(scheduler) as client:
        result = solve(model, times, record=results.names_in(record), threads=threads, executor=client, **options)
    results.deliver(result, model, out, as_json)
