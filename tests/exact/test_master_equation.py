import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support.chain_oracles import generator, sis_rates
from support.small_models import build, sis, two_groups

import kermack as km
from kermack import exact


def test_pure_birth_is_geometric():
    times = np.array([0, 1, 2.5])
    course = exact.distribution(build({"I": 1}, ["birth: I -> 2 I @ I"]), times, cap=500)
    marginal = course.marginal("I")
    assert marginal.dims == ("time", "I") and course.error_bound < 1e-10
    assert np.abs(marginal.sel(time=1) - stats.geom(np.exp(-1)).pmf(marginal["I"])).sum() <= course.error_bound
    assert_allclose(course.mean("I"), np.exp(times), rtol=1e-12)
    assert_allclose(course.std("I") ** 2, np.exp(2 * times) * -np.expm1(-times), rtol=1e-11)
    assert course.beyond[2] == pytest.approx((-np.expm1(-2.5)) ** 500, rel=1e-6)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_the_master_equation(dt):
    q, times = generator(sis_rates(30, 1.5, 1)), [0, 0.5, 3, 40]
    oracle = [
        linalg.expm(t * q) if dt is None else np.linalg.matrix_power(np.eye(31) + dt * q, round(t / dt)) for t in times
    ]
    course = exact.distribution(sis(30, 1.5, cases=2), times, dt=dt)
    assert_allclose(course.marginal("I"), np.array(oracle)[:, 2], atol=1e-12)
    assert_allclose(course.extinct, np.array(oracle)[:, 2, 0], atol=1e-12)
    assert_allclose(course.mean("S") + course.mean("I"), 30)


def test_very_late_times():
    model, times = sis(100, 2), [1e3, 1e8, 1e9]
    assert_allclose(exact.distribution(model, times).extinct, exact.duration(model).cdf(times), rtol=1e-10)


def test_a_compartment_that_was_left_out_can_be_asked_for():
    model = build({"I": 12, "R": 0, "D": 0}, ["recover: I -> R @ 3 * I", "die: I -> D @ I"])
    dead = exact.distribution(model, [0.5]).marginal("D")
    assert_allclose(dead[0], stats.binom(12, -np.expm1(-2) / 4).pmf(range(13)), rtol=1e-11)


def test_levels_and_totals_of_a_group():
    course = exact.distribution(two_groups((4, 6), 2), [1, 2])
    assert_allclose(course.marginal("I"), exact.distribution(sis(10, 2), [1, 2]).marginal("I"), rtol=1e-12)
    assert_allclose(course.mean("I[a]") + course.mean("I[b]"), course.mean())


def test_the_sis_mean_lies_below_the_deterministic_solution():
    model, times = sis(100, 2, cases=2), np.arange(1.0, 21)
    assert np.all(exact.distribution(model, times).mean("I").values < km.solve(model, times)["I"].values)
