import numpy as np
import pytest

import kermack as km


def test_round_jumps_at_the_halves():
    """The integral of round(t) up to 3 is 0 + 1 + 2 + 3 / 2, and X falls at the rate 2 until it is 1.5."""
    model = km.parse("compartment A = 0\ncompartment X = 2.4\nup: -> A @ round(t)\ndown: X -> @ round(X)")
    result = km.solve(model, [0.45, 0.95, 3])
    np.testing.assert_allclose(result.A, [0, 0.45, 4.5], atol=1e-7)
    np.testing.assert_allclose(result.X[:2], [1.5, 1], atol=1e-7)


def test_rounded_keeps_a_total_that_is_written_as_one():
    model = km.parse(
        "group age = a, b\nparameter eta = 0.333\ncompartment I[age] = [2.5, 0]\ncompartment S[age] = 100 - I\n"
        "compartment V = eta * 50\ninfected I\nrecovery[age]: I -> S @ I"
    )
    with pytest.raises(km.ModelError, match=r"model\.rounded\(\)"):
        km.simulate(model, [0])
    whole = model.rounded()
    result = km.simulate(whole, [0], vary={"eta": [0.333, 0.105]}, seed=1).sel(time=0)
    assert (result.I[0].values.tolist(), result.S[0].values.tolist()) == ([3, 0], [97, 100])
    assert result.V.values.tolist() == [17, 5]
    assert km.parse(whole.to_text()) == whole == whole.rounded()


def test_rounding_away_the_infection_warns():
    with pytest.warns(km.KermackWarning, match="nobody infected"):
        km.load("sir").set(I=0.3).rounded()
