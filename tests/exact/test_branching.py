import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support.threshold_models import build, host_vector, sir, two_ages

import kermack as km


@pytest.mark.parametrize("cases", [1, 3, 10])
def test_sir(cases):
    assert km.outbreak_probability(sir().set(I=cases)) == pytest.approx(1 - 3.0**-cases, rel=1e-14)


@pytest.mark.parametrize("beta", [0, 0.05, 0.1])
def test_no_outbreak_at_or_below_the_threshold(beta):
    assert km.outbreak_probability(sir().set(beta=beta)) == 0


@pytest.mark.parametrize("excess", [1e-9, 1e-6, 1e-2, 2, 50])
@pytest.mark.parametrize(
    ("recovery", "offspring"),
    [
        ("@ I", lambda x: 1 / (1 + x)),
        ("after erlang(1, 4)", lambda x: (1 + x / 4) ** -4),
        ("after fixed(1)", lambda x: mpmath.exp(-x)),
    ],
)
def test_stays_near_and_far_from_the_threshold(recovery, offspring, excess):
    beta = 1 + excess
    with mpmath.workdps(60):
        expected = mpmath.findroot(lambda p: (1 - offspring(beta * p)) / p - 1, (excess / 100, 1), "anderson")
    actual = km.outbreak_probability(sir(recovery=recovery).set(beta=beta, I=1))
    assert actual == pytest.approx(float(expected), rel=1e-13 + 5e-15 / excess, abs=0)


def test_host_and_vector_by_type():
    to_vectors, to_hosts = 0.3 * 0.4 * 5 / 0.1, 0.3 * 0.5 / 0.1
    host, vector = 8 / (9 + to_hosts), 8 / (9 + to_vectors)
    by_type = km.outbreak_probability(host_vector(), by_type=True)
    assert by_type.to_dict() == pytest.approx({"Ih": host, "Iv": vector}, rel=1e-13)
    assert km.outbreak_probability(host_vector()) == pytest.approx(1 - (1 - host) * (1 - vector) ** 10)


def test_choices_and_death_during_a_fixed_latency():
    model = build(
        "",
        "S=999 E=1 I=0 C=0",
        "E, I, C",
        "S -> E @ 5 * S * I / N",
        "E -> I (0.6) | C (0.4) after fixed(2)",
        "E -> @ 0.1 * E",
        "I -> @ I",
    )
    onset = 0.6 * math.exp(-0.2)
    expected = {"E": onset - 0.2, "I": 1 - 0.2 / onset, "C": 0}
    assert km.outbreak_probability(model, by_type=True).to_dict() == pytest.approx(expected, rel=1e-12)


def test_several_offspring_and_endless_cases():
    triple = build("", "X=1", "X", "X -> 3 X @ X", "X -> @ X")
    assert km.outbreak_probability(triple) == pytest.approx(1 - (5**0.5 - 1) / 2, rel=1e-13)
    assert km.outbreak_probability(sir().set(gamma=0)) == 1


def test_a_clock_that_changes_level():
    def survival(p):
        grown = quad(lambda a: 0.2 * math.exp(-0.2 * a - p * (0.9 * a + 0.2 * (4 - a))), 0, 4)[0]
        return 1 - grown - math.exp(-0.8 - 3.6 * p) - p

    assert km.outbreak_probability(two_ages("fixed(4)")) == pytest.approx(brentq(survival, 0.1, 1), rel=1e-10)


@pytest.mark.parametrize("phase", [0, 2])
def test_seasons_against_kendalls_formula(phase):
    model = sir(infection=f"beta * (1 + cos(t / 10 + {phase})) * S * I / N").set(I=1)

    def discount(t):
        return math.exp(-0.2 * t - 3 * (math.sin(t / 10 + phase) - math.sin(phase)))

    assert km.outbreak_probability(model) == pytest.approx(1 / (1 + 0.1 * quad(discount, 0, 300)[0]), rel=1e-8)
    assert km.outbreak_probability(model.set(beta=0.09)) == 0


def test_agrees_with_simulation():
    model = two_ages("erlang(4, 2)").set(S=2000)
    large = (km.outcomes(model, runs=4000, seed=1).final_size > 200).mean().item()
    expected = km.outbreak_probability(model)
    assert abs(large - expected) < 4 * np.sqrt(expected * (1 - expected) / 4000)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: sir("at 30: beta = 0"), "at 30"),
        (lambda: sir("noise beta = 0.1"), "noise"),
        (lambda: sir(infection="beta * exp(-t) * S * I / N"), "without repeating"),
        (lambda: sir(infection="beta * (1 + cos(t)) * S * I / N", recovery="after fixed(3)"), "fixed waits"),
        (lambda: sir(infection="beta * S * I ^ 2 / N", recovery="after fixed(3)"), "independently"),
        (lambda: sir("2 I -> @ I"), "several cases"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(km.UnsupportedError, match=words):
        km.outbreak_probability(model())


def test_remarks_and_bad_input():
    for lines, words in [("-> I @ 0.1", "Imports"), ("when I > 100: beta = 0", "response")]:
        with pytest.warns(km.KermackWarning, match=words):
            assert km.outbreak_probability(sir(lines).set(I=1)) == pytest.approx(2 / 3)
    with pytest.warns(km.KermackWarning, match="nobody is infected"):
        assert km.outbreak_probability(sir().set(I=0)) == 0
    with pytest.raises(km.ModelError, match="whole number"):
        km.outbreak_probability(sir().set(I=0.01))
    with pytest.raises(km.ModelError, match="True or False"):
        km.outbreak_probability(sir(), by_type="I")
