import math

import numpy as np
import pytest
from scipy import optimize, stats
from support.likelihoods import SAMPLE, first_note, gamma_loglik, positive

from kermack.errors import NumericalError
from kermack.inference import Parameter, maximise, summarise


@pytest.mark.parametrize("jump", [0, 50])
def test_a_maximum_on_a_discontinuity(jump):
    """x would go on to 3, but the likelihood turns down, or drops, at 2. So y is normal around 2 with variance 1."""

    def loglik(values):
        x, y = values
        return -((x - 3) ** 2 + (y - x) ** 2) / 2 + 1000 * min(x - 2, 0) - (jump + 1000 * (x - 2)) * (x > 2)

    summary = summarise(
        maximise(loglik, [Parameter("x", 0.5, low=0, high=5, discontinuities=(1, 2, 3)), Parameter("y", 0.0)])
    )
    assert summary.maximum.converged and summary.estimates == pytest.approx({"x": 2, "y": 2}, abs=1e-5)
    assert summary.intervals["y"] == pytest.approx(stats.norm.interval(0.95, 2), abs=1e-4)


def test_failures_are_bad_points():
    def loglik(x):
        if x[0] > 8:
            raise NumericalError("The solver gave up.")
        return gamma_loglik(x) if x[1] < 5 else math.nan

    found = maximise(loglik, [positive("shape", 20), positive("scale", 20)])
    assert found.values == pytest.approx(stats.gamma.fit(SAMPLE, floc=0)[::2], rel=1e-6)
    with pytest.raises(NumericalError, match=r"shape = 1e\+06.*solver gave up"):
        maximise(loglik, [positive("shape", 1e6), positive("scale")])


def test_a_wall_is_not_convergence():
    summary = summarise(maximise(lambda x: x[0] if x[0] < 2 else math.nan, [Parameter("x", 0.0)]))
    assert not summary.maximum.converged and first_note(summary) == ("not-converged",)


def test_several_starts_find_the_higher_peak_and_name_the_other():
    def loglik(x):
        return np.logaddexp(-20 * math.log(x[0]) ** 2, 1 - 20 * math.log(x[0] / 5) ** 2)

    summary = summarise(maximise(loglik, [positive("x")]))
    assert summary.estimates["x"] == pytest.approx(5) and first_note(summary) == ("second-mode",)


def test_a_curved_valley():
    found = maximise(lambda x: -optimize.rosen(x), [Parameter(name, -1.2) for name in "abcd"])
    assert found.converged and found.values == pytest.approx(1, abs=1e-4)
