"""Means and variances of runs that arrive in any batches and any order, the same to the last bit.

Runs are the leaves of one binary tree, fixed by their numbers. Two halves are joined by the formula of Chan, Golub and
LeVeque (1983), which subtracts no large sums, and whose rounding error grows only with the depth of the tree.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kermack.jit import borrowing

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
