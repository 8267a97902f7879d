"""The far side of an executor: what another process does with a batch."""

from __future__ import annotations

import os
import pickle
import platform
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from kermack._version import __version__
from kermack.ensemble.control import new_control
from kermack.ensemble.tasks import Batch, Task
from kermack.ensemble.variation import Variation
from kermack.errors import KermackError, KermackWarning, UnsupportedError

_MOST_TASKS = 3
_tasks: dict[str, Task] = {}
_loading = threading.Lock()


class Reply(NamedTuple):
    value: Any
    error: Exception | None
    seconds: float
    warnings: list[tuple[type[Warning], str]]
    notes: set[Any]


class _Listener:
    """Gathers each thread's own warnings. The filters belong to the process, so threads share one change to them."""

    def __init__(self) -> None:
        self._lock, self._undo = threading.Lock(), ExitStack()
        self._heard: dict[int, list[tuple[type[Warning], str]]] = {}

    def _begin(self) -> None:
        self._undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", KermackWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if (heard := self._heard.get(threading.get_ident())) is None:
                usual(message, category, *place, **more)
            else:
                heard.append((category, str(message)))

        warnings.showwarning = show

    @contextmanager
    def listening(self, heard: list[tuple[type[Warning], str]]) -> Iterator[None]:
        with self._lock:
            if not self._heard:
                self._begin()
            self._heard[threading.get_ident()] = heard
        try:
            yield
        finally:
            with self._lock:
                del self._heard[threading.get_ident()]
                if not self._heard:
                    self._undo.close()


_listener = _Listener()


def this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _task(token: str, parcel: bytes | None) -> Task | None:
    """A task is unpacked, and its model expanded and compiled, once in a process."""
    with _loading:
        task = _tasks.pop(token, None)
        if task is None:
            if parcel is None:
                return None
            task = pickle.loads(parcel)
            task.job.fill(np.empty((0, *task.job.shape)), 0, Variation(), new_control())
        _tasks[token] = task
        if len(_tasks) > _MOST_TASKS:
            del _tasks[next(iter(_tasks))]
        return task


def work(version: str, order: bytes) -> bytes | None:
    """The pickled Reply to an order, or None if the order lacks a task that this process has not yet seen.

    Every version of kermack must keep this name and signature, so that a mismatch can be told.
    """
    if version != __version__:
        raise UnsupportedError(
            f"The worker on {platform.node()} has kermack {__version__}, but this process has {version}, so their "
            "results could differ. Install the same version everywhere."
        )
    caller, token, parcel, (first, last, variation) = pickle.loads(order)
    heard: list[tuple[type[Warning], str]] = []
    try:
        with nullcontext() if caller == this_process() else _listener.listening(heard):
            if (task := _task(token, parcel)) is None:
                return None
            started = time.perf_counter()
            value = task(Batch(first, last, variation))
        reply = Reply(value, None, time.perf_counter() - started, heard, set(getattr(task.job, "notes", ())))
    except Exception as error:
        if not isinstance(error, KermackError):
            error.add_note(f"On the worker:\n{traceback.format_exc()}")
        reply = Reply(None, error, 0.0, heard, set())
    return pickle.dumps(reply, pickle.HIGHEST_PROTOCOL)
