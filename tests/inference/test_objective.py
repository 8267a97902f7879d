import math

import pytest
from support.likelihoods import gamma_loglik, positive

from kermack.inference import maximise, summarise


def test_noise_like_a_solvers_does_no_harm():
    def noisy(x):
        return gamma_loglik(x) + 1e-7 * math.sin(1e9 * x[0] + 3e8 * x[1])

    rough, smooth = (summarise(maximise(f, [positive("k"), positive("s")])) for f in (noisy, gamma_loglik))
    assert rough.maximum.converged and not rough.notes
    assert rough.intervals["k"] == pytest.approx(smooth.intervals["k"], rel=1e-3)
    assert rough.standard_errors == pytest.approx(smooth.standard_errors, rel=0.05)
