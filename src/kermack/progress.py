"""Progress of long work: on standard error, and mostly on a terminal only."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_QUIET_SECONDS = 0.7
_WORTH_SAYING, _WORTH_LOGGING = 5.0, 30.0  # seconds: on a terminal, and anywhere else


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def is_worth_announcing(seconds: float) -> bool:
    """Whether a wait is so long that its length should be said first, on standard error."""
    return sys.stderr is not None and seconds > (_WORTH_SAYING if on_terminal() else _WORTH_LOGGING)


@cache
def announce_compiling() -> None:
    """Say, once in a process, why the first answer is slow."""
    if on_terminal():
        print("Compiling kermack's engines for this machine. This happens once.", file=sys.stderr)


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done. A bar appears only once the work has proved long."""
    started = time.monotonic()
    bar: Any = None

    def update(done: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - started > _QUIET_SECONDS and on_terminal():
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(escape(label), total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield update
    finally:
        if bar is not None:
            bar.stop()
