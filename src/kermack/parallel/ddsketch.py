"""Quantiles of any number of runs in bounded memory, the same however the runs are batched or ordered.

Each cell counts its values in buckets. A bucket holds the doubles that agree but for their last ``shift`` bits, and
knows its least and greatest value. The shift is the smallest that leaves at most ``MOST_BUCKETS``, but never so large
that a bucket is wider than 1/128 of its values. It depends only on the set of values, so merging is exact.

Buckets of bounded relative width are the idea of DDSketch (Masson, Rim and Lee 2019). Libraries of such sketches keep
an object for each cell, far too slow for thousands of cells, and are not exact for counts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kermack.jit import borrowing, inner

MOST_BUCKETS = 1024
_WIDEST = 52 - 7
_LOW, _HIGH, _COUNT = 0, 1, 2
_CHUNK = 2**18  # values counted at a time, which then stay in the processor's cache
_MOST_SLOTS = 2**14
_LEAST_NORMAL = 2.0**-1022


@inner
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@inner
def _apart(a: float, b: float, shift: int) -> bool:
    return (_bits(a) ^ _bits(b)) >> shift != 0


@borrowing
def _thin(buckets: np.ndarray, shift: int) -> tuple[int, int]:
    """Widen one cell's sorted buckets until they are few enough. Gives their new number and shift."""
    if len(buckets) <= MOST_BUCKETS or shift == _WIDEST:
        return len(buckets), shift
    enough = _WIDEST
    while enough - shift > 1:
        middle, count = (shift + enough) // 2, 1
        for i in range(1, len(buckets)):
            count += _apart(buckets[i - 1, _LOW], buckets[i, _LOW], middle)
        shift, enough = (middle, enough) if count > MOST_BUCKETS else (shift, middle)
    top = 0
    for i in range(1, len(buckets)):
        if _apart(buckets[top, _LOW], buckets[i, _LOW], enough):
            top += 1
            buckets[top, _LOW], buckets[top, _COUNT] = buckets[i, _LOW], buckets[i, _COUNT]
        else:
            buckets[top, _COUNT] += buckets[i, _COUNT]
        buckets[top, _HIGH] = buckets[i, _HIGH]
    return top + 1, enough


@borrowing
def _transpose(values: np.ndarray, first: int, rows: np.ndarray) -> None:
    """Copy cells from ``first`` on. Each value gets one pattern of bits: -0 becomes 0, and all NaNs the same."""
    for start in range(0, len(values), 16):
        for cell in range(len(rows)):
            for run in range(start, min(start + 16, len(values))):
                value = values[np.uint64(run), np.uint64(first + cell)]
                rows[cell, np.uint64(run)] = value + 0.0 if value == value else np.nan


@borrowing
def _count_in_slots(row: np.ndarray, slots: np.ndarray, own: np.ndarray) -> tuple[int, int]:
    """One cell's number of buckets and shift, found in a table with no sorting; or no buckets, where that fails.

    Slot 0 is for zeros, and the rest span the other values as finely as they can.
    """
    infinity = _bits(np.inf)
    least, most, used = infinity, 0, 0
    for run in range(len(row)):
        bits = _bits(row[run])
        least, most, used = min(least, bits if bits else infinity), max(most, bits), used | bits
    if least < _bits(_LEAST_NORMAL) or most >= infinity:
        return 0, 0
    shift = 0
    while shift < 52 and (not used >> shift & 1 or (most >> shift) - (least >> shift) + 2 > len(slots)):
        shift += 1
    base = (least >> shift) - 1
    size = max((most >> shift) - base, 0) + 1
    if size > len(slots):
        return 0, 0
    for slot in range(size):
        slots[slot, _LOW], slots[slot, _HIGH], slots[slot, _COUNT] = np.inf, 0.0, 0.0
    for run in range(len(row)):
        value, at = row[run], np.uint64(max((_bits(row[run]) >> shift) - base, 0))
        slots[at, _LOW], slots[at, _HIGH] = min(slots[at, _LOW], value), max(slots[at, _HIGH], value)
        slots[at, _COUNT] += 1
    top, mixed = 0, False
    for slot in range(size):
        low, high, count = slots[slot, _LOW], slots[slot, _HIGH], slots[slot, _COUNT]
        if count:
            own[top, _LOW], own[top, _HIGH], own[top, _COUNT] = low, high, count
            top, mixed = top + 1, mixed or low < high
    if mixed and (top <= MOST_BUCKETS or shift > _WIDEST):  # the slots were wider than the buckets should be
        return 0, 0
    return _thin(own[:top], shift if mixed else 0)


@borrowing
def _count_unsorted(
    rows: np.ndarray, slots: np.ndarray, starts: np.ndarray, shifts: np.ndarray, buckets: np.ndarray
) -> int:
    """As ``_count_sorted``, and several times faster than sorting. Gives how many of the cells it could do."""
    for cell in range(len(rows)):
        size, shifts[cell] = _count_in_slots(rows[cell], slots, buckets[starts[cell] :])
        if not size:
            return cell
        starts[cell + 1] = starts[cell] + size
    return len(rows)


@borrowing
def _count_sorted(rows: np.ndarray, starts: np.ndarray, shifts: np.ndarray, buckets: np.ndarray) -> None:
    """Make the buckets of sorted ``rows[cell, run]``, from ``starts[0]`` on."""
    for cell in range(len(rows)):
        own, row, top, begun = buckets[starts[cell] :], rows[cell], 0, 0
        for run in range(1, len(row) + 1):
            if run == len(row) or _apart(row[run], row[begun], 0):
                own[top, _LOW], own[top, _HIGH], own[top, _COUNT] = row[begun], row[begun], run - begun
                top, begun = top + 1, run
        top, shifts[cell] = _thin(own[:top], 0)
        starts[cell + 1] = starts[cell] + top


@borrowing
def _merge(
    a_starts: np.ndarray,
    a: np.ndarray,
    b_starts: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    shifts: np.ndarray,
    buckets: np.ndarray,
) -> None:
    """``shifts`` comes in as the larger of the two sketches' own."""
    for cell in range(len(shifts)):
        i, j, own, top = a_starts[cell], b_starts[cell], buckets[starts[cell] :], -1
        while i < a_starts[cell + 1] or j < b_starts[cell + 1]:
            if j == b_starts[cell + 1] or (
                i < a_starts[cell + 1] and (a[i, _LOW] <= b[j, _LOW] or np.isnan(b[j, _LOW]))
            ):
                low, high, count = a[i, _LOW], a[i, _HIGH], a[i, _COUNT]
                i += 1
            else:
                low, high, count = b[j, _LOW], b[j, _HIGH], b[j, _COUNT]
                j += 1
            if top < 0 or _apart(own[top, _LOW], low, shifts[cell]):
                top += 1
                own[top, _LOW], own[top, _HIGH], own[top, _COUNT] = low, high, count
            else:
                own[top, _HIGH], own[top, _COUNT] = max(own[top, _HIGH], high), own[top, _COUNT] + count
        size, shifts[cell] = _thin(own[: top + 1], shifts[cell])
        starts[cell + 1] = starts[cell] + size


@borrowing
def _at_rank(starts: np.ndarray, buckets: np.ndarray, rank: float, values: np.ndarray, errors: np.ndarray) -> None:
    """Each cell's value with ``rank`` below it, taking a bucket's values as evenly spread, and its error bound."""
    for cell in range(len(values)):
        i, place = starts[cell], rank
        while place >= buckets[i, _COUNT]:
            i, place = i + 1, place - buckets[i, _COUNT]
        low, high, last = buckets[i, _LOW], buckets[i, _HIGH], buckets[i, _COUNT] - 1
        values[cell], errors[cell] = high if place == last else low, 0.0
        if low < high and 0 < place < last:
            values[cell] = value = low + (high - low) * (place / last)
            errors[cell] = max(value - low, high - value) / max(min(abs(low), abs(high)), _LEAST_NORMAL)


@dataclass(frozen=True)
class Sketch:
    """Cell c has the rows of ``buckets`` from ``starts[c]`` up to ``starts[c + 1]``, in rising order."""

    runs: int
    starts: np.ndarray
    shifts: np.ndarray
    buckets: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Sketch:
        """The sketch of ``values[run, cell]``."""
        runs, cells = values.shape
        starts, shifts = np.zeros(cells + 1, np.int64), np.zeros(cells, np.int64)
        buckets = np.empty((values.size, 3))  # pages that are never written take no memory
        room = np.empty((min(max(_CHUNK // runs, 8), cells), runs))
        slots = np.empty((min(8 * runs, _MOST_SLOTS), 3))
        for first in range(0, cells, len(room)):
            rows = room[: cells - first]
            _transpose(values, first, rows)
            done = _count_unsorted(rows, slots, starts[first:], shifts[first:], buckets)
            rows[done:].sort()
            _count_sorted(rows[done:], starts[first + done :], shifts[first + done :], buckets)
        return cls(runs, starts, shifts, buckets[: starts[-1]])

    def merged(self, other: Sketch) -> Sketch:
        starts, shifts = np.zeros_like(self.starts), np.maximum(self.shifts, other.shifts)
        buckets = np.empty((len(self.buckets) + len(other.buckets), 3))
        _merge(self.starts, self.buckets, other.starts, other.buckets, starts, shifts, buckets)
        return Sketch(self.runs + other.runs, starts, shifts, buckets[: starts[-1]])

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's least and greatest value. NaN counts as the greatest."""
        return self.buckets[self.starts[:-1], _LOW], self.buckets[self.starts[1:] - 1, _HIGH]

    def quantile(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's quantile, between two runs as in ``np.quantile``, and a bound on their relative error."""
        position = level * (self.runs - 1)
        (low, high), errors = np.empty((2, 2, len(self.shifts)))
        _at_rank(self.starts, self.buckets, float(np.floor(position)), low, errors[0])
        _at_rank(self.starts, self.buckets, float(np.ceil(position)), high, errors[1])
        with np.errstate(invalid="ignore"):
            gap, share = high - low, position % 1
            between = low + gap * share if share < 0.5 else high - gap * (1 - share)
            values = np.where(np.isfinite(gap), between, low + high)
        values[np.isnan(self.extremes()[1])] = np.nan
        return values, np.where(np.isfinite(values), errors.max(axis=0), 0.0)
