import numpy as np
import pytest
from scipy import stats
from support.sample_checks import assert_follows

from kermack.jit import kernel
from kermack.model.laws import LAWS
from kermack.runtime import waiting_times
from kermack.runtime.rng import key_of, start_stream

TWINS = {"gamma": stats.gamma, "lognormal": stats.lognorm, "weibull": stats.weibull_min}
SHAPES = {"gamma": (0.05, 0.7, 1, 2.5, 400, 3e6), "lognormal": (0.01, 0.5, 3), "weibull": (0.2, 1, 2.8, 40)}
CASES = [(name, float(shape)) for name, shapes in SHAPES.items() for shape in shapes]
TAILS = np.array([2e-5, 1e-4, 1e-3, 1e-2])


@kernel
def variates(generator, law, shape, out):
    for i in range(len(out)):
        out[i] = waiting_times.variate(generator, law, shape)


@pytest.mark.parametrize(("name", "shape"), CASES)
def test_variates_follow_scipys_law_far_into_both_tails(name, shape):
    generator, sample = np.zeros(4, np.uint64), np.empty(1_000_000)
    start_stream(generator, key_of(1)[0], 0)
    variates(generator, waiting_times.code(LAWS[name]), shape, sample)
    for edges in (np.r_[TAILS, 1 - TAILS[::-1]], np.linspace(0.02, 0.98, 49)):
        assert_follows(np.searchsorted(TWINS[name](shape).ppf(edges), sample), np.diff(np.r_[0, edges, 1]))


@pytest.mark.parametrize(("name", "shape"), CASES)
def test_survival_is_scipys(name, shape):
    twin, law = TWINS[name](shape), waiting_times.code(LAWS[name])
    values = np.r_[0, twin.isf([0.999, 0.9, 0.5, 0.3, 0.01, 1e-6, 1e-15]), np.inf]
    found = [waiting_times.survival(law, shape, x) for x in values]
    np.testing.assert_allclose(found, twin.sf(values), rtol=1e-9, atol=1e-8 * (shape > 1e6))
