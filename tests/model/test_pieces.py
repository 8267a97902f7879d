"""``pieces``: a grouped parameter as a control over time."""

import numpy as np
import pytest

import kermack as km

TEXT = """
group week = 1..3
parameter u[week] = [20, 60, 40]
parameter begin = 5
compartment X = 0
arrival: -> X @ pieces(u, begin, begin + 21)
"""
TIMES, ARRIVED = [0, 5, 12, 15, 19, 26, 40], [0, 0, 140, 320, 560, 840, 840]


def test_each_level_holds_in_turn_and_none_outside():
    model = km.parse(TEXT)
    np.testing.assert_allclose(km.solve(model, TIMES).X, ARRIVED, atol=1e-6)
    assert km.parse(model.to_text()) == model


def test_the_simulator_follows_it():
    runs = km.simulate(km.parse(TEXT), TIMES, runs=400, seed=1)
    assert (abs(runs.X.mean("run").values - ARRIVED) <= 4 * np.sqrt(np.array(ARRIVED) / 400)).all()


def test_it_goes_through_sbml(tmp_path):
    pytest.importorskip("libsbml")
    (file := tmp_path / "model.xml").write_text(km.to_sbml(km.parse(TEXT)), encoding="utf-8")
    np.testing.assert_allclose(km.solve(km.load(file), TIMES).X, ARRIVED, atol=1e-6)


def test_pieces_outside_the_run_are_warned_of():
    with pytest.warns(km.KermackWarning, match="So it is 0 throughout"):
        km.solve(km.parse(TEXT), [0, 2])


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("begin, 0, 7", "a parameter with one group"),
        ("u[1], 0, 7", "a parameter with one group"),
        ("X, 0, 7", "a parameter must stand here"),
        ("u, 7, 7", "must end after it starts"),
        ("u, 0, X", "only parameters"),
        ("u, 7", "takes 3 arguments"),
    ],
)
def test_mistakes_are_named(written, message):
    with pytest.raises(km.ModelError, match=message):
        km.parse(TEXT.replace("u, begin, begin + 21", written))
