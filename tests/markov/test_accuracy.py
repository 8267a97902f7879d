import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from support.chain_oracles import generator, negated_block, sis_rates

import kermack as km
from kermack import MarkovChain
from kermack.markov import ordering, phase_type


def lattice(side, dimensions, up, down):
    line = sparse.diags_array([np.full(side - 1, up), np.full(side - 1, down)], offsets=[1, -1])
    rates = line
    for _ in range(dimensions - 1):
        rates = sparse.kronsum(rates, line)
    return rates


@pytest.mark.parametrize(("side", "dimensions", "up"), [(60, 2, 0.5), (60, 2, 1e-20), (14, 3, 1e-7), (14, 3, 1e40)])
def test_every_stationary_probability_has_its_digits(side, dimensions, up):
    height = sum(np.indices([side] * dimensions)).ravel()
    exact = up ** (height - (height.max() if up > 1 else 0.0))
    found = MarkovChain.from_rates(lattice(side, dimensions, up, 1.0)).stationary()[0]
    assert_allclose(found, exact / exact.sum(), rtol=1e-12, atol=1e-305)


def test_rates_of_wildly_different_sizes():
    rng = np.random.default_rng(5)
    rates = 10.0 ** rng.uniform(-250, 0, (45, 45)) * (rng.random((45, 45)) < 0.15)
    rates += 1e-200 * np.eye(45, k=-1) + np.eye(45, k=1)
    np.fill_diagonal(rates, 0)
    rates[1:, 0] = [1e-300] + [0] * 43
    with mp.workdps(1000):
        exact = [float(mp.log10(x)) for x in mp.lu_solve(negated_block(rates, range(1, 45)), mp.ones(44, 1))]
    assert max(exact) > 320
    chain = MarkovChain.from_rates(rates)
    assert_allclose(chain.hitting_time(0, log10=True)[1:], exact, atol=1e-11, rtol=0)
    with pytest.warns(km.KermackWarning, match="log10=True"):
        assert np.isinf(chain.hitting_time(0)).any()


def test_a_hub_does_not_fill_the_chain():
    size = 30_000
    rates = sparse.eye_array(size, k=1, format="lil")
    rates[1:, 0] = 1e-3
    found = MarkovChain.from_rates(rates).stationary()[0]
    assert_allclose(found[:-1], 1e-3 / 1.001 ** np.arange(1, size), rtol=1e-9)


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(ordering, "MOST_ENTRIES", 10_000)
    with pytest.raises(km.LimitError, match="memory"):
        MarkovChain.from_rates(lattice(14, 3, 1.0, 1.0)).stationary()


def test_a_geometric_time():
    time = MarkovChain([[0.8, 0.2], [0, 1]]).hitting_distribution(1, 0)
    exact = stats.geom(0.2)
    assert_allclose([time.mean, time.std, time.moment(4)], [5, exact.std(), exact.moment(4)])
    assert_allclose(time.cdf([-1, 0, 1, 2.5, 30]), exact.cdf([-1, 0, 1, 2.5, 30]))
    assert_allclose(time.quantile([0.2, 0.36, 0.5, 0.999, 1]), [1, 2, 4, 31, np.inf])


def test_a_fixed_time():
    time = MarkovChain(np.eye(5, k=1) + np.diag([0, 0, 0, 0, 1])).hitting_distribution(4, 0)
    assert (time.mean, time.std, time.quantile(0.01), time.quantile(1)) == (4, 0, 4, 4)
    assert_allclose(time.cdf([3, 4]), [0, 1])


def test_both_tails_of_an_erlang_time():
    time = MarkovChain.from_rates(2 * np.eye(21, k=1)).hitting_distribution(20, 0)
    exact = stats.gamma(20, scale=0.5)
    assert_allclose(time.cdf([0.01, 1, 10]), exact.cdf([0.01, 1, 10]), rtol=1e-11)
    assert_allclose(time.sf([10, 60]), exact.sf([10, 60]), rtol=1e-11)
    assert_allclose(time.quantile([1e-9, 0.5, 0.999]), exact.ppf([1e-9, 0.5, 0.999]), rtol=1e-10)
    assert time.moment(3) == pytest.approx(exact.moment(3), rel=1e-13)
    assert time.plot().get_xlabel() == "hitting time"


def test_a_time_that_may_never_come():
    time = MarkovChain.from_rates([[0, 1, 3], [0, 0, 0], [0, 0, 0]]).hitting_distribution(1, {0: 0.8, 1: 0.2})
    assert time.probability == pytest.approx(0.4) and time.mean == np.inf and "infinite" in repr(time)
    assert_allclose(time.cdf([0, 0.5, np.inf]), [0.2, 0.4 - 0.2 * np.exp(-2), 0.4])
    assert_allclose(time.quantile([0.1, 0.3, 0.5]), [0, np.log(2) / 4, np.inf])


@pytest.mark.parametrize("beta", [0.8, 1.0, 1.3])
@pytest.mark.parametrize("dt", [None, 0.002])
def test_the_resolvent_agrees_with_the_matrix_exponential(monkeypatch, beta, dt):
    monkeypatch.setattr(phase_type.Survival, "_cheap_ticks", 0)
    q = generator(sis_rates(150, beta, 1))
    chain = MarkovChain.from_rates(q) if dt is None else MarkovChain(np.eye(151) + dt * q)
    times = np.array([3, 10, 40, 300, 5000])
    exact = [
        (linalg.expm(t * q) if dt is None else np.linalg.matrix_power(chain.matrix, round(t / dt)))[30, 0]
        for t in times
    ]
    assert_allclose(chain.hitting_distribution(0, 30).cdf(times / (dt or 1)), exact, atol=1e-9, rtol=0)


@pytest.mark.parametrize("stages", [2, 300])
def test_a_chain_with_no_cycles_by_its_laplace_transform(monkeypatch, stages):
    monkeypatch.setattr(phase_type.Survival, "_cheap_ticks", 0)
    monkeypatch.delattr(phase_type.Survival, "_krylov")
    chain = MarkovChain.from_rates(sparse.diags_array([np.ones(stages)], offsets=[1]))
    times = stats.gamma.ppf([0.001, 0.3, 0.5, 0.999], stages)
    assert_allclose(chain.hitting_distribution(stages, 0).cdf(times), [0.001, 0.3, 0.5, 0.999], atol=1e-10, rtol=0)


def test_two_slow_modes():
    rates = np.zeros((5, 5))
    rates[1, 2] = rates[2, 1] = rates[3, 4] = rates[4, 3] = 1
    rates[2, 3], rates[4, 0] = 2e-30, 6e-30
    time = MarkovChain.from_rates(rates).hitting_distribution(0, 1)
    x = np.array([0.1, 1, 5])
    exact = 1 - 1.5 * np.exp(-x) + 0.5 * np.exp(-3 * x)
    assert_allclose(time.cdf(1e30 * x), exact, atol=1e-10, rtol=0)
    assert time.quantile(exact[1]) == pytest.approx(1e30, rel=1e-9)


def test_an_astronomical_time_is_early_or_exponential():
    chain = MarkovChain.from_rates(sis_rates(1000, 2, 1))
    from_all, from_one = (chain.hitting_distribution(0, start) for start in (1000, 1))
    slow = 1.2152351693971e83
    assert_allclose(from_all.cdf([1e20, 1e70, slow]), -np.expm1(-np.array([1e20, 1e70, slow]) / slow), rtol=1e-9)
    assert_allclose(from_all.quantile([1e-6, 0.5]), -slow * np.log1p([-1e-6, -0.5]), rtol=1e-9)
    lasting = 6.06394963976296e82 / slow
    assert_allclose(from_one.sf([1e3, 1e9, 1e60]), lasting, rtol=1e-10)
    assert from_one.quantile(0.9) == pytest.approx(slow * np.log(lasting / 0.1), rel=1e-9)
    assert from_one.cdf(from_one.quantile(0.3)) == pytest.approx(0.3, rel=1e-10)
