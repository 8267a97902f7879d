import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kermack as km


def test_simulate_gives_the_library_runs_in_each_format(cli):
    common = ("simulate", "sir", "--until", 20, "--points", 5, "--runs", 3, "--seed", 7)
    expected = km.simulate(km.load("sir"), np.linspace(0, 20, 5), runs=3, seed=7)
    assert json.loads(cli(*common, "--json").out)["variables"]["I"] == expected["I"].values.tolist()
    cli(*common, "--out", "r.csv")
    np.testing.assert_array_equal(pd.read_csv("r.csv").pivot(index="run", columns="time", values="I"), expected["I"])
    cli(*common, "--out", "r.nc")
    xr.testing.assert_equal(xr.load_dataset("r.nc"), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("out", "start"), [("o.png", b"\x89PNG"), ("o.svg", b"<?xml"), ("o.html", b"<!DOCTYPE")])
def test_outcomes_are_summarised_and_drawn(cli, folder, out, start):
    done = cli("simulate", "sir", "--set", "I=1", "--outcomes", "--runs", 200, "--seed", 1, "--out", out)
    assert "faded out early" in done.out and (folder / out).read_bytes().lstrip().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "message"), [("sir --set I=0.5", "whole people"), ("sir --outcomes --step 1", "no meaning")]
)
def test_bad_input(refusal, arguments, message):
    assert message in refusal(f"simulate {arguments}")


def test_a_network(cli, tmp_path):
    (path := tmp_path / "edges.csv").write_text("source,target\n1,2\n2,3\n")
    done = cli(
        *("simulate", "sir", "--set", "S=2", "--set", "I=1", "--set", "beta=1e9", "--outcomes", "--until", "inf"),
        *("--network", path, "--directed", "--first-cases", "2", "--per-node", tmp_path / "nodes.csv", "--json"),
    )
    assert json.loads(done.out)["variables"]["final_size"] == [1]
    assert pd.read_csv(tmp_path / "nodes.csv").values.tolist() == [[1, 0], [2, 1], [3, 1]]
    refused = cli("simulate", "sir", "--network", path)
    assert refused.status == 2
    assert "3 nodes" in refused.err


def test_runs_are_resumed_from_a_file(cli):
    cli("simulate", "sir", "--until", 20, "--step", 10, "--runs", 3, "--seed", 7, "--resumable", "--out", "first.nc")
    later = "simulate sir --set beta=0.1 --until 35 --step 10 --seed 7 --resume first.nc --json"
    done = cli(*later.split())
    first = km.simulate(km.load("sir"), [0, 10, 20], runs=3, seed=7, resumable=True)
    expected = km.simulate(km.load("sir").set(beta=0.1), [20, 30, 35], seed=7, resume=first)
    assert json.loads(done.out)["variables"]["I"] == expected["I"].values.tolist()
    assert "3 runs from time 20 to 35" in cli("simulate", "sir", "--until", 35, "--resume", "first.nc").out
    for more, says in [("--until 20", "later --until"), ("--outcomes", "whole runs"), ("--resumable", "runs.nc")]:
        refused = cli(*f"simulate sir --resume first.nc {more}".split())
        assert refused.status == 2 and says in refused.err


def test_resumed_runs_keep_their_method_and_are_shown_at_its_steps(cli):
    cli("simulate", "sir", "--until", 4, "--method", "binomial", "--dt", 2, "--resumable", "--out", "first.nc")
    assert cli("simulate", "sir", "--until", 10, "--resume", "first.nc", "--out", "later.nc").status == 0
    later = xr.load_dataset("later.nc")
    assert (later.attrs["method"], later.attrs["dt"], later.time.values.tolist()) == ("binomial", 2, [4, 6, 8, 10])
