import pytest
from support.term_values import at, term_of

import kermack as km
from kermack.expr import terms
from kermack.expr.calculus import differentiate, per_capita_rate, vanishes


@pytest.mark.parametrize(
    "expression",
    ["X ^ X", "exp(-X) / sqrt(X) - log(X)", "sin(X) * cos(2 * X)", "min(X, 2) * max(X, 1) * abs(1 - X)", "mod(7, X)"],
)
def test_derivatives_agree_with_differences(expression):
    term = term_of(expression)
    difference = (at(term, state=[1.5 + 1e-6]) - at(term, state=[1.5 - 1e-6])) / 2e-6
    assert at(differentiate([term], terms.state(0))[0]) == pytest.approx(difference, rel=1e-7)


def test_a_rate_for_each_person_has_a_value_when_there_is_nobody():
    assert at(per_capita_rate(term_of("(2 * X + X / 4) * exp(X)"), terms.state(0)), state=[0.0]) == 2.25
    assert per_capita_rate(term_of("X + 1"), terms.state(0)) is None


def rate_of(expression):
    lines = ["parameter b = 0.3", *(f"compartment {name} = 7" for name in "ISR"), f"let y = {expression}"]
    return km.parse("\n".join(lines)).flat.variables["y"].cells[0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("b * (N - S - R)", True),
        ("b * N - S * b - b * R", True),
        ("S * (1 - exp(-b * I / N))", True),
        ("1 - (1 - b) ^ I", True),
        ("log(1 + I) + min(I, 10)", True),
        ("(S + I) ^ 2 - S * S", True),
        ("S / N - S / (R + S)", True),
        ("N - S", False),
        ("if(I > 0, 2, 0)", False),
        ("min(I, b)", False),
    ],
)
def test_vanishing_is_seen_through_any_spelling(expression, expected):
    assert vanishes(rate_of(expression), {terms.state(0)}) == expected


@pytest.mark.parametrize("expression", ["b * (N - S - R)", "b * N - b * (S + R)", "b * I ^ 2 / I", "b * ((I + 1) - 1)"])
def test_a_rate_for_each_person_needs_no_written_factor(expression):
    assert at(per_capita_rate(rate_of(expression), terms.state(0)), state=[0.0, 1.0, 2.0], parameter=[0.3]) == 0.3
