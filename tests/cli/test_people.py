import json

import numpy as np
import pandas as pd
import pytest
from support.people_oracles import families, spread

import kermack as km


@pytest.fixture
def people(tmp_path):
    rng = np.random.default_rng(4)
    table = families(200, rng).replace("child", "child<i>")
    table["household"] = [f"1.{k + 1}" for k in table["household"]]
    spread(table, rng, 0.3, np.where(table["vaccinated"] == "yes", 0.3, 1)).to_csv(tmp_path / "people.csv", index=False)
    return tmp_path / "people.csv"


@pytest.mark.slow
def test_a_table_of_people_is_recognised(cli, people, tmp_path):
    done = cli("households", people, "--json", "--out", tmp_path / "fit.csv")
    answer, fit = json.loads(done.out), km.households.fit_people(people)
    assert (done.status, done.err, answer["households"]) == (0, "", 200)
    assert answer["estimates"] == pytest.approx(fit.estimates)
    assert list(pd.read_csv(tmp_path / "fit.csv")["quantity"]) == ["beta", "secondary attack rate"]


@pytest.mark.slow
def test_the_flags_reach_the_fit(cli, people):
    flags = "--susceptibility age,vaccinated --infectious 4 --size-exponent free --community --level 0.9 --json"
    answer = json.loads(cli("households", people, *flags.split()).out)
    options = {"infectious": 4, "size_exponent": "free", "community": True, "level": 0.9}
    fit = km.households.fit_people(people, susceptibility=["age", "vaccinated"], **options)
    assert answer["intervals"] == {name: pytest.approx(ends) for name, ends in fit.intervals.items()}
    assert answer["vaccine_efficacy"][0]["low"] == pytest.approx(1 - fit.intervals["susceptibility[vaccinated=yes]"][1])


@pytest.mark.slow
def test_the_words_and_the_page(cli, people, tmp_path):
    done = cli(
        "households", people, "--susceptibility", "vaccinated", "--infectivity", "age", "--out", tmp_path / "a.html"
    )
    written = (tmp_path / "a.html").read_text("utf-8")
    for words in (
        "vaccinated=yes are less susceptible",
        "not clearly more or less infectious",
        "against being infected",
    ):
        assert words in " ".join(done.out.split())
        assert words in written
    assert written.count("<svg") == 2
    assert "child<i>" not in written


def test_flags_for_other_tables_are_refused(cli, people):
    assert "go in --susceptibility" in cli("households", people, "--covariates", "age").err
    assert "a row for each person" in cli("households", "providence", "--infectivity", "age").err
    assert "--infectious 4" in cli("households", people, "--infectious", "gamma").err
