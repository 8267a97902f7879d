import math

import mpmath
import numpy as np
import pytest
from scipy import stats
from support.sample_checks import assert_follows

from kermack.jit import kernel
from kermack.runtime import samplers
from kermack.runtime.rng import key_of, start_stream

DRAWS = 400_000


def stream():
    generator = np.zeros(4, np.uint64)
    start_stream(generator, key_of(1)[0], 0)
    return generator


@kernel
def binomials(generator, n, p, out):
    for i in range(len(out)):
        out[i] = samplers.binomial(generator, n, p)


@kernel
def poissons(generator, mean, out):
    for i in range(len(out)):
        out[i] = samplers.poisson(generator, mean)


@kernel
def normals(generator, out):
    for i in range(len(out)):
        out[i] = samplers.normal(generator)


def sample(fill, *arguments, draws=DRAWS):
    out = np.empty(draws)
    fill(stream(), *arguments, out)
    return out


def assert_cells_follow(draws, cdf, edges):
    """A chi-squared test on the cells between edges."""
    expected = np.diff([0, *cdf(edges), 1]) * len(draws)
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


def assert_counts_follow(draws, law):
    mean, sd = law.mean(), law.std()
    edges = np.unique(np.floor(mean + (sd + 1) * np.linspace(-4, 4, 150)))
    edges = edges[(law.cdf(edges) > 2e-5) & (law.sf(edges) > 2e-5)]
    assert (draws == np.floor(draws)).all()
    assert_cells_follow(draws, law.cdf, edges)


CASES = [(1, 0.3), (5, 0.5), (19, 0.5), (20, 0.5), (21, 0.49), (40, 0.97), (100, 0.1), (100, 0.8), (300, 0.3)]
CASES += [(1e4, 1e-6), (1e4, 0.00099), (1e4, 0.00101), (1e6, 0.2), (1e15, 3e-15), (1e15, 3e-14), (1e12, 0.4)]


@pytest.mark.parametrize(("n", "p"), CASES)
def test_binomial_has_the_exact_distribution(n, p):
    assert_counts_follow(sample(binomials, float(n), p), stats.binom(int(n), p))


@pytest.mark.slow
def test_a_mixed_batch_has_each_exact_distribution():
    batch, drawn = samplers.new_batch(DRAWS // 2 * len(CASES)), np.empty(DRAWS // 2 * len(CASES))
    batch.trials[:] = np.tile([n for n, _ in CASES], DRAWS // 2)
    batch.hazards[:] = np.tile([-math.log1p(-p) for _, p in CASES], DRAWS // 2)
    samplers.draw_batch(stream(), batch, drawn)
    for draws, (n, p) in zip(drawn.reshape(-1, len(CASES)).T, CASES, strict=True):
        assert_counts_follow(draws, stats.binom(int(n), p))


def test_certain_outcomes():
    assert not sample(binomials, 1e9, 0.0, draws=100).any()
    assert not sample(binomials, 0.0, 0.3, draws=100).any()
    assert (sample(binomials, 1e9, 1.0, draws=100) == 1e9).all()
    assert not sample(poissons, 0.0, draws=100).any()


@pytest.mark.parametrize(("n", "p"), [(25, 0.45), (1000, 0.02), (9e15, 0.3), (9e15, 1e-14)])
def test_the_rejection_test_is_accurate_for_any_count(n, p):
    mode, sd = math.floor((n + 1) * p), math.sqrt(n * p * (1 - p))
    with mpmath.workdps(50):

        def log_pmf(k):
            odds = mpmath.mpf(p) / (1 - mpmath.mpf(p))
            return k * mpmath.log(odds) - mpmath.loggamma(k + 1) - mpmath.loggamma(int(n) - k + 1)

        for k in (mode + round(z * sd) for z in (-4, -1, 0, 2, 5)):
            found = samplers._log_ratio(float(k), float(mode), float(n), p)
            assert found == pytest.approx(float(log_pmf(k) - log_pmf(mode)), abs=1e-13 + 1e-14 * sd)


@pytest.mark.parametrize("mean", [0.001, 0.7, 9.99, 10, 14.5, 300, 1e6])
def test_poisson_has_the_exact_distribution(mean):
    assert_counts_follow(sample(poissons, float(mean)), stats.poisson(mean))


def test_huge_counts_are_normal_and_use_every_digit():
    for draws, mean, variance in [(sample(poissons, 1e14), 1e14, 1e14), (sample(binomials, 8e15, 0.5), 4e15, 2e15)]:
        assert_cells_follow((draws - mean) / math.sqrt(variance), stats.norm.cdf, np.linspace(-4, 4, 81))
        assert stats.chisquare(np.bincount(draws.astype(np.int64) % 16)).pvalue > 1e-4


def test_normal_has_the_exact_distribution_far_into_the_tails():
    assert_cells_follow(sample(normals, draws=5_000_000), stats.norm.cdf, np.linspace(-4.4, 4.4, 89))


@pytest.mark.parametrize(("marked", "total", "draws"), [(3, 10, 4), (9, 10, 8), (4000, 10_000, 700)])
def test_hypergeometric(marked, total, draws):
    generator = stream()
    sample = [int(samplers.hypergeometric(generator, float(marked), float(total), float(draws))) for _ in range(10_000)]
    assert_follows(sample, stats.hypergeom.pmf(np.arange(draws + 1), total, marked, draws))
