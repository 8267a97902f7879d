"""``kermack sensitivity`` and ``kermack optimize``."""

import json

import pandas as pd
import pytest

import kermack as km

SENSITIVITY = ("sensitivity", "sir", "--range", "beta=0.2:0.6", "--range", "gamma=uniform(0.09, 0.11)", "--seed", "1")
OPTIMIZE = (
    "optimize",
    "sir",
    "--free",
    "gamma=0.1:1",
    "--minimize",
    "gamma",
    "--subject-to",
    "r0 <= 1",
    "--starts",
    "1",
)


def test_sensitivity_gives_what_the_library_does(cli):
    answer = json.loads(cli(*SENSITIVITY, "--samples", "64", "--json", "--out", "indices.csv").out)
    found = km.sensitivity(km.load("sir"), {"beta": (0.2, 0.6), "gamma": (0.09, 0.11)}, samples=64, seed=1)
    assert [row["total"] for row in answer["indices"]] == found.to_frame().total.tolist()
    assert pd.read_csv("indices.csv").total.tolist() == pytest.approx(found.to_frame().total.tolist())


def test_optimize_writes_the_model_with_its_plan(cli):
    answer = json.loads(cli(*OPTIMIZE, "--json", "--out", "plan.epi").out)
    assert answer["converged"] and answer["values"]["gamma"] == pytest.approx(km.load("sir").parameters["beta"])
    assert km.r0(km.load("plan.epi")) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "answer"), [((*SENSITIVITY, "--samples", "64"), "depends most on beta"), (OPTIMIZE, "The best plan found")]
)
def test_a_page_opens_with_the_answer(cli, folder, line, answer):
    done = cli(*line, "--out", "page.html")
    page = (folder / "page.html").read_text("utf-8")
    assert (done.status, done.err) == (0, "") and answer in done.out
    assert page.index(answer) < page.index("<table") and "<svg" in page


def test_bad_flags_are_named(refusal):
    assert "Cannot read --range" in refusal("sensitivity sir --range beta=0.2")
    assert "is empty" in refusal("sensitivity sir --range beta=0.4:0.2")
    assert "Give --posterior too" in refusal("optimize sir --free beta --draws 5")
