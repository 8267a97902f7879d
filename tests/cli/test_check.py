import json

import pytest
from support.role_models import dengue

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


def test_check_shows_who_is_counted(cli, folder):
    (folder / "m.epi").write_text(dengue("Ih, Iv").to_text())
    answer = json.loads(cli("check", "m.epi", "--json").out)
    assert [answer[key] for key in ("hosts", "carriers", "susceptible")] == [
        ["Sh", "Ih", "Rh"],
        ["Ih", "Ev", "Iv"],
        ["Sh"],
    ]
    assert ["'hosts Sh, Ih, Rh'" in each for each in answer["warnings"]] == [True]
    stated = cli("check", "m.epi", "--hosts", "Sv,Ev,Iv", "--out", "m.xml").out
    assert "  hosts: Sv, Ev, Iv\n" in stated
    assert "The model is valid." in stated
    assert km.load("m.xml").hosts == ("Sv", "Ev", "Iv")
    assert km.load("m.xml", hosts=["Sh", "Ih"]).hosts == ("Sh", "Ih")


def test_sbml_keeps_a_doubt_about_the_hosts(cli, folder):
    km.to_sbml(dengue("Ih, Iv"), "m.xml")
    assert [note.kind for note in km.load("m.xml").flat.role_notes] == ["hosts-vectors"]
