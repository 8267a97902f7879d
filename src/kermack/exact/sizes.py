"""The final size of an outbreak."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import LimitError
from kermack.exact.outbreak import closed_states, outbreak_rules, outcome
from kermack.exact.sweep import MOST_SWEPT, sweep
from kermack.markov import extent, graphs
from kermack.markov.longrun import LongRun
from kermack.markov.rules import Rules
from kermack.markov.spaces import explore, state_limit

if TYPE_CHECKING:
    from kermack.distribution import Distribution
    from kermack.model import Model

_MOST_PADDED = 2_000_000


class UnboundedError(LimitError):
    """The final size has no upper bound, and no cap was given."""


def _refuse_endless_infections(rules: Rules, max_states: int | None) -> None:
    """Where the jumps alone do not bound the infections, the rates still may: look for one on a cycle."""
    space = explore(rules, max_states)
    labels, _ = closed_states(space)
    rows, columns = graphs.origins(space.rates), space.rates.indices
    rises = np.maximum(space.infected[columns] - space.infected[rows], 0)
    if rises[labels[rows] == labels[columns]].any():
        raise UnboundedError(
            "The final size has no upper bound, because infections can recur without end. Give a cap on their number, "
            "as in cap=1000, cap={'final_size': 1000} or --cap 1000. The result reports the chance of passing it."
        )


def _by_elimination(rules: Rules, max_states: int | None) -> tuple[np.ndarray, float, float]:
    space = explore(rules, max_states)
    ends = LongRun(space.with_sink()).entry(np.append(space.start, 0))
    return np.bincount(space.states[:, -1], ends[:-1]), float(ends[-1]), float(ends[:-1] @ (space.infected > 0))


def final_size(model: Model, *, cap: extent.CapOption = None, max_states: int | None = None) -> Distribution:
    """The distribution of the number of new infections until nobody is infected. Initial cases are left out.

    Where infections can recur without end, ``cap`` must bound their number, and ``beyond`` is the chance of passing
    it. Each probability above 1e-290 has a small relative error. A chain with no cycles is swept front by front, by
    default up to 300 million states; any other is solved by elimination, up to 5 million.
    """
    plain = outbreak_rules(model, "The final size", cap)
    counting = plain.counting()
    count = (np.arange(len(counting.start)) == len(plain.start)).astype(np.int64)
    rules = extent.with_caps(counting, cap, ("final_size", count))
    top = extent.highest(rules, count) if plain.infected @ plain.start else 0
    if top == math.inf:
        _refuse_endless_infections(extent.with_caps(plain, cap), max_states)
    if (rises := extent.potential(rules.changes)) is None:
        pmf, beyond, lasting = _by_elimination(rules, max_states)
    else:
        pmf, beyond, lasting = sweep(rules, rises, state_limit(max_states, MOST_SWEPT))
    pmf = np.trim_zeros(pmf, "b")
    if len(pmf) <= top <= _MOST_PADDED:
        pmf = np.pad(pmf, (0, int(top) + 1 - len(pmf)))
    return outcome(rules, "final size", pmf, beyond, lasting)
