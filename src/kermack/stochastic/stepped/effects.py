"""What each transition does to the workspace, as arrays."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.jit import inner
from kermack.model.flat import Transition
from kermack.native.plan import STATE


class Effects(NamedTuple):
    """Transition e adds ``amounts[j]`` to the slot ``slots[j]``, for j from ``starts[e]`` to ``starts[e + 1]``.

    The last of these is its tally: 1 for its event's count or, for outcomes, its new infections.
    """

    starts: np.ndarray
    slots: np.ndarray
    amounts: np.ndarray


def offsets(lists: Iterable[Sequence[object]]) -> np.ndarray:
    """Where each list starts, and the last ends, once they are joined."""
    return np.cumsum([0, *map(len, lists)]).astype(np.uint64)


def effects_of(transitions: Iterable[Transition], count_slot: int, *, outcomes: bool) -> Effects:
    rows = []
    for each in transitions:
        tally = (0, each.infections) if outcomes or each.counter < 0 else (each.counter, 1)
        rows.append([*((STATE + state, change) for state, change in each.changes), (count_slot + tally[0], tally[1])])
    slots = np.array([slot for row in rows for slot, _ in row], dtype=np.uint64)
    return Effects(offsets(rows), slots, np.array([amount for row in rows for _, amount in row], dtype=float))


@inner
def fire(effects: Effects, transition: int, times: float, w: np.ndarray) -> None:
    for j in range(effects.starts[np.uint64(transition)], effects.starts[np.uint64(transition + 1)]):
        w[effects.slots[j]] += times * effects.amounts[j]
