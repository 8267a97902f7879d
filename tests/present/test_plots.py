import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import kermack as km
from kermack.present.summaries import flat_table
from kermack.present.symbols import colours

TIMES = np.linspace(0, 14, 29)


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_a_solution_is_drawn_with_units_and_its_own_colours():
    model = km.load("boarding-school")
    result = km.solve(model, TIMES)
    ax = km.plot(result)
    assert isinstance(ax, Axes) and ax.get_xlabel() == "time (days)"
    np.testing.assert_array_equal(curve(ax, "I").get_ydata(), result["I"])
    assert curve(km.plot(result, "R"), "R").get_color() == curve(ax, "R").get_color() == colours(model)["R"]


def test_bands_are_those_of_the_large_outbreaks_where_runs_split():
    result = km.simulate(km.load("boarding-school"), TIMES, runs=500, seed=1)
    large = result["infection"].sum("time") > 100
    ax = km.plot(result, "I")
    np.testing.assert_allclose(curve(ax, "I").get_ydata(), result["I"][large].median("run"))
    assert f"{int((~large).sum())} runs" in ax.texts[0].get_text()


def test_curves_of_unlike_size_and_groups_get_panels_of_their_own():
    assert len(km.plot(km.solve(km.load("measles"), TIMES)).axes) == 3
    result = km.solve(km.load("pig-herd"), TIMES)
    ax = km.plot(result, "I", by="pigs")
    np.testing.assert_array_equal(curve(ax, "weaner").get_ydata(), result["I"].sel(pigs="weaner"))


def test_slices_and_bare_arrays_can_be_drawn():
    result = km.simulate(km.load("sir"), TIMES, runs=30, seed=1)
    np.testing.assert_array_equal(km.plot(result.isel(run=3), "I").lines[0].get_ydata(), result["I"][3])
    np.testing.assert_allclose(km.plot(result["I"].mean("run")).lines[0].get_ydata(), result["I"].mean("run"))


def test_histograms_of_outcomes_hold_every_run():
    figure = km.plot(km.outcomes(km.load("sir").set(I=1), runs=400, seed=1))
    assert isinstance(figure, Figure) and len(figure.axes) == 3
    for ax in figure.axes:
        assert ax.patches[-1].get_data().values.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"), [({"variables": "i"}, "Did you mean 'I'"), ({"by": "age"}, "by must"), ({"ax": 3}, "Axes")]
)
def test_bad_options_are_named(options, message):
    with pytest.raises(km.ModelError, match=message):
        km.plot(km.solve(km.load("sir"), TIMES), **options)


def test_the_nodes_of_a_network_are_left_out():
    plain = km.outcomes(km.load("sir"), runs=5, seed=1, until=np.inf)
    result = plain.assign(infection_probability=("node", [0.2, 1.0]))
    assert km.plot(result, "peak").patches and flat_table(result).equals(flat_table(plain))
    with pytest.raises(km.ModelError, match="no times or runs"):
        km.plot(result, "infection_probability")
