import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.fit_models import IN_BED, REPORTED, SIR, negbin, reported, sir

import kermack as km

COUNTS = pd.DataFrame({"day": range(1, 15), "in_bed": IN_BED})

FREE = ["beta", "gamma"]
quiet = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
SEIR = """
unit day
parameter beta = 0.6
parameter gamma = 1 / 4.1
parameter rho = 0.01
compartment S = 550000
compartment E = 0
compartment I = 10
compartment R = 0
infected E, I
infection: S -> E @ beta * S * I / N
onset: E -> I @ E / 1.9
recovery: I -> R @ gamma * I
"""


def test_boarding_school_by_least_squares():
    fit = km.fit(km.load("boarding-school"), free=FREE, likelihood="least-squares")
    assert fit.estimates == pytest.approx({"beta": 1.669226, "gamma": 0.443450}, abs=1e-6)
    assert fit.sum_of_squares == pytest.approx(4121.94, abs=0.005)
    residuals = IN_BED - sir(np.arange(1, 15), *fit.estimates.values(), 762, 1)[1]
    assert fit.loglik == pytest.approx(stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum())
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)


def test_boarding_school_by_poisson_is_overdispersed():
    with pytest.warns(km.KermackWarning, match="times as much as Poisson"):
        fit = km.fit(km.load("boarding-school"), free=FREE, likelihood="poisson")
    assert fit.estimates == pytest.approx({"beta": 1.689435, "gamma": 0.476116}, abs=1e-6)
    assert fit.loglik == pytest.approx(-76.28908, abs=1e-5)


@pytest.mark.parametrize("wrong", [(1, 1), (5, 5), (5, 0.2), (0.2, 5), (0.2, 0.2)])
def test_boarding_school_by_negbin_from_wrong_starts(wrong):
    fit = km.fit(km.load("boarding-school").set(beta=1.7 * wrong[0], gamma=0.5 * wrong[1]), free=FREE)
    assert [fit.estimates[name] for name in FREE] == pytest.approx([1.726641, 0.541046], abs=1e-6)
    assert fit.estimates["size"] == pytest.approx(11.974, abs=5e-4)
    assert fit.loglik == pytest.approx(-60.83501, abs=1e-5) and fit.converged
    assert len(fit.notes) == 1  # on chance
    assert fit.model.parameters == {name: fit.estimates[name] for name in FREE}


def test_the_limits_are_where_an_independent_profile_has_fallen():
    fit = km.fit(km.load("boarding-school"), free=FREE)

    def profile(rates):
        def fall(x):
            return fit.loglik - negbin(IN_BED, sir(np.arange(1, 15), *rates(x[0]), 762, 1)[1], np.exp(x[1]))

        return optimize.minimize(fall, [0.54, 2.2], method="Nelder-Mead", options={"xatol": 1e-3}).fun

    beta, r0 = fit.intervals["beta"][0], fit.r0_interval[1]
    falls = [profile(lambda gamma: (beta, gamma)), profile(lambda gamma: (r0 * gamma, gamma))]
    assert falls == pytest.approx([stats.chi2.ppf(0.95, 1) / 2] * 2, abs=2e-3)


def test_diamond_princess():
    model = km.load("diamond-princess")
    with pytest.warns(km.KermackWarning, match="cumulative"):
        fit = km.fit(model, free=FREE, likelihood="least-squares")
        held = km.fit(model.set(beta=0.03, gamma=0.2), free=["beta"], likelihood="least-squares")
    assert fit.estimates == pytest.approx({"beta": 2.9579, "gamma": 2.6627}, abs=5e-5)
    assert fit.sum_of_squares == pytest.approx(30232.7, abs=0.05)
    assert held.sum_of_squares == pytest.approx(2867511, abs=0.5)
    assert km.r0(model.set(beta=0.03, gamma=0.2)) == pytest.approx(0.15)


@pytest.mark.slow
def test_eyam_from_a_wrong_start():
    fit = km.fit(km.load("eyam").set(beta=0.004, alpha=16), free=["alpha", "beta"], likelihood="exact")
    assert fit.estimates == pytest.approx({"alpha": 3.20384, "beta": 0.0196017}, rel=3e-6)
    assert fit.loglik == pytest.approx(-40.517992, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("days", [17, 28])
def test_san_francisco_has_an_early_r_between_two_and_three(reference_data, days):
    early = km.read_cases(reference_data / "san_francisco_1918.csv")[:days]
    fit = km.fit(km.parse(SEIR), early, observe={"cases": "onset"}, free=["beta", "I"])
    assert 2 < fit.r0 < 3 and "Time 0 is day -1" in repr(fit)


@quiet
def test_ebola_newest_first_with_gaps_and_corrections(reference_data):
    path, model = reference_data / "agency/ebola_2014_country_timeseries.csv", km.parse(SEIR).set(gamma=0.1, S=20000)
    options = {"observe": {"cases_guinea": "total(onset)"}, "free": ["beta", "I", "S"], "likelihood": "least-squares"}
    fit = km.fit(model, path, start="2014-03-01", **options)
    rows = fit.fitted().dropna()
    assert fit.observations == 93 and rows["time"].iloc[[0, -1]].tolist() == [21, 310]
    assert rows["expected"].iloc[-1] == pytest.approx(2776, rel=0.05) and 1 < fit.r0 < 1.5
    assert "downward corrections" in repr(fit).replace("\n ", "")


@quiet
def test_german_influenza_by_iso_week_and_age(reference_data):
    path, model = reference_data / "agency/germany_rki_influenza.tsv", km.parse(SEIR).set(S=83e6, I=1e4, beta=0.35)
    options = {"observe": {"Fallzahl": "rho * onset"}, "free": ["beta", "I", "rho"], "start": "2022-W38"}
    with pytest.raises(km.DataError, match="where"):
        km.fit(model, path, **options)
    fit = km.fit(model, path, where={"Altersgruppe": "00+"}, **options)
    assert str(fit.start.date()) == "2022-09-25" and fit.fitted()["time"].tolist() == list(range(7, 99, 7))
    assert 1.2 < fit.r0 < 1.7 and "143 values are left out" in repr(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_recovery_and_coverage():
    rng, means, truth = np.random.default_rng(0), reported(range(0, 61, 2)), {"beta": 0.5, "gamma": 0.2, "size": 15}
    fits, model = [], km.parse(SIR)
    for _ in range(60):
        data = pd.DataFrame({"day": range(2, 61, 2), "cases": rng.negative_binomial(15, 15 / (15 + means))})
        fits.append(km.fit(model, data, observe=REPORTED, free=["beta", "gamma"], starts=1, level=0.8))
    assert all(fit.converged for fit in fits)
    covered = [sum(fit.intervals[name][0] < x < fit.intervals[name][1] for fit in fits) for name, x in truth.items()]
    covered.append(sum(fit.r0_interval[0] < 2.5 < fit.r0_interval[1] for fit in fits))
    assert all(stats.binomtest(count, 60, 0.8).pvalue > 1e-3 for count in covered)
    for name in ("beta", "gamma"):
        estimates, errors = np.transpose([(fit.estimates[name], fit.standard_errors[name]) for fit in fits])
        assert abs(estimates.mean() - truth[name]) < 4 * stats.sem(estimates)
        assert errors.mean() == pytest.approx(estimates.std(), rel=0.35)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"observe": {"inbed": "I"}}, km.DataError, "Did you mean 'in_bed'"),
        ({"observe": {"in_bed": "J"}}, km.ModelError, "J"),
        ({"observe": ["I"]}, km.ModelError, "ties columns"),
        ({"observe": None}, km.ModelError, "Say what the data count"),
        ({"free": []}, km.ModelError, "lists what to estimate"),
        ({"free": ["beta", "beta"]}, km.ModelError, "twice"),
        ({"free": ["rho"]}, km.ModelError, "in no rate"),
        ({"free": {"beta": 2}}, km.ModelError, "pair"),
        ({"free": {"beta": (2, 1)}}, km.ModelError, "lower first"),
        ({"intervals": 0.9}, km.ModelError, "True or False"),
        ({"level": 95}, km.ModelError, "0.95"),
        ({"start": [1]}, km.ModelError, "start is a date"),
        ({"start": "soon"}, km.DataError, "start"),
        ({"start": 20}, km.DataError, "earlier start"),
        ({"data": None}, km.DataError, "needs data"),
        ({"data": [1, 2]}, km.DataError, "DataFrame"),
        ({"data": COUNTS[:1]}, km.DataError, "too few"),
        ({"data": COUNTS.assign(in_bed=IN_BED - 5)}, km.DataError, "-2 at 1"),
        ({"observe": {"in_bed": "I * (t > 3)"}}, km.DataError, "likelihood is zero"),
        ({"likelihood": "exact"}, km.UnsupportedError, "whole state"),
        ({"likelihood": "exact", "observe": {"in_bed": "infection"}}, km.UnsupportedError, "exact counts"),
        ({"likelihood": "exact", "free": ["I"]}, km.UnsupportedError, "initial value"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        km.fit(km.parse(SIR), **{"data": COUNTS, "observe": {"in_bed": "I"}, "free": ["beta", "gamma"]} | options)
