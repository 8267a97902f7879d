"""Sharing runs out in batches. A run depends only on its number, so the sharing never shows in the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kermack.parallel.executors import Backend, ExecutorError, Processes, Threads
from kermack.parallel.job import Batch, Job, ResumableJob, Task
from kermack.progress import progress
from kermack.runtime.checkpoint import RunStates
from kermack.runtime.recording import allocate
from kermack.runtime.status import CANCEL, DONE, interrupted, new_control
from kermack.runtime.vary import Variation

_GRAIN = 16
_MOST_SENT_BACK = 2**22  # numbers in one reply

# It takes ``take``, ``runs``, ``variation`` and ``largest`` as ``share`` does, and a function that hears the runs done.
Dispatch = Callable[[Callable[[Batch, Any], None], int, Variation, int, Callable[[float], None]], None]


@dataclass(frozen=True)
class Rows:
    """The task of making a batch's output, for a worker that cannot reach the caller's array."""

    job: Job

    def __call__(self, batch: Batch) -> np.ndarray:
        out = np.empty((batch.runs, *self.job.shape))
        self.job.fill(out, batch.first, batch.variation, batch.control)
        return out


@dataclass(frozen=True)
class _InPlace:
    job: Job
    out: np.ndarray

    def __call__(self, batch: Batch) -> None:
        self.job.fill(self.out[batch.first : batch.last], batch.first, batch.variation, batch.control)


@dataclass(frozen=True)
class _RowsAndStates:
    job: ResumableJob

    def __call__(self, batch: Batch) -> tuple[np.ndarray, RunStates]:
        out = np.empty((batch.runs, *self.job.shape))
        return out, self.job.fill_resumable(out, batch.first, batch.variation, batch.control)


def _in_process(executor: Any) -> bool:
    return executor is None or isinstance(executor, ThreadPoolExecutor)


def run_job(job: Job, runs: int, variation: Variation, threads: int, label: str, executor: Any = None) -> np.ndarray:
    """The output of all the runs, made by ``threads`` new threads or else by ``executor``."""
    out = allocate((runs, *job.shape))
    if runs == 1 and executor is None:  # a short run is over before a thread could start
        job.fill(out, 0, variation, control := new_control(polls=500))
        if not interrupted(control):
            return out

    def take(batch: Batch, rows: np.ndarray | None) -> None:
        if rows is not None:
            out[batch.first : batch.last] = rows

    task: Task = _InPlace(job, out) if _in_process(executor) else Rows(job)
    largest = runs if _in_process(executor) else max(1, _MOST_SENT_BACK // math.prod(job.shape))
    share(task, take, runs, variation, threads, label, executor, largest)
    return out


def run_resumable(
    job: ResumableJob, runs: int, variation: Variation, threads: int, label: str, executor: Any = None
) -> tuple[np.ndarray, RunStates]:
    """As ``run_job``, with where the runs stand at the end."""
    out, parts = allocate((runs, *job.shape)), dict[int, RunStates]()

    def take(batch: Batch, value: tuple[np.ndarray, RunStates]) -> None:
        out[batch.first : batch.last], parts[batch.first] = value

    largest = max(1, _MOST_SENT_BACK // math.prod(job.shape))
    share(_RowsAndStates(job), take, runs, variation, threads, label, executor, largest)
    return out, RunStates.join([parts[first] for first in sorted(parts)])


def share(
    task: Task,
    take: Callable[[Batch, Any], None],
    runs: int,
    variation: Variation,
    threads: int,
    label: str,
    executor: Any,
    largest: int,
) -> None:
    """Do ``task`` for batches of at most ``largest`` runs, and ``take`` each one's value, in any order.

    The calling thread only hands out and gathers, so Ctrl-C and the progress bar stay alive.
    """
    with sharing(task, threads, executor) as dispatch, progress(label, runs) as update:
        dispatch(take, runs, variation, largest, update)


@contextmanager
def sharing(task: Task, threads: int, executor: Any) -> Iterator[Dispatch]:
    """As ``share``, for work that comes in many rounds: the threads stay, and workers get the task only once."""
    with ExitStack() as stack:
        backend: Backend
        if _in_process(executor):
            backend = Threads(executor or stack.enter_context(ThreadPoolExecutor(threads)), task, threads)
        else:
            backend = Processes(executor, task, threads)
        # Compiling happens here, where Ctrl-C can reach it. Workers that share this disk then find the code made.
        task.job.fill(np.empty((0, *task.job.shape)), 0, Variation(), new_control())
        yield partial(_dispatch, backend)
        backend.finish()


def _size(left: int, runs: int, workers: int) -> int:
    """Batches shrink towards the end, so that workers finish together (guided self-scheduling)."""
    size = left if workers == 1 else math.ceil(left / (2 * workers * _GRAIN)) * _GRAIN
    return min(size, math.ceil(runs / workers), left)


def _dispatch(
    backend: Backend,
    take: Callable[[Batch, Any], None],
    runs: int,
    variation: Variation,
    largest: int,
    update: Callable[[float], None],
) -> None:
    pending: dict[Future[Any], Batch] = {}
    unfinished: set[Batch] = set()  # a batch is in here before it is submitted, since Ctrl-C may come between
    first = done = 0
    try:
        while done < runs:
            workers = backend.workers()
            while first < runs and len(pending) < 2 * workers:  # one at work for each, and one waiting
                last = first + min(_size(runs - first, runs, workers), largest, max(backend.max_batch, _GRAIN))
                unfinished.add(batch := Batch(first, last, variation.part(first, last)))
                pending[backend.submit(batch)], first = batch, last
            wait(pending, timeout=0.1, return_when=FIRST_COMPLETED)
            for future in [each for each in pending if each.done()]:
                batch = pending.pop(future)
                value = backend.receive(future, batch)
                if isinstance(value, Future):
                    pending[value] = batch
                else:
                    take(batch, value)
                    unfinished.remove(batch)
                    done += batch.runs
            update(done + sum(batch.passed + batch.control[DONE] for batch in unfinished))
    except ExecutorError:
        # A broken pool is now failing the other futures, and before Python 3.12 hangs if one is cancelled meanwhile.
        wait(pending, timeout=0.5)
        raise
    finally:
        for batch in unfinished:
            batch.control[CANCEL] = 1
        for future in pending:
            future.cancel()
