"""Sharing runs out among threads. A run depends only on its number, so the sharing never shows in the result."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Protocol

import numpy as np

from kermack.ensemble.control import DONE, STOP, interrupted, new_control
from kermack.ensemble.results import allocate
from kermack.ensemble.variation import Variation
from kermack.progress import progress

_LARGEST_BATCH = 65_536
_GRAIN = 16


class Job(Protocol):
    """A method with its model and options. It pickles, and compiles what it needs wherever it runs."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run's output."""

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        """Fill ``out[i]`` with run ``first + i``, whose varied values are row i, or stop when ``control`` says so.

        Several threads call it at once. With no rows it compiles or loads all that it needs, and runs nothing.
        """


def _batches(runs: int, threads: int) -> Iterator[tuple[int, int]]:
    """Batches that shrink towards the end, so that threads finish together."""
    first = 0
    while first < runs:
        size = runs if threads == 1 else math.ceil((runs - first) / (2 * threads * _GRAIN)) * _GRAIN
        last = min(first + min(size, _LARGEST_BATCH, math.ceil(runs / threads)), runs)
        yield first, last
        first = last


def run_job(job: Job, runs: int, variation: Variation, threads: int, label: str) -> np.ndarray:
    """The output of all the runs. The main thread only watches, so Ctrl-C and the progress bar stay alive."""
    out = allocate((runs, *job.shape))
    if runs == 1:  # a short run is over before a thread could start
        job.fill(out, 0, variation, control := new_control(patience=500))
        if not interrupted(control):
            return out
    # Compiling happens here, where Ctrl-C can reach it.
    job.fill(out[:0], 0, Variation(), new_control())
    batches = [(first, last, new_control()) for first, last in _batches(runs, threads)]

    def work(first: int, last: int, control: np.ndarray) -> None:
        if not interrupted(control):
            job.fill(out[first:last], first, variation.part(first, last), control)
            control[DONE] = last - first

    with progress(label, runs) as update, ThreadPoolExecutor(min(threads, len(batches))) as pool:
        try:
            pending = {pool.submit(work, *batch) for batch in batches}
            while pending:
                finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                update(sum(control[DONE] for _, _, control in batches))
        finally:
            for _, _, control in batches:
                control[STOP] = 1
    return out
