"""The flags that settle what a data file leaves open, declared once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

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
