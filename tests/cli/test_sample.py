import json

import pandas as pd
import pytest

import kermack as km

SCHOOL = ("sample", "boarding-school", "--free", "beta=0:5,gamma=0:2", "--seed", 1)


@pytest.mark.slow
def test_the_page_the_files_and_the_json_agree(cli, tmp_path):
    outs = [part for name in ("p.html", "p.nc", "p.csv") for part in ("--out", tmp_path / name)]
    done = cli(*SCHOOL, "--forecast", 2, "--quantiles", "0.1,0.9", *outs, "--json")
    answer, saved = json.loads(done.out), km.Posterior.load(tmp_path / "p.nc")
    assert done.status == 0 and answer["converged"] and answer["priors"]["beta"] == "flat from 0 to 5"
    assert answer["summary"]["R0"]["mean"] == saved.summary()["mean"]["R0"] == pytest.approx(3.2, abs=0.1)
    assert [row["90%"] for row in answer["forecast"]] == pd.read_csv(tmp_path / "p.csv")["90%"].tolist()
    page = (tmp_path / "p.html").read_text("utf-8")
    assert (
        page.count('class="plot"') == 4
        and f"R0 is about {answer['summary']['R0']['median']:.3g}" in page
        and "failed" not in done.err
    )


def test_the_text_says_that_it_did_not_converge(cli, tmp_path):
    done = cli(*SCHOOL, "--draws", 10, "--chains", 2, "--out", tmp_path / "draws.csv")
    assert "did NOT converge" in done.out and not done.err
    assert list(pd.read_csv(tmp_path / "draws.csv")) == ["chain", "draw", "beta", "gamma", "size", "R0"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (SCHOOL[:2], "--free beta=0:5"),
        ((*SCHOOL, "--quantiles", "0.5"), "--forecast 14"),
        ((*SCHOOL, "--forecast", 2, "--quantiles", "5%"), "Cannot read --quantiles"),
        ((*SCHOOL, "--out", "p.epi"), ".html"),
    ],
)
def test_bad_input(cli, arguments, said):
    done = cli(*arguments)
    assert done.status == 2 and said in done.err
