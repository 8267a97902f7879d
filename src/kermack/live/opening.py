"""The models that the page can start from. The page names one of them, and never a path."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kermack import _catalog
from kermack.formats.epi import read_source


@dataclass(frozen=True)
class Opening:
    """A model's text, and the only ``folder`` in which it, and whatever it is edited into, may name files."""

    name: str
    text: str
    folder: Path | None
    title: str | None = None


@cache
def catalogue() -> tuple[Opening, ...]:
    folder = _catalog.FOLDER.resolve()
    texts = {name: (folder / f"{name}.epi").read_text("utf-8") for name in _catalog.names()}
    return tuple(Opening(name, text, folder, read_source(text, name).title) for name, text in texts.items())
