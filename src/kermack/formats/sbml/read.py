"""An SBML file as the statements of a model."""

import math
from dataclasses import replace

from kermack.calendars import read_date, write_date
from kermack.errors import ModelError
from kermack.formats.sbml.document import Document
from kermack.formats.sbml.read_events import read_events, with_actions
from kermack.formats.sbml.read_reactions import ReactionSplitter, read_reaction
from kermack.formats.sbml.read_species import Declarations
from kermack.formats.sbml.symbols import Symbols
from kermack.model.syntax import Date, Name, Number, Source


def read_sbml(text: str, file: str) -> Source:
    """The model in ``text``, in amounts. ``file`` is the name that messages give it.

    A feature that would change the answers and cannot be honoured raises UnsupportedError, which names it.
    """
    document = Document(text, file)
    symbols = Symbols(document)
    if not symbols.elements:
        raise ModelError(f"{file} holds an SBML model with no species and no parameters.")
    reactions = [read_reaction(symbols, each) for each in document.model.getListOfReactions()]
    sbml_events = read_events(symbols)
    source = with_actions(Declarations(symbols, reactions).source(), symbols, sbml_events)
    splitter = ReactionSplitter(symbols, source)
    events = tuple(event for reaction in reactions for event in splitter.events(reaction))
    splitter.warn_of_guards()
    return replace(
        source,
        title=document.title,
        unit=document.time_unit,
        events=events,
        infected=tuple(Name(symbols.name(key)) for key in document.annotation.get("infected", "").split()),
        hosts=tuple(Name(symbols.name(key)) for key in document.annotation.get("hosts", "").split()),
        until=_until(document),
        start=_start(document),
        species=tuple(symbols.name(each.getId()) for each in document.model.getListOfSpecies()),
    )


def _until(document: Document) -> Number | None:
    if (written := document.annotation.get("until")) is None:
        return None
    try:
        until = float(written)
    except ValueError:
        until = math.nan
    if not 0 < until < math.inf:
        raise ModelError(f"{document.file}: 'until' in kermack's annotation must be above 0, not {written[:40]!r}.")
    return Number(until)


def _start(document: Document) -> Date | None:
    if (written := document.annotation.get("start")) is None:
        return None
    try:
        return Date(write_date(read_date(written)))
    except ModelError as error:
        raise ModelError(f"{document.file}: 'start' in kermack's annotation: {error}") from None
