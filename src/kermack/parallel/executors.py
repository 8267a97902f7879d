"""The back ends that do batches: threads that share the caller's memory, or workers to whom everything must be sent.

Workers belong to a ``concurrent.futures`` executor or a Dask client. ``Processes`` sends each one a request, and
``work`` answers it in the worker's process. Whatever an executor raises becomes an ``ExecutorError``.
"""

from __future__ import annotations

import logging
import os
import pickle
import platform
import secrets
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

import numpy as np

from kermack._version import __version__
from kermack.errors import KermackError, KermackWarning, ModelError, UnsupportedError, import_extra, warn
from kermack.parallel.job import Batch, Task
from kermack.runtime.status import interrupted, new_control
from kermack.runtime.vary import Variation

_CONNECT_SECONDS = 3
# A batch that has been sent cannot be stopped, and is done again if its worker is lost, so it should be short.
_BATCH_SECONDS = 0.4
_LARGEST_SENT = 2**20
_SMALL_PAYLOAD = 50_000
_RECOUNT_SECONDS, _IDLE_SECONDS = 2.0, 10.0

# A worker keeps the last few tasks that it unpacked.
_MOST_TASKS = 3
_tasks: dict[str, Task] = {}
_loading = threading.Lock()


class Executor(Protocol):
    """What ``executor=`` takes: a ``concurrent.futures`` executor or a Dask client."""

    def submit(self, fn: Callable[..., Any], /, *args: Any) -> Any: ...


class ExecutorError(KermackError):
    """The executor, its scheduler or its workers failed. The model is not at fault."""


def _dask_client(executor: Any) -> Any:
    """The Dask client that an executor is or stands for, if any. Whoever has one has imported Dask already."""
    kind = getattr(sys.modules.get("distributed"), "Client", ())
    return next((each for each in (executor, getattr(executor, "_client", None)) if isinstance(each, kind)), None)


def check_executor(executor: Any) -> Any:
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise ModelError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r:.60}. "
            "Pass distributed.Client(address or cluster) or ProcessPoolExecutor(), or leave it out for threads."
        )
    if (client := _dask_client(executor)) is not None and client.asynchronous:
        raise UnsupportedError("executor cannot be an asynchronous Dask client. Make one without asynchronous=True.")
    return executor


def count_workers(executor: Any, otherwise: int) -> int:
    """How many batches an executor can do at once. The standard ones tell only by a private name."""
    if (client := _dask_client(executor)) is None:
        count = getattr(executor, "_max_workers", None)
        return count if isinstance(count, int) else otherwise
    _require_open(client)
    with _explained():
        return sum(client.nthreads().values())


def _require_open(client: Any) -> None:
    if client.status != "running":
        raise ExecutorError(
            "The Dask client is closed or has lost its scheduler. Check that the scheduler is running, and "
            "connect again with distributed.Client(address)."
        )


@contextmanager
def _explained() -> Iterator[None]:
    """Turn whatever an executor raises into an error that gives the cause and the fix."""
    try:
        yield
    except KermackError:
        raise
    except Exception as error:
        raise ExecutorError(_explanation(error)) from error


def _explanation(error: Exception) -> str:
    if isinstance(error, ImportError) or (isinstance(error, AttributeError) and "kermack" in str(error)):
        return (
            f"A worker cannot load kermack {__version__} ({error}). Install that version in the Python of every "
            f'worker: pip install "kermack=={__version__}"'
        )
    if isinstance(error, BrokenExecutor):
        return (
            "A worker of the pool died, which breaks the pool for good, so make a new one. The worker may have run "
            "out of memory. In a script, start the pool under: if __name__ == '__main__':"
        )
    if isinstance(error, CancelledError):
        return (
            "The runs were cancelled: the executor was shut down, or it lost its scheduler. Start or connect a new one."
        )
    if type(error).__name__ == "KilledWorker":
        return (
            "Several Dask workers died in turn on the same runs. They may be out of memory: give them more, or keep "
            "less with record=[...]. Their logs have the cause."
        )
    return (
        f"The executor could not do the runs ({type(error).__name__}: {error}). "
        "Check that it is still open, or leave executor out to use threads."
    )


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at ``address`` for as long as it is needed, or None without an address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    example = "such as tcp://127.0.0.1:8786"
    if not address.strip():  # Dask would start a cluster of its own
        raise ModelError(f"--scheduler is empty. Give the address of a Dask scheduler, {example}.")
    try:
        client = distributed.Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise ModelError(f"Cannot use --scheduler {address!r} ({error}). Give an address {example}.") from error
    except Exception as error:
        raise ExecutorError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address and that the scheduler is "
            "running ('dask scheduler' starts one), or leave --scheduler out to use this machine's threads."
        ) from error
    logging.disable(logging.ERROR)  # Dask would bury the error for a lost scheduler under its own tracebacks
    try:
        yield client
    finally:
        client.close()
        logging.disable(logging.NOTSET)


class Backend(Protocol):
    """What the scheduler asks of whoever does the batches."""

    max_batch: int
    """The most runs that the next batch should hold."""

    def workers(self) -> int:
        """How many batches can be done at once, and at least 1. It raises if the executor is gone."""

    def submit(self, batch: Batch) -> Future[Any]: ...

    def receive(self, future: Future[Any], batch: Batch) -> Any:
        """The value of a batch that is done, or a new Future if it had to be sent again."""

    def finish(self) -> None:
        """Say what is left to say, once every batch is in."""


class Threads:
    max_batch = 65_536

    def __init__(self, pool: ThreadPoolExecutor, task: Task, threads: int) -> None:
        self._pool, self._task, self._count = pool, task, count_workers(pool, threads)

    def workers(self) -> int:
        return self._count

    def _work(self, batch: Batch) -> Any:
        return None if interrupted(batch.control) else self._task(batch)

    def submit(self, batch: Batch) -> Future[Any]:
        with _explained():
            return self._pool.submit(self._work, batch)

    def receive(self, future: Future[Any], batch: Batch) -> Any:
        with _explained():
            future.exception()  # raises only if the pool cancelled the batch
        return future.result()

    def finish(self) -> None:
        pass


class _Request(NamedTuple):
    """Unpickling this does the work. What is submitted is then only ``pickle.loads`` and bytes, so a scheduler needs no
    kermack, and a worker without it answers with an ImportError in place of dying.
    """

    contents: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return work, (__version__, self.contents)


class Processes:
    """A large task goes only with each worker's first batch. A worker that turns out to lack it asks for it."""

    def __init__(self, executor: Any, task: Task, threads: int) -> None:
        self._client, self._job, self._threads = _dask_client(executor), task.job, threads
        self._count, self._counted = count_workers(executor, threads), time.monotonic()
        self._idle_since: float | None = self._counted
        self._executor = executor.get_executor(pure=False) if executor is self._client else executor
        self._token, self._payload = secrets.token_hex(), pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        self._sent = self.max_batch = 0
        self._warnings: dict[tuple[type[Warning], str], None] = {}

    def workers(self) -> int:
        if self._client is not None:
            _require_open(self._client)
            if (now := time.monotonic()) > self._counted + _RECOUNT_SECONDS:  # a cluster may grow or shrink
                self._count, self._counted = count_workers(self._client, self._threads), now
                if self._count:
                    self._idle_since = now
                elif self._idle_since is not None and now > self._idle_since + _IDLE_SECONDS:
                    self._idle_since = None
                    warn(
                        "The Dask scheduler has no workers. The runs wait until one joins: start it with 'dask worker'."
                    )
        return max(self._count, 1)

    def submit(self, batch: Batch) -> Future[Any]:
        self._sent += 1
        return self._send(batch, with_task=self._sent <= self._count or len(self._payload) < _SMALL_PAYLOAD)

    def _send(self, batch: Batch, *, with_task: bool) -> Future[Any]:
        payload, runs = self._payload if with_task else None, (batch.first, batch.last, batch.variation)
        request = _Request(pickle.dumps((_this_process(), self._token, payload, runs), pickle.HIGHEST_PROTOCOL))
        with _explained(), warnings.catch_warnings():
            # Dask advises scattering, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(pickle.loads, pickle.dumps(request, pickle.HIGHEST_PROTOCOL))

    def receive(self, future: Future[Any], batch: Batch) -> Any:
        with _explained():
            answer = future.result()
        if answer is None:
            return self._send(batch, with_task=True)
        reply: _Reply = pickle.loads(answer)
        self._warnings |= dict.fromkeys(reply.warnings)
        if reply.error is not None:
            self.finish()
            raise reply.error
        if reply.notes:
            self._job.notes.update(reply.notes)  # type: ignore[attr-defined]
        # Runs differ in length, so a few quick ones earn only a batch eight times as large.
        self.max_batch = min(int(batch.runs * _BATCH_SECONDS / max(reply.seconds, _BATCH_SECONDS / 8)), _LARGEST_SENT)
        return reply.value

    def finish(self) -> None:
        for category, message in self._warnings:
            if category is KermackWarning:
                warn(message)
            else:
                warnings.warn(message, category, stacklevel=2)


class _Reply(NamedTuple):
    """What a worker sends back. ``notes`` are those of its copy of the job."""

    value: Any
    error: Exception | None
    seconds: float
    warnings: list[tuple[type[Warning], str]]
    notes: set[Any]


class _WarningRecorder:
    """Gathers each thread's own warnings. The filters belong to the process, so threads share one change to them."""

    def __init__(self) -> None:
        self._lock, self._undo = threading.Lock(), ExitStack()
        self._caught: dict[int, list[tuple[type[Warning], str]]] = {}

    def _begin(self) -> None:
        self._undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", KermackWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if (caught := self._caught.get(threading.get_ident())) is None:
                usual(message, category, *place, **more)
            else:
                caught.append((category, str(message)))

        warnings.showwarning = show

    @contextmanager
    def recording(self, caught: list[tuple[type[Warning], str]]) -> Iterator[None]:
        with self._lock:
            if not self._caught:
                self._begin()
            self._caught[threading.get_ident()] = caught
        try:
            yield
        finally:
            with self._lock:
                del self._caught[threading.get_ident()]
                if not self._caught:
                    self._undo.close()


_recorder = _WarningRecorder()


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _task(token: str, payload: bytes | None) -> Task | None:
    """A task is unpacked, and its model expanded and compiled, once in a process."""
    with _loading:
        task = _tasks.pop(token, None)
        if task is None:
            if payload is None:
                return None
            task = pickle.loads(payload)
            task.job.fill(np.empty((0, *task.job.shape)), 0, Variation(), new_control())
        _tasks[token] = task
        if len(_tasks) > _MOST_TASKS:
            del _tasks[next(iter(_tasks))]
        return task


def work(version: str, request: bytes) -> bytes | None:
    """The pickled Reply to a request, or None if the request lacks a task that this process has not yet seen.

    Every version of kermack must keep this name and signature, so that a mismatch can be told.
    """
    if version != __version__:
        raise UnsupportedError(
            f"The worker on {platform.node()} has kermack {__version__}, but this process has {version}, so their "
            "results could differ. Install the same version everywhere."
        )
    caller, token, payload, (first, last, variation) = pickle.loads(request)
    caught: list[tuple[type[Warning], str]] = []
    try:
        with nullcontext() if caller == _this_process() else _recorder.recording(caught):
            if (task := _task(token, payload)) is None:
                return None
            started = time.perf_counter()
            value = task(Batch(first, last, variation))
        reply = _Reply(value, None, time.perf_counter() - started, caught, set(getattr(task.job, "notes", ())))
    except Exception as error:
        if not isinstance(error, KermackError):
            error.add_note(f"On the worker:\n{traceback.format_exc()}")
        reply = _Reply(None, error, 0.0, caught, set())
    return pickle.dumps(reply, pickle.HIGHEST_PROTOCOL)
