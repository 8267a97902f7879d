import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import kermack as km
from kermack.runtime.vary import Variation
from kermack.stochastic.fixed_step import fixed_step_job

SIS = """
parameter beta = 2
compartment S = 8
compartment I = 2
infected I
infection: S -> I @ beta * {} * S * I / N
recovery: I -> S @ I
"""


def step_matrix(dt, factor=1.0):
    i = np.arange(11)
    up, down = 2 * factor * i * (10 - i) / 10 * dt, i * dt
    return np.diag(1 - up - down) + np.diag(up[:-1], 1) + np.diag(down[1:], -1)


def assert_law(sample, pmf):
    seen, possible = np.bincount(sample, minlength=len(pmf)), pmf > 0
    assert not seen[~possible].any()
    assert stats.chisquare(seen[possible], pmf[possible] * len(sample)).pvalue > 1e-4


@pytest.mark.parametrize(("factor", "value"), [("1", lambda t: 1), ("exp(-t)", lambda t: math.exp(-t))])
def test_it_follows_the_discrete_chain_exactly(factor, value):
    times, steps = [0.05, 0.08, 0.24, 0.3, 2], [0, 1, 3, 3, 25]
    result = km.simulate(km.parse(SIS.format(factor)), times, runs=60_000, seed=1, method="dtmc", dt=0.08)
    laws = [np.eye(11)[2]]
    for k in range(25):
        laws.append(laws[-1] @ step_matrix(0.08, value(k * 0.08)))
    assert (result["I"][:, 0] == 2).all()
    for column in range(1, 5):
        assert_law(result["I"].values[:, column], laws[steps[column]])


def test_actions_on_the_grid_keep_the_law():
    model = km.parse(SIS.format(1) + "at 0.24: beta = 1")
    result = km.simulate(model, [0.56], runs=60_000, seed=1, method="dtmc", dt=0.08)
    power = np.linalg.matrix_power
    assert_law(result["I"].values[:, 0], (power(step_matrix(0.08), 3) @ power(step_matrix(0.08, 0.5), 4))[2])


def test_output_times_do_not_change_the_path():
    model, options = km.parse(SIS.format(1)), {"runs": 50, "seed": 1, "method": "dtmc", "dt": 0.08, "record": ["I"]}
    fine = km.simulate(model, np.arange(301) / 100, **options)
    xr.testing.assert_equal(fine.sel(time=[1, 3]), km.simulate(model, [1, 3], **options))
    assert abs(fine["I"].diff("time")).max() == 1


def test_it_converges_to_exact_as_dt_falls():
    model = km.parse("compartment X = 4\ndeath: X -> @ X")
    exact = stats.binom(4, math.exp(-0.5)).pmf(range(5))
    distances = []
    for dt in (0.25, 0.05, 1e-7):
        end = km.simulate(model, [0.5], runs=100_000, seed=1, method="dtmc", dt=dt)["X"].values[:, 0]
        distances.append(abs(np.bincount(end, minlength=5) / len(end) - exact).sum())
    assert distances[0] > 4 * distances[1] > 16 * distances[2]
    assert_law(end, exact)


def test_a_dt_that_is_too_long_in_any_reachable_state_is_refused():
    # The total rate is greatest, 11.2, at I = 7 and 8, which one step from I = 2 cannot reach.
    model = km.parse(SIS.format(1))
    with pytest.raises(km.ModelError, match=r"largest valid dt is 0\.0892857"):
        km.simulate(model, [0.09], method="dtmc", dt=0.09)
    assert km.simulate(model, [50], runs=100, seed=1, method="dtmc", dt=0.0892857).attrs["dt"] == 0.0892857


def test_an_open_model_is_checked_in_each_state_that_it_visits():
    with pytest.raises(km.ModelError, match=r"X = 11.*largest valid dt in that state is 0\.090909"):
        km.simulate(km.parse("compartment X = 1\nbirth: X -> 2 X @ X"), [100], seed=1, method="dtmc", dt=0.1)


def test_vary_is_checked_with_its_own_values():
    model = km.parse(SIS.format(1)).set(beta=100)
    variation = Variation.of(model.flat, {"beta": [1, 2]})
    assert fixed_step_job(model, "dtmc", np.ones(1), None, 1, 0.05, True, variation).dt == 0.05


def test_the_default_step_is_not_tiny_where_a_condition_makes_every_step_cost():
    model = km.parse("parameter b = 10\ncompartment X = 0\ncome: -> X @ b\nwhen t > 3: b = 20")
    assert km.simulate(model, [5], method="dtmc", seed=1).attrs["dt"] == 0.005
