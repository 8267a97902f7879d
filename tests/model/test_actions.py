import pytest

import kermack as km
from kermack.model.actions import apply_action


def after(effect):
    text = km.load("sir").set(S=900, I=100, R=0).to_text()
    flat = km.parse(f"{text}\nat 0: {effect}\n").flat
    return apply_action(flat.actions[0], flat.initial_state, flat.parameter_values, 0.0)[0].tolist()


@pytest.mark.parametrize(
    ("effect", "state"),
    [
        ("move S / 3 from S to R", [600, 100, 300]),
        ("move 2 * S from S to R", [0, 100, 900]),
        ("S = 2 * I", [200, 100, 0]),
    ],
)
def test_people_move_as_far_as_there_are_any(effect, state):
    assert after(effect) == state


@pytest.mark.parametrize(
    ("effect", "label"),
    [
        ("move 1 / R from S to R", "R"),
        ("move sqrt(-I) from S to R", "R"),
        ("S = log(R)", "S"),
        ("beta = 1 / R", "beta"),
    ],
)
def test_a_value_that_is_not_finite_is_refused_and_not_clipped(effect, label):
    with pytest.raises(km.NumericalError, match=f"gives {label} a value that is not finite"):
        after(effect)
