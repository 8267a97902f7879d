import json

import pandas as pd
import pytest

SMALL_SIR = ("sir", "--set", "S=29", "--set", "I=1", "--set", "beta=2", "--set", "gamma=1")


def test_json(cli):
    answer = json.loads(cli("exact", *SMALL_SIR, "--times", "1,2", "--json").out)
    assert answer["final_size"]["pmf"][0] == pytest.approx(30 / 88) and answer["left_out"] == {}
    assert len(answer["duration"]["quantiles"]) == 3 and len(answer["distribution"]["extinct"]) == 2
    assert "quasi_stationary" not in answer


@pytest.mark.slow
def test_an_endemic_model_gets_what_applies(cli, tmp_path):
    done = cli("exact", "sis-vital", "--until", 10, "--out", tmp_path / "exact.png")
    assert "mean 48.9305" in done.out and "Large-N" in done.out and "Final size left out" in done.out
    assert (tmp_path / "exact.png").stat().st_size > 10_000


def test_a_table(cli, tmp_path):
    cli("exact", "birth-death", "--cap", "X=20", "--what", "duration,quasi-stationary", "--out", tmp_path / "exact.csv")
    table = pd.read_csv(tmp_path / "exact.csv").set_index("quantity")
    assert table.loc["mean_duration", "value"] == pytest.approx(249.9153772)
    assert table.loc["quasi_stationary", "probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("birth-death", "--max-states", 1000), "--cap"),
        ((*SMALL_SIR, "--what", "size"), "final-size"),
        ((*SMALL_SIR, "--cap", "lots"), "not a number"),
        ((*SMALL_SIR, "--what", "distribution"), "--until"),
        ((*SMALL_SIR, "--dt", 1), "largest valid dt"),
    ],
)
def test_refusals(cli, arguments, message):
    done = cli("exact", *arguments)
    assert done.status == 2 and message in done.err
