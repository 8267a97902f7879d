import math

import pytest
from support.likelihoods import gamma_loglik, positive

from kermack.inference import Parameter, maximise, summarise


def test_noise_like_a_solvers_does_no_harm():
    def noisy(x):
        return gamma_loglik(x) + 1e-7 * math.sin(1e9 * x[0] + 3e8 * x[1])

    rough, smooth = (summarise(maximise(f, [positive("k"), positive("s")])) for f in (noisy, gamma_loglik))
    assert rough.maximum.converged and not rough.notes
    assert rough.intervals["k"] == pytest.approx(smooth.intervals["k"], rel=1e-3)
    assert rough.standard_errors == pytest.approx(smooth.standard_errors, rel=0.05)


def test_standard_errors_on_a_narrow_curved_ridge_with_noise():
    """b is a² to within 0.001, and a is 1 to within 0.1."""

    def loglik(x):
        a, b = x
        return -(((a - 1) / 0.1) ** 2 + ((b - a * a) / 1e-3) ** 2) / 2 + 1e-8 * math.sin(1e9 * a + 3e8 * b)

    summary = summarise(maximise(loglik, [Parameter("a", 1.0), Parameter("b", 1.0)], starts=1), profiled=())
    assert summary.standard_errors == pytest.approx({"a": 0.1, "b": 0.2}, rel=0.01)
