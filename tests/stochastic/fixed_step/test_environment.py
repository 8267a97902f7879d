"""Gamma noise and walks, against their laws in closed form."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.sample_checks import assert_mean

import kermack as km

ARRIVALS = "parameter p = 2\nparameter s = 0.3\ncompartment X = 0\narrival: -> X @ 1e12 * p\n"
SIR = """
parameter beta = 0.3
compartment S = 990
compartment I = 10
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R @ 0.1 * I
"""


def run(text, times, runs=4000, method="binomial", **options):
    return km.simulate(km.parse(text), times, runs=runs, seed=1, method=method, threads=1, **options)


def assert_law(sample, law):
    assert stats.kstest(np.ravel(sample), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("size", "dt"), [(0.3, 1), (0.3, 0.3), (2, 0.01)])
def test_noise_sums_to_a_gamma_process_at_any_dt(size, dt):
    """Over a time of 3, the integral of p has mean 3 p and variance 3 σ², as in sde."""
    total = run(ARRIVALS + f"noise p = {size}", [3], dt=dt)["X"] / 1e12
    assert_law(total, stats.gamma(6**2 / (3 * size**2), scale=3 * size**2 / 6))


def test_survival_under_noise_is_the_gamma_laplace_transform():
    text = "parameter p = 1\ncompartment X = 50\ndeath: X -> @ p * X\nnoise p = 0.8"
    assert_mean(run(text, [2], dt=0.1)["X"].values[:, 0], 50 * (1 + 0.64) ** (-2 / 0.64))


def test_one_noise_is_shared_by_its_readers_and_levels_have_their_own():
    text = """
        group g = 1..2
        parameter p[g] = 1
        compartment X[g] = 0
        compartment Y = 0
        a[i in g]: -> X[i] @ 1e12 * p[i]
        b: -> Y @ 1e12 * p[1]
        noise p = 0.5
    """
    end = run(text, [1], dt=0.5).isel(time=0)
    np.testing.assert_allclose(end["X"][:, 0], end["Y"], rtol=1e-4)
    assert abs(np.corrcoef(end["X"].values.T)[0, 1]) < 4 / math.sqrt(4000)


def test_noise_of_size_zero_changes_no_run():
    xr.testing.assert_equal(run(SIR + "noise beta = 0", [50], 40, dt=0.5), run(SIR, [50], 40, dt=0.5))


@pytest.mark.parametrize("method", ["binomial", "sde"])
def test_the_logarithm_of_a_walk_is_brownian(method):
    logs = np.log(run(ARRIVALS + "walk p = s", [0, 1, 5], method=method, dt=0.4)["p"].values)
    assert (logs[:, 0] == math.log(2)).all()
    assert_law(logs[:, 1] - logs[:, 0], stats.norm(0, 0.3))
    assert_law(logs[:, 2] - logs[:, 1], stats.norm(0, 0.6))
    assert abs(np.corrcoef(np.diff(logs).T)[0, 1]) < 4 / math.sqrt(4000)


@pytest.mark.parametrize("method", ["binomial", "sde"])
def test_rates_follow_a_walk(method):
    result = run(ARRIVALS + "walk p = s", range(6), 20, method, dt=1)
    np.testing.assert_allclose(result["arrival"][:, 1:] / 1e12, result["p"][:, :-1], rtol=1e-4)


def test_a_walk_goes_on_when_nothing_happens_and_takes_its_sd_from_vary():
    text = SIR.replace("I = 10", "I = 0") + "parameter s = 1\nwalk beta = s"
    beta = run(text, [4], dt=1, vary={"s": np.repeat([0, 0.1], 2000)})["beta"].values[:, 0]
    assert (beta[:2000] == 0.3).all()
    assert_law(np.log(beta[2000:] / 0.3), stats.norm(0, 0.2))


def test_a_walk_survives_resuming():
    text = SIR + "walk beta = 0.2"
    first = run(text, [4], 2000, dt=1, resumable=True)
    beta = run(text, [4, 5], 2000, dt=1, resume=first)["beta"].values
    np.testing.assert_array_equal(beta[:, 0], first["beta"][:, 0])
    assert_law(np.log(beta[:, 1] / beta[:, 0]), stats.norm(0, 0.2))


@pytest.mark.slow
def test_the_equations_leave_a_walk_out_and_say_so():
    model = km.parse(SIR + "walk beta = 0.2")
    assert km.parse(model.to_text()) == model != km.parse(SIR)
    with pytest.warns(km.KermackWarning, match="random walk"):
        xr.testing.assert_equal(km.solve(model, [9]), km.solve(km.parse(SIR), [9]))
    with pytest.warns(km.KermackWarning, match="first value of beta"):
        assert km.r0(model) == pytest.approx(3)


@pytest.mark.parametrize("word", ["noise", "walk"])
@pytest.mark.parametrize("method", ["exact", "dtmc"])
def test_methods_that_cannot_honour_them_name_one_that_can(word, method):
    with pytest.raises(km.UnsupportedError, match=f"'{word}'.*'binomial'"):
        run(SIR + f"{word} beta = 0.2", [1], method=method)


@pytest.mark.parametrize(
    ("lines", "error", "words"),
    [
        ("walk S = 1", km.ModelError, "parameter"),
        ("walk beta = -1", km.ModelError, "sd of the walk of beta is -1"),
        ("walk beta = 1\nwalk beta = 2", km.ModelError, "already has a walk"),
        ("walk beta = 1\ndrift beta = 2", km.ModelError, "both walk and drift"),
        ("parameter q = -1\nwalk q = 1", km.ModelError, "cannot be negative"),
        ("parameter k = 2\nwalk k = 1\nloss: R -> S after erlang(5, k)", km.ModelError, "number of stages"),
        ("parameter d = 2\nwalk d = 1\nloss: R -> S after fixed(d)", km.UnsupportedError, "reads d"),
        ("walk beta = sqrt(2 - t)", km.NumericalError, "size of 'walk beta' is nan at time 2.5 in run 0"),
        ("noise beta = 1\nloss: S -> R @ (1 - beta) * S", km.NumericalError, "Noise makes the rate of 'loss'"),
    ],
)
def test_mistakes_are_named(lines, error, words):
    with pytest.raises(error, match=words):
        run(SIR + lines, [20], 40, dt=1)


def test_a_walk_that_a_definition_would_hide_draws_a_warning():
    text = SIR.replace("beta = 0.3", "R0 = 3\nparameter beta = R0 / 10") + "walk R0 = 0.1"
    with pytest.warns(km.KermackWarning, match="beta will not follow"):
        run(text, [1], 1)
