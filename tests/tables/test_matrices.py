import numpy as np
import pandas as pd
import pytest

from kermack import DataError, KermackWarning
from kermack.tables.matrices import read_labelled, read_matrix, read_series

AGE = ["child", "adult"]
PENS = ["1", "2"]


@pytest.mark.parametrize(
    ("text", "rows", "columns", "corner"),
    [
        ("0.5,0.5\n0.25,0.75\n", None, None, None),
        ("Transitions\n1/2 1/2\n1/4 3/4\n", None, None, None),
        ("50%;50%\n0,25;0,75\n", None, None, None),
        ("a,b\n0.5,0.5\n0.25,0.75\n", None, ("a", "b"), None),
        ("a,0.5,0.5\nb,0.25,0.75\n", ("a", "b"), None, None),
        ("from,a,b\na,0.5,0.5\nb,0.25,0.75\n", ("a", "b"), ("a", "b"), "from"),
        ("FROM,A,B\na,0.5,0.5\nb,0.25,0.75\n", ("a", "b"), ("a", "b"), "FROM"),
        (",X,Y\nX,0.5,0.5\nY,0.25,0.75\n", ("X", "Y"), ("X", "Y"), None),
        ('"a" "b"\n"a" 0.5 0.5\n"b" 0.25 0.75\n', ("a", "b"), ("a", "b"), None),
        ("     a     b\na  0.5   0.5\nb  0.25  0.75\n", ("a", "b"), ("a", "b"), None),
        (",0,1\n0,0.5,0.5\n1,0.25,0.75\n", ("0", "1"), ("0", "1"), None),
        ("state,0,1\n0,0.5,0.5\n1,0.25,0.75\n", ("0", "1"), ("0", "1"), "state"),
        ("age,<5,5+\n<5,0.5,0.5\n5+,0.25,0.75\n", ("<5", "5+"), ("<5", "5+"), "age"),
    ],
)
def test_forms_of_matrix(save, text, rows, columns, corner):
    matrix = read_matrix(save(text))
    assert matrix.values.tolist() == [[0.5, 0.5], [0.25, 0.75]]
    assert (matrix.rows, matrix.columns, matrix.corner) == (rows, columns, corner)


def test_expected_labels_are_told_from_values(save):
    path = save("1,2\n8,4\n1,6\n")
    assert read_matrix(path).values.shape == (3, 2)
    assert read_matrix(path, labels=PENS).columns == ("1", "2")


@pytest.mark.parametrize("cell", ["", "inf", "#DIV/0!", "about 0.5"])
def test_a_bad_first_cell_does_not_make_a_header(save, cell):
    with pytest.raises(DataError, match="line 1, column 1"):
        read_matrix(save(f"{cell},0.25,0.25\n0,1,0\n0.1,0.2,0.7\n"))


def test_totals_round_a_matrix(save):
    with pytest.warns(KermackWarning, match="totals"):
        assert read_matrix(save(",a,b,Total\na,1,2,3\nb,3,4,7\nTotal,4,6,10\n")).values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("1,2\n3,4\n", AGE),
        (",Adult,Child\nchild,2,1\nadult,4,3\n", AGE),
        ("adult,child\n4,3\n2,1\n", AGE),
        ("adult,4,3\nchild,2,1\n", AGE),
        ("a,b,n\nadult,child,3\nchild,child,1\nadult,adult,4\nchild,adult,2\n", AGE),
        ("adult,child,3\nchild,child,1\nadult,adult,4\nchild,adult,2\n", AGE),
        ("1,2\n3,4\n", PENS),
        (",2,1\n2,4,3\n1,2,1\n", PENS),
        ("2,1\n4,3\n2,1\n", PENS),
        ("2,4,3\n1,2,1\n", PENS),
        ("2,1,3\n1,1,1\n2,2,4\n1,2,2\n", PENS),
    ],
)
def test_a_table_is_matched_by_label(save, text, levels):
    assert read_labelled(save(text), [levels, levels]).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("200\n800\n", None),
        ("size\n200\n800\n", None),
        ("200,800\n", None),
        ("adult,800\nchild,200\n", None),
        ("adult,child\n800,200\n", None),
        ("size,age\n800,adult\n200,child\n", None),
        ("age,risk,Size\nadult,1,800\nchild,2,200\n", "size"),
        ("risk,size\n1,200\n2,800\n", "size"),
        (",adult,child\nrisk,1,2\nsize,800,200\n", "size"),
    ],
)
def test_forms_of_vector(save, text, column):
    assert read_labelled(save(text), [AGE], column=column).tolist() == [200, 800]


def test_three_groups_and_a_table_that_is_not_square(save):
    rows = [
        f"{p},{s},{a},{100 * i + 10 * int(p) + k}" for p in PENS for k, s in enumerate("fm") for i, a in enumerate(AGE)
    ]
    values = read_labelled(save("pen,sex,age,n\n" + "\n".join(rows)), [AGE, PENS, ["f", "m"]])
    assert values.tolist() == [[[10, 11], [20, 21]], [[110, 111], [120, 121]]]
    assert read_labelled(save("1,5,6\n2,7,8\n"), [PENS, ["a", "b", "c"]]).tolist() == [[1, 5, 6], [2, 7, 8]]


@pytest.mark.parametrize(
    ("text", "groups", "cause"),
    [
        ("1,2,3\n4,5,6\n", 2, "2 by 3 values, but 2 by 2"),
        (",child,adult\nchild,1,2\n", 2, r"no row for \[adult\]"),
        (",child,adult\nchild,1,2\nchild,3,4\n", 2, "line 3.*repeated from line 2"),
        (",child,adult,old\nchild,1,2,0\nadult,3,4,0\n", 2, "'old' is not one of"),
        (",child,child\nchild,1,2\nadult,3,4\n", 2, "more than one column for 'child'"),
        (",child,adult\nchild,1,\nadult,3,4\n", 2, "line 2, column 'adult': a value is missing"),
        ("a,b,n\nchild,child,1\nchild,adult,2\nadult,adult,4\n", 2, r"no row for \[adult, child\]"),
        ("young,1\nold,2\n", 1, "'young' is not one of"),
        ("age,a,b\nchild,1,2\nadult,3,4\n", 1, "several columns of values: a, b"),
        ("1\n2\n3\n", 1, "3 values, but 2"),
        ("1,2\n3,4\n", 3, "each of the 3 groups"),
    ],
)
def test_tables_that_do_not_fit(save, text, groups, cause):
    with pytest.raises(DataError, match=cause):
        read_labelled(save(text), [AGE] * groups)


def test_a_named_column_must_exist(save):
    for text in ("age,n\nchild,1\nadult,2\n", "child,adult\n1,2\n"):
        with pytest.raises(DataError, match="no column 'size'"):
            read_labelled(save(text), [AGE], column="size")


def test_polymod(reference_data):
    path, ages = reference_data / "polymod_uk_3groups_scaled.csv", ["40+", "0-19", "20-39"]
    plain = pd.read_csv(path, index_col=0)
    np.testing.assert_allclose(read_labelled(path, [ages, ages]), plain.loc[ages, ages].values, rtol=1e-15)
    np.testing.assert_equal(read_labelled(path, [ages], column="population"), plain.loc[ages, "population"].values)


def test_a_series(save):
    for text, column in [("10,0.5\n0,1\n", None), ("work;home;Day\n2;1;0\n3;0,5;10\n", "home")]:
        np.testing.assert_equal(read_series(save(text), column=column), ([0, 10], [1, 0.5]))
    with pytest.raises(DataError, match="is a date"):
        read_series(save("date,value\n2020-03-01,1\n"))
    with pytest.raises(DataError, match="repeated"):
        read_series(save("time,value\n0,1\n0,2\n"))
