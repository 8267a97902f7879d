"""Whatever is in a file, it is read or refused in words; and however a series is saved, it is read rightly."""

import datetime
import warnings
from contextlib import suppress

import pytest
from hypothesis import given, settings, strategies as st

from kermack import KermackError, read_cases
from kermack.tables.edge_list import read_edges
from kermack.tables.frames import read_table
from kermack.tables.matrices import read_labelled, read_matrix, read_series

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

CELLS = ["", "1", "2", "-3", "1.260", "1,5", "1/3", "1e999", "NA", "a", "b", "day", "year", "week", "Total", "#", '"']
CELLS += ["2020", "2020-03-01", "1/2/20", "2020-W53", "202003", "12:00", "(n)", "---", "é"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "data.csv"


@st.composite
def tables(draw):
    rows = draw(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6))
    return "\n".join(map(draw(st.sampled_from([",", ";", "\t", " ", "  "])).join, rows)).encode()


@pytest.mark.slow
@settings(max_examples=300)
@given(tables() | st.binary(max_size=40))
def test_only_our_errors_come_out(path, content):
    path.write_bytes(content)
    for read in (read_cases, read_table, read_matrix, read_series, read_edges):
        with suppress(KermackError), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            assert read(path) is not None
    for levels in ([["a", "b"]], [["1", "2"], ["a", "b"]]):
        with suppress(KermackError):
            assert read_labelled(path, levels).shape == (2,) * len(levels)


@pytest.mark.slow
@settings(max_examples=200)
@given(
    counts=st.lists(st.none() | st.integers(0, 3_000_000), min_size=2, max_size=8).filter(any),
    delimiter=st.sampled_from([";", "\t", ",", "   "]),
    marks=st.sampled_from([(".", ""), (".", ","), (",", "."), (",", "\xa0")]),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %B %Y", "%d.%m.%Y %H:%M"]),
    title=st.sampled_from(["", "Cases of influenza, 2020\n\n", "# a comment; with, marks\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    backwards=st.booleans(),
)
def test_a_series_survives_any_way_of_saving(path, counts, delimiter, marks, form, title, encoding, backwards):
    days = [datetime.datetime(2020, 3, 12) + datetime.timedelta(k) for k in range(len(counts))]
    rows = [
        [f"{day:{form}}", "NA" if count is None else f"{count:,}".replace(",", marks[1]), f"1{marks[0]}5"]
        for day, count in zip(days, counts, strict=True)
    ]
    lines = [delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in rows]
    header = delimiter.join(["date", "cases", "rate"])
    path.write_bytes((title + "\n".join([header, *lines[:: -1 if backwards else 1]])).encode(encoding))
    frame = read_cases(path)
    assert frame["date"].tolist() == days
    assert frame["cases"].fillna(-1).tolist() == [-1 if count is None else count for count in counts]
    assert set(frame["rate"]) == {1.5}
