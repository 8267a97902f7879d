import numpy as np
import pytest
import sympy
from scipy import optimize
from support.wait_models import scipy_law, sir

import kermack as km

LAWS = [("gamma", 2.2), ("gamma", 20), ("lognormal", 2.2), ("lognormal", 0.1), ("weibull", 3)]
VITAL = "parameter mu = 0.05\nbirth: -> S @ mu * N\n" + "".join(f"death{x}: {x} -> @ mu * {x}\n" for x in "SIR")


def time_spent(law, sd, rate):
    """The mean time in a wait that is cut short at this rate, as a sum over even chances."""
    from scipy.integrate import quad

    twin = scipy_law(law, 5, sd)
    return quad(lambda p: -np.expm1(-rate * twin.isf(p)) / rate, 0, 1, epsabs=1e-11, limit=200)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("law", "sd"), LAWS)
def test_r0_and_the_growth_rate_are_exact_and_need_no_stages(law, sd):
    model = sir(law, 10**6).set(s=sd)
    assert km.r0(model) == pytest.approx(2, rel=1e-12)
    assert 0.4 * time_spent(law, sd, km.growth_rate(model)) == pytest.approx(1, rel=1e-7)
    assert km.r0(sir(law, 1000, VITAL).set(s=sd)) == pytest.approx(0.4 * time_spent(law, sd, 0.05), rel=1e-7)


def test_a_decline():
    root = optimize.brentq(lambda r: 0.02 * (1 - (1 + r * 3.2) ** -1.5625) / r - 1, -0.31, -0.01)
    assert km.growth_rate(sir("gamma", 10**6).set(s=4, beta=0.02)) == pytest.approx(root, rel=1e-7)
    with pytest.warns(km.KermackWarning, match="longer tail"):
        rate = km.growth_rate(sir("lognormal", 10**6).set(beta=0.16))
    assert 0.16 * time_spent("lognormal", 2.2, rate) == pytest.approx(1, rel=1e-6)


def test_formulas():
    beta, m, s, mu = sympy.symbols("beta m s mu")
    assert km.r0_formula(sir("lognormal")) == beta * m
    wanted = beta * (1 - (1 + mu * s**2 / m) ** -(m**2 / s**2)) / mu
    point = {beta: 0.3, m: 4, s: 3, mu: 0.2}
    assert float(km.r0_formula(sir("gamma", 1000, VITAL)).subs(point)) == pytest.approx(float(wanted.subs(point)))
    weibull = km.parse(sir("weibull").to_text().replace("mean=m, sd=s", "scale=m, shape=s"))
    assert float(km.r0_formula(weibull).subs(point)) == pytest.approx(1.2 * float(sympy.gamma(4 / 3)))
    assert km.r0_formula(weibull).has(sympy.gamma)


def test_sensitivity_to_the_sd_of_a_whole_shape():
    def number(sd):
        return 8 * (1 - (1 + 0.01 * sd**2) ** -(25 / sd**2))

    table = km.r0_sensitivity(sir("gamma", 1000, VITAL).set(s=2.5))
    assert table.derivative["s"] == pytest.approx((number(2.5001) - number(2.4999)) / 2e-4, rel=1e-5)


def test_seasons_take_stages_and_say_so():
    model = km.parse(sir("lognormal", 1000).to_text().replace("@ beta", "@ (1 + 0.01 * sin(t / 50)) * beta"))
    with pytest.warns(km.KermackWarning, match="wait of recovery"):
        assert km.r0(model) == pytest.approx(2, rel=1e-4)


def test_a_stable_endemic_state_below_the_threshold_is_still_found():
    text = """
        compartment S = 999
        compartment I = 1
        infected I
        infection: S -> I @ 0.18 * S * I * (1 + 20 * I / N) / N
        recovery: I -> S after gamma(mean=5, sd=3)
    """
    with pytest.warns(km.KermackWarning, match="stable endemic state"):
        assert km.r0(km.parse(text)) == pytest.approx(0.9)


@pytest.mark.slow
def test_the_attack_rate_is_found_beside_a_very_short_stage():
    with pytest.warns(km.KermackWarning, match="wait of recovery"):
        assert float(km.attack_rate(sir("gamma", 10**7).set(s=9))) == pytest.approx(0.79681213, abs=1e-6)
