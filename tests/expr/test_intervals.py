import numpy as np
import pytest
from hypothesis import example, given, settings
from support.generated_models import expressions
from support.term_values import at, term_of

from kermack.expr import intervals, terms

SERIES = ["steps([[0.5, 2], [1, -1], [2.5, 4]])", "linear([[0.5, 2], [1, -1], [2.5, 4]])"]
WINDOWS = [(0.0, 0.3), (0.45, 0.55), (0.9, 3.3), (1.0, 1.0), (2.01, 2.02), (0.0, 20.0)]


@pytest.mark.slow
@settings(max_examples=400)
@given(expressions(["X", "t", "t", "(t - 1)", *SERIES]))
@example("mod(t, 1 + t / 9)")
@example("(t - 1) ^ -1")
@example("mod(t - 1, 1)")
def test_interval_bounds_hold(expression):
    term = term_of(expression)
    for window in WINDOWS:
        times = np.linspace(*window, 301)
        # Bounds are promised only where every step of the working is a number.
        steps = terms.evaluate(terms.walk([term]), state=[1.5], time=times)
        if all(np.isfinite(step).all() for step in steps):
            values, slack = steps[-1], 1e-9 * (1 + abs(steps[-1]))
            low, high = (at(end, window=window) for end in intervals.bounds([term])[0])
            assert not np.any(values < low - slack)
            assert not np.any(values > high + slack)


@pytest.mark.parametrize(
    ("expression", "jump"),
    [("t > 5", 5), ("mod(t, 7) < 2", 7), ("floor(t / 7)", 7), ("abs(t - 5) < 0.001", 5), (SERIES[0], 2.5)],
)
def test_a_window_is_steady_only_without_a_jump(expression, jump):
    steady = intervals.smooth_in_window([term_of(f"X * cos(t) * ({expression})")])
    assert at(steady, window=(jump - 0.5, jump + 0.5)) == 0
    assert at(steady, window=(jump + 0.1, jump + 1)) == 1
