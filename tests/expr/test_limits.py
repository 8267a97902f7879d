import mpmath
import pytest
from support.term_values import at, term_of

from kermack.expr import terms
from kermack.expr.limits import without_cancellation


@pytest.mark.parametrize("x", [1e-120, 1e-17, 1e-9, 0.3])
@pytest.mark.parametrize(
    "expression",
    [
        "1 - exp(-0.4 * X)",
        "-exp(-X) * exp(-2 * X) + 1",
        "log(1 + X)",
        "log(3 + X) - log(3)",
        "1 - (1 - 0.25) ^ X",
        "1 - (1 - X / 3) ^ 2.5",
        "1 - 1 / (1 + X)",
        "sqrt(4 + X) - 2",
        "(1000 + X + 0.125) - 1000 - 0.125",
        "max(1 - exp(-X), 0)",
        "1 - min(1, exp(-X))",
        "(1 - exp(-X)) / X",
        "2 - X",
    ],
)
def test_digits_are_kept_near_zero(expression, x):
    (term,) = without_cancellation([term_of(expression)], {terms.state(0)})
    with mpmath.workdps(200):
        names = {"X": mpmath.mpf(x), "exp": mpmath.exp, "log": mpmath.log, "sqrt": mpmath.sqrt}
        expected = float(eval(expression.replace("^", "**"), names))
    assert at(term, state=[x]) == pytest.approx(expected, rel=1e-13, abs=0)
