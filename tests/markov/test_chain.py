import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse, stats
from support.chain_oracles import generator, sis_rates

import kermack as km
from kermack import MarkovChain

TWO = [[0.7, 0.3], [0.2, 0.8]]
FOUR = [[0.5, 0.5, 0, 0], [0.5, 0.5, 0, 0], [0.25, 0.25, 0.25, 0.25], [0, 0, 0, 1]]


@pytest.fixture(params=[np.array, sparse.csr_array, sparse.coo_matrix], ids=["dense", "csr", "coo"])
def form(request):
    return lambda rows: request.param(np.array(rows, float))


def test_two_states(form):
    chain = MarkovChain(form(TWO), ["ill", "well"])
    assert_allclose(chain.stationary(), [[0.4, 0.6]])
    assert_allclose(chain.limit(), [0.4, 0.6])
    assert_allclose(chain.return_time(), [2.5, 1 / 0.6])
    assert_allclose(chain.hitting_time("ill"), [0, 5])
    assert_allclose(chain.distribution("ill", [0, 1, 5, 1e15])[:, 0], 0.4 + 0.6 * 0.5 ** np.array([0, 1, 5, 1e15]))
    assert chain.long_run_average({"ill": 10}) == pytest.approx(4)
    assert chain.path_probability(["ill", "well", "well"], start=[0.5, 0.5]) == pytest.approx(0.5 * 0.3 * 0.8)
    assert chain.path_probability(["ill"] * 5001, log=True) == pytest.approx(5000 * np.log(0.7))
    power = chain.transition(7)
    assert sparse.issparse(power) == sparse.issparse(form(TWO))
    assert_allclose(sparse.csr_array(power).toarray(), np.linalg.matrix_power(TWO, 7))


def test_classes_and_passages(form):
    chain = MarkovChain(form(FOUR))
    assert chain.classes() == [[0, 1], [2], [3]]
    assert chain.recurrent_classes() == [[0, 1], [3]]
    assert (chain.transient_states(), chain.absorbing_states(), chain.recurrent_states()) == ([2], [3], [0, 1, 3])
    assert chain.is_closed([0, 1, 3]) and not chain.is_closed([2, 3]) and not chain.is_irreducible()
    assert_allclose(chain.stationary(), [[0.5, 0.5, 0, 0], [0, 0, 0, 1]])
    assert_allclose(chain.hitting_probability(3), [0, 0, 1 / 3, 1])
    assert_allclose(chain.hitting_time(3), [np.inf, np.inf, np.inf, 0])
    assert_allclose(chain.hitting_time(np.array([True, True, False, True])), [0, 0, 4 / 3, 0])
    assert_allclose(chain.expected_visits()[2:], [[np.inf, np.inf, 4 / 3, np.inf], [0, 0, 0, np.inf]])
    assert_allclose(chain.limit(2), [1 / 3, 1 / 3, 0, 1 / 3])
    with pytest.raises(km.ModelError, match="depends on the start"):
        chain.limit()


def test_a_periodic_chain_has_a_limit_only_from_a_balanced_start():
    flip = MarkovChain([[0, 1], [1, 0]])
    assert_array_equal(flip.periods(), [2, 2])
    assert_allclose(flip.occupancy(), [0.5, 0.5])
    assert_allclose(flip.limit([0.5, 0.5]), [0.5, 0.5])
    for start in (None, 0):
        with pytest.raises(km.ModelError, match="period 2"):
            flip.limit(start)
    fed = MarkovChain([[0, 1, 0, 0], [1, 0, 0, 0], [0.5, 0, 0, 0.5], [1, 0, 0, 0]])
    assert_array_equal(fed.periods(), [2, 2, 0, 0])
    assert_allclose(fed.limit(2), [0.5, 0.5, 0, 0])
    with pytest.raises(km.ModelError, match="period 2"):
        fed.limit(3)


@pytest.mark.parametrize(("size", "density"), [(6, 0.5), (70, 1), (150, 0.03), (150, 0.012)])
def test_random_chains_agree_with_dense_algebra(size, density):
    rng = np.random.default_rng(size)
    rates = rng.random((size, size)) * (rng.random((size, size)) < density) * (1 - np.eye(size))
    rates[np.arange(1, size), rng.integers(0, np.arange(1, size))] += 0.1
    chain, q = MarkovChain.from_rates(rates), generator(rates)
    green = np.linalg.inv(-q[1:, 1:])
    assert_allclose(chain.hitting_time(0)[1:], green.sum(axis=1), rtol=1e-10)
    assert_allclose(chain.stationary() @ q, 0, atol=1e-14)
    assert_allclose(chain.transition(0.7), linalg.expm(0.7 * q), atol=1e-13)
    assert_allclose(chain.distribution(3, [0.7, 2])[1], linalg.expm(2 * q)[3], atol=1e-13)
    rates[0] = 0
    stopped = MarkovChain.from_rates(rates)
    assert_allclose(stopped.expected_time(size - 1), [np.inf, *green[-1]], rtol=1e-10, atol=1e-13)
    assert_allclose(stopped.expected_visits(size - 1), [1, *(green[-1] * -np.diag(q)[1:])], rtol=1e-10, atol=1e-13)


def test_a_large_sparse_chain_is_never_made_dense():
    size = 50_000
    ring = MarkovChain(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size))
    assert ring.transition(3)[0, 3] == 1 and ring.periods()[0] == size
    assert_allclose(ring.stationary(), 1 / size)
    with pytest.raises(km.LimitError, match="one start"):
        ring.expected_visits()
    with pytest.raises(km.LimitError, match="distribution"):
        MarkovChain.from_rates(sis_rates(size, 2, 1)).transition(1)


def test_sample_paths_follow_the_chain():
    chain = MarkovChain(TWO, ["ill", "well"])
    path = chain.sample("ill", 20_000, seed=1)
    assert path.equals(chain.sample("ill", 20_000, seed=1)) and len(path) == 20_001
    after_ill = path.to_numpy()[1:][path.to_numpy()[:-1] == "ill"]
    assert stats.binomtest(int((after_ill == "well").sum()), len(after_ill), 0.3).pvalue > 1e-3
    jumps = MarkovChain.from_rates([[-2, 2], [5, -5]]).sample(0, 1000, seed=1)
    assert stats.kstest(np.diff(jumps.index)[::2], stats.expon(scale=0.5).cdf).pvalue > 1e-3
    assert MarkovChain.from_rates([[-1, 1], [0, 0]]).sample(0, 1e9, seed=1).tolist() == [0, 1]
