import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.chain_oracles import generator, negated_block, sis_rates
from support.small_models import birth_death, build, sir, sirs, sis, two_groups

import kermack as km
from kermack import exact

CROWDED = birth_death("r * (I - I^2 / (2 * K))", "r * I^2 / (2 * K)", 20)
CROWDED_DEATHS = birth_death("r * I", "r * I^2 / K", 20)


@pytest.mark.parametrize(
    ("n", "beta", "gamma", "from_one", "from_all"),
    [
        (50, 1, 2 / 3, 47.6160558884, 159.534366486),
        (100, 1, 2 / 3, 1105.63441053, 3574.19962985),
        (100, 0.01, 0.005, 1.253568604e10, 2.561939558e10),
        (1000, 2, 1, 6.06394963976296e82, 1.2152351693971e83),
    ],
)
def test_sis_reference_values(n, beta, gamma, from_one, from_all):
    time = exact.duration(sis(n, beta, gamma))
    assert_allclose([time.mean, time.by_start[1], time.by_start[n]], [from_one, from_one, from_all], rtol=4e-10)


def test_past_the_range_of_a_double():
    time = exact.duration(sis(10_000, 2))
    assert time.mean == np.inf and "1.6855e+837" in repr(time)
    logs = 837 + np.log10([1.68549549714858, 3.37166573255703])
    assert_allclose([time.log10_mean, time.log10_by_start[10_000]], logs, atol=1e-11, rtol=0)
    levels = np.array([1e-9, 0.5])
    found = exact.duration(sis(10_000, 2, cases=10_000)).log10_quantile(levels)
    assert_allclose(found, logs[1] + np.log10(-np.log1p(-levels)), atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("b", "d", "mean"), [(0.02, 0.03, 249.9153772), (0.025, 0.025, 800), (0.03, 0.02, 56826.15914)]
)
def test_linear_birth_and_death(b, d, mean):
    assert exact.duration(birth_death(f"{b} * I", f"{d} * I", 20), cap=20).mean == pytest.approx(mean, rel=3e-10)


def test_the_chance_of_meeting_a_cap():
    time = exact.duration(birth_death("I", "2 * I", 1), cap={"I": 9})
    assert time.beyond == pytest.approx(1 / 1023, rel=1e-13) and "I ≤ 9" in repr(time)


@pytest.mark.parametrize(
    ("model", "time", "mean", "std"),
    [(CROWDED, 7853096.672, 9.435051, 2.308923), (CROWDED_DEATHS, 187410.692, 8.848203, 3.171331)],
    ids=range(2),
)
def test_logistic_growth(model, time, mean, std):
    assert exact.duration(model, cap=20).mean == pytest.approx(time, abs=5e-4)
    settled = exact.quasi_stationary(model, cap=20).marginal("I")
    assert_allclose([settled.mean, settled.std], [mean, std], atol=5e-7, rtol=0)


@pytest.mark.parametrize(("sizes", "beta"), [((10, 20), 1.5), ((90, 120), 2), ((60, 90), 2000)])
def test_two_groups_that_mix_evenly_are_one(sizes, beta):
    one, two = sis(sum(sizes), beta), two_groups(sizes, beta)
    times = exact.duration(one), exact.duration(two)
    assert times[0].log10_mean > 15 or sum(sizes) == 30
    assert times[1].log10_mean == pytest.approx(times[0].log10_mean, abs=1e-12)
    assert times[1].log10_quantile(0.9) == pytest.approx(times[0].log10_quantile(0.9), abs=1e-10)
    assert_allclose(*(exact.quasi_stationary(each).marginal("I").pmf for each in (one, two)), rtol=1e-9, atol=1e-290)


def test_moments_in_two_dimensions():
    model = sirs(9, 900, 700)
    chain = km.MarkovChain.from_model(model)
    kept = np.flatnonzero(chain.counts["I"] > 0).tolist()
    start, time = kept.index(chain.states.index((8, 1, 0))), exact.duration(model)
    with mp.workdps(60):
        block, moment = negated_block(chain.matrix, kept), mp.ones(len(kept), 1)
        for order in (1, 2, 3):
            moment = mp.lu_solve(block, order * moment)
            assert time.moment(order) == pytest.approx(float(moment[start]), rel=1e-12)
    assert time.mean > 1e15 and time.by_start[8, 1] == time.mean


def test_the_last_of_many_independent_cases():
    time = exact.duration(sir(50, 0.0, cases=20))
    k, t = np.arange(1, 21), np.array([0.05, 1, 4, 30])
    assert_allclose([time.mean, time.std], [np.sum(1 / k), np.sqrt(np.sum(1.0 / k**2))], rtol=1e-12)
    assert_allclose(time.cdf(t), (-np.expm1(-t)) ** 20, rtol=1e-11)
    assert time.quantile(0.3) == pytest.approx(-np.log1p(-(0.3 ** (1 / 20))), rel=1e-11)


def test_steps_keep_the_mean_and_are_in_model_time():
    model, dt = sis(20, 1.5), 0.01
    smooth, stepped = exact.duration(model), exact.duration(model, dt=dt)
    assert stepped.mean == pytest.approx(smooth.mean, rel=1e-13)
    assert stepped.moment(2) == pytest.approx(smooth.moment(2) - dt * smooth.mean, rel=1e-13)
    matrix = np.eye(21) + dt * generator(sis_rates(20, 1.5, 1))
    assert_allclose(km.MarkovChain.from_model(model, dt).matrix.toarray(), matrix, atol=1e-15)
    assert_allclose(stepped.cdf([0.07, 0.079, 5]), [np.linalg.matrix_power(matrix, n)[1, 0] for n in (7, 7, 500)])
    median = stepped.quantile(0.5)
    assert stepped.cdf(median - dt) < 0.5 <= stepped.cdf(median)


def test_extinction_that_is_not_certain():
    model = build({"I": 1, "C": 0}, ["clear: I -> @ 3 * I", "carry: I -> C @ I"], "I, C")
    time = exact.duration(model)
    assert time.mean == np.inf and time.probability == pytest.approx(0.75)
    assert time.cdf(0.5) == pytest.approx(0.75 * -np.expm1(-2))
    with pytest.raises(km.UnsupportedError, match="not certain"):
        exact.quasi_stationary(model)


@pytest.mark.parametrize(
    ("r0", "region"), [(1.5, "above"), (0.5, "below"), (0.995, "near"), (1, "near"), (1.005, "near")]
)
def test_large_n_approximations_come_close(r0, region):
    model = sis(40_000, 3 * r0, 3)
    for time in (exact.duration(model), exact.quasi_stationary(model).duration):
        best = time.approximations[0]
        assert best.region == region and "approximation" in repr(time)
        assert best.log10_mean == pytest.approx(time.log10_mean, abs=0.005)


@pytest.mark.parametrize("rho", [-1, 0, 1])
def test_the_critical_diffusion(rho):
    """The decay rate is where the power series of x·f″ + x(ρ − x)·f′ + λf = 0 stops growing like exp(x²/2)."""

    def far_out(rate):
        series = [mp.mpf(0), mp.mpf(1)]
        for k in range(1, 700):
            series.append(((k - 1) * series[k - 1] - (rho * k + rate) * series[k]) / (k * (k + 1)))
        return mp.polyval(series[::-1], 10)

    time = exact.quasi_stationary(sis(100, 1 + rho / 10)).duration.approximations[0].mean / 10
    assert time == pytest.approx({-1: 0.548, 0: 0.900, 1: 1.831}[rho], abs=5e-4)
    with mp.workdps(80):
        assert far_out(mp.mpf(0.9999 / time)) > 0 > far_out(mp.mpf(1.0001 / time))


def test_sis_is_recognised_by_its_rates_alone():
    events = ["a: U -> V @ U * V / 50", "b: V -> U @ 0.75 * V", "c: V -> U @ 0.25 * V"]
    (found,) = exact.duration(build({"U": 97, "V": 3}, events, "V")).approximations
    assert found.mean == pytest.approx(7 / 8 * np.sqrt(2 * np.pi / 100) * 2 * np.exp(100 * (np.log(2) - 0.5)))
    assert exact.duration(CROWDED).approximations == exact.duration(sir(10)).approximations == ()
