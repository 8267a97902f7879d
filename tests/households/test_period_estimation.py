import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support.household_oracles import simulate_pairs

import kermack as km
from kermack.households import period_distributions, period_estimation

hh = km.households
TRUTH = {"beta": 0.3, "latent_mean": 9, "latent_sd": 1.5, "infectious_mean": 5, "infectious_sd": 1.5}
LATENTS = {
    "normal": (
        period_distributions.Normal(9, 1.5),
        lambda x: math.exp(-((x - 9) ** 2) / 4.5) / math.sqrt(4.5 * math.pi),
    ),
    "gamma": (
        period_distributions.Gamma(9, 1.5),
        lambda x: (x > 0) * 4**36 * x**35 * math.exp(-4 * abs(x)) / math.gamma(36),
    ),
    "shifted-exponential": (
        period_distributions.ShiftedExponential(9, 1.5),
        lambda x: (x > 7.5) * math.exp((7.5 - x) / 1.5) / 1.5,
    ),
}
PERIOD = period_distributions.Gamma(5, 2.5)


def one(design, primaries, gap, y=4.0):
    """One household, as the difference that it makes to a sample."""
    row = {"primaries": 1, "start1": 0, "end1": y, "start2": 10, "end2": 10 + y}
    other = row | {"primaries": primaries, "start2": gap, "end2": gap + y}
    return [period_estimation.read_pairs(pd.DataFrame(rows), design) for rows in ([row, other], [row])]


def factor(loglik, samples):
    return math.exp(loglik(samples[0]) - loglik(samples[1]))


def quad(function, low, high, corner):
    return integrate.quad(function, low, high, points=[corner], epsabs=0, epsrel=1e-9)[0]


@pytest.mark.parametrize("parabolic", [False, True])
@pytest.mark.parametrize("latent", LATENTS)
def test_factors_given_the_period(latent, parabolic):
    wait, density = LATENTS[latent]

    def loglik(sample):
        return period_estimation.timed_loglik(sample, 0.3, wait, None, parabolic, 1)

    def passing(z):
        return 0.3 * z * (4 - z) * math.exp(-0.3 * (2 * z**2 - z**3 / 3)) if parabolic else 0.3 * math.exp(-0.3 * z)

    for gap in (8, 11, 25):
        exact = quad(lambda z, gap=gap: passing(z) * density(gap - z), 0, 4, min(gap - 7.5, 4))
        assert factor(loglik, one("observed", 1, gap)) == pytest.approx(exact, rel=1e-7, abs=0)
    exact = quad(lambda x: density(x) * density(x + 2), -5, 60, 7.5)
    assert factor(loglik, one("observed", 2, -2)) == pytest.approx(exact, rel=1e-7)
    assert factor(loglik, one("observed", 1, math.nan)) == pytest.approx(1 - quad(passing, 0, 4, 2))


@pytest.mark.parametrize("latent", LATENTS)
def test_isolation_factors_against_the_direct_integrals(latent):
    wait, density = LATENTS[latent]
    step, period = 0.05, stats.gamma(4, scale=1.25)
    x = np.arange(0, 70, step)
    low = max(wait.lowest, -2)

    def total_at(w):
        return quad(lambda u: density(u) * (w - u) ** 3 * math.exp((u - w) / 1.25), low, w, low) / 6 / 1.25**4

    total = np.array([total_at(w) if w > low else 0 for w in x])
    remaining = 0.3 * np.exp(0.3 * x) * stats.gamma.sf(x, 4, scale=1 / 1.1) * (0.8 / 1.1) ** 4

    def loglik(sample):
        return period_estimation.isolation_loglik(sample, 0.3, wait, PERIOD, 1)

    for gap in (3, 11, 20):
        k = round(gap / step)
        chain, twin = (integrate.simpson(total[k:] * each[:-k], dx=step) for each in (remaining, total))
        assert factor(loglik, one("isolation", 1, gap)) == pytest.approx(chain, rel=1e-5)
        assert factor(loglik, one("isolation", 2, gap)) == pytest.approx(twin, rel=1e-5)
    escape = period.expect(lambda y: math.exp(-0.3 * y))
    assert factor(loglik, one("isolation", 1, math.nan)) == pytest.approx(escape)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["isolation", "constant"])
def test_chains_integrate_to_the_chance_of_infection(design):
    def loglik(sample):
        if design == "isolation":
            return period_estimation.isolation_loglik(sample, 0.3, period_distributions.Normal(9, 1.5), PERIOD, 1)
        return period_estimation.timed_loglik(sample, 0.3, period_distributions.Normal(9, 1.5), 5.0, False, 1)

    total = sum(factor(loglik, one(design, 1, gap)) for gap in range(-20, 45))
    assert total == pytest.approx(1 - factor(loglik, one(design, 1, math.nan)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "parabolic"), [("observed", False), ("observed", True), ("isolation", False), ("constant", False)]
)
@pytest.mark.parametrize("latent", LATENTS)
def test_recovery(design, parabolic, latent):
    truth = TRUTH | {"beta": 0.06 if parabolic else 0.3}
    count = 20_000 if design == "isolation" else 150
    rng = np.random.default_rng(7)
    data = simulate_pairs(rng, count, design=design, latent=latent, beta=truth["beta"], parabolic=parabolic)
    data = data.assign(end2=(data.end2 - data.end1).round(1), end1=0) if design == "isolation" else data
    fit = hh.fit_periods(data, design, latent, infectiousness="parabolic" if parabolic else "constant", level=0.999)
    assert fit.converged and len(fit.estimates) == 4 + (design != "constant")
    for name, (low, high) in fit.intervals.items():
        assert low < truth[name] < high
    assert fit.secondary_attack_rate == pytest.approx(data[data.primaries == 1].end2.notna().mean(), abs=0.05)


@pytest.mark.slow
def test_intervals_cover():
    rng, covered = np.random.default_rng(8), []
    for _ in range(8):
        fit = hh.fit_periods(simulate_pairs(rng, 80, design="observed", latent="normal", beta=0.3))
        covered += [low < TRUTH[name] < high for name, (low, high) in fit.intervals.items()]
    assert stats.binomtest(sum(covered), len(covered), 0.95).pvalue > 0.005


def test_dates_and_an_exponential_period():
    days = simulate_pairs(np.random.default_rng(9), 60, design="observed", latent="normal", beta=0.3).round()
    dates = days.copy()
    for name in ("start1", "end1", "start2", "end2"):
        dates[name] = pd.Timestamp("2020-03-01") + pd.to_timedelta(days[name], unit="D")
    fit = hh.fit_periods(dates, infectious="exponential")
    assert fit.estimates == pytest.approx(hh.fit_periods(days, infectious="exponential").estimates)
    lengths = pd.concat([days.end1 - days.start1, days.end2 - days.start2])
    assert fit.estimates["infectious_mean"] == pytest.approx(lengths.mean()) and "infectious_sd" not in fit.estimates


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"primaries": 3}, {}, "row 0: primaries must be 1 or 2"),
        ({"end1": -1}, {}, "row 0: end1 is not after start1"),
        ({"start1": None}, {}, 'row 0: start1 is empty.*"isolation"'),
        ({"start2": None, "end2": None}, {}, "no household in which"),
        ({"start2": -1}, {"latent": "gamma"}, "rules out"),
        ({}, {"design": "isolation", "infectiousness": "parabolic"}, "needs the starts"),
        ({}, {"latent": "weibull"}, "no latent distribution"),
    ],
)
def test_bad_pairs(change, options, words):
    row = {"primaries": 1, "start1": 0, "end1": 4, "start2": 10, "end2": 15}
    with pytest.raises(km.KermackError, match=words):
        hh.fit_periods(pd.DataFrame([row | change]), **options)
