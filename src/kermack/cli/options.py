"""The arguments and flags that commands share, and how their text becomes the library's arguments.

The flags that settle what a data file leaves open are declared once, and ``reading_flags`` gives them to a command.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.errors import LimitError, ModelError

if TYPE_CHECKING:
    import numpy as np

    from kermack.calendars import Time
    from kermack.model import Model


def time_or_date(text: str) -> float | str:
    """A number, or a date as text, which the library reads against the model's start."""
    from kermack.calendars import is_date

    try:
        return text if is_date(text) else float(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is neither a number nor a date such as 2020-03-23.") from None


ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A catalogue name, or the path of an .epi or SBML file.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter or an initial value: beta=0.4, gamma=1/7, 'I[child]=3' or 'I=[1, 0]'. Repeatable.",
    ),
]
InfectedOption = Annotated[
    str | None,
    typer.Option("--infected", metavar="NAMES", help="The compartments that carry the infection, such as E,I."),
]
HostsOption = Annotated[
    str | None,
    typer.Option("--hosts", metavar="NAMES", help="The compartments that the answers are about, such as S,E,I,R."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
UntilOption = Annotated[
    Any,
    typer.Option(
        "--until",
        parser=time_or_date,
        metavar="TIME",
        help="The last time or date. By default the model's own, or one that suits it.",
    ),
]
StepOption = Annotated[float | None, typer.Option("--step", metavar="TIME", help="The time between outputs.")]
PointsOption = Annotated[
    int | None, typer.Option("--points", metavar="N", help="The number of output times, in place of --step.")
]
DtOption = Annotated[float | None, typer.Option("--dt", metavar="TIME", help="The step of a method that takes steps.")]
ResumeOption = Annotated[
    Path | None,
    typer.Option(
        "--resume", metavar="FILE", help="Go on with the runs in this .nc file, made with --resumable, by their method."
    ),
]
ResumableOption = Annotated[
    bool, typer.Option("--resumable", help="Keep in the .nc file of --out all that --resume needs.")
]
RecordOption = Annotated[
    list[str] | None,
    typer.Option("--record", metavar="NAMES", help="Keep only these compartments, events or let names, such as I,R."),
]
SeedOption = Annotated[int | None, typer.Option("--seed", metavar="N", help="The seed of the random runs.")]
ThreadsOption = Annotated[int | None, typer.Option("--threads", metavar="N", help="By default, one for each core.")]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Do the runs on this Dask cluster: tcp://HOST:8786."),
]
SummaryOption = Annotated[
    bool, typer.Option("--summary", help="Keep only the runs' mean, variance and quantiles, in constant memory.")
]
OutOption = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Write the result as .csv, .nc, .png, .svg or .html.")
]

# For each argument of the readers: its type, flag, metavar and help.
_READING_FLAGS: dict[str, tuple[Any, str, str | None, str]] = {
    "time": (str, "--time", "COLUMN", "The column of times or dates."),
    "where": (list[str], "--where", "COLUMN=VALUE", "Keep only these rows. Repeatable."),
    "dayfirst": (bool, "--day-first/--month-first", None, "Whether 01/02/2020 is 1 February or 2 January."),
    "period": (str, "--period", "KIND", "What a row covers: day, week (ISO), mmwr-week or month."),
    "count": (str, "--count", "PERIOD", "Count a line list's rows by day, week or month, as the column cases."),
    "decimal": (str, "--decimal", "MARK", "Decimal mark: point or comma."),
    "missing": (list[str], "--missing", "TEXT", "A further text that means a gap. Repeatable."),
    "encoding": (str, "--encoding", "NAME", "The file's encoding, such as cp1252."),
    "delimiter": (str, "--delimiter", "MARK", "comma, semicolon, tab, space or one character."),
    "header": (int, "--header", "LINE", "The header's line, counted from 1, or 0 for none."),
    "sheet": (str, "--sheet", "NAME", "The spreadsheet's sheet, by name or number."),
    "by": (list[str], "--by", "COLUMN", "The column that tells independent outbreaks apart. Repeatable."),
    "initial": (list[str], "--initial", "NAME=COLUMN", "Take a value from each outbreak's first row. Repeatable."),
}
OF_MATRICES = ("decimal", "encoding", "delimiter", "header", "sheet")
OF_TABLES = ("where", "missing", *OF_MATRICES)
OF_OUTBREAKS = tuple(_READING_FLAGS)
OF_SERIES = tuple(name for name in OF_OUTBREAKS if name not in ("by", "initial"))

_Command = Callable[..., None]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave, so that the library's own defaults hold for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def names_in(options: list[str] | None) -> list[str] | None:
    """The names in a repeatable option whose values may hold commas."""
    return [name.strip() for each in options for name in each.split(",") if name.strip()] if options else None


def split_pair(text: str, flag: str, example: str) -> tuple[str, str]:
    """The two sides of ``name=value``. An equals sign is part of the name where it comes first, or as in ``>=65``."""
    depth = 0  # nor does one inside brackets divide, as in cases[age=child]
    for position, mark in enumerate(text):
        depth += (mark == "[") - (mark == "]")
        if mark == "=" and depth <= 0 and position and text[position - 1] not in "<>":
            name, value = text[:position].strip(), text[position + 1 :].strip()
            if name and value:
                return name, value
            break
    raise ModelError(f"Cannot read {flag} {text!r}. Write a name, '=' and a value, as in: {flag} {example}")


def load_model(
    source: str, settings: list[str] | None = None, infected: str | None = None, hosts: str | None = None
) -> Model:
    """The model that MODEL, ``--set``, ``--infected`` and ``--hosts`` describe.

    No output may overwrite its ``source.files``: pass them to ``check_out`` as the inputs.
    """
    from kermack.formats.epi import read_expression
    from kermack.formats.load import load

    model = load(source, infected=infected, hosts=hosts)
    values: dict[str, Any] = {}
    for setting in settings or ():
        name, value = split_pair(setting, "--set", "beta=0.4")
        values.pop(name, None)  # The last one given is applied last.
        values[name] = read_expression(value, f"--set {name}", dated=model.flat.calendar is not None)
    return model.set(values) if values else model


def read_vary(options: list[str] | None, model: Model) -> dict[str, Any] | None:
    """The ``vary`` argument that ``--vary`` describes."""
    import numpy as np

    from kermack.calendars import model_times

    def numbers(texts: list[str]) -> np.ndarray:
        return np.array(model_times("--vary", [time_or_date(each) for each in texts], model.flat.calendar), dtype=float)

    values: dict[str, Any] = {}
    for option in options or ():
        name, text = split_pair(option, "--vary", "beta=0.2,0.3,0.4")
        if name in values:
            raise ModelError(f"--vary names '{name}' twice. List all its values at once, as in {name}=0.2,0.3,0.4.")
        try:
            if ":" not in text:
                values[name] = numbers(text.split(","))
                continue
            first, last, count = text.split(":")
            values[name] = np.linspace(numbers([first])[0], numbers([last])[0], int(count))
        except (ValueError, typer.BadParameter):
            raise ModelError(
                f"Cannot read --vary {option!r}. List numbers, as in beta=0.2,0.3,0.4, or give the first, the last and "
                "how many, as in beta=0.2:0.4:100."
            ) from None
    return values or None


def output_times(
    model: Model, until: Time | None, step: float | None, points: int | None, dt: float | None
) -> np.ndarray:
    """The times that the flags ask for; by default 200 to 500 round steps, each a whole number of ``dt``."""
    import numpy as np

    from kermack.calendars import read_until
    from kermack.grids import round_step, stepped_times
    from kermack.ode.horizon import default_times, horizon
    from kermack.validation import MOST_TIMES, check_count, check_positive

    if step is not None and points is not None:
        raise ModelError("--step and --points both set the output times. Give only one of them.")
    if dt is not None:
        check_positive("--dt", dt)
    if until is None and step is None and points is None:
        return default_times(model, dt)
    end = horizon(model) if until is None else read_until(until, model.flat.calendar, "--until")
    if points is not None:
        if check_count("--points", points, least=2) > MOST_TIMES:
            raise LimitError(f"--points is past the limit of {MOST_TIMES:,} output times. Ask for fewer.")
        return np.linspace(0, end, points)
    if step is None:
        step = round_step(end, 200)
        step = step if dt is None else dt * max(1.0, step // dt)
    return stepped_times(end, check_positive("--step", step))


def resumed_times(
    model: Model,
    resume: Path,
    method: str | None,
    until: Time | None,
    step: float | None,
    points: int | None,
    dt: float | None,
) -> np.ndarray:
    """As ``output_times``, from where the runs of ``--resume`` ended."""
    from kermack.calendars import describe_time, read_until
    from kermack.runtime.checkpoint import read_checkpoint

    saved = read_checkpoint(resume)
    start, calendar = saved.time, model.flat.calendar
    if dt is None and method in (None, saved.method):
        dt = saved.options.get("dt")
    end = model.until if until is None else read_until(until, calendar, "--until")
    if end is None or not end > start:
        ended = describe_time(start, calendar)
        raise ModelError(f"The runs in {resume} ended at {ended}. Say how far to go on, with a later --until.")
    times = start + output_times(model, end - start, step, points, dt)
    times[-1] = end
    return times


def check_resumable_out(resumable: bool, out: Path | None) -> None:
    if resumable and (out is None or out.suffix.lower() != ".nc"):
        raise ModelError("Only a NetCDF file can hold what --resumable keeps. Add one, as in --out runs.nc.")


def read_free(texts: list[str] | None) -> dict[str, tuple[Time | None, ...] | None] | None:
    """The ``free`` argument that ``--free`` describes."""
    from kermack.fitting.free_parameters import split_names

    free: dict[str, tuple[Time | None, ...] | None] = {}
    for text in split_names(",".join(texts or ())):
        name, bounds = split_pair(text, "--free", "rho=0:1") if "=" in text.rpartition("]")[2] else (text, None)
        try:
            low, high = (time_or_date(end) if end.strip() else None for end in (bounds or ":").split(":"))
        except (ValueError, typer.BadParameter):
            raise ModelError(
                f"Cannot read --free {text!r}. Bounds are written as {name}=0.1:5, and a first guess as --set {name}=2."
            ) from None
        free[name] = low, high
    return free if texts else None


def read_observe(texts: list[str] | None) -> dict[str, str] | None:
    """The ``observe`` argument that ``--observe`` describes."""
    pairs = [split_pair(text, "--observe", "in_bed=I") for text in texts or ()]
    if len(dict(pairs)) < len(pairs):
        raise ModelError("--observe names a column twice. Give each column one expression.")
    return dict(pairs) or None


def _flag(kind: Any, flag: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=text)]


def reading_flags(names: tuple[str, ...]) -> Callable[[_Command], _Command]:
    """Give a command these flags. Its keyword ``reading`` gets those that were given, named as in ``read_cases``.

    Typer has no groups of options, so they are written into the signature that it reads.
    """

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def gathering(**options: Any) -> None:
            reading = {name: value for name in names if (value := options.pop(name)) not in (None, [])}
            if texts := reading.get("initial"):
                reading["initial"] = dict(split_pair(text, "--initial", "I=seeded") for text in texts)
                if len(reading["initial"]) < len(texts):
                    raise ModelError("--initial names a value twice. Give each one column.")
            command(**options, reading=reading)

        signature, keyword = inspect.signature(command, eval_str=True), inspect.Parameter.KEYWORD_ONLY
        own = [each for each in signature.parameters.values() if each.name != "reading"]
        flags = [
            inspect.Parameter(name, keyword, default=None, annotation=_flag(*_READING_FLAGS[name])) for name in names
        ]
        vars(gathering)["__signature__"] = signature.replace(parameters=[*own, *flags])
        return gathering

    return decorate
