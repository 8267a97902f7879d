import json

import numpy as np
import pandas as pd
import pytest
from support.household_oracles import simulate_pairs

import kermack as km

hh = km.households


@pytest.fixture
def wards(tmp_path):
    parts = [hh.ReedFrost(q).simulate(3, households=150, seed=1).assign(ward=w) for q, w in ((0.9, "a"), (0.6, "b<i>"))]
    pd.concat(parts).rename(columns={"susceptibles": "contacts"}).to_csv(tmp_path / "wards.csv", index=False)
    return tmp_path / "wards.csv", "--column", "susceptibles=contacts"


def test_plain_words(cli):
    result = cli("households", "common-cold")
    assert (result.status, result.err) == (0, "")
    assert result.out.startswith("The best fit by AIC is random-household-greenwood")
    for words in ("11.2%", "-826.244", "Greenwood assumption, q2 = q1, is rejected", "becker: The estimate of q3"):
        assert words in result.out


def test_ties_and_defaults_are_said(cli, tmp_path):
    hh.read("providence").drop(columns="primaries").to_csv(tmp_path / "measles.csv", index=False)
    said = " ".join(cli("households", tmp_path / "measles.csv").out.split())
    assert "about as well" in said and "cannot be checked" in said and "one primary case" in said


def test_json(cli):
    answer = json.loads(cli("households", "common-cold", "--json", "--min-expected", 0).out)
    assert answer["model"] == "random-household-greenwood" and len(answer["comparison"]) == 6
    assert answer["goodness_of_fit"]["statistic"] == pytest.approx(9.855, abs=1e-3)
    answer = json.loads(cli("households", "providence", "--model", "reed-frost", "--json").out)
    assert answer["estimates"] == hh.fit("providence").estimates and answer["comparison"] is None


def test_covariates_and_the_page(cli, wards, tmp_path):
    result = cli("households", *wards, "--covariates", "ward", "--by", "ward", "--out", tmp_path / "page.html")
    assert "The risk is higher with ward[b<i>]" in result.out and "outbreaks differ by ward" in result.out
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<svg" in page and "odds ratio" in page and "ward[b&lt;i&gt;]" in page and "<i>" not in page


@pytest.mark.slow
def test_other_files(cli, tmp_path):
    for name in ("ranks.csv", "plot.png"):
        assert cli("households", "providence", "--out", tmp_path / name).status == 0
    assert pd.read_csv(tmp_path / "ranks.csv").model.tolist() == hh.compare("providence").index.tolist()
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_times(cli, tmp_path):
    data = simulate_pairs(np.random.default_rng(1), 40, design="observed", latent="gamma", beta=0.3)
    data.to_csv(path := tmp_path / "pairs.csv", index=False)
    answer = json.loads(cli("households", path, "--latent", "gamma", "--json", "--out", tmp_path / "p.html").out)
    assert answer["estimates"] == pytest.approx(hh.fit_periods(data, latent="gamma").estimates)
    assert "latent_mean" in (tmp_path / "p.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.csv"], "absent.csv"),
        (["providence", "--model", "reed"], "no household model"),
        (["providence", "--link", "log"], "needs --covariates"),
        (["providence", "--design", "isolation"], "table of times"),
        (["providence", "--column", "contacts"], "NAME=HEADER"),
        (["providence", "--level", "95"], "give 0.95"),
        (["providence", "--out", "x.pdf"], ".html"),
    ],
)
def test_bad_input(cli, arguments, words):
    result = cli("households", *arguments)
    assert (result.status, result.out) == (2, "") and words in result.err


def test_where(cli, wards):
    answer = json.loads(cli("households", *wards, "--where", "WARD=a", "--model", "reed-frost", "--json").out)
    assert answer["estimates"] == hh.fit(hh.ReedFrost(0.9).simulate(3, households=150, seed=1)).estimates
