import pytest
from support.term_values import at, term_of

from kermack.expr import terms
from kermack.expr.calculus import differentiate, per_capita_rate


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
