"""What the expressions of a column come to in its rows, along random runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.fitting.data import Column


def leaves_read(roots: Sequence[Term]) -> list[Term]:
    """The states, parameters and totals that a run must record. A count is the difference of two totals."""
    counters = sorted({*terms.leaves(roots, "count"), *terms.leaves(roots, "total")})
    leaves = [Term(kind, (), k) for kind in ("state", "parameter") for k in terms.leaves(roots, kind)]
    return [*leaves, *(Term("total", (), k) for k in counters)]


def in_rows(
    column: Column, roots: Sequence[Term], leaves: Sequence[Term], paths: np.ndarray, times: np.ndarray
) -> list[np.ndarray]:
    """Each root as ``[run, row]``, from ``paths[leaf, run, time]`` at ``times``, which hold both ends of each row."""
    now, before = (paths[:, :, np.searchsorted(times, ends)] for ends in (column.times, column.since))
    values: dict[str, dict[int, np.ndarray]] = {kind: {} for kind in ("state", "parameter", "total", "count")}
    for leaf, last, first in zip(leaves, now, before, strict=True):
        values[leaf.op][leaf.value] = last
        if leaf.op == "total":
            values["count"][leaf.value] = last - first
    found = terms.evaluate(roots, **values, time=column.times, column=column.covariates)
    return [np.broadcast_to(each, now.shape[1:]) for each in found]
