"""The errors and the warning that kermack raises, and the phrases that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import FrameType, ModuleType


class KermackError(Exception):
    """The base of every error that kermack raises on purpose."""

    _place: tuple[str, int] | None = None  # the file and the line, where the message names them


class ModelError(KermackError):
    """A model, or an argument given with it, is not valid."""


class DataError(KermackError):
    """A file or table cannot be read or written, or holds impossible values."""


class UnsupportedError(KermackError):
    """The method cannot honour a feature of the model. The message names a method that can."""


class LimitError(KermackError):
    """The job passes a stated limit on size or work."""


class NumericalError(KermackError):
    """A computation could not give a number that can be trusted."""


class KermackWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


def warn(message: str, kind: type[KermackWarning] = KermackWarning) -> None:
    """Issue a KermackWarning that points at the first caller outside kermack."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("kermack", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names split by commas, cut short where there are many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to a mistyped one, or else lists them."""
    names = [str(each) for each in known]
    typed = str(name)[:200].casefold()
    folded = {each.casefold(): each for each in reversed(names[:10_000])}
    # Swapped letters are a common slip, which difflib takes for a large change.
    close = [each for each in folded if sorted(each) == sorted(typed) and each[:1] == typed[:1]]
    close = [typed] if typed in folded else close or difflib.get_close_matches(typed, folded, n=1)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    return f"Choose from: {listing(names)}." if names else "There are none to choose from."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise UnsupportedError(
            f"{purpose} needs the '{extra}' extra, which is not installed. "
            f'Install it with: pip install "kermack[{extra}]" (from a checkout: pip install ".[{extra}]")'
        ) from error
