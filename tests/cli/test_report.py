import json

import pytest


@pytest.mark.slow
def test_report_prints_its_answers_and_names_its_page(cli, folder):
    assert "Will it take off? Yes." in cli("report", "sir", "--runs", 50).out
    assert (folder / "sir-report.html").exists()
    assert json.loads(cli("report", "sir", "--set", "beta=0.4", "--runs", 0, "--json").out)["r0"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("sir --out nowhere/r.html", "does not exist"), ("sir --data none.csv --observe x=I", "none.csv")],
)
def test_bad_input(refusal, arguments, message):
    assert message in refusal(f"report {arguments}")
