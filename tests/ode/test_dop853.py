import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.solve_models import build

import kermack as km
from kermack.ode import dop853


def test_tableau_has_order_eight():
    """The weights integrate t^k exactly up to k = 7, and a fixed step's error in y' = y cos t falls as h^8."""
    nodes, weights = np.array(dop853.NODES), np.array(dop853.WEIGHTS[dop853.END])
    assert_allclose([sum(row) for row in dop853.WEIGHTS], nodes, atol=1e-13)
    assert_allclose([weights @ nodes[:12] ** k for k in range(8)], 1 / np.arange(1, 9), atol=1e-14)

    def error(steps):
        y, h = 1.0, 6 / steps
        for n in range(steps):
            stages = []
            for node, row in zip(nodes[:12], dop853.WEIGHTS, strict=False):
                stages.append((y + h * np.dot(row, stages)) * np.cos((n + node) * h))
            y += h * weights @ stages
        return abs(y - np.exp(np.sin(6)))

    assert np.log2(error(8) / error(16)) > 7.5


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-8, 1e-11])
def test_error_follows_rtol_between_steps_too(rtol):
    times = np.linspace(0, 60, 1201)
    result = km.solve(km.load("sis").set(S=25_000, I=7, beta=0.7, gamma=0.2), times, rtol=rtol)
    level = 25_007 * (1 - 0.2 / 0.7)
    assert_allclose(result.I, level / (1 + (level / 7 - 1) * np.exp(-0.5 * times)), rtol=5 * rtol)


def test_outputs_are_accurate_where_a_fast_decay_holds_the_step_back():
    days = np.arange(201.0)
    model = build("compartment X = 1; compartment Y = 0.02; x: X -> Y @ X / 50; y: Y -> @ 1.02 * Y")
    assert_allclose(km.solve(model, days).Y, 0.02 * np.exp(-days / 50), rtol=5e-8)
