"""The forward algorithm, and the fit of the transmission experiment in examples/.

Run alone, it counts how often that fit's 95% intervals hold the truth: python benchmarks/small_outbreaks.py [STUDIES]
"""

import math
import runpy
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from harness import Row, best

import kermack as km
from kermack.fitting.problem import prepare

EXAMPLE = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / "transmission_experiment.py")))
LAWS = {"binomial": "binomial(infection, 0.7)", "negbin": "negbin(0.7 * infection, 10)"}


def one_likelihood(people, name):
    """An SIR outbreak that infects most, with 25 daily reports."""
    model, observe = km.load("sir").set(S=people - 1, I=1, beta=0.9, gamma=0.3), {"cases": LAWS[name]}
    infections = np.diff(np.rint(0.85 * people / (1 + np.exp(-0.55 * (np.arange(26) - 9))))).astype(int)
    data = pd.DataFrame({"day": range(1, 26), "cases": np.random.default_rng(1).binomial(infections, 0.7)})
    made = prepare(model, data, observe=observe, method="markov", estimating=False).likelihood
    seconds, loglik = best(lambda: made.loglik(np.zeros(0)), 2)
    filtered = km.loglik(model, data, observe=observe, method="gillespie", particles=50_000, seed=1)
    np.testing.assert_allclose(loglik, filtered, atol=0.2)
    return Row(f"Forward algorithm, SIR among {people}, 25 {name} reports", seconds)


def run() -> list[Row]:
    rows = [one_likelihood(people, name) for name in LAWS for people in (20, 50, 100)]
    swabs = EXAMPLE.experiment(seed=1)
    return [
        *rows,
        Row("A fit to 12 pens of 10", best(lambda: EXAMPLE.analyse(swabs), 1)[0], note="5 profile intervals"),
    ]


def main(studies=100):
    r0 = EXAMPLE.TRUTH["beta"] / EXAMPLE.TRUTH["gamma"]
    truth = EXAMPLE.TRUTH | {"R0[vaccinated=0]": r0, "R0[vaccinated=1]": r0 * (1 - EXAMPLE.TRUTH["efficacy"])}
    warnings.simplefilter("ignore", km.KermackWarning)
    covered = []
    for seed in range(studies):
        rows = EXAMPLE.analyse(EXAMPLE.experiment(seed)).to_frame()
        covered.append({name: rows["low"][name] <= value <= rows["high"][name] for name, value in truth.items()})
    print(f"{studies} experiments, standard error {math.sqrt(0.95 * 0.05 / studies):.1%}")
    print(pd.DataFrame(covered).mean().map("{:.0%}".format).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
