"""The filter's parts against slow twins: weights, resampling, and further batches."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack as km
from kermack.fitting.problem import prepare
from kermack.fitting.smc.resampling import find_ancestors, lay_out
from kermack.fitting.smc.weights import ALIVE, CHUNK, FAILED, TOTALS, accumulate, new_tile, score
from kermack.model.laws import LAWS
from kermack.runtime.log_densities import logpdf
from kermack.runtime.status import new_control

pytestmark = pytest.mark.slow
PEN = km.load("sir").set(S=19, I=1, beta=0.9, gamma=0.3)
PEN_DATA = pd.DataFrame({"time": range(1, 11), "y": [1, 0, 2, 3, 1, 2, 0, 1, 0, 0]})
ARRIVALS = "parameter rate = 2\ncompartment X = 0\ncompartment Y = 0\ncome: -> X @ rate"


def likelihood_of(model, data, law, method="gillespie", free=None, **options):
    observe = {"y": law}
    return prepare(model, data, observe=observe, method=method, free=free, estimating=bool(free), **options).likelihood


def scoring_of(law, y):
    made = likelihood_of(km.parse(ARRIVALS), pd.DataFrame({"time": [1], "y": [y]}), law)
    return made.reports, made.reports.scoring(np.ones(1), np.empty(0))


@pytest.mark.parametrize("y", [0, 1, 7, 30_000, 10**9])
@pytest.mark.parametrize("size", [None, 0.01, 3, 1e6, 1e14, "Y"])
def test_vector_densities_are_those_of_the_scalar_code(y, size):
    reports, scoring = scoring_of("poisson(X)" if size is None else f"negbin(X, {size})", y)
    rng, values, logs = np.random.default_rng(1), np.zeros((250, reports.width)), np.zeros(CHUNK)
    near = (y + 1) * (1 + rng.normal(size=122) * 10.0 ** rng.uniform(-9, -1, 122))
    values[:, 1] = [0, -1, np.nan, np.inf, 1e-300, 1e200, *near, *10.0 ** rng.uniform(-30, 30, 122)]
    values[:, 2] = rng.choice([0.5, 4, 0], 250)
    score(scoring, new_tile(reports.slots), 0, values, logs)
    arguments = [values[:, 1]] if size is None else [values[:, 1], values[:, 2] if size == "Y" else size]
    expected = logpdf(LAWS["poisson" if size is None else "negbin"], y, arguments)
    np.testing.assert_allclose(logs[:250], expected, rtol=1e-11, atol=1e-10)
    assert np.isneginf(logs[250:]).all()


@pytest.mark.parametrize(("count", "spread"), [(1, 1), (200, 0), (700, 1), (1024, 8), (3000, 500)])
def test_resampling_is_systematic(count, spread):
    rng, chunks, (_, scoring) = np.random.default_rng(count), -(-count // CHUNK), scoring_of("poisson(X)", 1)
    logs = np.full(chunks * CHUNK, -np.inf)
    logs[:count] = spread * rng.normal(size=count) - 900
    logs[1:count:7], logs[2:count:9], logs[256:512] = -np.inf, np.nan, -np.inf
    cumulative, totals, line = np.zeros((chunks, CHUNK)), np.zeros((chunks, TOTALS)), np.zeros((chunks, 2))
    for chunk, each in enumerate(logs.reshape(chunks, CHUNK)):
        accumulate(scoring, each, cumulative[chunk], totals[chunk])
    weights, (total, ess) = np.nan_to_num(np.exp(logs - np.nanmax(logs))), lay_out(totals, line)
    assert total == pytest.approx(np.nanmax(logs) + math.log(weights.sum()), abs=1e-11)
    assert ess == pytest.approx(weights.sum() ** 2 / (weights**2).sum(), 1e-11)
    assert totals[:, [ALIVE, FAILED]].sum(axis=0).tolist() == [np.isfinite(logs).sum(), np.isnan(logs).sum()]
    for u in (1e-6, 0.37, 1 - 1e-6):
        found = []
        for low in range(0, count, CHUNK):
            find_ancestors(line, cumulative, count, u, low, size := min(count - low, CHUNK), part := np.zeros(257, int))
            found += part[:size].tolist()
        assert found == np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + u) / count).tolist()


def check_unbiased(logliks, exact):
    ratios = np.exp(np.array(logliks) - exact)
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < 0.012
    assert abs(ratios.mean() - 1) < 4 * error


@pytest.mark.parametrize("particles", [20, 300])
def test_the_likelihood_is_unbiased_against_the_forward_algorithm(particles):
    made = likelihood_of(PEN, PEN_DATA, "binomial(infection, 0.7)")
    repeats = 120_000 // particles
    check_unbiased([made.estimate([], seed, particles) for seed in range(repeats)], -12.1608773815)


@pytest.mark.parametrize(("count", "least", "most"), [(5, 5, 60), (7, 100, 100)])
def test_further_batches_leave_no_bias(count, least, most):
    """Keeping the batch that reaches enough would overstate the first by 7%. The second meets the limit on batches."""
    made = likelihood_of(km.parse(ARRIVALS), pd.DataFrame({"time": [1], "y": [count]}), "binomial(come, 1)")
    assert least <= made.run([], 0, 12).batches[0] <= most
    check_unbiased([made.estimate([], seed, 12) for seed in range(2500)], stats.poisson.logpmf(count, 2))


def test_a_seed_gives_one_estimate_wherever_it_is_made():
    made = likelihood_of(PEN, PEN_DATA, "binomial(infection, 0.7)", free=["beta"])
    first = [made.estimate([0.8], seed, 700) for seed in range(8)]
    assert len(set(first)) == 8
    assert first == [made.estimate([0.8], seed, 700, threads=2 + seed % 3) for seed in range(8)]
    assert first[3] == pickle.loads(pickle.dumps(made)).estimate([0.8], 3, 700, control=new_control())
    with ThreadPoolExecutor(3) as pool:
        assert first == list(pool.map(lambda seed: made.estimate([0.8], seed, 700), range(8)))
    assert math.isnan(made.estimate([0.8], 1, 700, control=new_control(polls=5)))
    assert made.estimate([0.8], 0, 700) == first[0]


def test_free_values_reach_all_that_is_defined_from_them():
    text = """
    parameter r = {}
    parameter first = {}
    parameter beta = 0.3 * r
    compartment I = {}
    compartment S = 20 - I
    compartment R = 0
    infection: S -> I @ beta * S * I / N
    recovery: I -> R @ 0.3 * I
    at r: beta = beta / 2
    """
    made = likelihood_of(
        km.parse(text.format(2, 1, "first")), PEN_DATA, "poisson(r * infection / 4)", free=["r", "first"]
    )
    fixed = likelihood_of(km.parse(text.format(3.5, 0, 3)), PEN_DATA, "poisson(r * infection / 4)")
    assert made.estimate([3.5, 2.7], 1, 300) == fixed.estimate([], 1, 300)
    assert made.estimate([3.5, 30], 1, 300) == -math.inf


def test_memory_is_in_proportion_to_the_particles_and_not_to_the_rows():
    def peak(particles, rows):
        made = likelihood_of(km.parse(ARRIVALS), pd.DataFrame({"time": range(1, rows + 1), "y": 2}), "poisson(come)")
        made.estimate([], 1, 10)
        tracemalloc.start()
        made.estimate([], 1, particles)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    few = peak(5120, 4)
    assert peak(5120, 100) < 1.05 * few
    assert peak(20_480, 4) == pytest.approx(4 * few, rel=0.05)
