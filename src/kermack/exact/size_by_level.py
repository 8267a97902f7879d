"""The level of a group at which each infection falls, and one coordinate that counts the infections at every level.

The counts are the digits of a mixed-radix number, so the methods for one final size give the joint law unchanged. The
leading digit is the total, which a cap can then bound, and the last level's count is what the others leave of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import LimitError, ModelError, UnsupportedError, suggest
from kermack.markov import jump_process
from kermack.markov.jump_process import JumpProcess
from kermack.model.flat import Flat, Transition

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 20_000_000
_MOST_LEVELS = 32  # the dimensions of an array in NumPy 1


def check_group(flat: Flat, by: object) -> str:
    if not isinstance(by, str) or by not in flat.groups:
        advice = suggest(by, flat.groups) if flat.groups else "It has no groups, so leave by out."
        raise ModelError(f"The model has no group {by!r:.80} to count the final size by. {advice}")
    if len(flat.groups[by]) > _MOST_LEVELS:
        raise LimitError(f"The group {by} has over {_MOST_LEVELS} levels, too many for a joint law. Use km.simulate.")
    return by


def infections_by_level(flat: Flat, by: str, events: Sequence[Transition]) -> np.ndarray:
    """The new cases [event, level]: at the level that they enter or, if it has none, that they leave."""
    levels, found = flat.groups[by], np.zeros((len(events), len(flat.groups[by])), np.int64)
    for row, event in zip(found, events, strict=True):
        if not event.infections:
            continue
        gains, losses = np.zeros((2, len(levels)), np.int64)
        for index, change in event.changes:
            state = flat.states[index]
            if flat.hosts[index] and by in (groups := flat.variables[state.name].groups):
                level = levels.index(state.levels[groups.index(by)])
                gains[level] += change * flat.cases[index]
                losses[level] -= change * (not flat.cases[index])
        clear = [each for each in (gains, losses) if each.min() >= 0 and each.sum() == event.infections]
        if not clear:
            raise UnsupportedError(
                f"The infection {event.label} falls at no one level of {by}, so the final size cannot be counted by "
                "it. Give that group to the susceptible or the infected compartment."
            )
        row[:] = clear[0]
    return found


class LevelCounter:
    """``process`` is the given one, whose last coordinate counts up to ``top`` infections, with that made joint."""

    def __init__(self, counting: JumpProcess, by: str, top: int) -> None:
        rises = infections_by_level(counting.flat, by, counting.events)
        wide = replace(
            counting,
            start=np.pad(counting.start, (0, rises.shape[1])),
            changes=np.hstack([counting.changes, rises]),
            caps=tuple(cap._replace(weights=np.pad(cap.weights, (0, rises.shape[1]))) for cap in counting.caps),
        )
        axes = np.eye(len(wide.start), dtype=np.int64)[len(counting.start) :]
        self.shape = tuple(int(min(jump_process.upper_bound(wide, axis), top)) + 1 for axis in axes)
        self._radices = (top + 1, *self.shape[:-1])
        if (cells := math.prod(self._radices)) > _MOST_CELLS:
            raise LimitError(
                f"The final size by {by} takes {cells:,} cells, above the limit of {_MOST_CELLS:,}. Use fewer people "
                "or levels, a lower cap, or km.simulate."
            )
        strides = np.array([math.prod(self._radices[k + 1 :]) for k in range(len(self._radices))])
        changes, unit = counting.changes.copy(), int(strides[0])
        changes[:, -1] = np.column_stack([changes[:, -1], rises[:, :-1]]) @ strides
        caps = (
            cap._replace(limit=(min(cap.limit, top) + 1) * unit - 1) if cap.weights[-1] else cap
            for cap in counting.caps
        )
        self.process = replace(counting, changes=changes, caps=tuple(caps))

    def joint(self, pmf: np.ndarray) -> np.ndarray:
        """The joint law, from that of the coordinate."""
        codes, law = np.flatnonzero(pmf), np.zeros(self.shape)
        total, *counts = np.unravel_index(codes, self._radices)
        law[(*counts, total - sum(counts))] = pmf[codes]
        return law


def total_of(law: np.ndarray) -> np.ndarray:
    """The pmf of the sum of the counts."""
    return np.bincount(sum(np.indices(law.shape, sparse=True), np.zeros(law.shape, int)).ravel(), law.ravel())


def labelled(law: np.ndarray, flat: Flat, by: str, beyond: float = 0.0, notes: Sequence[str] = ()) -> xr.DataArray:
    import xarray as xr

    coords = {str(level): np.arange(size) for level, size in zip(flat.groups[by], law.shape, strict=True)}
    attrs = {"group": by, "beyond": beyond, "notes": "\n".join(notes)}
    return xr.DataArray(law, coords, list(coords), "probability", attrs)
