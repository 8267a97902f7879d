"""``summary``: an ensemble reduced, as it runs, to its mean, variance and quantiles.

The result is the same to the last bit whatever the batches and their order. Quantiles come from ``ddsketch``. For the
moments, runs are the leaves of one binary tree, fixed by their numbers. Two halves are joined by the pairwise formula
of Chan, Golub and LeVeque (1983), which subtracts no large sums, and whose rounding error grows only with the depth of
the tree.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import LimitError, ModelError
from kermack.jit import borrowing
from kermack.model import Model
from kermack.parallel.ddsketch import MOST_BUCKETS, Sketch
from kermack.parallel.job import Batch, Job
from kermack.parallel.scheduler import share
from kermack.runtime.recording import Recording, build_dataset, check_memory
from kermack.runtime.status import DONE, interrupted
from kermack.runtime.vary import Variation

if TYPE_CHECKING:
    import xarray as xr


LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_RUNS = 10**12
_BLOCK_VALUES, _FEWEST_ROWS, _MOST_ROWS = 2**21, 128, 2**16
_MEAN, _SQUARES = 0, 1


@borrowing
def _join(left: np.ndarray, right: np.ndarray, left_runs: float, right_runs: float) -> None:
    """Add ``right`` to ``left``. Each holds the cells' means, and their sums of squares about the mean."""
    share = right_runs / (left_runs + right_runs)
    weight = left_runs * share
    for cell in range(left.shape[1]):
        gap = right[_MEAN, cell] - left[_MEAN, cell]
        left[_MEAN, cell] += gap * share
        left[_SQUARES, cell] += right[_SQUARES, cell] + gap * gap * weight


@borrowing
def _subtree(values: np.ndarray, stack: np.ndarray) -> None:
    """Leave in ``stack[0]`` the node of ``values[run, cell]``, whose length is a power of two."""
    top = 0
    for run in range(len(values)):
        for cell in range(values.shape[1]):
            stack[top, _MEAN, cell], stack[top, _SQUARES, cell] = values[run, cell], 0.0
        size = 1
        while run & size:
            _join(stack[top - 1], stack[top], float(size), float(size))
            top, size = top - 1, 2 * size
        top += 1


@dataclass
class Moments:
    """The complete subtrees so far, by their first run and their number of runs."""

    nodes: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def add(self, values: np.ndarray, first: int) -> None:
        """Take in ``values[i, cell]`` as run ``first + i``."""
        while len(values):
            size = 1 << (len(values).bit_length() - 1)
            size = min(size, first & -first or size)
            stack = np.empty((size.bit_length(), 2, values.shape[1]))
            _subtree(values[:size], stack)
            self._place(first, size, stack[0].copy())
            values, first = values[size:], first + size

    def merge(self, other: Moments) -> None:
        for (first, size), node in other.nodes.items():
            self._place(first, size, node)

    def _place(self, first: int, size: int, node: np.ndarray) -> None:
        while (sibling := self.nodes.pop((first ^ size, size), None)) is not None:
            node, right = (sibling, node) if first & size else (node, sibling)
            _join(node, right, float(size), float(size))
            first, size = first & ~size, 2 * size
        self.nodes[first, size] = node

    def mean_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance divides by one less than the runs, so that of one run is NaN."""
        (_, runs), *rest = sorted(self.nodes)
        total = self.nodes[0, runs].copy()
        for first, size in rest:
            _join(total, self.nodes[first, size], float(runs), float(size))
            runs += size
        return total[_MEAN], total[_SQUARES] / (runs - 1 or np.nan)


def check_summary(summary: Any) -> tuple[float, ...] | None:
    """The levels of the quantiles in rising order, or None if every run is to be kept."""
    if summary is None or isinstance(summary, bool | np.bool_):
        return LEVELS if summary else None
    listed = isinstance(summary, Iterable) and not isinstance(summary, str | bytes) and getattr(summary, "ndim", 1) == 1
    levels: list[Any] = list(summary) if listed else [None]
    if not all(
        isinstance(each, numbers.Real) and not isinstance(each, bool) and 0 <= float(each) <= 1 for each in levels
    ):
        raise ModelError(
            f"summary must be True, or levels of quantiles from 0 to 1, such as [0.05, 0.95], not {summary!r:.60}."
        )
    return tuple({_level_label(each): each for each in sorted(abs(float(each)) for each in levels)}.values())


def _level_label(level: float) -> str:
    return f"{100 * level:.12g}%"


@dataclass
class _Accumulator:
    moments: Moments = field(default_factory=Moments)
    sketch: Sketch | None = None

    def add(self, values: np.ndarray, first: int) -> None:
        self.moments.add(values, first)
        self._absorb(Sketch.of(values))

    def merge(self, other: _Accumulator) -> None:
        self.moments.merge(other.moments)
        self._absorb(other.sketch)

    def _absorb(self, sketch: Sketch | None) -> None:
        self.sketch = self.sketch.merged(sketch) if self.sketch and sketch else self.sketch or sketch


@borrowing
def _as_doubles(values: np.ndarray, whole: int) -> None:
    for run in range(len(values)):
        for cell in range(whole):
            values[run, cell] = np.float64(values[run, cell]).view(np.int64)


@dataclass(frozen=True)
class _Reduce:
    """The task of summarising a batch, a block of runs at a time."""

    job: Job
    whole: int
    never: float | None

    def __call__(self, batch: Batch) -> _Accumulator:
        shape, accumulator = self.job.shape, _Accumulator()
        rows = min(max(_BLOCK_VALUES // math.prod(shape), _FEWEST_ROWS), _MOST_ROWS, batch.runs)
        room = np.empty((rows, *shape))
        for start in range(0, batch.runs, rows):
            out, batch.passed, batch.control[DONE] = room[: batch.runs - start], start, 0
            self.job.fill(out, batch.first + start, batch.variation.part(start, start + rows), batch.control)
            if interrupted(batch.control):
                break
            values = out.reshape(len(out), -1)
            _as_doubles(values, self.whole)
            if self.never is not None:
                values[values >= self.never] = np.inf
            accumulator.add(values, batch.first + start)
        return accumulator


@dataclass(frozen=True)
class Summary:
    """``values[statistic, *job.shape]``, and a bound on the relative error of every quantile among them."""

    runs: int
    labels: list[str]
    values: np.ndarray
    error: float

    @property
    def attributes(self) -> dict[str, Any]:
        return {"runs": self.runs, "quantiles": "approximate" if self.error else "exact", "quantile_error": self.error}

    def dataset(self, model: Model, recording: Recording, times: np.ndarray, attrs: dict[str, Any]) -> xr.Dataset:
        # Statistics of whole numbers are not whole, so the views that split makes of them are undone.
        arrays = {name: each.view(np.float64) for name, each in recording.split(model.flat, self.values).items()}
        return build_dataset(model, arrays, times, {"statistic": self.labels}, attrs | self.attributes)


def whole_values(model: Model, recording: Recording, times: np.ndarray) -> int:
    """How many of a run's values, the first ones, are stored as integers. It refuses names that a summary needs."""
    variables = recording.variables(model.flat)
    if any("statistic" in (each.name, *each.dims) for each in variables):
        raise ModelError("A summary has a dimension 'statistic', and the model uses that name too. Rename it there.")
    return len(times) * sum(len(each.cells) for each in variables if recording.is_whole(each))


def summarise(
    job: Job,
    runs: int,
    variation: Variation,
    threads: int,
    label: str,
    executor: Any,
    levels: tuple[float, ...],
    *,
    whole: int = 0,
    never: float | None = None,
) -> Summary:
    """As ``run_job``, but keeping only statistics. A value of ``never`` or more stands for infinity."""
    if runs > MOST_RUNS:
        raise LimitError(f"runs is {runs:,}, past the limit of {MOST_RUNS:,} runs in a summary. Ask for fewer.")
    size = math.prod(job.shape) * (3 * min(runs, MOST_BUCKETS) + len(levels))
    check_memory(size, "The summary could", "Ask for fewer times, or keep less with record=[...].")
    accumulator, task = _Accumulator(), _Reduce(job, whole, never)
    _compile()
    share(task, lambda _, part: accumulator.merge(part), runs, variation, threads, label, executor, runs)
    assert accumulator.sketch is not None
    mean, variance = accumulator.moments.mean_and_variance()
    least, greatest = accumulator.sketch.extremes()
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.where(np.isfinite(least) & np.isfinite(greatest), mean, least + greatest)
    variance[~np.isfinite(mean)] = np.nan
    quantiles = [accumulator.sketch.quantile(level) for level in levels]
    values = np.array([mean, variance, *(each for each, _ in quantiles)]).reshape(-1, *job.shape)
    error = max((float(errors.max()) for _, errors in quantiles), default=0.0)
    return Summary(runs, ["mean", "variance", *map(_level_label, levels)], values, error)


def _compile() -> None:
    """Compile the kernels in the calling thread, where Ctrl-C can reach."""
    accumulator, values = _Accumulator(), np.zeros((1, 1))
    _as_doubles(values, 1)
    accumulator.add(values, 0)
    accumulator.add(values, 1)
