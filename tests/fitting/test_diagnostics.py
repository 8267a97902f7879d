import math
import pickle

import pandas as pd
import pytest
from scipy import stats
from support.fit_models import IN_BED, STEADY, school

import kermack as km

COUNTS = pd.DataFrame({"day": range(1, 15), "in_bed": IN_BED})


@pytest.mark.parametrize("trigger", ["at T + 1", "at later", "every 9 from T"])
def test_a_move_whose_time_is_hidden_from_the_search_draws_a_caution(trigger):
    model = km.parse(f"parameter T = 3.5\nparameter later = 2 * T\ncompartment X = 90\n{trigger}: X = X / 2")
    data = pd.DataFrame({"time": range(1, 9), "x": [90, 91, 89, 90, 44, 45, 46, 45]})
    with pytest.warns(km.KermackWarning) as caught:
        km.fit(model, data, observe={"x": "X"}, free=["T"], likelihood="poisson")
    assert any("moved depend on T" in str(each.message) for each in caught)


def test_parameters_that_the_data_cannot_separate():
    model = school(("@ beta", "@ contacts * beta"), ("until", "parameter contacts = 1\nuntil"))
    with pytest.warns(km.KermackWarning, match="cannot identify beta, contacts"):
        fit = km.fit(model, free=["beta", "contacts", "gamma"])
    assert fit.intervals["beta"] == fit.intervals["contacts"] == (0, math.inf)
    assert math.isnan(fit.standard_errors["beta"])
    assert fit.r0_interval == pytest.approx(km.fit(school()).r0_interval, rel=1e-3)


def test_a_search_that_cannot_finish_says_so():
    model = school(("@ beta", "@ (1.2 - sqrt(1.2 - beta) ^ 2)"), ("beta = 1.66", "beta = 0.8"))
    with pytest.warns(km.KermackWarning) as caught:
        fit = km.fit(model, free=["beta"], likelihood="least-squares")
    assert not fit.converged and "did not converge" in str(caught[0].message) and "NOT converge" in repr(fit)


def test_poisson_counts_under_negbin_are_no_fault():
    data = pd.DataFrame({"time": range(1, 7), "arrival": [9, 10, 11, 10, 9, 11]})
    fit = pickle.loads(pickle.dumps(km.fit(km.parse(STEADY), data, free=["rate"])))
    assert fit.intervals["size"][1] == math.inf and "no more than Poisson" in fit.notes[0]
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(data["arrival"], 10).sum())
    assert fit.forecast(1, draws=300)["expected"].item() == pytest.approx(10, abs=0.6)


@pytest.mark.parametrize(
    ("values", "expression", "words"),
    [
        (IN_BED.cumsum(), "total(infection)", "count likelihood 'negbin'"),
        (IN_BED.cumsum(), "R", "is cumulative"),
        (IN_BED.cumsum(), "infection", "never falls"),
        (IN_BED, "total(infection)", "falls at 7, 8"),
        (IN_BED / 7, "I", "not whole"),
    ],
)
def test_doubtful_data_are_named(values, expression, words):
    with pytest.warns(km.KermackWarning) as caught:
        km.fit(km.load("boarding-school"), COUNTS.assign(in_bed=values), observe={"in_bed": expression}, starts=1)
    assert any(words in str(each.message) for each in caught)
