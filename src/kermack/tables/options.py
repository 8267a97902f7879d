"""The choices that settle what a file leaves open."""

from dataclasses import dataclass, fields
from typing import Any

from kermack.errors import DataError, listing, suggest

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ","}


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
