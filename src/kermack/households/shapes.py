"""Beta's a and b, with their uncertainty, from a fit of its mean q and its correlation 1/(a + b + 1)."""

import math
from dataclasses import replace

import numpy as np

from kermack.households.results import Estimate, rows_of
from kermack.inference import Maximum, Parameter, maximise, summarise

MOST_CORRELATION = 0.9999


def beta_shapes(q: float, rho: float) -> tuple[float, float]:
    return (q * (1 - rho) / rho, (1 - q) * (1 - rho) / rho) if rho else (math.inf, math.inf)


def shape_estimate(maximum: Maximum, name: str, level: float) -> tuple[Estimate, bool]:
    """The estimate of "a" or "b", and whether the data fail to identify it.

    The likelihood is profiled again in q and t = 1/(1 + shape), where 0 and infinity are ordinary bounds.
    """
    space = maximum.surface.space
    q, rho = maximum.values.tolist()
    shape = beta_shapes(q, rho)[name == "b"]

    def loglik(x: np.ndarray) -> float:
        share, t = x[0] if name == "a" else 1 - x[0], x[1]
        correlation = min(share * t / (1 - t + share * t), MOST_CORRELATION) if t < 1 else MOST_CORRELATION
        return -maximum.surface.height(space.coordinates(np.array([x[0], correlation])))

    parameters = [replace(space.parameters[0], start=q), Parameter("t", 1 / (1 + shape), low=0, high=1)]
    summary = summarise(maximise(loglik, parameters, starts=1), level=level, profiled=["t"])
    _, error, low, high = rows_of(summary)["t"]
    error = math.nan if rho == MOST_CORRELATION else error
    row = Estimate(shape, error * (1 + shape) ** 2, *(1 / t - 1 if t else math.inf for t in (high, low)))
    return row, "t" in summary.unidentified
