import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import kermack as km


def test_solve_writes_a_column_for_each_level(cli):
    cli("solve", "pig-herd", "--until", 10, "--step", 2.5, "--record", "I,birth", "--out", "s.csv")
    table, result = pd.read_csv("s.csv"), km.solve(km.load("pig-herd"), np.arange(5) * 2.5)
    assert list(table.columns[[0, 1, -1]]) == ["time", "I[sow]", "birth"]
    np.testing.assert_allclose(table["I[grower]"], result["I"].sel(pigs="grower"), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("measels", "Did you mean 'measles'"),
        ("sir --set beta", "--set beta=0.4"),
        ("sir --set beta=0,3", "decimal comma"),
        ("sir --vary beta=1,2 --vary beta=3,4", "twice"),
        ("sir --until -1", "--until"),
        ("sir --step 1 --points 5", "only one"),
        ("sir --step 1e-12", "limit"),
        ("sir --out x.txt", ".csv"),
    ],
)
def test_bad_input(refusal, arguments, message):
    assert message in refusal(f"solve {arguments}")


def test_summaries_and_varied_values(cli, tmp_path):
    answer = json.loads(cli("solve", "sir", "--vary", "beta=0.2,0.3,0.5", "--points", 3, "--summary", "--json").out)
    expected = km.solve(km.load("sir"), [0, 75, 150], vary={"beta": [0.2, 0.3, 0.5]}, summary=True)
    assert_array_equal(answer["variables"]["I"], expected.I)
    flags = ["--runs", 3000, "--seed", 1, "--outcomes", "--until", "inf", "--summary"]
    assert "Quantiles are approximate" in cli("simulate", "sir", *flags, "--out", tmp_path / "a.csv").out
    assert (tmp_path / "a.csv").read_text().startswith("statistic,final_size,")
    cli("solve", "sir", "--vary", "beta=0.2:0.4:2", "--points", 2, "--out", tmp_path / "b.csv")
    rows = [line.split(",")[2] for line in (tmp_path / "b.csv").read_text().splitlines()]
    assert rows == ["beta", "0.2", "0.2", "0.4", "0.4"]
    assert "Cannot read --vary" in cli("solve", "sir", "--vary", "beta=1:2").err


@pytest.mark.slow
def test_a_solution_is_resumed_from_its_file(cli, tmp_path):
    first, later = tmp_path / "first.nc", tmp_path / "later.nc"
    assert cli("solve", "sirs-delay", "--until", 3, "--resumable", "--out", first).status == 0
    assert cli("solve", "sirs-delay", "--until", 20, "--resume", first, "--out", later).status == 0
    assert xr.load_dataset(later).I[-1].item() == pytest.approx(km.solve(km.load("sirs-delay"), [20]).I.item())
