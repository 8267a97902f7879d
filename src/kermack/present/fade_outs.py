"""Telling early fade-outs (minor outbreaks) from large (major) ones, since a median across both describes neither.

The cut-off is the antimode of the bimodal sample of final sizes.
"""

import math

import numpy as np

_BINS_PER_DOUBLING = 3
_GULF = 100  # a ratio between neighbouring sizes that parts two kinds of run, however few there are of one


def _antimode(sizes: np.ndarray) -> int | None:
    """A round size in the valley between two modes of a sample of sizes, or None where it has no such valley.

    Per unit of log size, minor outbreaks thin out steadily, as k^(−1/2) e^(−ck), while large ones form a bump. So the
    valley is sought in the density over log(1 + size), in windows that each span a doubling. The bump must stand
    above it by more than chance would give, or else lie beyond a gulf.
    """
    logs = np.log2(1 + np.maximum(sizes[np.isfinite(sizes)], 0))
    if not len(logs) or logs.max() < 2:
        return None
    counts = np.bincount((logs * _BINS_PER_DOUBLING + 1e-9).astype(int))
    windows = np.convolve(counts, np.ones(_BINS_PER_DOUBLING))[_BINS_PER_DOUBLING - 1 :]
    before, after = np.maximum.accumulate(windows), np.maximum.accumulate(windows[::-1])[::-1]
    valley = (before > 1.5 * windows) & (after > 2 * windows) & (after - windows > 3 * np.sqrt(after + windows))
    logs = np.sort(logs)
    if valley.any():
        lowest = np.flatnonzero(valley & (windows == windows[valley].min()))
        size = 2 ** (lowest[len(lowest) // 2] / _BINS_PER_DOUBLING + 0.5) - 1
    elif (gaps := np.diff(logs)).max(initial=0) > math.log2(_GULF):
        size = 2 ** (logs[gaps.argmax()] + gaps.max() / 2) - 1
    else:
        return None
    step = max(1, 10 ** math.floor(math.log10(size)) // 2)
    return step * round(size / step)


def fade_out_cutoff(sizes: np.ndarray, peaks: np.ndarray, ended: np.ndarray) -> int | None:
    """The size up to which a run counts as an early fade-out, or None if the runs do not split in that way.

    The runs below a valley must have ended, and must never have come near the others' peaks: those that die out after
    a full first wave did take off. Below such a valley, another is sought.
    """
    rises, among = peaks - peaks.min(), np.ones(len(sizes), dtype=bool)
    while (cutoff := _antimode(sizes[among])) is not None:
        small = sizes <= cutoff
        if not small.any() or small[among].all():
            break
        if ended[small].mean() >= 0.8 and np.quantile(rises[small], 0.9) < 0.5 * np.median(rises[~small]):
            return cutoff
        among = small
    return None


def fade_outs(sizes: np.ndarray, peaks: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """A mask of the runs that faded out early. It is all False unless the runs split in two."""
    cutoff = fade_out_cutoff(sizes, peaks, ended)
    return np.zeros(len(sizes), dtype=bool) if cutoff is None else (sizes <= cutoff) & ended
