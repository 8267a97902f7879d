"""The argument and the flags of every command that takes a model.

The flags that settle what a data file leaves open, declared once for every command that reads one.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.errors import ModelError

if TYPE_CHECKING:
    from kermack.model import Model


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


def varied_values(options: list[str] | None) -> dict[str, Any] | None:
    """The ``vary`` argument that ``--vary`` describes."""
    import numpy as np

    values: dict[str, object] = {}
    for option in options or ():
        name, text = split_pair(option, "--vary", "beta=0.2,0.3,0.4")
        if name in values:
            raise ModelError(f"--vary names '{name}' twice. List all its values at once, as in {name}=0.2,0.3,0.4.")
        try:
            if ":" not in text:
                values[name] = np.array(text.split(","), dtype=float)
                continue
            first, last, count = text.split(":")
            values[name] = np.linspace(float(first), float(last), int(count))
        except ValueError:
            raise ModelError(
                f"Cannot read --vary {option!r}. List numbers, as in beta=0.2,0.3,0.4, or give the first, the last and "
                "how many, as in beta=0.2:0.4:100."
            ) from None
    return values or None


def load_model(source: str, settings: list[str] | None = None, infected: str | None = None) -> Model:
    """The model that MODEL, ``--set`` and ``--infected`` describe.

    No output may overwrite its ``source.files``: pass them to ``check_out`` as the inputs.
    """
    from kermack.formats.epi import read_expression
    from kermack.formats.load import load

    model = load(source, infected=infected)
    values: dict[str, object] = {}
    for setting in settings or ():
        name, value = split_pair(setting, "--set", "beta=0.4")
        values.pop(name, None)  # The last one given is applied last.
        values[name] = read_expression(value, f"--set {name}")
    return model.set(values) if values else model


Command = Callable[..., None]


def _flag(kind: Any, flag: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=text)]


_FLAGS = {
    "time": _flag(str, "--time", "COLUMN", "The column of times or dates."),
    "where": _flag(list[str], "--where", "COLUMN=VALUE", "Keep only these rows. Repeatable."),
    "dayfirst": _flag(bool, "--day-first/--month-first", None, "Whether 01/02/2020 is 1 February or 2 January."),
    "period": _flag(str, "--period", "KIND", "What 202003 is: week (ISO), mmwr-week or month."),
    "decimal": _flag(str, "--decimal", "MARK", "Decimal mark: point or comma."),
    "missing": _flag(list[str], "--missing", "TEXT", "A further text that means a gap. Repeatable."),
    "encoding": _flag(str, "--encoding", "NAME", "The file's encoding, such as cp1252."),
    "delimiter": _flag(str, "--delimiter", "MARK", "comma, semicolon, tab, space or one character."),
    "header": _flag(int, "--header", "LINE", "The header's line, counted from 1, or 0 for none."),
    "sheet": _flag(str, "--sheet", "NAME", "The spreadsheet's sheet, by name or number."),
}
OF_MATRICES = ("decimal", "encoding", "delimiter", "header", "sheet")
OF_TABLES = ("where", "missing", *OF_MATRICES)
OF_SERIES = tuple(_FLAGS)


def reading_flags(names: tuple[str, ...]) -> Callable[[Command], Command]:
    """Give a command these flags. Its keyword ``reading`` gets those that were given, named as in ``read_cases``.

    Typer has no groups of options, so they are written into the signature that it reads.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathering(**options: Any) -> None:
            reading = {name: value for name in names if (value := options.pop(name)) not in (None, [])}
            command(**options, reading=reading)

        signature, keyword = inspect.signature(command, eval_str=True), inspect.Parameter.KEYWORD_ONLY
        own = [each for each in signature.parameters.values() if each.name != "reading"]
        flags = [inspect.Parameter(name, keyword, default=None, annotation=_FLAGS[name]) for name in names]
        vars(gathering)["__signature__"] = signature.replace(parameters=[*own, *flags])
        return gathering

    return decorate
