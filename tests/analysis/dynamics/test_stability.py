import mpmath
import numpy as np
import pytest
from pytest import approx
from support.threshold_models import endemic, parse

import kermack as km
from kermack.ode.solver import follow


@pytest.mark.parametrize("w", [2, 10, 300])
def test_delay_roots_solve_the_characteristic_equation(w):
    found = endemic(km.load("sirs-delay").set(w=w))
    force = 2 * 0.5 / (1 + w)
    assert found.state["I"] == approx(5000 / (1 + w)) and len(found.eigenvalues) >= 4
    for root in found.eigenvalues[:4]:
        exact = mpmath.findroot(lambda z: z + force * (1 + (1 - mpmath.exp(-z * w)) / z), root)
        assert root == approx(complex(exact), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("deaths", [0.05, 0.02])
def test_fixed_stays_cut_short_are_the_limit_of_many_stages(deaths):
    """Two stays in a row, one ended early at a rate that depends on the state, in a steady or a growing population."""

    def leading(wait):
        found = endemic(
            parse(
                "compartment S = 900;compartment I = 100;compartment R = 0;infected I;birth: -> S @ 0.05 * N;"
                "infection: S -> I @ 3 * S * I / N;relapse: R -> S @ 0.5 * R * I / N;"
                f"recovery: I -> R (0.9) | S (0.1) after {wait(1)};waning: R -> S after {wait(4)};"
                + ";".join(f"death_{each}: {each} -> @ {deaths} * {each}" for each in "SIR")
            )
        )
        return np.array([found.state["I"], next(z for z in found.eigenvalues if z.imag > 0.1)])

    coarse, middle, fine = (leading(lambda mean, n=n: f"erlang({mean}, {n})") for n in (8, 16, 32))
    assert leading(lambda mean: f"fixed({mean})") == approx((8 * fine - 6 * middle + coarse) / 3, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, {}) for name in ["sis", "seirs", "sir-vital", "sis-logistic", "sirc", "seirs-nonlinear"]),
        *(("sirs-delay", {"w": w}) for w in (7.3, 8.4)),
        *(("sirs-stages", {"w": w}) for w in (11, 16, 40)),
    ],
)
def test_stability_agrees_with_a_long_solution(name, values):
    model = km.load(name).set(values)
    found = [each for each in km.equilibria(model) if each.endemic][-1]
    end = 25 / abs(found.eigenvalues[0].real)
    late = km.solve(model, np.linspace(0.9 * end, end, 500))["I"].values
    gap = np.abs(late / found.state["I"] - 1).max()
    assert gap < 1e-5 if found.stable else gap > 0.1


def test_past_the_second_hopf_point_a_stable_equilibrium_and_a_cycle_coexist():
    model = km.load("sirs-stages").set(w=60)
    found = endemic(model)
    near = [found.state["S"] - 1, found.state["I"] + 1, *[found.state["R"] / 10] * 10]
    assert found.stable and follow(model.flat, [25 / -found.eigenvalues[0].real], near)[0, 1] == approx(
        found.state["I"]
    )
    assert km.attractor(model).kind == "cycle"
