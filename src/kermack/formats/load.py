"""Getting a Model from text, a file or the catalogue.

The data files that a model names. They are read once, on loading, so that a Model needs no files afterwards.
"""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kermack import _catalog
from kermack.errors import DataError, KermackError, ModelError, UnsupportedError, suggest, warn
from kermack.files import PathLike
from kermack.formats.epi import read_expression, read_source
from kermack.model import Model, syntax, validate
from kermack.model.lint import doubts
from kermack.model.syntax import Array, Call, Definition, Name, Node, Observation, Source, Text
from kermack.tables.delimited import read_text
from kermack.tables.options import without_options
from kermack.tables.time_column import known_unit


def attach(source: Source, folder: Path) -> Source:
    """Put the numbers of ``table``, ``steps``, ``linear`` and ``observe`` files in place of their names."""
    reader = _Reader(source, folder)
    fields = {name: reader.visit(value) for name, value in vars(source).items()}
    return replace(Source(**fields), files=(*source.files, *reader.files))


class _Reader:
    def __init__(self, source: Source, folder: Path) -> None:
        self.levels = {group.name: [str(level) for level in group.levels] for group in source.groups}
        self.folder, self.unit = folder, source.unit
        self.files: list[str] = []

    def visit(self, node: Any) -> Any:
        if isinstance(node, tuple):
            return tuple(map(self.visit, node))
        if not isinstance(node, Node) or isinstance(node, syntax.Number):
            return node
        if isinstance(node, Observation) and node.file is not None:
            node = self._observation(node, node.file)
        if isinstance(node, Definition) and isinstance(node.value, Call) and node.value.function == "table":
            return replace(node, value=self._table(node, node.value))
        if isinstance(node, Call) and node.function in ("steps", "linear") and isinstance(node.arguments[0], Text):
            return replace(node, arguments=(self._series(node),))
        return replace(node, **{name: self.visit(value) for name, value in vars(node).items()})

    def _path(self, name: str) -> Path:
        self.files.append(str(path := self.folder / name))
        return path

    def _file(self, call: Call) -> tuple[Path, str | None]:
        names = [each.value for each in call.arguments if isinstance(each, Text)]
        if len(names) != len(call.arguments) or len(names) > 2:
            raise call.place.error(f'Write {call.function}("file.csv"), or {call.function}("file.csv", "column").')
        return self._path(names[0]), names[1] if len(names) == 2 else None

    def _table(self, definition: Definition, call: Call) -> syntax.Expression:
        from kermack.tables.matrices import read_labelled

        groups = definition.over.groups
        if not groups or not set(groups) <= set(self.levels):
            raise definition.place.error(
                f"A table fills the levels of groups, as in: parameter {definition.name}[age, age] = table(...)"
            )
        path, column = self._file(call)
        try:
            with without_options():
                values = read_labelled(path, [self.levels[group] for group in groups], column=column)
        except KermackError as error:
            raise call.place.error(str(error), type(error)) from None
        return replace(syntax.array(values.tolist()), place=call.place)

    def _series(self, call: Call) -> syntax.Expression:
        from kermack.tables.matrices import read_series

        path, column = self._file(call)
        try:
            with without_options():
                times, values = read_series(path, column=column)
        except KermackError as error:
            raise call.place.error(str(error), type(error)) from None
        return syntax.array([[time, value] for time, value in zip(times, values, strict=True)])

    def _observation(self, observation: Observation, file: str) -> Observation:
        """Most answers need no observations, so a file that cannot be read is an error only where it is used."""
        import pandas as pd

        from kermack.tables.case_series import read_cases
        from kermack.tables.frames import find_column

        try:
            with without_options():
                frame = read_cases(self._path(file))
            column = find_column(frame, observation.column)
            if column is None or frame[column].dtype.kind not in "iuf" or frame[column].isna().all():
                known = ", ".join(map(str, frame.columns))
                raise DataError(f"{file} has no column of numbers named '{observation.column}'. It has: {known}.")
        except KermackError as error:
            return replace(observation, problem=observation.place.describe(str(error)))
        times = (t.isoformat() if isinstance(t, pd.Timestamp) else float(t) for t in frame[frame.attrs["time"]])
        values = (None if pd.isna(value) else float(value) for value in frame[column])
        rows, unit = tuple(zip(times, values, strict=True)), known_unit(frame.attrs["time"])
        own_unit = not isinstance(rows[0][0], str) and (unit == "year" or unit != known_unit(self.unit))
        return replace(observation, rows=rows, unit=unit if own_unit else None, file=None)


_SBML_BYTES = 50_000_000


def catalog() -> list[str]:
    """The names of the models that ship with kermack, for ``load``."""
    return _catalog.names()


def parse(text: str) -> Model:
    """The model written in ``text``. Files that it names are looked for in the working folder."""
    return _advised(Model(attach(read_source(text, "model"), Path())))


def load(source: PathLike, *, infected: str | Iterable[str] | None = None) -> Model:
    """A model from the catalogue by name, or from an ``.epi`` or SBML file.

    ``infected`` names the compartments that carry the infection, in place of the model's own list. SBML has none.
    """
    path = locate(source)
    is_xml = path.suffix.lower() in (".xml", ".sbml")
    text = read_text(path, limit=_SBML_BYTES if is_xml else validate.FILE_BYTES)
    if is_xml or text.lstrip().startswith("<"):
        from kermack.formats.sbml import read_sbml

        return Model(_finished(read_sbml(text, str(path)), path, infected))
    name = path.name if path.parent == _catalog.FOLDER else str(path)
    return _advised(Model(_finished(attach(read_source(text, name), path.parent), path, infected)))


def locate(source: PathLike) -> Path:
    """The file that a catalogue name or a path stands for. A catalogue name comes first; ``./sir`` is a path."""
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"load takes a catalogue name or a path, not {type(source).__name__}.")
    if isinstance(source, str):
        if "\n" in source:
            raise ModelError("load takes a catalogue name or a path. For the text of a model, use km.parse(text).")
        if shipped := _catalog.path_of(source):
            return shipped
    path = Path(os.path.expanduser(source))
    if not os.path.exists(path):
        advice = "Check the path." if path.suffix or len(path.parts) > 1 else suggest(source, catalog())
        raise ModelError(f"There is no file or catalogue model named '{source}'. {advice}")
    return path


def _finished(source: Source, path: Path, infected: str | Iterable[str] | None) -> Source:
    source = replace(source, files=(str(path), *source.files))
    if infected is None:
        return source
    listed = [infected] if isinstance(infected, str) or not isinstance(infected, Iterable) else infected
    written = read_expression(f"[{', '.join(map(str, listed))}]", "infected")
    names = tuple(each for each in written.items if isinstance(each, Name)) if isinstance(written, Array) else ()
    if not isinstance(written, Array) or len(names) < len(written.items):
        raise ModelError(f"infected takes names of compartments, such as ['E', 'I'], not {infected!r}.")
    return replace(source, infected=tuple(_carrier(source, name) for name in names))


def _carrier(source: Source, name: Name) -> Name:
    """An SBML species may have been renamed, or have become something other than a compartment."""
    if name.name not in source.species and f"{name.name}_" in source.species:
        name = replace(name, name=f"{name.name}_")
    if name.name in source.species and name.name not in (each.name for each in source.compartments):
        raise UnsupportedError(
            f"{source.files[0]}: the species '{name.name}' cannot be infected, since it is not a count that reactions "
            "change by whole numbers: it follows a rate or assignment rule, is held at a boundary, or has a fractional "
            "stoichiometry. R0 and final sizes need the reactions that make new cases. Write its changes as reactions, "
            "or leave it out of infected= / --infected; km.solve does not need that list."
        )
    return name


def _advised(model: Model) -> Model:
    for message in doubts(model):
        warn(message)
    return model
