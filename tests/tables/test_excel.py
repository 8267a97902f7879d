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
