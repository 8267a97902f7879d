"""Fits with profile intervals, against the same search over SciPy's solve_ivp and against an earlier kermack.

Set KERMACK_BASELINE to the path of another checkout, such as a worktree of commit 695c24c, to time that too.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, best
from scipy import special
from scipy.integrate import solve_ivp

import kermack as km
from kermack.inference import Derived, Parameter, maximise, summarise

DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], dtype=float)
METHODS = ("LSODA", "DOP853", "RK45")

SEIR = """
parameter beta = 0.6
parameter sigma = 0.3
parameter gamma = 0.25
parameter rho = 0.3
parameter cut = 0.3
compartment S = 1000000
compartment E = 20
compartment I = 10
compartment R = 0
infected E, I
infection: S -> E @ beta * S * I / N
onset: E -> I @ sigma * E
recovery: I -> R @ gamma * I
"""
CASES = {"cases": "rho * onset"}
# Each has its title, further lines of the model, what is observed, and what is free besides the dispersions.
SEIR_FITS = {
    "lockdown": ("cases, with a lockdown", "at 45: beta = cut * beta", CASES, "beta cut gamma rho E"),
    "beds": ("cases and beds", "", CASES | {"beds": "0.05 * I"}, "beta sigma gamma rho E I"),
    "peaks": ("cases alone, which leave several peaks", "", CASES, "beta sigma gamma rho E"),
}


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


def time_seir(key):
    """Seconds, the log-likelihood and the intervals of a fit to 130 days of simulated reports."""
    _, lines, observe, free = SEIR_FITS[key]
    model, rng = km.parse(SEIR + lines), np.random.default_rng(1)
    course = km.solve(model, range(131)).isel(time=slice(1, None))
    means = {"cases": 0.3 * course["onset"].values, "beds": 0.05 * course["I"].values}
    data = pd.DataFrame({name: rng.negative_binomial(20, 20 / (20 + mean)) for name, mean in means.items()})
    guess, data = model.set(beta=0.8, sigma=0.25, gamma=0.2, rho=0.5, E=10), data.assign(day=range(1, 131))
    seconds, fit = best(lambda: km.fit(guess, data, observe=observe, free=free.split()), 2)
    return seconds, fit.loglik, [*fit.intervals.values(), fit.r0_interval]


def seir_row(key):
    ours, loglik, intervals = time_seir(key)
    workload = f"SEIR fit to 130 days of {SEIR_FITS[key][0]}, with intervals for {len(intervals) - 1} values and R0"
    if not (baseline := os.environ.get("KERMACK_BASELINE")):
        return Row(workload, ours)
    if not (source := Path(baseline, "src")).joinpath("kermack").is_dir():
        sys.exit(f"KERMACK_BASELINE must be the path of a checkout of kermack, but there is no {source / 'kermack'}.")
    output = subprocess.check_output([sys.executable, __file__, key], env=os.environ | {"PYTHONPATH": str(source)})
    theirs, their_loglik, their_intervals = json.loads(output)
    np.testing.assert_allclose(loglik, their_loglik, atol=1e-4, rtol=0)
    if key != "peaks":
        np.testing.assert_allclose(intervals, their_intervals, rtol=2e-3)
        return Row(workload, ours, "the baseline", theirs, must=5)
    spans = (f"{low:.2g} to {high:.3g}" for low, high in (intervals[-1], their_intervals[-1]))
    return Row(workload, ours, "the baseline", theirs, note="R0, whose truth is 2.4: {} against {}".format(*spans))


def age_row():
    model, months = km.load("sir-age"), np.arange(121) / 12
    means = km.solve(model, months)["infection"].sum("age").values[1:]
    data = pd.DataFrame(
        {"time": months[1:], "cases": np.random.default_rng(1).negative_binomial(20, 20 / (20 + means))}
    )
    started = time.perf_counter()
    fit = km.fit(model.set(beta=50, gamma=9), data, observe={"cases": "sum(infection)"}, free=["beta", "gamma"])
    seconds = time.perf_counter() - started
    for name in fit.free:
        np.testing.assert_allclose(fit.estimates[name], model.parameters[name], atol=4 * fit.standard_errors[name])
    workload = "`sir-age` (300 compartments) fitted to 120 months, with intervals for 3 values and R0"
    return Row(workload, seconds, must=60, note="the first call")


def school_row():
    model = km.load("boarding-school")
    ours, fit = best(lambda: km.fit(model, free=["beta", "gamma"]))
    method = min(METHODS, key=lambda each: best(lambda: in_bed(1.7, 0.5, each), 10)[0])
    theirs, intervals = best(lambda: over_scipy(method), 2)
    np.testing.assert_allclose([*fit.intervals.values(), fit.r0_interval], list(intervals.values()), rtol=1e-3)
    workload = "Boarding-school fit, negative binomial, with profile intervals for 3 parameters and R0"
    return Row(workload, ours, f"the same search over solve_ivp ({method})", theirs, must=10)


def run() -> list[Row]:
    warnings.simplefilter("ignore", km.KermackWarning)
    return [school_row(), *map(seir_row, SEIR_FITS), age_row()]


if __name__ == "__main__":  # in the baseline's process
    warnings.simplefilter("ignore", km.KermackWarning)
    print(json.dumps(time_seir(sys.argv[1])))
