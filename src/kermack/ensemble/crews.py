"""Who does the batches: threads that share the caller's memory, or workers to whom everything must be sent."""

from __future__ import annotations

import pickle
import secrets
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

from kermack._version import __version__
from kermack.ensemble.control import interrupted
from kermack.ensemble.executors import count_workers, dask_client, explained, require_open
from kermack.ensemble.tasks import Batch, Task
from kermack.ensemble.worker import Reply, this_process, work
from kermack.errors import KermackWarning, warn

# A batch that has been sent cannot be stopped, and is done again if its worker is lost, so it should be short.
_BATCH_SECONDS = 0.4
_LARGEST_SENT = 2**20
_SMALL_PARCEL = 50_000
_RECOUNT_SECONDS, _IDLE_SECONDS = 2.0, 10.0


class Crew(Protocol):
    appetite: int
    """The most runs that the next batch should hold."""

    def workers(self) -> int:
        """How many batches can be done at once, and at least 1. It raises if the executor is gone."""

    def submit(self, batch: Batch) -> Future[Any]: ...

    def receive(self, future: Future[Any], batch: Batch) -> Any:
        """The value of a batch that is done, or a new Future if it had to be sent again."""

    def finish(self) -> None:
        """Say what is left to say, once every batch is in."""


class Threads:
    appetite = 65_536

    def __init__(self, pool: ThreadPoolExecutor, task: Task, threads: int) -> None:
        self._pool, self._task, self._count = pool, task, count_workers(pool, threads)

    def workers(self) -> int:
        return self._count

    def _work(self, batch: Batch) -> Any:
        return None if interrupted(batch.control) else self._task(batch)

    def submit(self, batch: Batch) -> Future[Any]:
        with explained():
            return self._pool.submit(self._work, batch)

    def receive(self, future: Future[Any], batch: Batch) -> Any:
        with explained():
            future.exception()  # raises only if the pool cancelled the batch
        return future.result()

    def finish(self) -> None:
        pass


class _Order(NamedTuple):
    """Unpickling this does the work. What is submitted is then only ``pickle.loads`` and bytes, so a scheduler needs no
    kermack, and a worker without it answers with an ImportError in place of dying.
    """

    contents: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return work, (__version__, self.contents)


class Processes:
    """A large task goes only with each worker's first batch. A worker that turns out to lack it asks for it."""

    def __init__(self, executor: Any, task: Task, threads: int) -> None:
        self._client, self._job, self._threads = dask_client(executor), task.job, threads
        self._count, self._counted = count_workers(executor, threads), time.monotonic()
        self._idle_since: float | None = self._counted
        self._executor = executor.get_executor(pure=False) if executor is self._client else executor
        self._token, self._parcel = secrets.token_hex(), pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        self._sent = self.appetite = 0
        self._warnings: dict[tuple[type[Warning], str], None] = {}

    def workers(self) -> int:
        if self._client is not None:
            require_open(self._client)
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
        return self._send(batch, with_task=self._sent <= self._count or len(self._parcel) < _SMALL_PARCEL)

    def _send(self, batch: Batch, *, with_task: bool) -> Future[Any]:
        parcel, runs = self._parcel if with_task else None, (batch.first, batch.last, batch.variation)
        order = _Order(pickle.dumps((this_process(), self._token, parcel, runs), pickle.HIGHEST_PROTOCOL))
        with explained(), warnings.catch_warnings():
            # Dask advises scattering, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(pickle.loads, pickle.dumps(order, pickle.HIGHEST_PROTOCOL))

    def receive(self, future: Future[Any], batch: Batch) -> Any:
        with explained():
            answer = future.result()
        if answer is None:
            return self._send(batch, with_task=True)
        reply: Reply = pickle.loads(answer)
        self._warnings |= dict.fromkeys(reply.warnings)
        if reply.error is not None:
            self.finish()
            raise reply.error
        if reply.notes:
            self._job.notes.update(reply.notes)  # type: ignore[attr-defined]
        # Runs differ in length, so a few quick ones earn only a batch eight times as large.
        self.appetite = min(int(batch.runs * _BATCH_SECONDS / max(reply.seconds, _BATCH_SECONDS / 8)), _LARGEST_SENT)
        return reply.value

    def finish(self) -> None:
        for category, message in self._warnings:
            if category is KermackWarning:
                warn(message)
            else:
                warnings.warn(message, category, stacklevel=2)
