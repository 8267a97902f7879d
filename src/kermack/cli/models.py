"""The argument and the flags of every command that takes a model."""

from __future__ import annotations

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
    from kermack.formats.loading import load

    model = load(source, infected=infected)
    values: dict[str, object] = {}
    for setting in settings or ():
        name, value = split_pair(setting, "--set", "beta=0.4")
        values.pop(name, None)  # The last one given is applied last.
        values[name] = read_expression(value, f"--set {name}")
    return model.set(values) if values else model
