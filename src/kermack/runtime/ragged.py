"""Ragged arrays: lists of unequal length, in a form that kernels and generated code can read."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Ragged(NamedTuple):
    """Lists of whole numbers. List i starts at ``items[first[i]]``, with its length."""

    first: np.ndarray
    items: np.ndarray


def ragged(lists: Iterable[Sequence[int]]) -> Ragged:
    first: list[int] = []
    items: list[int] = []
    for each in lists:
        first.append(len(items))
        items += [len(each), *each]
    return Ragged(np.array(first, dtype=np.int64), np.array(items, dtype=np.int64))
