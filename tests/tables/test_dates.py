from contextlib import nullcontext

import pandas as pd
import pytest

from kermack import DataError, KermackWarning, read_cases


@pytest.fixture
def times(save):
    def read(*cells, header="date", **options):
        frame = read_cases(save(f"{header};cases\n" + "".join(f"{cell};1\n" for cell in cells)), **options)
        return [str(each).removesuffix(" 00:00:00") for each in frame.iloc[:, 0]]

    return read


@pytest.mark.parametrize(
    "form",
    [
        "2020-03-{:02}",
        "2020/3/{}",
        "202003{:02}",
        "{:02}/03/2020",
        "3/{}/2020",
        "{:02}-03-2020",
        "{}.3.2020",
        "{} March 2020",
        "{:02}-Mar-2020",
        "{}MAR2020",
        "March {}, 2020",
        "Mon, {}th Mar 2020",
        "{}. März 2020",
        "{} de marzo de 2020",
        "2020年3月{}日",
        "2020-03-{:02}T00:00:00Z",
        "3/{}/2020 12:00 AM",
    ],
)
def test_forms_of_date(times, form):
    assert times(form.format(13), form.format(4)) == ["2020-03-04", "2020-03-13"]


def test_an_ambiguous_order_needs_the_option(times):
    cells = "01/02/2020", "02/02/2020"
    with pytest.raises(DataError, match=r"line 2.*dayfirst=True / --day-first"):
        times(*cells)
    assert times(*cells, dayfirst=True) == ["2020-02-01", "2020-02-02"]
    assert times(*cells, dayfirst=False) == ["2020-01-02", "2020-02-02"]


def test_the_order_is_judged_before_rows_are_chosen(save):
    frame = read_cases(save("date,area,n\n01/02/2020,a,1\n13/02/2020,b,2\n"), where="area=a")
    assert frame["date"].tolist() == [pd.Timestamp("2020-02-01")]


def test_times_of_day(times):
    assert times("2020-03-01 6:30 pm", "2020-03-01T06:30") == ["2020-03-01 06:30:00", "2020-03-01 18:30:00"]
    assert times("2020-03-01;18:00", header="date;time") == ["2020-03-01 18:00:00"]
    assert times("2020-03-29T00:00+01:00", "2020-03-30T00:00+02:00") == ["2020-03-29", "2020-03-30"]
    assert times("2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00") == ["2020-03-29", "2020-03-29 01:00:00"]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("week", "{}-W{:02}"),
        ("when", "{}W{}"),
        ("date", "{}{:02}"),
        ("year_week", "{}-{:02}"),
        ("week", "{}.{:02}"),
        ("Woche", "KW {1}/{0}"),
        ("Year;Week", "{};{}"),
        ("Meldewoche;Meldejahr", "{1};{0}"),
        ("year;week", "{};W{}"),
    ],
)
def test_a_week_is_its_sunday(times, header, form):
    cells = [form.format(*week) for week in [(2020, 52), (2020, 53), (2021, 1)]]
    says_iso = "}W" in form or "-W" in form or "woche" in header.lower()
    with nullcontext() if says_iso else pytest.warns(KermackWarning, match="--period week"):
        assert times(*cells, header=header) == ["2020-12-27", "2021-01-03", "2021-01-10"]


def test_weeks_of_the_cdc(times):
    with pytest.raises(DataError, match=r"2014 has no ISO week 53.*mmwr-week"):
        times("201453", "201501", period="week")
    assert times("201453", "201501", period="mmwr-week") == ["2015-01-03", "2015-01-10"]
    assert times("2020;1", "2020;2", header="MMWR Year;MMWR Week") == ["2020-01-04", "2020-01-11"]


def test_a_month_is_its_last_day(times):
    ends = ["2020-01-31", "2020-02-29"]
    assert times("2020-01", "2020-02") == times("Jan 2020", "Feb 2020") == ends
    assert times("2020;1", "2020;2", header="year;month") == ends
    assert times("2020;January", "2020;February", header="year;month") == ends
    assert times("2019;December", "2020;January", header="year;month") == ["2019-12-31", "2020-01-31"]
    assert times("2020;1;31", "2020;2;29", header="year;month;day") == ends
    assert times("202001", "202002", period="month") == ends
    with pytest.raises(DataError, match="a week or a month"):
        times("202001", "202002")


def test_numbers_stay_numbers(times):
    assert times("0", "0.5", header="month") == ["0.0", "0.5"]
    assert times("1918", "1919", header="year") == ["1918", "1919"]
    assert times("9;1", "7;2", header="sick days;t") == ["1", "2"]
    assert times("Monday;1", "Tuesday;2", header="day;time") == ["1", "2"]


def test_assumptions_are_said(times):
    with pytest.warns(KermackWarning, match="two digits"):
        assert times("1/22/20") == ["2020-01-22"]
    with pytest.warns(KermackWarning, match="spreadsheet's dates"):
        assert times("43891") == ["2020-03-01"]
    with pytest.warns(KermackWarning, match="from 'onset', not 'report'"):
        assert times("2020-03-01;2020-03-05", "2020-03-02;2020-03-07", header="onset;report")[0] == "2020-03-01"


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["13/01/2020", "01/14/2020"], "one order"),
        (["2020-02-28", "2020-02-30"], "line 3.*no date '2020-02-30'"),
        (["2020-02-28", "soon", "2020-03-01"], "line 3.*not a date"),
        (["22 Jan", "23 Jan"], "with their year"),
        (["30.03", "01.04"], "with their year"),
        (["2020-W01", "2020-01-08"], "different kinds"),
    ],
)
def test_impossible_dates(times, cells, cause):
    with pytest.raises(DataError, match=cause):
        times(*cells)


def test_times_of_day_on_a_single_date(save):
    frame = read_cases(save("date,time,cases\n2020-01-01,20:00,2\n2020-01-01,08:00,1\n"))
    assert frame["date"].dt.hour.tolist() == [8, 20]


def test_a_date_cut_at_its_comma(save):
    with pytest.raises(DataError, match="quotation marks"):
        read_cases(save("date,cases\nMarch 1, 2020,1\nMarch 2, 2020,4\n"))


def test_a_count_is_not_silently_taken_for_the_time():
    with pytest.raises(DataError, match="no column holds dates"):
        read_cases(pd.DataFrame({"S": [762, 761, 760], "I": [1, 2, 3]}))
    with pytest.warns(KermackWarning, match="time is taken from 'I'"):
        read_cases(pd.DataFrame({"I": [1, 2, 3], "S": [762, 761, 760]}))
