"""The whole sampler on densities whose answers are known: explore, then run the chains until they converge."""

import numpy as np
import pytest
from scipy import integrate, stats

from kermack.inference.chains import run_until_converged, valleys
from kermack.inference.climb import climb
from kermack.inference.metropolis import Target
from kermack.inference.mixture import Mixture, fit_mixture
from kermack.inference.smc import NoSupport, explore

SD = 3.0  # of the prior, in each coordinate


def target(size, loglik):
    return Target(lambda z: -(z**2).sum(axis=1) / 2 / SD**2, loglik, lambda n, rng: rng.normal(0, SD, (n, size)))


def draw(size, loglik, guess=0.0, **options):
    found = explore(target(size, loglik), np.full(size, guess), 16, np.random.default_rng(1), **options)
    run = run_until_converged(found.kernel, 250, lambda z: z, lambda values: values[:, :0], most_thinning=256)
    assert run.converged and found.complete
    return run.z.reshape(-1, size), run.diagnostics.ess


def normal(z, centre, sd):
    return stats.norm.logpdf(z, centre, sd).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("widely", [True, False])
def test_a_normal_posterior_whose_scales_differ_ten_thousandfold(widely):
    sds = np.logspace(-4, 0, 5)
    z, ess = draw(5, lambda z: normal(z, 1.0, sds), widely=widely)
    variance = 1 / (1 / sds**2 + 1 / SD**2)
    scores = (z - variance / sds**2) / np.sqrt(variance)
    assert (np.abs(scores.mean(axis=0)) < 4 / np.sqrt(ess)).all()
    assert (np.abs(scores.std(axis=0) - 1) < 4 / np.sqrt(2 * ess)).all()


def test_a_thin_curved_ridge_is_followed_to_its_ends():
    z, ess = draw(2, lambda z: normal(z[:, 1:] - z[:, :1] ** 2, 0, 0.02))
    x = np.linspace(-6, 6, 4001)
    cdf = integrate.cumulative_trapezoid(stats.norm.pdf(x, 0, SD) * stats.norm.pdf(x**2, 0, SD), x, initial=0)
    assert stats.kstest(z[:, 0], lambda at: np.interp(at, x, cdf / cdf[-1])).statistic < 1.95 / np.sqrt(ess[0])
    assert valleys(z[:, 0], ess[0]) == []


@pytest.mark.parametrize(("narrow", "guess"), [(0.2, -2.0), (0.001, 2.002)], ids=["by tempering", "from the guess"])
def test_two_modes_get_their_weights(narrow, guess):
    z, ess = draw(3, lambda z: np.logaddexp(normal(z, -2, 0.3) + np.log(3), normal(z, 2, narrow)), guess)
    wide, thin = (stats.norm.pdf(2, 0, np.hypot(SD, sd)) ** 3 for sd in (0.3, narrow))
    share = thin / (3 * wide + thin)
    assert (z[:, 0] > 0).mean() == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / ess[0]))
    (cut,) = valleys(z[:, 0], ess[0])
    assert -1.2 < cut < 1.99


def test_a_mode_that_is_found_and_not_followed_is_owned_up_to(monkeypatch):
    monkeypatch.setattr("kermack.inference.smc._MOST_GROUPS", 1)
    two = target(3, lambda z: np.logaddexp(normal(z, -2, 0.3), normal(z, 2, 0.001)))
    assert not explore(two, np.full(3, 2.0), 4, np.random.default_rng(1)).complete


def test_points_with_no_likelihood_get_no_weight():
    z, ess = draw(2, lambda z: np.where(z[:, 0] > SD, 0.0, np.where(z[:, 1] > 0, np.nan, -np.inf)))
    assert stats.kstest(z[:, 0], stats.truncnorm(1, np.inf, scale=SD).cdf).statistic < 1.95 / np.sqrt(ess[0])
    with pytest.raises(NoSupport):
        draw(2, lambda z: np.full(len(z), -np.inf))


def test_a_step_leaves_the_mixture_as_it_is():
    rng = np.random.default_rng(1)
    mixture = Mixture(np.array([1.0, 3.0]), np.array([[0.0], [2.0]]), np.array([[[0.3]], [[1.5]]]))
    z = mixture.draw(20_000, rng)
    for _ in range(5):
        z = mixture.step(z, rng.random(len(z)), rng)
    x = np.linspace(-80, 80, 40_001)
    cdf = integrate.cumulative_trapezoid(np.exp(mixture.log_density(x[:, None])), x, initial=0)
    assert stats.kstest(z[:, 0], lambda at: np.interp(at, x, cdf / cdf[-1])).pvalue > 1e-3


def test_copies_of_one_point_still_give_a_proposal():
    mixture = fit_mixture(np.ones((50, 3)), np.random.default_rng(1))
    assert np.isfinite(mixture.log_density(mixture.draw(10, np.random.default_rng(1)))).all()


def test_each_climber_reaches_the_mode_of_its_own_basin():
    def density(z):
        return -10 * (z[:, 0] ** 2 - 1) ** 2 - 1000 * (z[:, 1] - z[:, 0]) ** 2

    ends = climb(density, np.array([[-2.0, -1.5], [0.6, 0.7]]), np.ones(2), lambda: None)
    np.testing.assert_allclose(ends, [[-1, -1], [1, 1]], atol=0.03)


@pytest.mark.slow
def test_three_curved_ridges_at_once():
    z, ess = draw(6, lambda z: normal(z[:, 1::2] - z[:, ::2] ** 2 / 2, 0, 0.1))
    x = np.linspace(-8, 8, 4001)
    density = stats.norm.pdf(x, 0, SD) * stats.norm.pdf(x**2 / 2, 0, np.hypot(SD, 0.1))
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    for j in (0, 2, 4):
        assert stats.kstest(z[:, j], lambda at: np.interp(at, x, cdf / cdf[-1])).statistic < 1.95 / np.sqrt(ess[j])
