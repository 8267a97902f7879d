import numpy as np
import pytest
from support.threshold_models import build, capacity, sir

import kermack as km
from kermack.exact.branching import outbreak


def escape(up, down, top):
    """The chance of reaching ``top`` before 0 from 1, 2, ... cases, by the first-step equations."""
    n = np.arange(1.0, top)
    matrix = np.diag(up(n) + down(n)) - np.diag(up(n)[:-1], 1) - np.diag(down(n)[1:], -1)
    return np.linalg.solve(matrix, up(n) * (n == top - 1))


@pytest.mark.parametrize("cases", [1, 8, 15, 100])
def test_a_capacity_for_treatment(cases):
    expected = escape(lambda n: 0.3 * n * 9900 / (9900 + cases), lambda n: 0.1 * n + 0.3 * np.minimum(n, 10), 300)
    with pytest.warns(km.KermackWarning, match="birth–death chain"):
        assert km.outbreak_probability(capacity(cases)) == pytest.approx(expected[cases - 1], rel=1e-9)


def test_incidence_in_the_square_of_the_cases():
    found = outbreak(sir(infection="0.02 * S * I ^ 2 / N").set(I=4, S=996))
    expected = escape(lambda n: 0.02 * 0.996 * n**2, lambda n: 0.1 * n, 200)
    assert (found.probability, found.by_type["I"]) == pytest.approx(expected[[3, 0]])


def test_a_kink_that_comes_too_late_to_matter_leaves_the_branching_process():
    found = outbreak(sir("I -> R @ 0.05 * min(I, 50)").set(I=1))
    assert (found.probability, found.notes) == (pytest.approx(0.5, rel=1e-13), ())


@pytest.mark.slow
def test_cases_that_level_off_at_a_handful_start_no_outbreak():
    assert outbreak(sir(infection="beta * S * I / N / (1 + I)").set(I=1, S=1e5)).probability == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [
        ("S -> E @ 0.3 * S * I / N", "E -> I @ E"),
        ("S -> I @ 0.003 * S * E / N", "-> E @ 100 * I", "E -> @ E", "let N = S + I + R"),
    ],
)
def test_several_types_agree_with_whole_runs(route):
    model = build("", "S=3000 E=0 I=3 R=0", "I", *route, "I -> R @ 0.1 * I + 0.3 * min(I, 2)")
    found = outbreak(model)
    large = (km.simulate(model, [300], runs=600, seed=1).R > 300).mean().item()
    assert [note.kind for note in found.notes] == ["simulated"]
    assert abs(found.probability - large) < 3.5 * np.hypot(found.error, np.sqrt(large * (1 - large) / 600))


def test_fixed_waits_past_a_kink_are_approximate():
    lines = "S -> E @ 0.3 * S * I / N", "E -> I after fixed(2)", "I -> R @ 0.1 * I + 0.3 * min(I, 10)"
    found = outbreak(build("", "S=9900 E=0 I=100 R=0", "E, I", *lines))
    assert (found.probability, [note.kind for note in found.notes]) == (pytest.approx(1), ["rough"])


def test_crowding_without_susceptibles_is_depletion():
    found = outbreak(build("", "X=1", "X", "X -> 2 X @ 2 * X", "X -> @ X + X ^ 2 / 50"))
    assert (found.probability, found.notes) == (pytest.approx(0.5), ())
