"""Data made by SciPy without noise must give back the values that made them, however they are laid out."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support.fit_models import DAYS, SIR, TRUTH, recovered, reported, sir

import kermack as km

DATES = pd.date_range("2020-02-20", periods=40)
GROUPS = """
group town = north, south
parameter beta[town] = 0.4
compartment S[town] = 10000
compartment I[town] = 10
compartment R[town] = 0
infected I
infection[a in town]: S[a] -> I[a] @ beta[a] * S[a] * I[a] / (S[a] + I[a] + R[a])
recovery[a in town]: I[a] -> R[a] @ 0.2 * I[a]
"""


def says(fit, words):
    return any(words in note for note in fit.notes)


def test_a_gap_does_not_lengthen_the_next_count():
    cases = reported(range(41))
    cases[[0, 12, 13, 20, 39]] = np.nan
    assert recovered({"day": DAYS, "cases": cases}).observations == 35


def test_uneven_rows_count_since_the_row_before():
    edges = [0, 3, 4, 5, 6, 13, 14.5, 16, 22, 23, 40]
    assert says(recovered({"day": edges[1:], "cases": reported(edges)}), "unevenly spaced")


def test_counts_from_time_zero_start_the_model_an_interval_earlier():
    fit = recovered({"day": np.arange(0, 40, 2), "cases": reported(range(0, 41, 2))})
    assert says(fit, "Time 0 is day -2") and fit.start is None
    assert fit.fitted()[["time", "data_time"]].iloc[0].tolist() == [2, 0]


def test_a_state_at_time_zero_does_not():
    times = np.arange(0, 40, 2)
    assert not recovered({"day": times, "ill": sir(times)[1]}, {"ill": "I"}).notes


def test_a_late_first_count_covers_one_interval():
    assert says(recovered({"day": DAYS[9:], "cases": reported(range(9, 41))}), "from 9")


def test_dates():
    fit = recovered({"date": DATES, "cases": reported(range(41))})
    assert fit.start == pd.Timestamp("2020-02-19") and says(fit, "Time 0 is 2020-02-19")
    assert fit.fitted()["date"].tolist() == DATES.tolist()


@pytest.mark.parametrize(
    "start", ["2020-02-19", "19/02/2020", "20200219", datetime.date(2020, 2, 19), np.datetime64("2020-02-19")]
)
def test_a_start_long_before_the_first_row(start):
    recovered({"date": DATES[10:], "cases": reported(range(10, 41))}, start=start)


def test_rows_before_the_start_are_left_out():
    data = {"date": DATES, "cases": [7, 8, 9, *reported(range(38))]}
    with pytest.warns(km.KermackWarning, match="3 values are left out"):
        recovered(data, start="2020-02-22")


@pytest.mark.parametrize(("unit", "days"), [("week", 7), ("years", 365.25), ("hour", 1 / 24)])
def test_dates_and_days_convert_by_the_models_unit(unit, days):
    text, truth = SIR.replace("unit day", f"unit {unit}"), {name: days * value for name, value in TRUTH.items()}
    recovered({"date": DATES, "cases": reported(range(41))}, text=text, truth=truth)
    assert says(recovered({"day": DAYS, "cases": reported(range(41))}, text=text, truth=truth), "converted")


def test_calendar_months_keep_their_lengths():
    ends = pd.date_range("2020-02-29", periods=13, freq="ME")
    truth = {"beta": 0.05, "gamma": 0.02}
    data = {"month": ends[1:].strftime("%Y-%m"), "cases": reported((ends - ends[0]).days, **truth)}
    fit = recovered(data, truth=truth)
    assert fit.start == ends[0]
    assert fit.forecast(60, draws=5)["date"].tolist() == [pd.Timestamp("2021-03-31"), pd.Timestamp("2021-04-30")]


def test_several_columns_of_each_kind():
    s, i = sir(DAYS)
    data = {"day": DAYS, "New": reported(range(41)), "ill": np.sqrt(i), "so far": 10000 - s}
    observe = {"new": "rho * infection", "ill": "sqrt(I)", "so far": "total(infection)"}
    with pytest.warns(km.KermackWarning, match="'so far' is cumulative"):
        recovered(data, observe, truth=TRUTH | {"rho": 0.4, "I": 10})


@pytest.mark.slow
def test_groups_in_columns_or_in_rows():
    north, south = reported(range(41), 1), reported(range(41), 1, beta=0.7, infected=3)
    truth = {"beta[north]": 0.5, "beta[south]": 0.7, "I[south]": 3}
    wide = {"time": DAYS, "n": north, "s": south}
    fit = recovered(wide, {"n": "infection[north]", "s": "infection[south]"}, GROUPS, truth)
    assert fit.r0 == pytest.approx(3.5) and fit.r0_interval == pytest.approx((3.5, 3.5), rel=1e-4)
    long = pd.DataFrame({"time": [*DAYS, *DAYS[4:]], "town": ["N"] * 40 + ["S"] * 36, "cases": [*north, *south[4:]]})
    observe = {"cases[town=N]": "infection[north]", "cases[town=S]": "infection[south]"}
    fit = km.fit(km.parse(GROUPS), long, observe=observe, free=["beta", "I[south]"], likelihood="least-squares")
    assert fit.estimates == pytest.approx(truth, rel=1e-5)


def test_a_file_as_a_spreadsheet_wrote_it(tmp_path):
    rows = [
        f"{date:%d.%m.%Y};Süd;{y:.7f}".replace(f"{y:.7f}", f"{y:.7f}".replace(".", ","))
        for date, y in zip(DATES, reported(range(41)), strict=True)
    ]
    path = tmp_path / "fälle.csv"
    path.write_text("\n".join(["Datum;Ort;Fälle", *rows[::-1], "20.02.2020;Nord;3"]), encoding="cp1252")
    options = {"free": "beta,gamma", "likelihood": "least-squares", "where": "Ort=Süd", "encoding": "cp1252"}
    assert km.fit(km.parse(SIR), path, observe={"Fälle": "rho * infection"}, **options).estimates == pytest.approx(
        TRUTH
    )


def test_a_models_own_file_keeps_the_unit_of_its_times(tmp_path):
    file = tmp_path / "weeks.csv"
    file.write_text("week,ill\n1,35\n2,110\n3,240\n4,300\n5,230\n")
    (tmp_path / "m.epi").write_text(km.load("sir").to_text() + 'observe ill = I from "weeks.csv"')
    model = km.parse(km.load(tmp_path / "m.epi").to_text())
    own, given = (km.fit(model, data, free=["beta"], likelihood="poisson") for data in (None, file))
    assert own.fitted()["time"].tolist() == [7, 14, 21, 28, 35]
    assert own.estimates == given.estimates
