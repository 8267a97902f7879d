import numpy as np
import pytest
from support.wait_models import cohort, scipy_law, sir

import kermack as km

pytestmark = pytest.mark.filterwarnings("ignore:The waits? of:kermack.KermackWarning")


def renewal(law, beta, susceptible, until, step=0.01):
    """S of Kermack and McKendrick's equation, by the midpoint rule in the time of infection."""
    count, size = round(until / step), susceptible + 1
    ages = step * np.arange(count + 1)
    first, later = law.sf(ages + step / 2), np.r_[law.sf(step / 4) / 2, law.sf(ages[1:])]
    left, cases = np.full(count + 1, float(susceptible)), np.zeros(count)
    for k in range(count):
        earlier = first[k] + cases[:k][::-1] @ later[1 : k + 1]
        for _ in range(3):
            cases[k] = -left[k] * np.expm1(-step * beta * (earlier + later[0] * cases[k]) / size)
        left[k + 1] = left[k] - cases[k]
    return left[:: round(1 / step)]


@pytest.mark.parametrize(
    ("law", "sd", "tolerance"),
    [
        ("gamma", 2.5, 2e-5),
        ("gamma", 2.2, 1e-3),
        ("lognormal", 2.2, 4e-3),
        ("lognormal", 8, 4e-3),
        ("weibull", 3, 4e-3),
    ],
)
def test_the_equations_follow_the_renewal_equation(law, sd, tolerance):
    found = km.solve(sir(law, 1000).set(s=sd), range(61))
    np.testing.assert_allclose(found.S, renewal(scipy_law(law, 5, sd), 0.4, 1000, 60), atol=1000 * tolerance)


def test_the_error_is_stated_unless_there_is_none():
    with pytest.warns(km.KermackWarning, match=r"wait of leaving \(\d+ stages\)"):
        assert 0 < km.solve(cohort("gamma"), [1]).attrs["wait_error"] <= 0.01
    assert km.solve(cohort("gamma").set(s=2.5), [1]).attrs["wait_error"] == 0


@pytest.mark.slow
def test_vary_changes_the_spread():
    spreads, times = [1.5, 2.5, 4.0], np.arange(1.0, 15)
    found = km.solve(cohort("gamma"), times, vary={"s": spreads})
    expected = [scipy_law("gamma", 5, sd).sf(times) for sd in spreads]
    np.testing.assert_allclose(found.A, expected, atol=found.attrs["wait_error"])


def test_an_action_stretches_waits_and_gives_later_ones_its_shape():
    times = np.arange(4.0, 20)
    found = km.solve(cohort("gamma", more="at 4: m = 10"), times)
    np.testing.assert_allclose(found.A, scipy_law("gamma", 5, 2.2).sf(4 + (times - 4) / 2), atol=0.002)
    found = km.solve(cohort("gamma", 0, "when t > 1: s = s + 1\nat 4: A = 1"), times)
    np.testing.assert_allclose(found.A, scipy_law("gamma", 5, 3.2).sf(times - 4), atol=0.002)


@pytest.mark.slow
def test_actions_that_leave_the_stages_behind_are_an_error():
    with pytest.raises(km.KermackError, match="its stages serve only"):
        km.solve(cohort("gamma", more="every 1: s = 2 * s"), [10])


def test_clocks_go_between_levels_of_different_spread():
    model = km.parse("""
        group ward = a, b
        parameter m[ward] = [5, 10]
        compartment A[ward] = [1, 0]
        leaving[ward]: A -> after gamma(mean=m, sd=2.5)
        at 4: move A[a] from A[a] to A[b]
    """)
    times = np.arange(4.0, 20)
    found = km.solve(model, times).A.sel(ward="b")
    np.testing.assert_allclose(found, scipy_law("gamma", 5, 2.5).sf(4 + (times - 4) / 2), atol=0.002)
