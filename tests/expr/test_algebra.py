import numpy as np
import pytest
from support.term_values import at, term_of
from support.threshold_models import build, sir

from kermack.expr.algebra import NormalForm, is_zero
from kermack.model import timeline
from kermack.model.equations import safe_rates, whole_rates


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("(X + 0.1) * (X + 0.2)", "0.02 + X ^ 2 + 0.3 * X"),
        ("X / (2 * (X + 1))", "(2 + X * 2) ^ -1 * X"),
        ("exp(-X / 4) * min(X, 3)", "min(3, X) * exp(X * -0.25)"),
    ],
)
def test_spellings_have_one_form_with_the_same_value(a, b):
    a, b, form = term_of(a), term_of(b), NormalForm()
    assert is_zero(a - b)
    assert not is_zero(a - 2 * b)
    assert at(form.term(form.expand(a))) == pytest.approx(at(b), rel=1e-14)


@pytest.mark.parametrize("trend", ["a * S * t", "S * (t * a)", "a / (1 + t)", "t ^ a", "(1 - a) ^ t", "S * a * cos(t)"])
def test_a_trend_that_is_switched_off_has_no_period(trend):
    flat = sir(f"-> R @ {trend}", parameters="a=0").flat
    rates = [each.rate for each in flat.transitions]
    assert timeline.periods(rates, flat.parameter_values) == set()
    assert timeline.periods(rates, flat.parameter_values + 0.5) != set()


@pytest.mark.parametrize(
    "rate",
    [
        "b * S * I * N ^ -1",
        "b / N * 2 * I * S",
        "(b / N + 2) * S * I",
        "S * (2 * (b / N) * I + I)",
        "S * (1 - exp(-b / N * I))",
        "S * I / (N / b)",
    ],
)
def test_a_share_of_nobody_is_zero_wherever_the_division_stands(rate):
    flat = build("b=1", "S=0 I=0", "I", f"-> I @ {rate}").flat
    for rates in (safe_rates(flat), whole_rates(flat)):
        assert flat.evaluate(rates) == 0
        assert flat.evaluate(rates, np.ones(2)) == pytest.approx(flat.evaluate([flat.transitions[0].rate], np.ones(2)))
