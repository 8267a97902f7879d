import numpy as np
import pandas as pd
import pytest

from kermack import DataError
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


@pytest.mark.parametrize("name", ["influenza_tecumseh_1977.csv", "influenza_hongkong_2009.csv"])
def test_household_files(reference_data, name):
    path = reference_data / "households" / name
    assert read_table(path).to_dict("list") == pd.read_csv(path).to_dict("list")
