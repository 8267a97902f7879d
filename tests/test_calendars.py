"""Dates from the model's text to its results. The numbers of the twins are counted by hand, across 29 February 2020."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kermack as km

TEMPLATE = """
unit {unit}
parameter beta = 0.3 * {days}
parameter reopening = {e}
compartment S = 990
compartment I = 10
compartment R = 0
infected I
let contact = steps([[{a}, 1], [{c}, 0.7]]) * linear([[{b}, 1], [{e}, 0.8]]) * if(t > {d}, 0.9, 1)
infection: S -> I @ beta * contact * S * I / N
recovery: I -> R @ 0.1 * {days} * I
at {b}: beta = beta / 2
at reopening: beta = beta * 2
every 7 / {days} from {a} until {d}: move 20 from S to R
when t >= {c}: I = I + 5
until {f}
"""
DATES = {
    "a": "2020-02-22",
    "b": "2020-02-29",
    "c": "2020-03-01",
    "d": "2020-03-13",
    "e": "2020-03-20",
    "f": "2020-04-01",
}
ELAPSED = {"a": 2, "b": 9, "c": 10, "d": 22, "e": 29, "f": 41}
DECAY = "compartment I = 100\ninfected I\nparameter k = 0.1\nloss: I -> @ k * I\n"


def twins(unit="day", days=1.0):
    dated = km.parse("start 2020-02-20" + TEMPLATE.format(unit=unit, days=days, **DATES))
    return dated, km.parse(TEMPLATE.format(unit=unit, days=days, **{k: v / days for k, v in ELAPSED.items()}))


def decay(*lines, start="2020-02-28", unit="day"):
    return km.parse("\n".join([f"unit {unit}", f"start {start}", DECAY, *lines]))


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7), ("month", 30.4375), ("year", 365.25)])
def test_a_dated_model_equals_its_numbered_twin(unit, days):
    dated, numbered = twins(unit, days)
    dates, times = pd.date_range("2020-02-20", "2020-04-01"), np.arange(42) / days
    for run in (km.solve, lambda *given: km.simulate(*given, runs=3, seed=1)):
        result = run(dated, dates)
        np.testing.assert_array_equal(result.date, dates)
        xr.testing.assert_equal(result.drop_vars("date"), run(numbered, times))
    assert dated.until == numbered.until
    xr.testing.assert_equal(
        km.outcomes(dated, until="2020-03-31", runs=3, seed=1), km.outcomes(numbered, until=40 / days, runs=3, seed=1)
    )


@pytest.mark.parametrize(
    "times",
    [
        ["2020-02-28", "2020-03-01"],
        [0, "2020-03-01"],
        (datetime.date(2020, 2, 28), datetime.datetime(2020, 3, 1)),
        np.array(["2020-02-28", "2020-03-01"], "datetime64[D]"),
        np.array(["2020-02-28", "2020-03-01"]),
        pd.Series(pd.to_datetime(["2020-02-28", "2020-03-01"])),
        pd.date_range("2020-02-28", periods=2, freq="2D", tz="Asia/Tokyo"),
        xr.DataArray(pd.date_range("2020-02-28", periods=2, freq="2D")),
    ],
)
def test_times_take_every_kind_of_date(times):
    result = km.solve(decay(), times)
    assert result.time.values.tolist() == [0, 2]
    assert result.I[-1] == pytest.approx(100 * np.exp(-0.2))
    with pytest.raises(km.ModelError, match="no start"):
        km.solve(km.parse(DECAY), times)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/03/2020"], "Cannot read '01/03/2020'"),
        (["2020-03-01", "20200302"], "Cannot read '20200302'"),
        (["1 March 2020"], "Cannot read '1 March 2020'"),
        (["2020-03"], "Cannot read '2020-03'"),
        (["2021-02-29"], "no date 2021-02-29"),
        (["2020-02-27"], "after the model's start, 2020-02-28"),
        (pd.to_datetime(["2020-03-01", None]), "not a date"),
        (["2020-03-02", "2020-03-01"], "must increase"),
        ("2020-03-01", "sequence"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(km.ModelError, match=message):
        km.solve(decay(), times)


@pytest.mark.parametrize("start", ["2020-02-28", "1666-06-19"])
def test_dates_survive_netcdf(start, tmp_path):
    result = km.solve(decay(start=start, unit="hour"), [0, 1.5, 48])
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, result)
    elapsed = np.asarray(loaded.date, "datetime64[m]") - np.datetime64(start)
    assert elapsed.astype(int).tolist() == [0, 90, 2880]
    xr.testing.assert_identical(km.solve(km.parse(loaded.attrs["model"]), loaded.date), result)


def test_a_parameter_takes_a_date():
    model = decay("parameter stop = 2020-03-05", "at stop: k = 0")
    assert "stop = 2020-03-01" in model.set(stop=datetime.date(2020, 3, 1)).to_text()
    result = km.solve(model, [10], vary={"stop": pd.date_range("2020-03-01", periods=2)})
    np.testing.assert_allclose(result.I[:, 0], 100 * np.exp([-0.2, -0.3]))
    with pytest.raises(km.ModelError, match="must be a number"):
        model.set(I="2020-03-01")


def test_start_from_keeps_dates_on_their_days():
    model = decay(
        "at 2020-03-04: k = k * 3",
        "at 2020-03-01: k = 0.05; I = I + 50",
        "at 2020-03-10: I = I + 7",
        "at 2020-03-12: k = k / 2",
        "every 3 from 2020-03-01: I = I + 1",
        "every 1 from 2020-03-01 until 2020-03-03: I = I + 1",
        "import: -> I @ steps([[2020-03-01, 1], [2020-03-14, 2]])",
        "until 2020-03-05",
    )
    days = pd.date_range("2020-03-10", "2020-03-20")
    with pytest.warns(km.KermackWarning, match="2020-03-12"):
        first = km.solve(model, days[:1])
    later = model.start_from(first)
    assert (later.start, later.until) == (datetime.date(2020, 3, 10), None)
    np.testing.assert_allclose(km.solve(later, days).I, km.solve(model, days).I, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("action", ["at 2020-03-01: k = 1 / I", "every 2 from 2020-03-01: k = k / 2"])
def test_start_from_refuses_what_it_cannot_carry(action):
    model = decay(action)
    with pytest.raises(km.UnsupportedError, match="resume="):
        model.start_from(km.solve(model, ["2020-03-10"]))


@pytest.mark.parametrize("start", ["2020-02-28", "1666-06-19"])
def test_plots_are_drawn_against_dates(start):
    model, times = decay(start=start), [0, 1, 2]
    summary = km.solve(model, times, vary={"k": [0.1, 0.2]}, summary=True)
    for ax in (km.plot(km.solve(model, times)), km.plot(summary), km.exact.distribution(model, times).plot()):
        assert ax.get_xlabel() == "date"
        np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.datetime64(start) + np.arange(3))


def test_an_attack_rate_up_to_a_date():
    model = km.parse(km.load("sir").to_text() + "start 2020-02-20")
    assert km.attack_rate(model, until="2020-03-05") == km.attack_rate(model, until=14)


def test_a_resumed_run_keeps_its_start_and_raises_no_alarm(recwarn):
    model = decay("at 2020-03-01: k = 0.2", "at 2020-03-05: k = 0")
    first = km.solve(model, ["2020-03-02"], resumable=True)
    assert km.solve(model, ["2020-03-09"], resume=first).I.item() == pytest.approx(100 * np.exp(-0.2 - 0.8))
    assert not recwarn.list
    with pytest.raises(km.ModelError, match="another start"):
        km.solve(decay(start="2020-02-27"), ["2020-03-09"], resume=first)
