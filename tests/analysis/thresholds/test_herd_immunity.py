import math

import pytest
from support.role_models import ross, written
from support.threshold_models import GROUPS, build, host_vector, sir, vital

import kermack as km


def test_herd_immunity():
    assert km.herd_immunity(sir()) == pytest.approx(2 / 3)
    assert km.herd_immunity(sir(), among="S", efficacy=0.8) == pytest.approx(2 / 3 / 0.8)
    assert km.herd_immunity(sir().set(beta=0.05)) == 0
    assert km.herd_immunity(host_vector(), among=["Sh"]) == pytest.approx(1 - 1 / 9)
    assert km.herd_immunity(sir(infection="beta * I * (S / N) ^ 2")) == pytest.approx(1 - 3**-0.5)
    model = km.parse(GROUPS).set(u=0.7)
    share = km.herd_immunity(model, among="S[young]")
    assert km.r0(model.set({"u[young]": 0.7 * (1 - share)})) == pytest.approx(1)


def test_herd_immunity_out_of_reach():
    with pytest.warns(km.KermackWarning, match="leaves R0 at 1.5. It takes an efficacy of at least 0.6667"):
        assert km.herd_immunity(sir(), efficacy=0.5) == pytest.approx(4 / 3)
    with pytest.warns(km.KermackWarning, match="No vaccine for them alone"):
        assert km.herd_immunity(km.parse(GROUPS), among="S[old]") == math.inf


@pytest.mark.parametrize(
    "force",
    ["I / (N - Q)", "I / (N - 1) * 0.999", "I / (S + R)", "I / (S + 2 * I + R)", "(1 - exp(-I / N))"],
)
def test_the_vaccinated_count_in_a_population_however_it_is_written(force):
    model = km.parse(f"""
        compartment S = 999
        compartment I = 1
        compartment Q = 0
        compartment R = 0
        infected I, Q
        infection: S -> I @ 4 * S * {force}
        recovery: I -> R @ I
        release: Q -> R @ Q
    """)
    assert (km.r0(model), km.herd_immunity(model)) == pytest.approx((4, 0.75))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: km.herd_immunity(sir(), efficacy=95), "efficacy"),
        (lambda: km.herd_immunity(sir(), among="R"), "Choose from: S"),
        (lambda: km.herd_immunity(sir(), among="beta"), "Choose from: S"),
        (lambda: km.herd_immunity(sir(), among="Z"), "Z"),
        (lambda: km.herd_immunity(sir(), among=3), "among takes names"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(km.ModelError, match=words):
        call()


@pytest.mark.parametrize(
    "rate",
    [
        "0.315 * S * I / (S + I + R + 50)",
        "0.315 * S * I / (50 + S + I + R)",
        "beta * S * I / (1e-9 + S + I + R)",
        "0.6 * S * I / (2 * S + 2 * I + 2 * R)",
        "beta * I - beta * I ^ 2 / N - beta * I * R / N",
        "beta * I * (1000 - I - R) / 1000",
        "beta * S * I * N ^ -1",
        "S * (beta * I + 0.01 * S + 0.01 * I + 0.01 * R) / N",
        "beta * S * I / (S + I)",
        "S * (1 - exp(-beta * I / (I + S)))",
    ],
)
@pytest.mark.parametrize("recovery", ["I -> R", "I -> S"])
@pytest.mark.filterwarnings("ignore:.*does not vanish")
def test_the_spelling_of_a_rate_plays_no_part(rate, recovery):
    model = build("beta=0.3", "S=990 I=10 R=0", "I", f"S -> I @ {rate}", f"{recovery} @ I / 10")
    assert (km.r0(model), km.herd_immunity(model)) == pytest.approx((3, 2 / 3), rel=1e-9)


@pytest.mark.parametrize("rate", ["beta * S * I / (N + 2 * R)", "beta * S * I / (500 + S / 2)", "3e-7 * I * S ^ 2"])
def test_vaccinating_is_moving_people_to_the_immune(rate):
    model = sir(infection=rate)
    immune = 1000 * km.herd_immunity(model)
    assert km.r0(model.set(S=990 - immune, R=immune)) == pytest.approx(1)


def test_vectors_are_not_vaccinated():
    with pytest.warns(km.KermackWarning, match="vectors"):
        assert km.herd_immunity(host_vector()) == pytest.approx(1 - 1 / 9)
    assert km.herd_immunity(host_vector(), among=["Sh", "Sv"]) == pytest.approx(1 - 1 / 3)


def test_those_who_can_only_relapse_are_not_vaccinated():
    model = sir(*vital(), "R -> I @ 0.01 * R", parameters="mu=0.02")
    assert km.herd_immunity(model) == pytest.approx(1 - (0.12 - 0.1 / 3) / 0.3)
    with pytest.raises(km.ModelError, match="Choose from: S"):
        km.herd_immunity(model, among="R")


@pytest.mark.parametrize(
    ("compartments", "infected", "lines", "expected"),
    [
        ("x=0.01", "x", ["-> x @ 3 * x * (1 - x)", "x -> @ x"], 2 / 3),
        ("I=1", "I", ["I -> 2 I @ 3 * I * max(0, 1 - I / 50)", "I -> @ I"], 2 / 3),
        ("I=1 R=200", "I", ["-> I @ 3 * I * (1000 - I - R) / 1000", "I -> R @ I"], 1 - 1 / 2.4),
        ("x=0.01", "x", ["-> x @ 3 * (1 + cos(2 * pi * t) / 2) * x * (1 - x)", "x -> @ x"], 2 / 3),
        (
            "x=0.01 y=0",
            "x, y",
            ["-> x @ 2 * x * (1 - x - y)", "-> y @ 4 * y * (1 - x - y)", "x -> @ x", "y -> @ y", "hosts x, y"],
            3 / 4,
        ),
        # No vaccine for the susceptibles stops transmission at birth: 3 (1 − p) + 0.25 = 1.
        ("x=0.01", "x", ["-> x @ 3 * x * (1 - x)", "-> x @ x / 4", "x -> @ x"], 3 / 4),
    ],
)
def test_susceptibles_written_as_a_remainder(compartments, infected, lines, expected):
    assert km.herd_immunity(written(compartments, infected, *lines)) == pytest.approx(expected)


@pytest.mark.parametrize("infected", ["x", "x, z"])
def test_vectors_in_shares_are_not_vaccinated(infected):
    assert km.herd_immunity(ross(infected, "hosts x")) == pytest.approx(1 - 0.02 * 0.1 / (0.3 * 0.15))


def test_without_susceptibles_there_is_nobody_to_vaccinate():
    with pytest.warns(km.KermackWarning, match="no susceptibles to vaccinate"):
        assert km.herd_immunity(written("X=1", "X", "X -> 2 X @ 2 * X", "X -> @ X")) == math.inf
