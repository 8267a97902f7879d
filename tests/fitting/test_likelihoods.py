import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.fit_models import DECAY, school

import kermack as km


def test_the_exact_likelihood_of_deaths_is_binomial():
    data = pd.DataFrame({"time": [1, 2, 2.5, 3], "I": [30, 21, None, 16]})
    fit = km.fit(km.parse(DECAY), data, likelihood="exact")
    stay = 67 / 91
    assert fit.estimates["gamma"] == pytest.approx(-math.log(stay), rel=1e-6)
    assert fit.loglik == pytest.approx(stats.binom.logpmf([30, 21, 16], [40, 30, 21], stay).sum())
    assert fit.fitted().dropna()["expected"].tolist() == pytest.approx(stay * np.array([40, 30, 21]), abs=0.2)
    assert fit.forecast(1).iloc[-1]["expected"] == pytest.approx(16 * stay, abs=1)
    with pytest.warns(km.KermackWarning, match="first row differs"):
        given = km.fit(km.parse(DECAY), data.assign(time=data["time"] - 1), likelihood="exact")
    assert given.estimates["gamma"] == pytest.approx(-math.log(37 / 51), rel=1e-6)


def test_a_failed_solve_is_a_bad_point():
    model = school(("@ beta", "@ sqrt(beta - 1) ^ 2"), ("beta = 1.66", "beta = 0.8"))
    assert km.fit(model, likelihood="least-squares").estimates["beta"] == pytest.approx(2.669226, abs=1e-5)


def test_a_step_that_the_chain_cannot_take_is_named():
    data = pd.DataFrame({"time": [0, 0.5, 1], "S": [254, 235, 240], "I": [7, 14, 9]})
    with pytest.raises(km.DataError, match=r"from S = 235, I = 14 at time 0\.5 to S = 240"):
        km.fit(km.load("eyam"), data, likelihood="exact")
