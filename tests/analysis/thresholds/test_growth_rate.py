import math

import pytest
from scipy.optimize import brentq
from support.threshold_models import build, capacity, host_vector, sir, strains, two_ages

import kermack as km
from kermack.analysis.thresholds import threshold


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


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda: capacity(100), (29.7 - 10 - 3) / 100),
        (lambda: sir(infection="beta * S * I / N / (1 + I / 2)"), 0.297 / 6 - 0.1),
        (lambda: sir(infection="beta * S * I ^ 2 / N"), 2.97 - 0.1),
    ],
)
def test_growth_past_a_kink_or_saturation_is_that_of_the_real_start(model, expected):
    with pytest.warns(km.KermackWarning, match="kink"):
        assert km.growth_rate(model()) == pytest.approx(expected)


def test_growth_before_a_kink_and_among_many_cases():
    assert km.growth_rate(capacity(5)) == pytest.approx(-0.1)
    assert km.growth_rate(sir().set(S=200, I=800)) == pytest.approx(0.06 - 0.1)
    assert threshold(capacity(100)).effective == pytest.approx(29.7 / 13)


def test_latent_cases_that_will_pass_a_kink_grow():
    lines = "S -> E @ 0.3 * S * I / N", "E -> I @ E", "I -> R @ 0.1 * I + 0.3 * min(I, 10)"
    found = threshold(build("", "S=99000 E=1000 I=0 R=0", "E, I", *lines))
    assert 0.15 < found.growth_rate < (-1.1 + (0.81 + 1.2) ** 0.5) / 2


def test_growth_is_among_the_strains_that_the_first_cases_reach():
    found = threshold(strains())
    assert (found.r0, found.effective, found.growth_rate) == pytest.approx((2.5, 1.5, 0.1))
    assert [note.kind for note in found.growth_notes] == ["out-of-reach"]
    for model in strains("I2 -> I1 @ 1e-9 * I2"), strains("-> I1 @ 0.01"), strains().set(I2=0):
        assert km.growth_rate(model) == pytest.approx(0.3)
    rate = km.growth_rate(strains(wait="after fixed(5)"))
    assert 0.3 * -math.expm1(-5 * rate) / rate == pytest.approx(1)
