import numpy as np
import pandas as pd
import pytest
from support.fit_models import DAYS, SIR, recovered, reported

import kermack as km

DATED = SIR + "start 2020-02-20"
DATES = pd.date_range("2020-02-21", periods=40)


@pytest.mark.parametrize("times", [{"date": DATES[9:]}, {"day": DAYS[9:]}])
def test_a_fit_takes_the_start_of_the_model(times):
    fit = recovered({**times, "cases": reported(range(9, 41))}, text=DATED)
    assert fit.start == pd.Timestamp("2020-02-20")
    np.testing.assert_array_equal(fit.fitted()["date"], DATES[9:])


def test_dates_in_a_model_of_weeks():
    text = DATED.replace("unit day", "unit week").replace("0.5", "3.5").replace("0.2\n", "1.4\n")
    recovered({"date": DATES[9:], "cases": reported(range(9, 41))}, text=text, truth={"beta": 3.5, "gamma": 1.4})


@pytest.mark.parametrize(
    ("times", "text", "end"),
    [({"date": DATES}, SIR, "2020-03-21"), ({"day": DAYS}, SIR, 30), ({"day": DAYS}, DATED, DATES[29])],
)
def test_rows_after_the_end_are_left_out(times, text, end):
    cases = np.append(reported(range(31)), np.full(10, 1e4))
    assert recovered({**times, "cases": cases}, text=text, end=end).observations == 30


@pytest.mark.filterwarnings("ignore:R0 is given at the")
def test_a_free_date_is_given_as_a_date():
    model = km.parse(DATED + "\nparameter closing = 2020-03-05\nat closing: beta = 0.1\nat 2021-01-01: beta = 1")
    with pytest.warns(km.KermackWarning, match="never reaches"):
        cases = km.solve(model.set(closing=17.5), DATES).infection
    data = pd.DataFrame({"date": DATES, "infection": cases})
    fit = km.fit(model, data, free={"closing": ("2020-03-01", "2020-03-15")}, likelihood="least-squares")
    assert fit.estimates["closing"] == pytest.approx(17.5, abs=1e-3)
    assert any("closing is 2020-03-08" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("times", "text", "options", "message"),
    [
        ({"date": DATES}, DATED, {"start": "2020-02-19"}, "starts on 2020-02-20"),
        ({"date": DATES}, SIR, {"end": 30}, "end must be a date"),
        ({"date": DATES}, SIR, {"end": "2020-01-01"}, "Give a later end"),
        ({"day": DAYS}, SIR, {"end": "2020-03-01"}, "have no dates"),
        ({"year": 2020 + DAYS}, DATED, {}, "calendar years"),
    ],
)
def test_starts_and_ends_that_do_not_fit(times, text, options, message):
    with pytest.raises(km.KermackError, match=message):
        recovered({**times, "cases": reported(range(41))}, text=text, **options)
