"""Where the search for the maximum starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kermack.fitting.problems import OnEquations, Problem
from kermack.fitting.unknowns import Unknown
from kermack.inference import Maximum, maximise

_STARTS = 6
_STARTS_ON_CHAIN = 1
_MOMENTS = 6


def search(problem: Problem, unknowns: Sequence[Unknown], starts: int | None) -> Maximum:
    parameters = [*(each.parameter for each in unknowns), *problem.extra]
    if starts is None:
        starts = _STARTS if isinstance(problem, OnEquations) else _STARTS_ON_CHAIN
    return maximise(problem.loglik, parameters, starts=starts)
