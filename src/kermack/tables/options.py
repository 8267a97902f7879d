"""The choices that settle what a file leaves open."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

from kermack.errors import DataError, listing, suggest

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ","}
_OPTION = re.compile(r"\b(\w+)=(?:\"[^\"]*\"|\{.*\}|\w*) / --")
_CHANGES_TO_THE_FILE = {
    "dayfirst": "Write the dates as in 2020-03-31.",
    "decimal": "Save the file with commas between the cells, decimal points and no thousands separators.",
    "delimiter": "Save the file with commas between the cells, and as many cells in each row.",
    "encoding": "Save the file as UTF-8.",
    "header": "Start the file with one line that names its columns.",
    "missing": "Correct it.",
    "period": "Write dates as in 2020-03-31, or ISO weeks as in 2020-W14.",
    "sheet": "Save the sheet that you need as a file of its own.",
    "time": "Call the column of times 'time'.",
    "where": "Keep one row for each time in the file.",
}


@dataclass(frozen=True)
class Options:
    """How to read a file. None leaves the matter to be judged from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    """The header's line, counted from 1, or 0 where there is none."""
    missing: tuple[str, ...] = ()


def check_options(given: dict[str, Any]) -> Options:
    """Options from keyword arguments, in which None stands for the default."""
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            raise DataError(f"There is no reading option '{name}'. {suggest(name, known)}")
    chosen = {name: value for name, value in given.items() if value is not None}

    def require(name: str, valid: bool, wanted: str) -> None:
        if name in chosen and not valid:
            raise DataError(f"{name}= / --{name} must be {wanted}, not {given[name]!r}.")

    for name, words in (("delimiter", _DELIMITERS), ("decimal", _DECIMALS)):
        if isinstance(chosen.get(name), str):
            chosen[name] = words.get(chosen[name].lower(), chosen[name])
    delimiter, header, missing = chosen.get("delimiter"), chosen.get("header"), chosen.get("missing", ())
    require("encoding", isinstance(chosen.get("encoding"), str), 'a name such as "cp1252"')
    require(
        "delimiter",
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n',
        f"one character, or one of {listing(word for word in _DELIMITERS if word.isalpha())}",
    )
    require("decimal", isinstance(chosen.get("decimal"), str) and chosen["decimal"] in (".", ","), '"." or ","')
    require("sheet", type(chosen.get("sheet")) in (str, int), "a sheet's name, or its number counted from 1")
    require("header", type(header) is int and header >= 0, "the header's line number, or 0 for no header")
    require("missing", isinstance(missing, str | int | float | list | tuple | set), "a text or a list of texts")
    marks = missing if isinstance(missing, list | tuple | set) else [missing]
    chosen["missing"] = tuple(str(mark).strip().casefold() for mark in marks)
    return Options(**chosen)


@contextmanager
def without_options() -> Iterator[None]:
    """Where the user has no way to give reading options, errors say how to change the file instead."""
    try:
        yield
    except DataError as error:
        cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", str(error))
        for count, sentence in enumerate(advice):
            if (option := _OPTION.search(sentence)) and option[1] in _CHANGES_TO_THE_FILE:
                raise DataError(" ".join([cause, *advice[:count], _CHANGES_TO_THE_FILE[option[1]]])) from None
        raise
