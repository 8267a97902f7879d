"""Household inference. Python has no peer for it, so each job has a time that it must meet."""

import numpy as np
import pandas as pd
import people_coverage
from harness import Row, best

import kermack as km

TRUTH = {"intercept": -1.5, "age": 0.01, "crowded[yes]": 0.5}


def study(count):
    """Final sizes under Reed–Frost, drawn here, with a different attack rate in every household."""
    rng = np.random.default_rng(1)
    susceptibles, age, crowded = rng.integers(1, 7, count), rng.uniform(0, 80, count), rng.random(count) < 0.4
    q = 1 / (1 + np.exp(TRUTH["intercept"] + TRUTH["age"] * age + TRUTH["crowded[yes]"] * crowded))
    left, infectives = susceptibles.copy(), np.ones(count, dtype=int)
    while infectives.any():
        infectives = rng.binomial(left, 1 - q**infectives)
        left -= infectives
    counts = {"susceptibles": susceptibles, "infected": susceptibles - left}
    return pd.DataFrame(counts | {"age": age, "crowded": np.where(crowded, "yes", "no")})


def run() -> list[Row]:
    comparing, table = best(lambda: km.households.compare("common-cold"))
    np.testing.assert_allclose(table.loglik[["reed-frost", "random-household"]], [-826.24376, -823.75227], atol=1e-5)
    data = study(100_000)
    regressing, fit = best(lambda: km.households.fit(data, "reed-frost", covariates=["age", "crowded"]))
    for name, value in TRUTH.items():
        np.testing.assert_allclose(fit.estimates[name], value, atol=4 * fit.standard_errors[name])
    people, both = people_coverage.study(10_000, np.random.default_rng(1), vaccinated=0.4), ["age", "vaccinated"]
    by_kind, fit = best(lambda: km.households.fit_people(people, susceptibility=both, infectivity=both), 2)
    ratios = people_coverage.SUSCEPTIBILITY, people_coverage.INFECTIVITY
    truth = [0.25, *np.column_stack([ratios, people_coverage.VACCINE]).ravel()]
    for (name, found), value in zip(fit.estimates.items(), truth, strict=True):
        np.testing.assert_allclose(found, value, atol=4 * fit.standard_errors[name])
    return [
        Row("Compare six models on the common-cold chains", comparing, must=1.0),
        Row("Reed–Frost regression on 100,000 households", regressing, must=5.0, note="with profile intervals"),
        Row("Age and vaccination in 10,000 households", by_kind, must=5.0, note="24 profile intervals, 4 tests"),
    ]
