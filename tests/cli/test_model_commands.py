import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kermack as km
from kermack.cli.app import COMMANDS
from kermack.cli.options import load_model, split_pair


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(cli, command):
    assert f"Example:\n    kermack {command}" in cli(command, "--help").out


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "numba"}),
        (["check", "sir"], {"numba", "sympy", "matplotlib"}),
        (["simulate", "sir", "--until", "5"], {"sympy", "matplotlib"}),
    ],
)
def test_commands_load_only_what_they_need(arguments, unwanted):
    code = f"import sys\nfrom kermack.cli.app import app\napp({arguments}, standalone_mode=False)\nprint(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not unwanted & set(loaded.splitlines()[-1].split())


def test_set_takes_expressions_lists_and_levels():
    model = load_model("pig-herd", ["gamma=1/8", "I=[1, 0, 0, 0, 0]", "I[grower]=3"])
    assert model.parameters["gamma"] == 0.125 and model.initial["I"].tolist() == [1, 0, 0, 3, 0]


@pytest.mark.parametrize("name", ["=SUM(A1)", "age>=65", "cases[age=child]"])
def test_a_name_may_hold_an_equals_sign(name):
    assert split_pair(f"{name}=I * (t >= 3)", "--observe", "") == (name, "I * (t >= 3)")


@pytest.mark.parametrize("module", ["h5netcdf", "h5py"])
def test_a_missing_part_of_the_netcdf_extra_is_named(cli, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    done = cli("solve", "sir", "--out", "x.nc")
    assert done.status == 2 and "kermack[netcdf]" in done.err


def test_the_catalogue_lists_titles_and_its_copies_load_anywhere(cli):
    assert [each["name"] for each in json.loads(cli("catalog", "--json").out)["models"]] == km.catalog()
    assert "Influenza in a boarding school" in cli("catalog").out
    assert km.parse(cli("catalog", "boarding-school").out) == km.load("boarding-school")


def test_check_reports_doubts_and_unreadable_files(cli, folder):
    (folder / "m.epi").write_text('compartment I = 1\ne: I -> @ 2\nobserve x = I from "none.csv"')
    answer = json.loads(cli("check", "m.epi", "--json", "--code").out)
    assert ["does not vanish" in answer["warnings"][0], "none.csv" in answer["warnings"][1]] == [True, True]
    assert "kermack_rates" in answer["code"]


@pytest.mark.parametrize("out", ["m.epi", "m.xml"])
def test_check_exports(cli, out):
    assert cli("check", "sir", "--set", "beta=0.5", "--out", out).status == 0
    assert km.load(out).parameters["beta"] == 0.5


def test_solve_writes_a_column_for_each_level(cli):
    cli("solve", "pig-herd", "--until", 10, "--step", 2.5, "--record", "I,birth", "--out", "s.csv")
    table, result = pd.read_csv("s.csv"), km.solve(km.load("pig-herd"), np.arange(5) * 2.5)
    assert list(table.columns[[0, 1, -1]]) == ["time", "I[sow]", "birth"]
    np.testing.assert_allclose(table["I[grower]"], result["I"].sel(pigs="grower"), rtol=1e-12)


def test_simulate_gives_the_library_runs_in_each_format(cli):
    common = ("simulate", "sir", "--until", 20, "--points", 5, "--runs", 3, "--seed", 7)
    expected = km.simulate(km.load("sir"), np.linspace(0, 20, 5), runs=3, seed=7)
    assert json.loads(cli(*common, "--json").out)["variables"]["I"] == expected["I"].values.tolist()
    cli(*common, "--out", "r.csv")
    np.testing.assert_array_equal(pd.read_csv("r.csv").pivot(index="run", columns="time", values="I"), expected["I"])
    cli(*common, "--out", "r.nc")
    xr.testing.assert_equal(xr.load_dataset("r.nc"), expected)


@pytest.mark.parametrize(("out", "start"), [("o.png", b"\x89PNG"), ("o.svg", b"<?xml"), ("o.html", b"<!DOCTYPE")])
def test_outcomes_are_summarised_and_drawn(cli, folder, out, start):
    done = cli("simulate", "sir", "--set", "I=1", "--outcomes", "--runs", 200, "--seed", 1, "--out", out)
    assert "faded out early" in done.out and (folder / out).read_bytes().lstrip().startswith(start)


def test_report_prints_its_answers_and_names_its_page(cli, folder):
    assert "Will it take off? Yes." in cli("report", "sir", "--runs", 50).out
    assert (folder / "sir-report.html").exists()
    assert json.loads(cli("report", "sir", "--set", "beta=0.4", "--runs", 0, "--json").out)["r0"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve measels", "Did you mean 'measles'"),
        ("solve sir --set beta", "--set beta=0.4"),
        ("solve sir --set beta=0,3", "decimal comma"),
        ("solve sir --vary beta=1,2 --vary beta=3,4", "twice"),
        ("solve sir --until -1", "--until"),
        ("solve sir --step 1 --points 5", "only one"),
        ("solve sir --step 1e-12", "limit"),
        ("solve sir --out x.txt", ".csv"),
        ("simulate sir --set I=0.5", "whole people"),
        ("simulate sir --outcomes --step 1", "no meaning"),
        ("report sir --out nowhere/r.html", "does not exist"),
        ("report sir --data none.csv --observe x=I", "none.csv"),
        ("catalog measels", "Did you mean 'measles'"),
    ],
)
def test_bad_input_gives_status_2_and_writes_nothing(cli, folder, arguments, message):
    done = cli(*arguments.split())
    assert (done.status, done.out) == (2, "") and message in done.err and not list(folder.iterdir())


def test_no_output_overwrites_an_input(cli, folder):
    (folder / "c.csv").write_text("day,x\n1,2\n2,3\n")
    (folder / "m.epi").write_text(km.load("sir").to_text() + 'observe x = I from "c.csv"')
    for arguments in (("solve", "m.epi", "--out", "c.csv"), ("check", "m.epi", "--out", "m.epi")):
        assert "one of the inputs" in cli(*arguments).err
