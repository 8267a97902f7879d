import numpy as np
import pytest

from kermack import formatting


def test_numbers_read_well():
    values = [0, 3.0, 0.66666, 99.96, 1234.5678, -2.5, 9.996e11, 2e-7, np.inf]
    assert [formatting.number(each) for each in values] == [
        *("0", "3", "0.667", "100", "1,235", "−2.5"),
        *("1 × 10¹²", "2 × 10⁻⁷", "∞"),
    ]
    assert formatting.power_of_ten(837 + np.log10(1.6855)) == "1.69 × 10⁸³⁷"


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 1e-9, 0.0004, 0.5, 0.9996, 1 - 1e-9, 1]
    expected = ["0%", "under 0.01%", "0.04%", "50%", "99.96%", "over 99.99%", "100%"]
    assert [formatting.percent(each) for each in shares] == expected


def test_a_paragraph_breaks_neither_at_a_hyphen_nor_beside_an_equals_sign():
    lines = formatting.wrap("with beta = 2 is well-known", 12).splitlines()
    assert lines == ["with", "  beta = 2", "  is", "  well-known"]


def test_a_table_aligns_its_columns_and_keeps_text_as_text():
    lines = formatting.text_table(["name", "n"], [["I[bold]", "1"], ["S", "100"]])
    assert lines == ["name       n", "I[bold]    1", "S        100"]


@pytest.mark.parametrize(
    ("text", "encoding", "expected"),
    [
        ("χ² ≥ 2 × 10⁻⁴", "utf-8", "χ² ≥ 2 × 10⁻⁴"),
        ("χ² ≥ 2 × 10⁻⁴", "ascii", "chi^2 >= 2 x 10^-4"),
        ("−3 × 10¹⁴ ± 10¹², 10⁻²", "cp1252", "-3 × 10^14 ± 10¹², 10^-2"),
        ("Δ in Genève, 東", "ascii", "Delta in Geneve, \\u6771"),
        ("a\udcff.csv", "utf-8", "a\\udcff.csv"),
    ],
)
def test_what_an_encoding_lacks_is_written_in_ascii(text, encoding, expected):
    assert formatting.encodable(text, encoding) == expected


def test_what_is_no_share_is_never_printed_as_one():
    assert [formatting.percent(each) for each in (1 + 1e-9, -1e-12)] == ["100%", "0%"]
    assert {formatting.percent(each) for each in (4.93, -0.2, np.nan, np.inf)} == {"undefined"}
    ratios = [formatting.per_head(each, 4) for each in (0.123456, 1 + 1e-9, 4.93, -0.2, np.nan)]
    assert ratios == ["12.35%", "100%", "4.93 per head", "undefined", "undefined"]
