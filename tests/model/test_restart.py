"""``start_from`` warns of what it loses, and of nothing else."""

import numpy as np
import pytest

import kermack as km

TEXT = """
unit day
parameter k = 0.1
compartment X = 50
compartment Y = 50
back: Y -> X @ k * Y
"""
PLAIN = "go: X -> Y @ 0.2 * X\n"
SEASONAL = "go: X -> Y @ (1 + cos(2 * pi * t / {})) * X"


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("go: X -> Y after erlang(3, 2)", "everyone in X"),
        ("go: X -> Y after fixed(3)", "everyone in X"),
        (PLAIN + "at 2: k = 1", "'at 2'"),
        (PLAIN + "every 4: move 5 from X to Y", "'every 4'"),
        (PLAIN + "when X < 40: k = 1", "'when X < 40'"),
        (PLAIN + "drift k = 0.01", "k will have"),
        (SEASONAL.format(4), "depend on time"),
        ("start 2020-01-01\n" + SEASONAL.format(4), "depend on time"),
    ],
)
def test_a_loss_is_named(lines, says):
    model = km.parse(TEXT + lines)
    with pytest.warns(km.KermackWarning, match=f"{says}.*resume="):
        model.start_from(km.solve(model, [10]))


def test_a_varied_value_is_lost():
    model = km.parse(TEXT + PLAIN)
    with pytest.warns(km.KermackWarning, match="k will have"):
        model.start_from(km.solve(model, [10], vary={"k": [1, 2]}).isel(run=1))


@pytest.mark.parametrize(
    "lines",
    [
        PLAIN,
        PLAIN + "every 5: move 5 from X to Y",
        SEASONAL.format(5),
        "start 2020-01-01\ngo: X -> Y @ if(t < 2020-01-13, 1, 2) * X\nat 2020-01-04: k = 1",
    ],
)
def test_without_a_warning_the_run_goes_on_as_it_would_have(lines):
    model = km.parse(TEXT + lines)
    later = km.solve(model.start_from(km.solve(model, [10])), [6])
    np.testing.assert_allclose(later.X, km.solve(model, [16]).X, rtol=1e-6)


def test_an_action_that_the_run_did_not_have_is_no_loss():
    burn_in = km.solve(km.parse(TEXT + PLAIN), [10])
    assert km.parse(TEXT + PLAIN + "at 2: k = 1").start_from(burn_in).initial["X"] == burn_in.X[0]
