"""Where the search for the maximum starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kermack.fitting.problems import OnChain, Problem
from kermack.fitting.unknowns import Unknown
from kermack.inference import Maximum, maximise

_STARTS = 6
_MOMENTS = 6


def _other_moments(unknowns: Sequence[Unknown], best: np.ndarray) -> Iterator[np.ndarray]:
    """The best point with each moment moved through its range: the likelihood often has several peaks in a time."""
    for j, unknown in enumerate(unknowns):
        low, high = unknown.parameter.low, unknown.parameter.high
        if unknown.is_moment and np.isfinite(high - low):
            for share in (np.arange(_MOMENTS) + 0.5) / _MOMENTS:
                yield np.where(np.arange(len(best)) == j, low + share * (high - low), best)


def search(
    problem: Problem, unknowns: Sequence[Unknown], starts: int | None, loglik: Callable[[np.ndarray], float]
) -> Maximum:
    """The highest point of ``loglik`` that ``starts`` descents find.

    The exact likelihood gets one by default. It is costly at high rates, and its steps are short, so it has none of
    the false peaks that come from an epidemic curve in the wrong place.
    """
    parameters = [*(each.parameter for each in unknowns), *problem.extra]
    if isinstance(problem, OnChain):
        problem.refuse_impossible(np.array([each.start for each in parameters]))
    starts = starts or (1 if isinstance(problem, OnChain) else _STARTS)
    found = maximise(loglik, parameters, starts=starts)
    if starts > 1 and (guesses := list(_other_moments(unknowns, found.values))):
        found = maximise(loglik, parameters, starts=1, guesses=[found.values, *guesses])
    return found
