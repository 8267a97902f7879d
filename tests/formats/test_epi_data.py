import pytest
from support.epi_texts import AGES

import kermack as km


def test_tables_are_read_beside_the_model_and_kept_inline(tmp_path):
    (tmp_path / "c.csv").write_text(",old,young\nold,4,3\nyoung,2,1\n")
    (tmp_path / "m.csv").write_text("time,value\n0,1\n10,-0.5\n")
    (tmp_path / "d.csv").write_text("day,seen\n1,3\n2,\n3,5\n")
    lines = 'parameter C[age, age] = table("c.csv")\nlet m = linear("m.csv")\nobserve seen = X from "d.csv"'
    (tmp_path / "m.epi").write_text(AGES + lines)
    model = km.load(tmp_path / "m.epi")
    assert model.parameters["C"].tolist() == [[1, 2], [3, 4]]
    assert model.source.observations[0].rows == ((1, 3), (2, None), (3, 5))
    assert km.parse(model.to_text()) == model
    assert km.simulate(model, [5, 20], record="m", seed=1).m.values.tolist() == [[0.25, -0.5]]


def test_a_missing_file_is_an_error_for_a_table_but_waits_for_an_observation():
    with pytest.raises(km.DataError, match=r"(?s)line 3.*absent\.csv"):
        km.parse(AGES + 'parameter p[age] = table("absent.csv")')
    assert "absent.csv" in km.parse(AGES + 'observe x = X from "absent.csv"').source.observations[0].problem
