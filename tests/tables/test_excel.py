import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

from kermack import DataError, KermackWarning, LimitError, read_cases
from kermack.tables import delimited, excel
from kermack.tables.frames import read_table


def test_a_spreadsheet(workbook):
    day = datetime.date(2020, 3, 1)
    rows = [["Cases"], [], [None, "Date", "n"], [None, day, 1.261], [None, "2.3.2020", "1,5"], [None, "Total", 2.761]]
    with pytest.warns(KermackWarning, match="totals"):
        frame = read_cases(workbook(About=[["Notes on the data"]], Data=rows))
    assert frame.to_dict("list") == {"Date": list(pd.date_range(day, periods=2)), "n": [1.261, 1.5]}
    assert frame.attrs["lines"] == [4, 5]


def test_a_chain_that_a_spreadsheet_made_a_date(workbook):
    path = workbook(Data=[["chain", "n"], [1, 3], ["1-1", 4], [datetime.date(2002, 1, 1), 5]])
    assert read_table(path, text_columns=["chain"])["chain"].tolist() == ["1", "1-1", "2002-01-01"]


def test_several_sheets_need_a_choice(workbook):
    path = workbook(North=[["day", "n"], [1, 3]], South=[["day", "n"], [1, 4]])
    with pytest.raises(DataError, match=r"North, South.*--sheet"):
        read_cases(path)
    assert [read_cases(path, sheet=sheet)["n"][0] for sheet in ("south", 2, "1")] == [4, 4, 3]
    with pytest.raises(DataError, match="no sheet 'West'"):
        read_cases(path, sheet="West")


def test_a_damaged_spreadsheet(workbook, save):
    with pytest.raises(DataError, match="damaged"):
        read_table(save(workbook(Data=[["a"], [1]]).read_bytes()[:-200]))


def test_a_far_corner_is_refused_before_it_is_read(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["Z1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(LimitError, match="stray cells"):
        read_table(tmp_path / "far.xlsx")


def test_limits_on_size(workbook, save, monkeypatch):
    monkeypatch.setattr(excel, "UNPACKED_LIMIT", 100_000)
    with pytest.raises(LimitError, match="unpacks"):
        path = workbook(Data=[["a"], [1]])
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("padding.xml", " " * 200_000)
        read_table(path)
    path = workbook(Data=[["a"], [1]])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/more/sharedStrings.xml", f"<si><t>{'a' * 20_000}</t></si>" + '<c t="s"/>' * 100)
    with pytest.raises(LimitError, match="too long and many"):
        read_table(path)
    monkeypatch.setattr(delimited, "CELL_LIMIT", 100)
    with pytest.raises(LimitError, match="100 cells"):
        read_table(save("a,b\n" + "1,2\n" * 60))


def test_a_merged_label_holds_for_all_its_rows(tmp_path):
    levels = [["North", "South"], [2020, 2021], [10, 11, 12]]
    index = pd.MultiIndex.from_product(levels, names=["region", "year", "month"])
    pd.DataFrame({"cases": range(12)}, index).to_excel(path := tmp_path / "cases.xlsx")
    assert read_cases(path, where={"region": "South"})["cases"].tolist() == [6, 7, 8, 9, 10, 11]
    assert read_table(path)["year"].tolist() == index.get_level_values("year").tolist()


def test_a_merged_count_is_counted_once(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Notifications"], ["day", "cases"], [1, 9], [2], [3], [4, 5]]:
        book.active.append(row)
    book.active.merge_cells("A1:B1")
    book.active.merge_cells("B3:B5")
    book.save(path := tmp_path / "cases.xlsx")
    with pytest.warns(KermackWarning, match="B3:B5 are merged"):
        assert read_cases(path)["cases"].fillna(-1).tolist() == [-1, -1, 9, 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "days", "first"),
    [
        ("mmm-yy", (1, 1, 1), "2020-01-31"),
        ('[$-409]mmmm "de" yyyy;@', (1, 1, 1), "2020-01-31"),
        ("yyyy-mm-dd", (1, 1, 1), "2020-01-01"),
        ("mmm-yy", (1, 9, 1), "2020-01-01"),
    ],
)
def test_a_date_that_is_shown_as_a_month_is_that_month(tmp_path, form, days, first):
    book = openpyxl.Workbook()
    book.active.append(["date", "cases"])
    for month, day in enumerate(days, 1):
        book.active.append([datetime.date(2020, month, day), 5])
        book.active.cell(month + 1, 1).number_format = form
    book.save(path := tmp_path / "cases.xlsx")
    assert read_cases(path)["date"][0] == pd.Timestamp(first)


def test_a_workbook_that_counts_from_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in [["date", "cases"], [42429, 1], [42430, 2]]:
        book.active.append(row)
    book.save(path := tmp_path / "cases.xlsx")
    with pytest.warns(KermackWarning, match="spreadsheet's dates"):
        assert read_cases(path)["date"][0] == pd.Timestamp("2020-03-01")
