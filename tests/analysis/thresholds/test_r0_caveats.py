import pytest
from scipy.optimize import brentq
from support.threshold_models import build, sir, vital

import kermack as km
from kermack.analysis.thresholds import threshold


def test_infection_that_ignores_the_cases_is_remarked_on():
    model = km.parse("compartment S = 0.9\ncompartment I = 0.1\ninfected I\ninfection: S -> I @ S * (1 - S)")
    with pytest.warns(km.KermackWarning, match="reads the infected"):
        assert km.r0(model) == 0


@pytest.mark.parametrize("side", [0.98, 1.02])
def test_backward_bifurcation_begins_where_the_theory_says(side):
    """SIS with a leaky, waning vaccine. The endemic β for a small prevalence, solved directly, is the check."""
    mu, theta, sigma, phi = 0.01, 0.02, 0.2, 0.5
    # From the quadratic for the endemic level at R0 = 1, with c the rate of recovery.
    critical = (mu + theta + sigma * phi) ** 2 / (sigma * (1 - sigma) * phi) - mu
    c = side * critical
    model = build(
        f"beta=1 mu={mu}",
        "S=999 V=0 I=1",
        "I",
        *vital("SVI"),
        "S -> I @ beta * S * I / N",
        f"V -> I @ {sigma} * beta * V * I / N",
        f"S -> V @ {phi} * S",
        f"V -> S @ {theta} * V",
        f"I -> S @ {c} * I",
    )

    def beta_for(i):
        def balance(beta):
            v = phi * (1 - i) / (phi + mu + theta + sigma * beta * i)
            return beta * (1 - i - v + sigma * v) - mu - c

        return brentq(balance, 0, 100, xtol=1e-15)

    assert (beta_for(1e-5) < beta_for(0)) == (side > 1)
    assert threshold(model).is_threshold == (side < 1)


def test_saturating_treatment_is_backward():
    with pytest.warns(km.KermackWarning, match="backward"):
        km.r0(sir(*vital(), "I -> R @ I / (1 + I)", parameters="mu=0.02"))
