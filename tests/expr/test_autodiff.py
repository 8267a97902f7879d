import numpy as np
import pytest

import kermack as km
from kermack.expr import autodiff, terms
from kermack.expr.calculus import differentiate

MODEL = """
group age = 1..4
parameter b = 0.7
parameter p = 1.3
compartment S[age] = [5, 6, 7, 8]
compartment I[age] = [1, 2, 3, 4]
a[x in age]: S[x] -> I[x] @ b * S[x] * sum(I[y] ^ p * exp(-abs(x - y)) for y in age) / N * (1 + cos(t) / 2)
c[x in age]: I[x] -> @ if(I[x] > 2.5, I[x] * sqrt(I[x] - 2.5), min(I[x], S[x])) * linear([[0, 1], [3, 2]])
d[x in age]: -> S[x] @ 4
"""


@pytest.mark.parametrize("room", [1, 2_000_000])
def test_agrees_with_symbolic_derivatives(monkeypatch, room):
    monkeypatch.setattr(autodiff, "_MOST_TANGENTS", room)
    flat = km.parse(MODEL).flat
    rates = [each.rate for each in flat.transitions]
    by = [*map(terms.state, range(8)), terms.parameter(0), terms.parameter(1), terms.TIME]
    states, times = flat.initial_state[:, None] * [1, 1.1, 2], np.array([0.5, 1, 2])
    jacobian = autodiff.Jacobian(rates, by)
    values, slopes = jacobian(states, flat.parameter_values, times)
    np.testing.assert_allclose(values, flat.evaluate(rates, states, times), rtol=1e-14)
    np.testing.assert_array_equal(jacobian.values(states, flat.parameter_values, times), values)
    for column, leaf in enumerate(by):
        expected = flat.evaluate([*differentiate(rates, leaf), terms.TIME], states, times)[:-1]
        np.testing.assert_allclose(slopes[:, column], expected, rtol=1e-12)
    np.testing.assert_allclose(jacobian(states[:, 1], flat.parameter_values, 1.0)[1], slopes[..., 1], rtol=1e-14)
