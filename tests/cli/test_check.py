import json

import pytest

import kermack as km


def test_check_reports_doubts_and_unreadable_files(cli, folder):
    (folder / "m.epi").write_text('compartment I = 1\ne: I -> @ 2\nobserve x = I from "none.csv"')
    answer = json.loads(cli("check", "m.epi", "--json", "--code").out)
    assert ["does not vanish" in answer["warnings"][0], "none.csv" in answer["warnings"][1]] == [True, True]
    assert "kermack_rates" in answer["code"]


@pytest.mark.parametrize("out", ["m.epi", "m.xml"])
def test_check_exports(cli, out):
    assert cli("check", "sir", "--set", "beta=0.5", "--out", out).status == 0
    assert km.load(out).parameters["beta"] == 0.5
