import numpy as np
import pandas as pd
import pytest

from kermack import DataError, KermackWarning, read_cases

SAME_AS_CLEAN = {
    "clean": "day,cases\n1,3\n2,80\n3,1260\n",
    "tabs": "day\tcases\n1\t3\n2\t80\n3\t1260",
    "semicolons": "day;cases\n1;3\n2;80\n3;1260\n",
    "declared": "sep=;\nday;cases\n1;3\n2;80\n3;1260\n",
    "markdown": "| day | cases |\n|---|---|\n| 1 | 3 |\n| 2 | 80 |\n| 3 | 1260 |\n",
    "spaces": "day cases\n1 3\n2 80\n3 1260\n",
    "aligned": "Influenza in the school\n\nday   cases\n---   -----\n  1       3\n  2      80\n  3    1260\n",
    "savetxt": "# day cases\n1.0e+00 3.0e+00\n2.0e+00 8.0e+01\n3.0e+00 1.26e+03\n",
    "titles": "Influenza, by day\nWard 3, North wing, 1978\n\nday,cases\n1,3\n2,80\n3,1260\n",
    "metadata": "Year,1978\nUpdated,2020-03-01\n,\nday,cases\n1,3\n2,80\n3,1260\n",
    "comments": '# from the "log, page 2\nday,cases\n1,3\n# 2,70\n2,80\n3,1260\n',
    "many titles": "One, two\nThree\nFour; five\nSix seven\nEight\nday;cases\n1;3\n2;80\n3;1260\nSource: the log\n",
    "empty rows and columns": ",,,\n,day,cases,\n,1,3,\n,,,\n,2,80,\n\n,3,1260,\n",
    "padding": ' day , cases \n 1 ,\xa03\n2, "80"\n3,\t1260\n',
    "units": "day,cases\n(d),(people)\n1,3\n2,80\n3,1260\n",
    "joined files": "day,cases\n1,3\n\ufeffday,cases\n2,80\n3,1260\n",
    "newest first": "day,cases\n3,1260\n2,80\n1,3\n",
    "time last": "cases,day\n3,1\n80,2\n1260,3\n",
    "quoted thousands": 'day,cases\n1,3\n2,80\n3,"1,260"\n',
    "spaced thousands": "day;cases\n1;3\n2;80\n3;1\u202f260\n",
    "apostrophes": "day;cases\n1;3\n2;80\n3;1'260\n",
    "point beside comma": "day;cases\n1;3,0\n2;80\n3;1.260\n",
    "full width": "day,cases\n１,３\n2,80\n3,1260\n",
    "counted days": "day,cases\nDay 1,3\nDay 2,80\nDay 3,1260\n",
    "row numbers": ",day,cases\n0,1,3\n1,2,80\n2,3,1260\n",
    "closing dashes": "day,cases\n1,3\n2,80\n3,1260\n-,-\n",
    "across": "day,1,2,3\ncases,3,80,1260\n",
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_same_as_a_clean_file(save, form):
    frame = read_cases(save(SAME_AS_CLEAN[form]))
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"day": [1, 2, 3], "cases": [3, 80, 1260]}))
    assert frame.attrs["time"] == "day"


@pytest.mark.parametrize(
    "footer", ["Total,91", "SUMME:,91", ",91", "All,91", "Total cases,91\nSource: BMJ, 1978, p. 587"]
)
def test_totals_are_dropped_with_a_notice(save, footer):
    with pytest.warns(KermackWarning, match="line 5: the row of totals"):
        frame = read_cases(save(f"day,cases\n1,3\n2,8\n3,80\n{footer}\n"))
    assert frame["cases"].tolist() == [3, 8, 80]
    assert len(frame.attrs["notices"]) == 1


def test_totals_above_the_data(save):
    with pytest.warns(KermackWarning, match="line 2: the row of totals"):
        assert read_cases(save("day,cases\nTotal,11\n1,3\n2,8\n"))["cases"].tolist() == [3, 8]


def test_a_column_of_notes_may_hold_numbers(save):
    assert read_cases(save("day,cases,Notes\n1,3,2\n2,4,closed\n"))["Notes"].tolist() == ["2", "closed"]


def test_a_level_called_total_is_data(save):
    path = save("age,day,cases\nyoung,1,3\nTotal,1,5\nyoung,2,4\nTotal,2,9\n")
    assert read_cases(path, where="age=total")["cases"].tolist() == [5, 9]


@pytest.mark.parametrize("gap", ["", "NA", "X", "-", "–", "n/a", "#N/A", "."])
def test_gaps_are_never_zero(save, gap):
    np.testing.assert_equal(
        read_cases(save(f"day,cases\n1,{gap}\n2,0\n3,{gap}\n"))["cases"].values, [np.nan, 0, np.nan]
    )


def test_a_gap_in_aligned_columns_stays_in_its_column(save):
    frame = read_cases(save("day  in bed  deaths\n  1       3       0\n  2               1\n  3      26\n"))
    np.testing.assert_equal(frame[["in bed", "deaths"]].values, [[3, 0], [np.nan, 1], [26, np.nan]])


def test_the_decimal_mark_is_judged_over_the_whole_file(save):
    path = save("day;area;cases;rate\n1;a;1.260;2\n2;a;2.100;3\n1;b;7;1,5\n")
    assert read_cases(path, where={"area": "a"})["cases"].tolist() == [1260, 2100]
    assert read_cases(save("day\tcases\trate\n1\t1,260\t1.5\n"))["cases"].tolist() == [1260]
    assert read_cases(save("day,rate\n1,1\n2,1.125\n"))["rate"].tolist() == [1, 1.125]
    with pytest.warns(KermackWarning, match="--decimal"):
        assert read_cases(save("day,cases\n1,1.260\n2,2.451\n"))["cases"].tolist() == [1.26, 2.451]
    with pytest.warns(KermackWarning, match="'1,260' was read as 1260"):
        assert read_cases(save('day,cases\n1,"1,260"\n'))["cases"].tolist() == [1260]


@pytest.mark.parametrize("text", ["day;cases\n1;980\n2;1.260\n", "day,cases\n1,980\n2,1.260\n"])
def test_an_ambiguous_number_needs_the_option(save, text):
    with pytest.raises(DataError, match=r"line 3, column 'cases'.*decimal=.*--decimal"):
        read_cases(save(text))
    assert read_cases(save(text), decimal=",")["cases"].tolist() == [980, 1260]
    assert read_cases(save(text), decimal="point")["cases"].tolist() == [980, 1.26]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("day,cases\n", "no rows"),
        ("day\n1\n2\n", "no column of counts"),
        ("day,cases\n1,3\n2,1O\n3,5\n", "line 3, column 'cases': '1O' is not a number"),
        ("day,cases\n1,<5\n2,10\n3,5\n", "line 2.*--missing"),
        ("day,cases\n1,few\n2,many\n", "line 2.*not a number"),
        ("day,cases\nday 1,3 or 4\n2,10\n3,5\n", "line 2"),
        ("day,cases\n#REF!,3\n2,10\n3,5\n", "line 2"),
        ("day,cases\n1,3\n2,inf\n3,5\n", "line 3"),
        ("day,cases\n1,3\n,4\n3,5\n", "line 3.*no time"),
        ("day,cases\n1,980\n2,1,260\n3,5\n", "line 3: this row has 3 cells"),
        ("day,cases\n1,1,980\n2,1,260\n", "line 2: this row has 3 cells"),
        ("day cases deaths\n1 3 0\n2 1\n3 4 2\n", "line 3: this row has 2 cells"),
        ('day,cases,note\n1,3,"odd\n2,4,\n', "line 2.*quotation mark"),
        ("day;cases\n1;1,5\n2;2.5\n", "decimal point.*decimal comma"),
        ("day,cases\n1,3\n2,4\n2,4\n", "repeated in 'day': 2.*lines 3, 4"),
        ("S,I\n762,1\n740,20\n650,90\n", "--time"),
        ("week,cases\n51,3\n52,4\n1,5\n2,6\n", "line 4.*year"),
        ("season,week,cases\n2018/19,51,3\n2018/19,52,4\n2018/19,1,5\n", "line 4.*year"),
        ("<html><body>Not found</body></html>", "web page"),
    ],
)
def test_faults_are_named(save, text, cause):
    with pytest.raises(DataError, match=cause):
        read_cases(save(text))


def test_a_file_with_no_header(save):
    with pytest.warns(KermackWarning, match="no header"):
        assert read_cases(save("1,3\n2,8\n")).values.tolist() == [[1, 3], [2, 8]]


def test_groups_are_chosen_and_never_summed(save):
    path = save("Day,Region,Code,Age,Cases\n1,N,01,0,3\n1,N,01,90+,4\n1,S,02,0,5\n2,N,01,0,6\n2,n ,01,90+,7\n")
    with pytest.raises(DataError, match=r'Region is N, S.*--where "Region=N"'):
        read_cases(path)
    assert read_cases(path, where=["region=N", "AGE = 90+"])["Cases"].tolist() == [4, 7]
    assert read_cases(path, where={"code": 1, "age": 0})["Cases"].tolist() == [3, 6]
    assert read_cases(path, where={"code": "02"})["Code"].tolist() == ["02"]
    with pytest.raises(DataError, match="no row has 'W' in 'Region'"):
        read_cases(path, where={"region": "W"})


def test_downward_corrections_are_reported_and_kept(save):
    with pytest.warns(KermackWarning, match="'cumulative' falls from 10 to 9 at 3"):
        frame = read_cases(save("day,cumulative,new\n1,1,1\n2,10,9\n3,9,0\n4,15,6\n"))
    assert frame["cumulative"].tolist() == [1, 10, 9, 15]
    pd.testing.assert_frame_equal(read_cases(frame), frame)


def test_dates_as_headings(save):
    path = save(
        "Province,Country,Lat,1/12/2020,1/13/2020\n,Italy,41.9,1,2\nHubei,China,30.9,40,60\nAnhui,China,31.8,3,5\n"
    )
    frame = read_cases(path, where={"country": "Italy"})
    assert frame.to_dict("list") == {"date": list(pd.date_range("2020-01-12", periods=2)), "Italy": [1, 2]}
    assert list(read_cases(path, where={"country": "China"})) == ["date", "Hubei", "Anhui"]
    rows = read_cases(save("Weekly counts\n,2020-W01,2020-W02\nNew cases,3,4\nTotal cases,3,7\n"))
    assert rows["Total cases"].tolist() == [3, 7]
    assert read_cases(save("region,202053,202101\nN,1,2\n"), period="week")["N"].tolist() == [1, 2]


def test_dataframes():
    dates = pd.date_range("2020-03-01", periods=3)
    clean = read_cases(pd.DataFrame({"cases": [3, 2, 1.261], "date": dates[::-1]}))
    assert clean.to_dict("list") == {"date": list(dates), "cases": [1.261, 2, 3]}
    series = pd.Series([1.261, 2, 3], dates, name="cases")
    for source in (series, series.to_frame(), series.to_period("D").to_frame(), series.tz_localize("UTC"), clean):
        pd.testing.assert_frame_equal(read_cases(source), clean)
    gappy = pd.DataFrame({"t": [0, 0.5], "data": pd.array([1, None], "Int64")})
    np.testing.assert_equal(read_cases(gappy).values, [[0, 1], [0.5, np.nan]])
    with pytest.raises(DataError, match="path or a pandas DataFrame"):
        read_cases([1, 2])


def test_german_influenza(reference_data):
    path = reference_data / "agency/germany_rki_influenza.tsv"
    with pytest.raises(DataError, match=r"2020-W01.*Altersgruppe"):
        read_cases(path)
    frame = read_cases(path, where={"Altersgruppe": "00+"})
    plain = pd.read_csv(path, sep="\t").query("Altersgruppe == '00+'")
    assert frame["Fallzahl"].tolist() == plain["Fallzahl"].tolist()
    assert frame["Meldewoche"].tolist() == list(pd.date_range("2020-01-05", "2023-01-01", freq="7D"))
    assert frame.attrs["period"] == "week"


def test_ebola(reference_data):
    path = reference_data / "agency/ebola_2014_country_timeseries.csv"
    with pytest.warns(KermackWarning, match="corrections") as caught:
        frame = read_cases(path)
    plain = pd.read_csv(path, parse_dates=["Date"]).sort_values("Date", ignore_index=True)
    pd.testing.assert_frame_equal(frame, plain, check_dtype=False)
    for name in plain.columns[2:]:
        assert (f"'{name}'" in str(caught[0].message)) == (plain[name].dropna().diff() < 0).any(), name


def test_an_epidemic_curve_is_not_taken_for_cumulative(reference_data):
    path = reference_data / "san_francisco_1918.csv"
    pd.testing.assert_frame_equal(read_cases(path), pd.read_csv(path))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#¡DIV/0!", "#NV", "Err:502"])
def test_an_error_cell_is_a_gap(save, cell):
    frame = read_cases(save(f"date,cases,ratio\n2021-03-01,12,{cell}\n2021-03-02,48,4.0\n2021-03-03,96,2.0\n"))
    np.testing.assert_equal(frame[["cases", "ratio"]].values, [[12, np.nan], [48, 4], [96, 2]])


@pytest.mark.parametrize("name", ["Week", "SE", "day of year"])
def test_a_calendar_number_is_not_a_cumulative_count(name):
    days = pd.date_range("2018-01-01", periods=156, freq="7D")
    numbers = days.dayofyear if "day" in name else days.isocalendar().week.values
    assert read_cases(pd.DataFrame({"date": days, name: numbers, "cases": 5})).attrs["notices"] == []


@pytest.mark.parametrize("times", [("2020-03-01", "2020-03-02", "2020-03-03"), (1, 2, 3)])
@pytest.mark.parametrize(
    "footer",
    ["I alt;3.640; 2,5", "Total;3.640; 2,5\nPersons;3.500; 2,4", "Keskiarvo;1.213; 2,5", "합계;3.640;\nLast 7 days;5;"],
)
def test_summary_rows_are_known_by_their_place(save, times, footer):
    body = "Time;Positive;Share\n{};  980; 1,5\n{};1.260; 2,5\n{};1.400; 3,5\n".format(*times)
    with pytest.warns(KermackWarning) as caught:
        assert read_cases(save(body + footer))["Positive"].tolist() == [980, 1260, 1400]
    assert len(caught) == len(footer.splitlines())


def test_summary_rows_are_known_by_their_sums(save):
    rows = "N,2020-03-01,1\nN,2020-03-02,4\nN,Ialt,5\nS,2020-03-01,2\nS,2020-03-02,7\nS,Ialt,9\n"
    for text, lines in [
        (f"area,date,n\n{rows}", [5, 6]),
        ("area,date,n\nS,2020-03-01,2\nS,2020-03-02,7\nYhteensä,,9\n", [2, 3]),
        ("date,area,n\nI alt,,9\n2020-03-01,S,2\n2020-03-02,S,7\n", [3, 4]),
    ]:
        with pytest.warns(KermackWarning, match="left out"):
            frame = read_cases(save(text), where="area=S")
        assert (frame["n"].tolist(), frame.attrs["lines"]) == ([2, 7], lines)


def test_a_mistyped_last_date_is_no_summary(save):
    with pytest.raises(DataError, match=r"line 4.*not a date"):
        read_cases(save("date,n\nMarch 1 2020,2\nMarch 2 2020,7\nMrach 3 2020,4\n"))


def test_sorting_does_not_hide_a_mistyped_date(save):
    with pytest.warns(KermackWarning, match="line 4.*'2020-01-01' after '2020-12-31'"):
        read_cases(save("date,n\n2020-12-30,1\n2020-12-31,2\n2020-01-01,3\n2021-01-02,4\n"))


def test_a_label_written_once_for_its_group(save):
    with pytest.warns(KermackWarning, match="label above"):
        assert read_cases(save("area,day,n\nN,1,3\n,2,4\nS,1,5\n,2,6\n"), where="area=S")["n"].tolist() == [5, 6]


def test_the_times_of_pandas():
    days, cases = pd.date_range("2021-01-02", periods=4), [1, 2, 3, 4]
    for times, expected in [
        ({"day": days - days[0]}, [0, 1, 2, 3]),
        ({"hours": days - days[0]}, [0, 24, 48, 72]),
        ({"elapsed": (days - days[0]) / 2}, [0, 0.5, 1, 1.5]),
        ({"time": pd.period_range(days[0], periods=4, freq="h")}, [days[0] + pd.Timedelta(hours=k) for k in cases]),
        (
            {"week": pd.period_range(days[0], periods=4, freq="W-MON")},
            pd.date_range("2021-01-04", periods=4, freq="7D"),
        ),
        (days.isocalendar().to_dict("list"), days),
    ]:
        frame = read_cases(pd.DataFrame({**times, "cases": cases}))
        assert (frame.iloc[:, 0].tolist(), frame["cases"].tolist()) == (list(expected), cases)


@pytest.mark.parametrize("times", [["1", "2", "3"], ["2021-03-01", "2021-03-02", "2021-03-03"]])
@pytest.mark.parametrize(
    "footer",
    [
        "% of total,91,9",
        "%,91.0,9.0",
        "# of wards,4,2",
        "* per cent,91,9",
        ",91%,9%",
        "Share,(91%),(9%)",
        "2021 total,91,9",
        "2021 Total,120,11",
        "Q1 mean,30.3,3",
        "2021 i alt,91,9",
        "(blank),2,0",
        "(Leer),2,0\nGesamtergebnis,93,9",
        "Total,91,9\n%,91,9\nSource: the log",
    ],
)
def test_each_row_of_figures_below_the_table_is_left_out_with_a_notice(save, times, footer):
    rows = "".join(f"{time},{counts}\n" for time, counts in zip(times, ["3,1", "8,2", "80,6"], strict=True))
    with pytest.warns(KermackWarning):
        frame = read_cases(save(f"day,cases,deaths\n{rows}{footer}\n"))
    assert frame["cases"].tolist() == [3, 8, 80]
    for line, row in enumerate(footer.splitlines(), 5):
        assert sum(f"line {line}:" in notice for notice in frame.attrs["notices"]) == ("," in row)


@pytest.mark.parametrize("footer", ["# 4,70", "# checked twice", "Source: BMJ,1978"])
def test_comments_and_sources_draw_no_notice(save, footer):
    assert read_cases(save(f"day,cases\n1,3\n2,8\n3,80\n{footer}\n")).attrs["notices"] == []


@pytest.mark.parametrize("last", ["4 or more,7", ">3 days,7", "4th,7"])
def test_a_last_class_in_words_is_no_summary(save, last):
    with pytest.raises(DataError, match="line 5"):
        read_cases(save(f"day,cases\n1,3\n2,8\n3,80\n{last}\n"))
