import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kermack as km

DECAY = """
unit day
start 2020-02-28
parameter k = 0.1
parameter stop = 2020-03-01
compartment I = 100
infected I
loss: I -> @ k * I
"""
DAYS = ["2020-02-28", "2020-02-29", "2020-03-01"]


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.epi").write_text(DECAY)
    Path("stop.epi").write_text(DECAY + "at stop: k = 0")


def test_files_and_json_have_dates(cli):
    cli("simulate", "m.epi", "--until", DAYS[-1], "--step", 1, "--runs", 2, "--seed", 1, "--out", "runs.csv")
    assert pd.read_csv("runs.csv")["date"].tolist() == 2 * DAYS
    answer = json.loads(cli("solve", "m.epi", "--until", DAYS[-1], "--step", 1, "--json").out)
    assert (answer["start"], answer["coordinates"]["date"]) == (DAYS[0], DAYS)


def test_a_resumed_result_is_dated_from_its_resuming(cli):
    cli("solve", "m.epi", "--until", DAYS[1], "--resumable", "--out", "first.nc")
    assert f"from {DAYS[1]} to {DAYS[2]}" in cli("solve", "m.epi", "--until", DAYS[2], "--resume", "first.nc").out


def test_vary_takes_dates(cli):
    done = cli("solve", "stop.epi", "--until", 9, "--points", 2, "--vary", "stop=2020-03-01:2020-03-03:3", "--json")
    np.testing.assert_allclose(np.array(json.loads(done.out)["variables"]["I"])[:, 1], 100 * np.exp([-0.2, -0.3, -0.4]))


@pytest.mark.slow
def test_exact_takes_dates(cli):
    done = cli("exact", "m.epi", "--what", "distribution", "--times", ",".join(DAYS), "--json", "--out", "p.csv")
    answer = json.loads(done.out)["distribution"]
    assert answer["dates"] == DAYS == pd.read_csv("p.csv")["date"].unique().tolist()
    np.testing.assert_allclose(answer["mean"], 100 * np.exp([0, -0.1, -0.2]))


def test_fit_takes_an_end(cli):
    left = np.append(100 * np.exp(-0.2 * np.arange(1, 6)), 500)
    pd.DataFrame({"date": pd.date_range(DAYS[1], periods=6), "I": left}).to_csv("d.csv", index=False)
    done = cli("fit", "m.epi", "d.csv", "--free", "k", "--likelihood", "least-squares", "--end", "2020-03-04", "--json")
    assert json.loads(done.out)["estimates"]["k"] == pytest.approx(0.2, rel=1e-5)


def test_sbml_keeps_the_start(cli):
    cli("check", "stop.epi", "--out", "m.xml")
    assert km.solve(km.load("m.xml"), ["2020-03-09"]).I.item() == pytest.approx(100 * np.exp(-0.2))


@pytest.mark.slow
def test_a_report_has_dates_and_warns_once_of_a_late_action(cli):
    done = cli(
        "report", "stop.epi", "--set", "stop=2021-03-01", "--until", "2020-04-01", "--runs", 30, "--out", "r.html"
    )
    page = Path("r.html").read_text("utf-8")
    assert "from 2020-02-28 to 2020-04-01" in page
    assert (done.status, page.count("never reaches")) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sir --until 2020-03-01", "no start"),
        ("m.epi --until 1/3/2020", "Cannot read '1/3/2020'"),
        ("m.epi --until 2020-02-28", "after the model's start"),
        ("m.epi --set stop=23/11/2020", "looks like a date"),
    ],
)
def test_bad_dates(cli, arguments, message):
    done = cli("solve", *arguments.split())
    assert done.status and message in done.err
