import pandas as pd
import pytest

import kermack as km
from kermack import households as hh

SIZES = pd.DataFrame({"susceptibles": 3, "infected": [0, 1, 2, 3]})
COUNTS = [120, 30, 10, 4]


@pytest.mark.parametrize(
    "name",
    ["Number of households", "No. of households", "num_households", "household_count", "families", "nHouseholds"],
)
def test_a_plain_name_for_the_count_of_households_is_read(name):
    fit = hh.fit(SIZES.assign(**{name: COUNTS}))
    assert fit.households == 164
    assert fit.estimates == hh.fit(SIZES.assign(households=COUNTS)).estimates
    assert any(name in note for note in fit.notes)


@pytest.mark.parametrize(
    ("name", "role"), [("Haushalte", "households"), ("No. of index cases", "primaries"), ("gens", "generations")]
)
def test_a_column_that_may_be_an_optional_one_draws_a_warning(name, role):
    table = SIZES.assign(**{name: COUNTS}) if role == "households" else SIZES.assign(**{name: 1})
    with pytest.warns(km.KermackWarning, match=f"'{name}' is not read as '{role}'"):
        hh.fit(table)


def test_other_columns_are_named_without_alarm():
    table = pd.concat([SIZES] * 3).assign(**{"household number": range(101, 113), "rooms": [2, 5, 3] * 4})
    assert any("'household number', 'rooms'" in note for note in hh.fit(table).notes)
    assert not any("rooms" in note for note in hh.fit(table, covariates=["rooms"]).notes)


@pytest.mark.parametrize("footer", ["I alt,,164", "I alt,6,164\nProcent,,100"])
def test_a_row_of_sums_in_another_language(tmp_path, footer):
    path = tmp_path / "sizes.csv"
    path.write_text(SIZES.assign(households=COUNTS).to_csv(index=False) + footer)
    with pytest.warns(km.KermackWarning, match="summary row"):
        assert hh.fit(path).households == 164


def test_a_doubtful_number_matters_only_in_a_column_that_is_used(tmp_path):
    path, table = tmp_path / "sizes.csv", SIZES.assign(households=COUNTS, income=["1.250", "2.100", "1.900", "3.000"])
    table.to_csv(path, index=False, sep=";")
    assert hh.fit(path).households == 164
    with pytest.raises(km.DataError, match=r"'1\.250' is ambiguous"):
        hh.fit(hh.read(path), covariates=["income"])
    table.to_csv(path, index=False)
    assert hh.fit(path).households == 164
    with pytest.warns(km.KermackWarning, match=r"read as 1\.25"):
        hh.fit(path, covariates=["income"])
    table.rename(columns={"households": "tally", "income": "No. of households"}).to_csv(path, index=False, sep=";")
    with pytest.raises(km.DataError, match="is ambiguous"):
        hh.fit(path)


@pytest.mark.parametrize(
    "extra",
    [
        {"household id": [17, 4, 230, 51], "size": [4, 5, 4, 7]},
        {"HHID": ["a", "b", "c", "d"], "rooms": [2, 5, 3, 3]},
        {"study_id": [17, 4, 230, 51]},
        {"Personen": 4},
        {"primaries": [1, 2, 1, 1], "members": [4, 5, 4, 4]},
    ],
)
def test_labels_and_sizes_of_households_are_not_mistaken_for_counts(extra):
    fit = hh.fit(SIZES.assign(**extra))
    assert fit.households == 4
    assert any(repr(list(extra)[-1]) in note for note in fit.notes)


def test_numbered_rows_do_not_hide_a_column_of_counts():
    with pytest.warns(km.KermackWarning, match="column 'Haushalte' is not read"):
        hh.fit(SIZES.assign(id=[3, 5, 8, 9], Haushalte=COUNTS))
