import numpy as np
import pandas as pd
import pytest

from kermack import DataError, KermackWarning, read_cases
from kermack.tables.periods import at_period_ends, pool_daily_rows

WEEKS = ["2021-01-04", "2021-01-11", "2021-01-25"], ["2021-01-10", "2021-01-17", "2021-01-31"]
CDC_WEEKS = ["2021-01-03", "2021-01-10", "2021-01-24"], ["2021-01-09", "2021-01-16", "2021-01-30"]
MONTHS = ["2020-01-01", "2020-02-01", "2020-04-01"], ["2020-01-31", "2020-02-29", "2020-04-30"]
QUARTERS = ["2020-01-01", "2020-04-01", "2020-07-01"], ["2020-03-31", "2020-06-30", "2020-09-30"]
UNEVEN = ["2021-01-01", "2021-01-04", "2021-01-11"], ["2021-01-03", "2021-01-10", "2021-01-14"]


@pytest.mark.parametrize(
    ("columns", "period", "spans"),
    [
        *(({name: WEEKS[0]}, None, WEEKS) for name in ("week_start", "Week commencing", "w/c", "Wochenbeginn", "week")),
        *(({name: WEEKS[1]}, None, WEEKS) for name in ("weekEnding", "end_date", "date to")),
        *(({name: WEEKS[0]}, None, WEEKS) for name in ("Week (Monday to Sunday)", "first day of week")),
        ({"onset_week_start": CDC_WEEKS[0]}, None, CDC_WEEKS),
        ({"week_start": [f"{day} 08:00" for day in WEEKS[0]]}, None, WEEKS),
        *(({"week": list(map(mark.join, zip(*UNEVEN, strict=True)))}, None, UNEVEN) for mark in ("/", " to ", "–")),
        ({"week": ["04/01/2021 - 11/01/2021", "11/01/2021 - 18/01/2021", "25/01/2021 - 01/02/2021"]}, None, WEEKS),
        *(({name: CDC_WEEKS[0]}, None, CDC_WEEKS) for name in ("Week of", "start_date", "MMWR week")),
        *(({"date": days}, "week", WEEKS) for days in WEEKS),
        *(({"date": days}, "mmwr-week", CDC_WEEKS) for days in CDC_WEEKS),
        *(({"date": days}, "month", MONTHS) for days in (*MONTHS, ["2020-01-15", "2020-02-15", "2020-04-15"])),
        *(({name: MONTHS[0]}, None, MONTHS) for name in ("month", "period_start")),
        ({"week": ["2021-W01", "2021-W02", "2021-W04"]}, None, WEEKS),
        ({"quarter start": QUARTERS[0]}, None, QUARTERS),
        ({"month": ["2020-03", "2020-06", "2020-09"]}, None, QUARTERS),
        ({"from": UNEVEN[0], "to": UNEVEN[1]}, None, UNEVEN),
        ({"from": UNEVEN[0], "to": ["2021-01-04", "2021-01-11", "2021-01-15"]}, None, UNEVEN),
    ],
)
def test_the_days_that_a_row_covers(columns, period, spans):
    frame = read_cases(pd.DataFrame({**columns, "cases": [3, 9, 4]}), period=period)
    again = read_cases(frame)
    assert (frame.attrs["starts"], frame.attrs["ends"]) == (again.attrs["starts"], again.attrs["ends"]) == spans
    pd.testing.assert_frame_equal(again, frame)


def test_first_days_as_a_spreadsheet_numbers_them():
    with pytest.warns(KermackWarning, match="spreadsheet's dates"):
        assert read_cases(pd.DataFrame({"week_start": [44200, 44207, 44221], "n": 1})).attrs["ends"] == WEEKS[1]


def test_a_column_of_first_days_keeps_them():
    assert read_cases(pd.DataFrame({"week_start": WEEKS[0], "n": 1}))["week_start"].astype(str).tolist() == WEEKS[0]
    assert read_cases(pd.DataFrame({"month": MONTHS[0], "n": 1}))["month"].astype(str).tolist() == MONTHS[1]


@pytest.mark.parametrize(
    "columns",
    [
        *({name: WEEKS[1]} for name in ("date", "symptom_start", "cdc_report_dt", "date first seen", "date attended")),
        {"start": ["2021-01-04", "2021-01-05", "2021-01-08"]},
    ],
)
def test_other_dates_are_only_dates(columns):
    assert read_cases(pd.DataFrame({**columns, "n": 1})).attrs["ends"] is None


def test_doubts_about_a_period_are_said():
    with pytest.warns(KermackWarning, match="overlaps"):
        read_cases(pd.DataFrame({"from": ["2021-01-01", "2021-01-02"], "to": ["2021-01-07", "2021-01-08"], "n": 1}))
    with pytest.warns(KermackWarning, match="less than a week apart"):
        read_cases(pd.DataFrame({"date": ["2021-01-01", "2021-01-02"], "n": 1}), period="week")
    with pytest.warns(KermackWarning, match="taken as the last day"):
        read_cases(pd.DataFrame({"date": ["2021-01-01", "2021-01-08"], "n": 1}), period="week")
    with pytest.warns(KermackWarning, match="'week end' or 'week start'"):
        assert read_cases(pd.DataFrame({"week": WEEKS[1], "n": 1})).attrs["ends"] == WEEKS[1]


def test_a_date_of_publication_ends_no_period():
    table = pd.DataFrame({"week_start": WEEKS[0], "last_updated": ["2021-01-12", "2021-01-19", "2021-02-02"], "n": 1})
    with pytest.warns(KermackWarning, match="not 'last_updated'"):
        assert read_cases(table).attrs["ends"] == WEEKS[1]


def test_a_skipped_period_becomes_a_gap():
    frame = at_period_ends(read_cases(pd.DataFrame({"month": ["2020-01", "2020-02", "2020-05"], "n": [1, 2, 3]})), "n")
    assert frame["month"].tolist() == list(pd.date_range("2020-01-31", periods=5, freq="ME"))
    np.testing.assert_equal(frame["n"].values, [1, 2, np.nan, np.nan, 3])


def test_a_picked_column_carries_no_list_for_each_row():
    frame = at_period_ends(read_cases(pd.DataFrame({"week": [f"2021-W{k}" for k in range(10, 40)], "n": 1})), "n")
    assert frame.attrs["starts"] == ["2021-03-08"]
    assert max(len(each) for each in frame.attrs.values() if isinstance(each, list)) < len(frame) / 10


def weeks(*rows, names=("year", "week"), **options):
    frame = read_cases(pd.DataFrame(rows, columns=list(names)).assign(n=range(len(rows))), **options)
    return frame.sort_values("n").iloc[:, 0].astype(str).tolist()


def test_the_calendar_that_leaves_no_false_gap_is_taken():
    # The CDC's 2014 has 53 weeks and its 2015 has 52. ISO has them the other way round.
    assert weeks((2015, 52), (2016, 1)) == ["2016-01-02", "2016-01-09"]
    assert weeks((2014, 53), (2015, 1)) == ["2015-01-03", "2015-01-10"]
    assert weeks((2015, 53), (2016, 1)) == ["2016-01-03", "2016-01-10"]
    assert weeks((2014, 52), (2015, 1)) == ["2014-12-28", "2015-01-04"]
    with pytest.warns(KermackWarning, match="read as the CDC's"):
        assert weeks(("2015-W52",), ("2016-W01",), names=["week"]) == ["2016-01-02", "2016-01-09"]


def test_a_header_or_an_option_settles_the_calendar():
    rows, iso = [(2015, 52), (2016, 1)], ["2015-12-27", "2016-01-10"]
    assert weeks(*rows, names=["year", "ISO week"]) == weeks(*rows, names=["Jahr", "KW"]) == iso
    assert weeks(*rows, period="week") == iso
    assert weeks((2019, 1), (2019, 2), names=["MMWR year", "week"]) == ["2019-01-05", "2019-01-12"]
    assert weeks((2019, 1, 7), (2019, 2, 1), names=["MMWRyear", "MMWRweek", "day"]) == ["2019-01-05", "2019-01-06"]


@pytest.mark.parametrize(
    "columns",
    [
        {"year": 2015, "week": [10, 11]},
        {"year": 2019, "isolation week": [10, 11]},
        {"epiweek": [201910, 201911]},
        {"week": ["EW10 2019", "EW11 2019"]},
    ],
)
def test_the_calendar_is_asked_for_where_nothing_shows_it(columns):
    with pytest.warns(KermackWarning, match="--period week.*mmwr-week"):
        read_cases(pd.DataFrame({**columns, "n": 1}))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ([(2019, 51), (2019, 52), (2019, 1), (2020, 2)], "2019-12-22"),
        ([(2018, 51), (2018, 52), (2018, 1), (2018, 2)], "2018-12-23"),
        ([(2020, 52), (2021, 53), (2021, 1), (2021, 2)], "2020-12-27"),
        ([*((2019, week) for week in range(1, 53)), (2019, 1), (2020, 2)], "2019-01-06"),
    ],
)
def test_a_year_that_does_not_turn_with_its_weeks(rows, first, direction):
    expected = pd.date_range(first, periods=len(rows), freq="7D").astype(str).tolist()[::direction]
    with pytest.warns(KermackWarning, match="does not turn"):
        assert weeks(*rows[::direction], period="week") == expected
    with pytest.warns(KermackWarning, match="does not turn"):
        assert weeks(*((f"{year}{week:02}",) for year, week in rows[::direction]), names=["ISO week"]) == expected


def test_months_of_a_season():
    with pytest.warns(KermackWarning, match="month 1 of 2018 was read as that of 2019"):
        assert weeks((2018, 11), (2018, 12), (2018, 1), names=["year", "month"])[2] == "2019-01-31"


def test_a_second_group_is_not_a_second_year():
    rows = [(2019, week, area) for area in "NS" for week in range(1, 53)]
    with pytest.raises(DataError, match="several series"):
        weeks(*rows, names=["year", "week", "area"])
    assert weeks(*rows, names=["year", "ISO week", "area"], where="area=S")[0] == "2019-01-06"


def pooled(length, counts, blank=np.nan):
    values = np.full(length, blank, float)
    values[list(counts)] = list(counts.values())
    keep, values = pool_daily_rows(values)
    return {int(row): None if np.isnan(values[row]) else values[row] for row in np.flatnonzero(keep)}


def test_totals_on_daily_rows():
    totals = {6: 5, 13: 9, 20: 4}
    assert pooled(21, totals) == pooled(24, totals) == pooled(21, totals, 0) == totals
    assert pooled(21, {0: 5, 7: 9, 14: 4}) == totals
    assert pooled(35, {**totals, 34: 1}) == {**totals, 27: None, 34: 1}
    assert pooled(90, {0: 5, 31: 9, 59: 4}) == {30: 5, 58: 9, 89: 4}
    daily_at_first = {0: 1, 1: 2, 2: 3, 9: 20, 16: 30, 23: 9}
    assert pooled(24, daily_at_first) == daily_at_first


def test_sparse_days_are_not_totals():
    assert len(pooled(21, {6: 1, 13: 1, 20: 1}, 0)) == len(pooled(21, {2: 5, 9: 3, 11: 4, 18: 2})) == 21
