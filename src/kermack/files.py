"""Where a file lies, and writing files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from kermack.errors import DataError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class MemoryFile(os.PathLike[str]):
    """A file's name and content, which the readers take in place of a path. Nothing on disk is touched."""

    name: str
    content: bytes = field(repr=False)

    def __fspath__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


def is_inside(path: Path, folder: Path) -> bool:
    """Whether ``path`` lies in ``folder`` or below it, both as it is written and once all links are followed."""
    try:
        # The written form comes first, since on Windows merely resolving a network path contacts its host.
        return all(Path(form(path)).is_relative_to(form(folder)) for form in (os.path.abspath, os.path.realpath))
    except (OSError, ValueError):
        return False


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Path:
    """Refuse, before any long work, a place that cannot be written or that is one of the inputs."""
    target = Path(os.path.expanduser(path))
    if os.path.isdir(target):
        raise DataError(f"Cannot write {target}: it is a folder. Give a file name.")
    if not os.path.isdir(target.parent):
        raise DataError(f"Cannot write {target}: the folder {target.parent} does not exist. Make it first.")
    for source in inputs:
        with suppress(OSError, ValueError):
            if source is not None and target.samefile(os.path.expanduser(source)):
                raise DataError(f"Cannot write {target}: it is one of the inputs. Choose another name.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft beside ``path``, with the same ending, which takes its place if the block finishes."""
    target = check_output(path).resolve()
    if os.path.exists(target) and not os.path.isfile(target):
        raise DataError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
    draft = target.with_name(f".kermack-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
