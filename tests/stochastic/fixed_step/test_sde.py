import math

import numpy as np
import pytest
from scipy import stats
from support.sample_checks import assert_mean

import kermack as km

GRAY = km.parse("""
parameter beta = 0.5
parameter sigma = 0.03
compartment S = 90
compartment I = 10
infected I
infection: S -> I @ beta * S * I
recovery: I -> S @ 25 * I
birth: -> S @ 20 * N
death_s: S -> @ 20 * S
death_i: I -> @ 20 * I
noise beta = sigma
""")
SIR = km.parse("""
compartment S = 97
compartment E = 0
compartment I = 3
compartment R = 0
infected E, I
infection: S -> E @ 1.5 * S * I / N
onset: E -> I after erlang(1, 2)
recovery: I -> R @ I
""")


def run(model, times, runs, **options):
    model = km.parse(model) if isinstance(model, str) else model
    return km.simulate(model, times, runs=runs, seed=1, method="sde", threads=1, **options)


@pytest.mark.slow
def test_strong_noise_ends_the_infection_at_the_published_rate():
    result = run(GRAY.set(sigma=0.035, I=1e-9, S=100 - 1e-9), [100], 100, demographic=False)
    assert (result["I"] > 0).all()
    assert_mean(np.log(result["I"] / 1e-9) / 100, -1.125)


@pytest.mark.slow
def test_weaker_noise_persists_with_the_published_mean():
    result = run(GRAY, np.arange(100, 500, 0.1), 25, demographic=False, record=["S", "I"])
    assert ((result["I"] > 0) & (result["I"] < 100)).all()
    np.testing.assert_allclose(result["S"] + result["I"], 100, rtol=1e-10)
    assert_mean(result["I"].mean("time"), 1.2062726)


def test_paths_stay_inside_with_a_step_that_is_far_too_long():
    result = run(GRAY, np.arange(1, 20), 50, demographic=False, dt=0.5)
    assert ((result["I"] > 0) & (result["I"] < 100)).all()


def test_noise_is_itos_and_one_motion_drives_every_event_that_reads_it():
    text = """
    parameter k = 0.5
    compartment X = 1
    compartment Y = 1
    x: X -> @ k * X
    y: Y -> 2 Y @ 2 * k * Y
    noise k = 0.4
    """
    end = run(text, [2], 5000, demographic=False).isel(time=0)
    motion = -(np.log(end["X"]) + (0.5 + 0.08) * 2) / 0.4
    assert stats.kstest(motion / math.sqrt(2), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.log(end["Y"]), (1 - 0.32) * 2 + 0.8 * motion, atol=2e-3)


def test_each_level_has_its_own_motion():
    text = """
    group g = a, b
    parameter k[g] = 0.5
    compartment X[g] = 1
    x[i in g]: X[i] -> @ k[i] * X[i]
    noise k = 0.4
    """
    logs = np.log(run(text, [1], 4000, demographic=False)["X"].values[:, 0])
    np.testing.assert_allclose(np.cov(logs.T), 0.16 * np.eye(2), atol=0.015)


@pytest.mark.parametrize("rate", ["X / k", "k * k * X", "exp(k) * X", "if(k > 1, 1, 2) * X", "max(k, 0) * X"])
def test_a_rate_that_is_not_linear_in_its_noise_is_refused(rate):
    with pytest.raises(km.UnsupportedError, match="'death' is not linear in the noisy k"):
        run(f"parameter k = 2\ncompartment X = 9\ndeath: X -> @ {rate}\nnoise k = 0.1", [1], 1)


def test_noise_that_no_rate_reads_draws_a_warning():
    with pytest.warns(km.KermackWarning, match="No rate reads k"):
        run("parameter k = 2\nparameter m = k\ncompartment X = 9\ndeath: X -> @ m * X\nnoise k = 0.1", [1], 1)


def test_demographic_noise_has_the_mean_and_variance_of_the_jump_process():
    end = run("compartment X = 0\narrival: -> X @ 500\ndeath: X -> @ X", [2], 20_000)["X"]
    mean = 500 * -math.expm1(-2)
    assert_mean(end, mean)
    assert_mean((end - mean) ** 2, mean)


def test_the_boundary_rule_keeps_means_in_a_tiny_population():
    end = run("compartment X = 2\ncompartment Y = 0\ngo: X -> Y @ X", [1], 40_000)
    assert (end["X"] == 0).any() and (end["X"] >= 0).all() and (end["Y"] >= 0).all()
    assert_mean(end["X"], 2 / math.e)


def test_zero_infected_is_reached_and_absorbs():
    result = run(SIR, np.arange(200), 300)
    assert all((result[name] >= 0).all() for name in "SEIR")
    np.testing.assert_allclose(sum(result[name] for name in "SEIR"), 100, rtol=1e-12)
    np.testing.assert_allclose(result["recovery"].cumsum("time"), result["R"], atol=1e-10)
    over = (result["E"] + result["I"]).values == 0
    assert over[:, -1].all() and (over[:, 1:] >= over[:, :-1]).all()


@pytest.mark.slow
def test_extinction_is_as_likely_as_in_fellers_diffusion():
    end = run("compartment X = 4\nbirth: X -> 2 X @ 1.5 * X\ndeath: X -> @ X", [4], 4000, dt=0.005)["X"]
    assert_mean(end == 0, math.exp(-2 * 4 * 0.5 / (2.5 * -math.expm1(-2))))


def test_without_any_noise_it_solves_the_equations():
    result = run(SIR, [5, 10, 20], 1, demographic=False)
    np.testing.assert_allclose(result["I"][0], km.solve(SIR, [5, 10, 20])["I"], rtol=1e-5)


def test_the_flow_out_of_an_empty_compartment_is_capped_at_the_flow_in():
    text = "compartment S = 10\ncompartment V = 0\nbirth: -> S @ 1\ndose: S -> V @ 5"
    with pytest.warns(km.KermackWarning):
        result = run(text, [1, 10], 1, demographic=False, dt=0.3)
    np.testing.assert_allclose(result["S"][0], [6, 0], atol=1e-12)
    np.testing.assert_allclose(result["V"][0], [5, 20])


def test_a_rate_that_is_negative_only_between_whole_numbers_counts_as_zero():
    assert (run("compartment X = 6\nfight: 2 X -> X @ X * (X - 1)", [20], 200)["X"] < 1.01).all()
