import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.fit_models import DAYS, IN_BED, REPORTED, SIR, STEADY, negbin, reported, school, sir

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


@pytest.mark.slow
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


@pytest.mark.slow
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


def with_survey(shares):
    """A series, and surveys of 775 people that find these shares of those whom the series implies."""
    rows = np.array([39, 35, 31, 27, 23, 19])[: len(shares)]
    survey = np.full(40, np.nan)
    survey[rows] = np.rint(np.array(shares) * 775 * (1 - sir(DAYS)[0][rows] / 10010))
    data = pd.DataFrame({"day": DAYS, "cases": np.random.default_rng(1).poisson(reported([0, *DAYS])), "sero": survey})
    return km.fit(km.parse(SIR), data, observe=REPORTED | {"sero": "775 * (1 - S / N)"}, free=["beta"], starts=1)


@pytest.mark.parametrize("shares", [[0.2], [0.2, 0.3, 2], [0.2, 0.25, 0.2, 0.3, 0.15, 0.2]])
def test_a_short_column_is_not_explained_away_by_its_own_size(shares):
    with pytest.warns(km.KermackWarning) as caught:
        fit = with_survey(shares)
    assert any("'sero'" in str(each.message) and "disagree" in str(each.message) for each in caught)
    assert ("size[sero]" in fit.estimates) == (len(shares) > 3)


def test_a_lone_value_that_agrees_is_a_poisson_count():
    fit = with_survey([1.03])
    rows, size = fit.fitted().dropna(), fit.estimates["size[cases]"]
    cases, sero = (rows[rows["column"] == name] for name in ("cases", "sero"))
    series = negbin(cases["observed"], cases["expected"], min(size, 1e8))
    assert fit.loglik == pytest.approx(
        series + stats.poisson.logpmf(sero["observed"], sero["expected"]).sum(), abs=1e-3
    )
