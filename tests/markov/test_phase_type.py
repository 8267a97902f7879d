import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from support.chain_oracles import generator, sis_rates

from kermack import MarkovChain
from kermack.markov import phase_type


@pytest.mark.parametrize("beta", [0.8, 1.0, 1.3])
@pytest.mark.parametrize("dt", [None, 0.002])
def test_the_resolvent_agrees_with_the_matrix_exponential(monkeypatch, beta, dt):
    monkeypatch.setattr(phase_type.PhaseType, "_cheap_ticks", 0)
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
    monkeypatch.setattr(phase_type.PhaseType, "_cheap_ticks", 0)
    monkeypatch.delattr(phase_type.PhaseType, "_krylov")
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
