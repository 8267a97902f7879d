"""What every benchmark shares: a row of the table, timing, and the check that both sides agree."""

import time
from dataclasses import dataclass
from importlib import import_module

import numpy as np


@dataclass
class Row:
    """Seconds for the same job in kermack and in a peer. Without a peer, `must` is the most seconds allowed."""

    workload: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    must: float | None = None
    note: str = ""


def best(job, repeats=3):
    """The least wall time of `job` after one call to warm it up, and its last result."""
    result = job()
    seconds = []
    for _ in range(repeats):
        del result
        started = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def check_same_mean(ours, theirs, what):
    """Stop unless two independent samples have the same mean, to five standard errors."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    error = np.sqrt(ours.var(ddof=1) / len(ours) + theirs.var(ddof=1) / len(theirs))
    if not abs(ours.mean() - theirs.mean()) <= 5 * error:
        raise AssertionError(f"{what}: means {ours.mean():.6g} and {theirs.mean():.6g}, standard error {error:.3g}")


def run_module(name):
    """The rows of one benchmark module."""
    return import_module(name).run()
