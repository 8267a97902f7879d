import math

import pytest
from scipy.optimize import brentq
from support.threshold_models import build, host_vector, sir, two_ages

import kermack as km


def test_growth_rates():
    assert km.growth_rate(sir()) == pytest.approx(0.2)
    assert km.doubling_time(sir()) == pytest.approx(math.log(2) / 0.2)
    assert km.doubling_time(sir().set(beta=0.05)) == math.inf
    assert km.growth_rate(host_vector()) == pytest.approx(0.2)
    with pytest.warns(km.KermackWarning, match="rates of time 0"):
        assert km.growth_rate(sir(infection="beta * (1 + cos(t)) * S * I / N")) == pytest.approx(0.5)


@pytest.mark.parametrize("beta", [0.001, 0.05, 0.1000001, 0.3, 50])
def test_growth_with_delays_solves_the_characteristic_equation(beta):
    rate = km.growth_rate(sir(recovery="after fixed(10)").set(beta=beta))
    assert beta * -math.expm1(-10 * rate) / rate == pytest.approx(1, rel=1e-12)
    latent = build(f"b={beta}", "S=9 E=0 I=1", "E, I", "S -> E @ b*S*I/N", "E -> I after fixed(3)", "I -> @ I / 10")
    assert km.growth_rate(latent) == pytest.approx(
        brentq(lambda r: beta * math.exp(-3 * r) - 0.1 - r, -1, 9), abs=1e-11
    )


def test_growth_with_a_clock_that_changes_level():
    def renewal(r):
        return 0.2 * -math.expm1(-4 * r) / r + 0.7 * -math.expm1(-4 * (r + 0.2)) / (r + 0.2) - 1

    assert km.growth_rate(two_ages("fixed(4)")) == pytest.approx(brentq(renewal, 0.01, 2))
