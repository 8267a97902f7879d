import json

import pandas as pd
import pytest

import kermack as km

pytestmark = pytest.mark.slow
LAW = "negbin(I, 20)"
LINE = "particle-filter", "boarding-school", "--observe", f"in_bed={LAW}", "--method", "gillespie", "--seed", "3"


def test_json_is_the_functions_answer(cli):
    answer = json.loads(cli(*LINE, "--particles", "300", "--forecast", "2", "--json").out)
    found = km.particle_filter(
        km.load("boarding-school"), observe={"in_bed": LAW}, method="gillespie", particles=300, seed=3
    )
    assert (answer["loglik"], answer["standard_error"]) == (found.loglik, found.standard_error)
    assert [row["time"] for row in answer["forecast"]] == [15, 16]
    assert {row["variable"] for row in answer["states"]} == {"S", "I", "R", "infection", "recovery", "r_effective"}
    assert json.loads(cli("loglik", *LINE[1:], "--particles", "300", "--json").out)["loglik"] == found.loglik


def test_a_page_and_a_table(cli, folder):
    done = cli(*LINE, "--particles", "300", "--out", "a.html", "--out", "a.csv")
    assert (done.status, done.err) == (0, "") and "Monte Carlo standard error" in done.out
    assert all(part in (folder / "a.html").read_text("utf-8") for part in ("<svg", "At the last row", "r_effective"))
    assert list(pd.read_csv(folder / "a.csv")) == ["variable", "time", "mean", "median", "low", "high"]


def test_each_outbreak_shows_its_own_last_row(cli, folder):
    (folder / "pens.csv").write_text("pen,time,n\nnorth,1,12\nnorth,2,14\nnorth,3,18\nsouth,1,11\nsouth,2,13\n")
    options = "--observe", "n=poisson(I)", "--by", "pen", "--method", "gillespie", "--particles", "300", "--seed", "1"
    lines = [line.split()[:3] for line in cli("particle-filter", "sir", "pens.csv", *options).out.splitlines()]
    assert [line for line in lines if "I" in line] == [["north", "I", "3"], ["south", "I", "2"]]


def test_it_says_why_there_is_no_reproduction_number(cli, folder):
    (folder / "m.epi").write_text("compartment X = 0\ncome: -> X @ 3")
    (folder / "n.csv").write_text("time,n\n1,3\n2,2\n")
    done = cli("particle-filter", "m.epi", "n.csv", "--observe", "n=poisson(come)", *LINE[4:], "--out", "a.html")
    assert all("who carries the infection" in text for text in (done.out, (folder / "a.html").read_text("utf-8")))


def test_a_collapse_is_strict_json(cli):
    done = cli(*LINE, "--particles", "30", "--set", "I=0", "--json")
    answer = json.loads(done.out, parse_constant=pytest.fail)
    assert (answer["loglik"], answer["collapsed"]) == (None, True) and "collapsed at 'in_bed'" in done.err
