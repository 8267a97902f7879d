import math

import numpy as np
import pytest
from pytest import approx

import kermack as km


def points(model, parameter, span):
    return [(each.kind, each.value) for each in km.bifurcation(model, parameter, span).points]


def sis(recovery, extra=""):
    return km.parse(
        "parameter beta = 1\ncompartment S = 990\ncompartment I = 10\ninfected I\n"
        f"infection: S -> I @ beta * S * I / N\nrecovery: I -> S @ {recovery}\n{extra}"
    )


def test_transcritical_where_r0_is_one():
    diagram = km.bifurcation(km.load("sir-vital"), "beta", (0, 2))
    assert [(each.kind, each.value) for each in diagram.points] == [("transcritical", approx(0.35, rel=1e-9))]
    free, endemic = diagram.branches
    clear = np.abs(free.values - 0.35) > 1e-6
    assert (free.stable == (free.values < 0.35))[clear].all() and endemic.stable.all()
    assert endemic.infected == approx(1000 / 60 * (1 / 0.35 - 1 / endemic.values), abs=1e-6)
    assert len(diagram.to_frame()) == len(free.values) + len(endemic.values)
    assert {line.get_linestyle() for line in diagram.plot().lines} == {"-", "--", "None"}
    assert diagram.plot(y="S").get_ylabel() == "S at equilibrium"
    with pytest.raises(km.ModelError, match="no compartment"):
        diagram.plot(y="Q")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "span"), [("geneva-1918-spring", (1, 10)), ("sir-contacts", (0.001, 0.2))])
def test_the_only_crossing_agrees_with_r0(name, span):
    model = km.load(name)
    assert points(model, "beta", span) == [("transcritical", approx(model.parameters["beta"] / km.r0(model), rel=1e-7))]


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "w"), [(2, 7.839107), (3, 5.460816)])
def test_hopf_with_a_fixed_stay(beta, w):
    assert points(km.load("sirs-delay").set(beta=beta), "w", (1, 20)) == [("hopf", approx(w, abs=5e-7))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "beta", "expected", "error"),
    [(2, 2, [], 0), (3, 1.15, [341.886, 651.969], 5e-4), (10, 2, [13.22373, 45.62803], 5e-6)],
)
def test_hopf_with_stages(n, beta, expected, error):
    found = points(km.load("sirs-stages").set(n=n, beta=beta), "w", (1, 1000))
    assert found == [("hopf", approx(w, abs=error)) for w in expected]


@pytest.mark.slow
def test_two_points_within_one_step_are_both_found():
    """R0 rises just above 1 for a in 300 ± 0.1, where the steps are about 20 long."""
    model = sis("(2 - 1.000001 / (1 + ((a - 300) / 100)^2)) * I", "parameter a = 1")
    diagram = km.bifurcation(model, "a", (1, 1000))
    assert [each.value for each in diagram.points] == approx([299.9, 300.1], rel=1e-7)


@pytest.mark.slow
def test_fold_and_hopf_under_nonlinear_incidence():
    model = km.load("seirs-nonlinear")
    fold, hopf = km.bifurcation(model, "lambda", (1, 100)).points
    assert (fold.kind, fold.value) == ("fold", approx(4 * (1 + 1.01 / 5 + 1 / 0.21) * 5.01 * 1.01 / 5, rel=1e-10))
    leading = km.equilibria(model.set({"lambda": hopf.value}))[-1].eigenvalues[0]
    assert hopf.kind == "hopf" and leading == approx(1j * math.tau / hopf.period, abs=1e-9)


@pytest.mark.slow
def test_backward_bifurcation():
    least = min((0.2 + 2 / (1 + i / 10)) / (1 - i / 1000) for i in np.linspace(200, 300, 20_001))
    found = points(sis("0.2 * I + 2 * I / (1 + I / 10)"), "beta", (0.1, 3))
    assert found == [("fold", approx(least, rel=1e-8)), ("transcritical", approx(2.2, rel=1e-8))]


@pytest.mark.slow
def test_a_branch_turns_at_the_corner_of_a_capacity():
    assert points(sis("0.2 * I + 2 * min(I, 20)"), "beta", (0.1, 3))[-1] == ("fold", approx(2.2 / 0.98, rel=1e-6))


@pytest.mark.slow
def test_what_is_defined_from_the_parameter_follows_it():
    model = sis("gamma * I", "parameter days = 5\nparameter gamma = 1 / days")
    assert points(model, "days", (0.2, 9)) == [("transcritical", approx(1))]
    crowd = km.parse(
        "parameter size = 50\ncompartment S = size - 1\ncompartment I = 1\ninfected I\n"
        "infection: S -> I @ 0.01 * S * I\nrecovery: I -> S @ I"
    )
    assert points(crowd, "size", (10, 1000)) == [("transcritical", approx(100))]


@pytest.mark.parametrize(
    ("parameter", "span", "error", "words"),
    [
        ("bta", (1, 2), km.ModelError, "Did you mean 'beta'"),
        ("beta", (2, 1), km.ModelError, "lower first"),
        ("beta", 3, km.ModelError, "two finite numbers"),
        ("beta", (1, math.inf), km.ModelError, "two finite numbers"),
        ("beta", (-1, 2), km.ModelError, "negative"),
        ("n", (1, 5), km.UnsupportedError, "number of stages"),
    ],
)
def test_bad_arguments(parameter, span, error, words):
    with pytest.raises(error, match=words):
        km.bifurcation(km.load("sirs-stages"), parameter, span)
