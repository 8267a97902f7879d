import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from support.fit_models import DAYS, SIR, negbin, sir

import kermack as km

quiet = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")


@pytest.mark.slow
def test_standard_errors_in_a_population_of_1e8_are_those_of_an_independent_hessian():
    def means(beta, gamma):
        def rhs(_, y):
            return beta * (1 - y[0]) * y[1], beta * (1 - y[0]) * y[1] - gamma * y[1]

        return 1e8 * np.diff(solve_ivp(rhs, (0, 120), [1e-7] * 2, "DOP853", range(121), rtol=1e-12, atol=1e-20).y[0])

    counts = np.random.default_rng(2).negative_binomial(200, 200 / (200 + means(0.35, 0.2)))
    data, model = pd.DataFrame({"day": range(1, 121), "infection": counts}), km.parse(SIR).set(S=1e8 - 10, beta=0.35)
    fit = km.fit(model, data, free=["beta", "gamma"], starts=1, intervals=False)
    best = np.array(list(fit.estimates.values()))
    steps = np.array([[1e-5, 0, 0], [1e-4, 1.04e-4, 0], [0, 0, 1]])  # across the ridge, along it, and in the size

    def loglik(shift):
        return negbin(counts, means(*(best + shift)[:2]), (best + shift)[2])

    curvature = [[(loglik(a - b) + loglik(b - a) - loglik(a + b) - loglik(-a - b)) / 4 for a in steps] for b in steps]
    expected = steps.T @ np.linalg.inv(curvature) @ steps
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(expected)), rel=0.02)
    assert fit.covariance.loc["beta", "gamma"] == pytest.approx(expected[0, 1], rel=0.04)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("likelihood", ["negbin", "least-squares"])
@pytest.mark.parametrize(("guess", "starts"), [(1e-3, None), (1e-3, 1), (1, None), (1e-16, None)])
def test_a_guess_that_is_out_by_orders_of_magnitude(guess, starts, likelihood):
    model = km.parse(SIR.replace(" / N", "")).set(S=1.4e9, beta=guess)
    ill = np.rint(sir(DAYS * 2, 0.5, 0.2, 1.4e9)[1])
    options = {"free": ["beta", "gamma"], "likelihood": likelihood, "starts": starts, "intervals": False}
    fit = km.fit(model, pd.DataFrame({"day": DAYS * 2, "I": ill}), **options)
    assert [fit.estimates["beta"] * 1.4e9, fit.estimates["gamma"]] == pytest.approx([0.5, 0.2], rel=1e-3)


@quiet
@pytest.mark.parametrize("factor", [365, 1 / 365])
def test_all_rates_guessed_in_the_wrong_unit(factor):
    model, data = km.parse(SIR).set(beta=0.5 * factor, gamma=0.2 * factor), {"day": DAYS, "I": np.rint(sir(DAYS)[1])}
    fit = km.fit(model, pd.DataFrame(data), free=["beta", "gamma"], likelihood="least-squares", intervals=False)
    assert fit.estimates == pytest.approx({"beta": 0.5, "gamma": 0.2}, rel=1e-3)


@quiet
def test_an_interval_takes_in_a_second_peak():
    """Onsets cannot tell which of two stages is the longer, so that each rate has two values."""
    stages = "parameter a = 0.3\nparameter b = 0.5\ncompartment X = 3000\ncompartment Y = 0\n"
    model = km.parse(f"{stages}first: X -> Y @ a * X\nonset: Y -> @ b * Y")

    def means(a, b):
        return -3000 * np.diff((b * np.exp(-a * np.arange(31)) - a * np.exp(-b * np.arange(31))) / (b - a))

    counts = np.random.default_rng(1).poisson(means(0.2, 0.8))
    fit = km.fit(model, pd.DataFrame({"time": range(1, 31), "onset": counts}), likelihood="poisson")
    assert fit.intervals["a"] == pytest.approx(fit.intervals["b"], rel=1e-4)
    for limit, other in zip(fit.intervals["a"], [(0.5, 2), (0.1, 0.4)], strict=True):
        best = optimize.minimize_scalar(
            lambda b, a=limit: -stats.poisson.logpmf(counts, means(a, b)).sum(), bounds=other
        )
        assert fit.loglik + best.fun == pytest.approx(1.9207, abs=2e-3)
    with pytest.warns(km.KermackWarning, match="another peak"):
        fit.draws(5, seed=1)


def onsets(seed):
    """A guess, the data and what they count. Onsets alone have several peaks: the periods may trade, or one vanish."""
    model = km.parse(
        "parameter beta = 0.6\nparameter sigma = 0.3\nparameter gamma = 0.25\nparameter rho = 0.3\n"
        "compartment S = 1000000\ncompartment E = 20\ncompartment I = 10\ncompartment R = 0\ninfected E, I\n"
        "infection: S -> E @ beta * S * I / N\nonset: E -> I @ sigma * E\nrecovery: I -> R @ gamma * I"
    )
    means = 0.3 * km.solve(model, range(131)).onset.values[1:]
    counts = np.random.default_rng(seed).negative_binomial(20, 20 / (20 + means))
    data, observe = pd.DataFrame({"day": range(1, 131), "cases": counts}), {"cases": "rho * onset"}
    return model.set(beta=0.8, sigma=0.25, gamma=0.2, rho=0.5, E=10), data, observe


@quiet
@pytest.mark.slow
def test_a_peak_that_a_long_hop_passes_over():
    guess, data, observe = onsets(3)
    free = ["beta", "sigma", "gamma", "rho", "E"]
    nested, whole = (km.fit(guess, data, observe=observe, free=each, intervals=False) for each in (free, [*free, "I"]))
    assert whole.loglik >= nested.loglik


@quiet
@pytest.mark.slow
def test_the_intervals_hold_every_fit_with_a_rate_fixed_that_is_not_rejected():
    (guess, data, observe), others = onsets(1), ["beta", "sigma", "rho", "E"]
    fit = km.fit(guess, data, observe=observe, free=[*others, "gamma"])
    for gamma in (1e-4, 0.05, 0.37):
        held = km.fit(guess.set(gamma=gamma), data, observe=observe, free=others, intervals=False)
        assert 0 < fit.loglik - held.loglik < 1.92
        for name, value in (held.estimates | {"gamma": gamma}).items():
            assert fit.intervals[name][0] <= value <= fit.intervals[name][1]
        assert fit.r0_interval[0] <= held.r0 <= fit.r0_interval[1]
