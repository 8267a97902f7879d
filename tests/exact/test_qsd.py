import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support.small_models import seir, sir, sirs, sis

import kermack as km
from kermack import exact


@pytest.mark.parametrize(
    ("n", "beta", "mean", "time"),
    [(100, 2, 48.9304516654, 128096970.327), (1000, 1.5, 331.302251502, 1.02098143762e31)],
)
def test_quasi_stationary_reference_values(n, beta, mean, time):
    settled = exact.quasi_stationary(sis(n, beta))
    infected = settled.marginal("I")
    assert_allclose([infected.mean, settled.duration.mean, 1 / infected.pmf[1]], [mean, time, time], rtol=1e-11)
    assert settled.marginal("S").mean == pytest.approx(n - mean)
    assert_allclose(settled.duration.cdf([1, time]), stats.expon(scale=time).cdf([1, time]), rtol=1e-9)


@pytest.mark.parametrize(
    "model", [sis(60, 0.5), sirs(14, 3, 0.5), sirs(14, 3, 0.002), seir(7, more=["waning: R -> S @ R"])], ids=range(4)
)
def test_quasi_stationary_is_the_leading_eigenvector(model):
    chain = km.MarkovChain.from_model(model)
    kept = (chain.counts[list(model.infected)].sum(axis=1) > 0).to_numpy()
    values, vectors = linalg.eig(chain.matrix.toarray()[kept][:, kept].T)
    leading = vectors[:, np.argmax(values.real)].real
    settled = exact.quasi_stationary(model)
    assert_allclose(
        settled.marginal("S").pmf[: chain.counts["S"][kept].max() + 1],
        np.bincount(chain.counts["S"][kept], leading / leading.sum()),
        atol=1e-10,
    )
    assert settled.duration.mean == pytest.approx(-1 / values.real.max(), rel=1e-9)


def test_an_outbreak_that_burns_out_lasts_in_its_slowest_state():
    assert exact.quasi_stationary(sir(30, recovery="after erlang(2, 3)")).duration.mean == pytest.approx(2 / 3)
    settled = exact.quasi_stationary(seir(10))
    assert_allclose(settled.marginal("E").pmf[:2], [0.7, 0.3], rtol=1e-9)
    assert settled.marginal("R").mean == pytest.approx(9)


def test_the_approximation_without_extinction():
    i = np.arange(1.0, 40)
    shares = np.cumprod(np.append(1, 1.2 * i * (40 - i) / 40 / (i + 1)))
    settled = exact.quasi_stationary(sis(40, 1.2), approximate=True)
    assert_allclose(settled.marginal("I").pmf[1:], shares / shares.sum(), rtol=1e-12)
    assert "approximation" in repr(settled.marginal("I"))
