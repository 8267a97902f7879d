"""How often the 95% intervals of a stochastic fit hold the truth: python benchmarks/stochastic_coverage.py [N]

Each outbreak is an exact run of the Markov SIR model among 300, from one case, with R0 = 2. Each day's new infections
are reported with a chance of 0.8. β and γ are fitted from a start that is wrong, with nothing tuned, by the filter
and, for comparison, by the equations. Runs are taken in order until there are enough major outbreaks, which are those
with more than 60 infections. The minor ones among them are fitted too, and counted apart.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import kermack as km

SIR = """
parameter beta = 0.5
parameter gamma = 0.25
compartment S = 299
compartment I = 1
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
"""
TRUTH = {"beta": 0.5, "gamma": 0.25, "R0": 2.0}
DAYS, REPORTED, MAJOR = 60, 0.8, 60
OBSERVE = {"gillespie": f"binomial(infection, {REPORTED})", "ode": f"{REPORTED} * infection"}


def outbreaks(count):
    """The kind of each, and its reports."""
    runs = km.simulate(km.parse(SIR), range(DAYS + 1), runs=4 * count + 20, seed=1)["infection"].values[:, 1:]
    major, rng = runs.sum(axis=1) > MAJOR, np.random.default_rng(1)
    for is_major, cases in zip(major[major.cumsum() - major < count], runs, strict=False):
        reports = rng.binomial(cases.astype(int), REPORTED)
        yield "major" if is_major else "minor", pd.DataFrame({"time": range(1, DAYS + 1), "cases": reports})


def score(method, data, seed):
    started, model = time.process_time(), km.parse(SIR).set(beta=1.0, gamma=0.4)
    fit = km.fit(model, data, observe={"cases": OBSERVE[method]}, free=["beta", "gamma"], method=method, seed=seed)
    ends = fit.intervals | {"R0": fit.r0_interval}
    held = {name: ends[name][0] <= value <= ends[name][1] for name, value in TRUTH.items()}
    return held | {"converged": fit.converged, "seconds": time.process_time() - started}


def main(count=100):
    warnings.simplefilter("ignore", km.KermackWarning)
    print("| Method | Outbreaks | β held | γ held | R0 held | Converged | Median CPU time |")
    print("| --- " * 7 + "|")
    made = list(enumerate(outbreaks(count)))
    for method, kind in (("gillespie", "major"), ("ode", "major"), ("gillespie", "minor")):
        each = pd.DataFrame(score(method, data, seed) for seed, (own, data) in made if own == kind)
        if each.empty:
            continue
        counts = (each[name].sum() for name in (*TRUTH, "converged"))
        cells = f"`{method}`", f"{len(each)} {kind}", *counts, f"{each['seconds'].median():.2g} s"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
