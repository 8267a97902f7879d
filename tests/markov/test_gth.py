import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support.chain_oracles import negated_block

import kermack as km
from kermack import MarkovChain
from kermack.markov import ordering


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


@pytest.mark.slow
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
