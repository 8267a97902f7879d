"""What a reader must know beside an answer, as data: code tests a note's ``kind``, and never its wording."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from kermack.errors import warn


@dataclass(frozen=True)
class Note:
    """A remark. ``caution`` is set where the number alone could mislead; plain functions then warn with ``text``."""

    kind: str
    text: str
    caution: bool = True


def warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.caution:
            warn(note.text)
