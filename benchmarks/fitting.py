"""The boarding-school fit with profile intervals, against the same search over SciPy's solve_ivp."""

from functools import lru_cache

import numpy as np
from harness import Row, best
from scipy import special
from scipy.integrate import solve_ivp

import kermack as km
from kermack.inference import Derived, Parameter, maximise, summarise

DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], dtype=float)
METHODS = ("LSODA", "DOP853", "RK45")


def in_bed(beta, gamma, method):
    def rhs(_, y):
        infection = beta * y[0] * y[1] / 763
        return -infection, infection - gamma * y[1]

    return solve_ivp(rhs, (0, 14), (762.0, 1.0), method, DAYS, rtol=1e-9, atol=1e-9).y[1]


def over_scipy(method):
    """kermack's own search and profiles, with the same starts, tolerance and reuse of the last solution."""
    solved = lru_cache(1)(lambda beta, gamma: np.maximum(in_bed(beta, gamma, method), 1e-200))
    constant = -special.gammaln(IN_BED + 1).sum()

    def loglik(x):
        mean, size = solved(x[0], x[1]), x[2]
        rows = special.gammaln(IN_BED + size) - special.gammaln(size) + IN_BED * np.log(mean / (mean + size))
        return constant + (rows - size * np.log1p(mean / size)).sum()

    starts = {"beta": 1.66, "gamma": 1 / 2.2, "size": 3.0}
    found = maximise(loglik, [Parameter(name, value, low=0, scale="log") for name, value in starts.items()], starts=6)
    return summarise(found, [Derived("R0", lambda x: x[0] / x[1], low=0, scale="log")]).intervals


def run() -> list[Row]:
    model = km.load("boarding-school")
    ours, fit = best(lambda: km.fit(model, free=["beta", "gamma"]))
    method = min(METHODS, key=lambda each: best(lambda: in_bed(1.7, 0.5, each), 10)[0])
    theirs, intervals = best(lambda: over_scipy(method), 2)
    np.testing.assert_allclose([*fit.intervals.values(), fit.r0_interval], list(intervals.values()), rtol=1e-3)
    workload = "Boarding-school fit, negative binomial, with profile intervals for 3 parameters and R0"
    return [Row(workload, ours, f"the same search over solve_ivp ({method})", theirs, must=10)]
