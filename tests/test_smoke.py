"""A short way through every dependency. CI runs it with the lowest versions declared, and on a newer Python."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import kermack as km

pytestmark = pytest.mark.smoke
SIR = km.load("sir").set(beta=0.3, gamma=0.1, S=990, I=10, R=0)
FINAL_SIZE = optimize.brentq(lambda size: 990 * -math.expm1(-3 * (size + 10) / 1000) - size, 1, 990)


@pytest.mark.slow
def test_solving_and_saving(cli, tmp_path):
    pytest.importorskip("h5netcdf")
    assert km.solve(SIR, [0, 500]).S.sel(time=500) == pytest.approx(990 - FINAL_SIZE)
    for name in ("a.nc", "a.csv", "a.png"):
        assert cli("solve", "sir-age", "--until", 9, "--out", tmp_path / name).status == 0
    saved = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_allclose(saved, km.solve(km.load("sir-age"), saved.time))
    assert len(pd.read_csv(tmp_path / "a.csv")) == saved.sizes["time"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_random_runs():
    ends = km.outcomes(SIR, runs=200, seed=1, until=math.inf)
    assert ends.final_size.mean() == pytest.approx(FINAL_SIZE, abs=5)


@pytest.mark.slow
def test_a_report_with_every_section(cli, tmp_path):
    done = cli("report", "sir", "--runs", 0, "--json", "--out", tmp_path / "report.html")
    answer = json.loads(done.out)
    assert answer["r0"] == pytest.approx(3) and not answer["failed"] and not done.err
    assert 'class="plot"' in (tmp_path / "report.html").read_text("utf-8")


def test_a_fit_to_a_spreadsheet(tmp_path):
    days = np.arange(1, 9)
    pd.DataFrame({"day": days, "X": 1000 * 2.0**-days}).to_excel(tmp_path / "decay.xlsx", index=False)
    model = km.parse("parameter k = 0.5\ncompartment X = 1000\ndecay: X -> @ k * X")
    cases = km.read_cases(tmp_path / "decay.xlsx")
    cases["X"] = cases["X"].round()
    fit = km.fit(model, cases, observe={"X": "X"}, free=["k"])
    assert fit.model.parameters["k"] == pytest.approx(math.log(2), rel=0.01)


def test_dates_in_a_windows_file(tmp_path):
    (tmp_path / "cases.csv").write_text("Datum;Fälle\n28.02.2020;1\n29.02.2020;2\n01.03.2020;4\n", "cp1252")
    with pytest.warns(km.KermackWarning, match="cp1252"):
        cases = km.read_cases(tmp_path / "cases.csv")
    assert cases.to_dict("list") == {"Datum": list(pd.date_range("2020-02-28", periods=3)), "Fälle": [1, 2, 4]}


def test_a_model_travels(tmp_path):
    pytest.importorskip("libsbml")
    dask = pytest.importorskip("dask")
    km.to_sbml(SIR, tmp_path / "sir.xml")
    again = pickle.loads(pickle.dumps(km.load(tmp_path / "sir.xml")))
    assert dask.delayed(km.r0, pure=True)(again).compute(scheduler="synchronous") == pytest.approx(3)


def test_a_posterior(tmp_path):
    model = km.parse("parameter m = 1\ncompartment X = 0\narrive: -> X @ m\nprior m ~ normal(5, 1)")
    data = pd.DataFrame({"time": [1], "X": [7]})
    with pytest.warns(km.KermackWarning, match="Chance"):
        posterior = km.sample(model, data, observe={"X": "normal(X, 1)"}, seed=1)
    posterior.save(tmp_path / "posterior.nc")
    assert km.Posterior.load(tmp_path / "posterior.nc").to_arviz()["posterior"]["m"].mean() == pytest.approx(6, abs=0.1)


def test_the_search_of_a_noisy_likelihood():
    from kermack.inference import Parameter
    from kermack.inference.noisy_profiles import NoisyFit

    rng = np.random.default_rng(1)
    search = NoisyFit(lambda x, _: rng.normal(-((x[:, 0] - 5) ** 2) / 2, 0.1), [Parameter("m", 1.0)], rng)
    assert search.summary().intervals["m"] == pytest.approx((5 - 1.96, 5 + 1.96), abs=0.1)
