import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kermack import DataError, KermackWarning, LimitError, read_cases
from kermack.tables import delimited, excel
from kermack.tables.frames import find_column, read_table


def test_text_columns_and_line_numbers(save):
    frame = read_table(save("Measles\n\nSize; Chain ;Households\n2;1;34\n\n2;1-1;X\n"), text_columns=["chain"])
    assert frame.index.tolist() == [4, 6]
    assert frame[find_column(frame, "CHAIN")].tolist() == ["1", "1-1"]
    np.testing.assert_equal(frame["Households"].values, [34, np.nan])
    assert find_column(frame, "infected") is None


def test_a_title_that_ends_in_a_year(save):
    frame = read_table(save("Measles, 1960\nchain,n\n1-1,25\n1-2,239\n"))
    assert frame.to_dict("list") == {"chain": ["1-1", "1-2"], "n": [25, 239]}


def test_a_rule_is_no_header(save):
    with pytest.raises(DataError, match="line 2 holds no names"):
        read_table(save("a,b\n---,---\n1,2\n"), header=2)


def test_a_word_among_numbers_is_kept_for_the_caller(save):
    assert read_table(save("size,n\n1,3\n2,4\n5+,1\n"))["size"].tolist() == [1, 2, "5+"]


def test_headers_that_differ_only_by_case(save):
    frame = read_table(save("ab,AB,ab\n1,2,3\n"))
    assert list(frame) == ["ab", "AB", "ab (3)"]
    assert find_column(frame, "AB") == "AB"
    with pytest.raises(DataError, match="could be any of"):
        find_column(frame, "Ab")


def test_an_unknown_option(save):
    with pytest.raises(DataError, match="Did you mean 'decimal'"):
        read_table(save("a\n1\n"), decimals=",")


@pytest.mark.parametrize("name", ["influenza_tecumseh_1977.csv", "influenza_hongkong_2009.csv"])
def test_household_files(reference_data, name):
    path = reference_data / "households" / name
    assert read_table(path).to_dict("list") == pd.read_csv(path).to_dict("list")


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
