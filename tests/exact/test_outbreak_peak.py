import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.small_models import birth_death, seir, sir, sirs, sis

import kermack as km
from kermack import exact


def test_the_peak_is_a_gamblers_ruin():
    """From one case, P(peak ≥ m) = (1 − r)/(1 − rᵐ), with r the ratio of deaths to births."""
    top, m = exact.peak(birth_death("I", "3 * I", 1), cap=200), np.arange(1, 202)
    assert_allclose(top.sf(m - 1), 2 / (3.0**m - 1), rtol=1e-12)
    assert top.beyond == pytest.approx(2 / 3.0**201, rel=1e-12)


@pytest.mark.parametrize("model", [sir(45, 5, 2), seir(12), sirs(45, 3), sis(30, 1.5, cases=4)], ids=range(4))
def test_the_peak_agrees_with_hitting_probabilities(model):
    chain = km.MarkovChain.from_model(model)
    infected = chain.counts[list(model.infected)].sum(axis=1)
    start = chain.states.index(tuple(int(count) for count in model.initial.values()))
    top = exact.peak(model)
    reached = [chain.hitting_probability(infected >= m)[start] for m in top.values]
    assert_allclose(top.sf(top.values - 1), reached, rtol=1e-11)
