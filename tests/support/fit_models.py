"""Small models, and likelihoods written slowly with SciPy alone, for the tests of fitting."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import kermack as km

SIR = """
unit day
parameter beta = 0.5
parameter gamma = 0.2
parameter rho = 0.4
compartment S = 10000
compartment I = 10
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
"""
REPORTED = {"cases": "rho * infection"}
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
TRUTH = {"beta": 0.5, "gamma": 0.2}
DAYS = np.arange(1, 41)
DECAY = "parameter gamma = 0.3\ncompartment I = 40\nremoval: I -> @ gamma * I"
STEADY = "parameter rate = 3\ncompartment X = 0\narrival: -> X @ rate"


def sir(times, beta=0.5, gamma=0.2, susceptible=10000, infected=10):
    """S and I at the times."""

    def rhs(_, y):
        infection = beta * y[0] * y[1] / (susceptible + infected)
        return -infection, infection - gamma * y[1]

    return solve_ivp(rhs, (0, times[-1]), (susceptible, infected), "DOP853", times, rtol=1e-11, atol=1e-11).y


def reported(edges, rho=0.4, **values):
    """The expected reports between neighbouring times."""
    return -rho * np.diff(sir(np.asarray(edges, float), **values)[0])


def negbin(counts, means, size):
    return stats.nbinom.logpmf(counts, size, size / (size + means)).sum()


def recovered(data, observe=REPORTED, text=SIR, truth=TRUTH, **options):
    model = km.parse(text).set({name: 1.3 * value for name, value in truth.items()})
    fit = km.fit(
        model, pd.DataFrame(data), observe=observe, free=list(truth), likelihood="least-squares", starts=1, **options
    )
    assert fit.estimates == pytest.approx(truth, rel=1e-5) and fit.converged
    return fit


def school(*changes):
    text = km.load("boarding-school").to_text()
    for old, new in changes:
        text = text.replace(old, new)
    return km.parse(text)
