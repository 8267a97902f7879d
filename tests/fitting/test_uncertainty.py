import math
import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.fit_models import REPORTED, SIR, reported, sir

import kermack as km
from kermack.fitting.observation_models import _negative_binomial

DECAY = "parameter gamma = 0.3\ncompartment I = 40\nremoval: I -> @ gamma * I"
STEADY = "parameter rate = 3\ncompartment X = 0\narrival: -> X @ rate"


def school(*changes):
    text = km.load("boarding-school").to_text()
    for old, new in changes:
        text = text.replace(old, new)
    return km.parse(text)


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


@pytest.mark.parametrize("size", [1e-3, 2.5, 99.9, 100.1, 1e6, 1e12])
def test_the_negative_binomial_keeps_its_digits(size):
    with mpmath.workdps(50):
        y, mean, k = mpmath.mpf(37), mpmath.mpf(30.5), mpmath.mpf(size)
        chance = mpmath.rf(k, y) * (k / (k + mean)) ** k * (mean / (k + mean)) ** y
        expected = float(mpmath.log(chance) - y * mpmath.log(y) + y)
    assert _negative_binomial(np.array([37, np.nan]), np.array([30.5, 2]), size) == pytest.approx(expected, abs=1e-11)


def test_a_forecast_adds_the_uncertainty_of_the_estimates():
    """With Poisson arrivals the rate's weight is a gamma law, and the next count a negative binomial."""
    data = pd.DataFrame({"time": [1, 2], "arrival": [90, 110]})
    fit = km.fit(km.parse(STEADY), data, likelihood="poisson")
    assert fit.estimates == pytest.approx({"rate": 100}) and math.isnan(fit.r0)
    assert fit.standard_errors["rate"] == pytest.approx(math.sqrt(50), rel=1e-4)
    assert fit.fitted()[["low", "high"]].iloc[0].tolist() == stats.poisson.ppf([0.025, 0.975], 100).tolist()
    row = fit.forecast(1, draws=6000).iloc[0]
    assert row["time"] == 3
    assert [row["expected_low"], row["expected_high"]] == pytest.approx(
        stats.gamma.ppf([0.025, 0.975], 200) / 2, abs=1.5
    )
    assert [row["low"], row["high"]] == pytest.approx(stats.nbinom.ppf([0.025, 0.975], 200, 2 / 3), abs=2)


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


def test_parameters_that_the_data_cannot_separate():
    model = school(("@ beta", "@ contacts * beta"), ("until", "parameter contacts = 1\nuntil"))
    with pytest.warns(km.KermackWarning, match="cannot identify beta, contacts"):
        fit = km.fit(model, free=["beta", "contacts", "gamma"])
    assert fit.intervals["beta"] == fit.intervals["contacts"] == (0, math.inf)
    assert math.isnan(fit.standard_errors["beta"])
    assert fit.r0_interval == pytest.approx(km.fit(school()).r0_interval, rel=1e-3)


def test_an_r0_that_is_no_product_of_powers():
    plain = km.fit(school(), likelihood="least-squares")
    model = school(("@ gamma", "@ (0.3 + gamma)"))
    assert km.fit(model, likelihood="least-squares").r0_interval == pytest.approx(plain.r0_interval, rel=1e-4)


def test_an_r0_that_nothing_free_moves():
    fit = km.fit(school(), observe={"in_bed": "I"}, free=["I"], likelihood="least-squares")
    assert fit.r0_interval == pytest.approx((3.652, 3.652)) and not fit.notes


def test_a_bound_is_said():
    with pytest.warns(km.KermackWarning, match="beta is on its upper boundary, 1.6"):
        fit = km.fit(school(), free={"beta": (0.1, 1.6), "gamma": None})
    assert fit.estimates["beta"] == fit.intervals["beta"][1] == 1.6 and fit.at_bound == ("beta",)


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_a_reporting_share_stays_below_one_unless_told():
    data = pd.DataFrame({"day": range(1, 41), "cases": np.rint(reported(range(41), rho=1.5))})
    fit = km.fit(km.parse(SIR), data, observe=REPORTED, free=["rho"], likelihood="poisson")
    assert fit.estimates["rho"] == 1 and any("rho=0:100" in note for note in fit.notes)
    fit = km.fit(km.parse(SIR), data, observe=REPORTED, free={"rho": (0, 100)}, likelihood="poisson")
    assert fit.estimates["rho"] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize(("rate", "guess", "truth"), [("exp(x)", -3, math.log(1.669226)), ("(1 + x)", 0, 0.669226)])
def test_negative_and_zero_starts(rate, guess, truth):
    model = school(("@ beta", f"@ {rate}"), ("until", f"parameter x = {guess}\nuntil"))
    assert km.fit(model, free=["x", "gamma"], likelihood="least-squares").estimates["x"] == pytest.approx(
        truth, abs=1e-5
    )


def test_a_failed_solve_is_a_bad_point():
    model = school(("@ beta", "@ sqrt(beta - 1) ^ 2"), ("beta = 1.66", "beta = 0.8"))
    assert km.fit(model, likelihood="least-squares").estimates["beta"] == pytest.approx(2.669226, abs=1e-5)


def test_a_search_that_cannot_finish_says_so():
    model = school(("@ beta", "@ (1.2 - sqrt(1.2 - beta) ^ 2)"), ("beta = 1.66", "beta = 0.8"))
    with pytest.warns(km.KermackWarning) as caught:
        fit = km.fit(model, free=["beta"], likelihood="least-squares")
    assert not fit.converged and "did not converge" in str(caught[0].message) and "NOT converge" in repr(fit)


def test_a_stage_that_the_data_do_not_want():
    model = km.parse(
        DECAY.replace("I = 40", "I = 0") + "\ncompartment E = 4000\nparameter s = 9\nonset: E -> I @ s * E"
    )
    data = pd.DataFrame({"time": range(1, 6), "I": np.rint(3950 * np.exp(-0.3 * np.arange(1, 6)))})
    with pytest.warns(km.KermackWarning) as caught:
        fit = km.fit(model, data, free=["s"], likelihood="poisson", starts=1)
    assert fit.intervals["s"][1] == math.inf and "without this stage" in str(caught[-1].message)


def test_poisson_counts_under_negbin_are_no_fault():
    data = pd.DataFrame({"time": range(1, 7), "arrival": [9, 10, 11, 10, 9, 11]})
    fit = pickle.loads(pickle.dumps(km.fit(km.parse(STEADY), data, free=["rate"])))
    assert fit.intervals["size"][1] == math.inf and "no more than Poisson" in fit.notes[0]
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(data["arrival"], 10).sum())
    assert fit.forecast(1, draws=300)["expected"].item() == pytest.approx(10, abs=0.6)


def test_an_r0_that_runs_off_keeps_its_lower_limit():
    """Early growth fixes beta − gamma alone, and these counts favour no recovery at all."""
    counts = [3, 9, 30, 105]
    with pytest.warns(km.KermackWarning):
        fit = km.fit(school(), pd.DataFrame({"day": [1, 2, 3, 4], "I": counts}), likelihood="poisson")
    low, high = fit.r0_interval

    def fall(gamma):
        return fit.loglik - stats.poisson.logpmf(counts, sir([1, 2, 3, 4], low * gamma, gamma, 762, 1)[1]).sum()

    assert high == math.inf and math.isnan(fit.to_frame().loc["R0", "standard_error"])
    assert optimize.minimize_scalar(fall, bounds=(0.1, 3)).fun == pytest.approx(1.9207, abs=2e-3)
