"""Files that users stored with a release. They stay as they are, and every later release must open them whole."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kermack as km

STORED = Path(__file__).parent / "stored"
MODELS = sorted(STORED.glob("*.epi"))


@pytest.mark.slow
@pytest.mark.parametrize("file", MODELS, ids=lambda file: file.name)
def test_a_stored_model_means_what_it_did(file):
    """Beside each model lies the solution that its release saved."""
    model, saved = km.load(file), xr.load_dataset(file.with_suffix(".nc"))
    assert km.parse(saved.attrs["model"]) == model
    xr.testing.assert_allclose(km.solve(model, saved.time), saved, rtol=1e-6, atol=1e-6)


def test_stored_runs_open_with_their_model_and_seed():
    runs = xr.load_dataset(STORED / "runs-0.1.nc")
    model = km.parse(runs.attrs["model"])
    assert model == km.load(STORED / "noisy-0.1.epi.txt")
    assert (runs.attrs["seed"], runs.attrs["method"]) == (1, "sde")
    assert model.start_from(runs.isel(run=0)).initial["I"] == runs.I[0, -1]
    assert km.plot(runs).figure.axes


def test_a_stored_table_reads_as_cases():
    table = km.read_cases(STORED / "school-0.1.csv")
    np.testing.assert_allclose(table["I"], xr.load_dataset(STORED / "school-0.1.nc").I)
    assert list(table) == list(pd.read_csv(STORED / "school-0.1.csv"))


@pytest.mark.parametrize("file", sorted(STORED.glob("*.pickle")), ids=lambda file: file.name)
def test_a_pickled_model_loads_whole(file):
    (text,) = STORED.glob(f"{file.stem}.epi*")
    model, twin = pickle.loads(file.read_bytes()), km.load(text)
    assert type(model) is km.Model
    assert model == twin
    assert model.to_text() == twin.to_text()
    np.testing.assert_array_equal(model.flat.initial_state, twin.flat.initial_state)


@pytest.mark.parametrize(("file", "run"), [("checkpoint-1-exact.nc", km.simulate), ("checkpoint-1-solve.nc", km.solve)])
def test_a_stored_checkpoint_goes_on(file, run):
    """Onset comes two days after infection. ``checks`` gains 1 every second day, and gained 100 once, at a total."""
    first = xr.load_dataset(STORED / file)
    model = km.parse(first.attrs["model"] + "when total(infection) < 4: checks = -1")
    later = run(model, [5, 6, 7], resume=STORED / file, record=["I", "onset", "beta", "checks"])
    np.testing.assert_allclose(later.I[:, 0], first.I[:, -1])
    np.testing.assert_allclose(later.onset[:, 1:], first.infection[:, -2:], rtol=1e-6)
    assert later.beta[:, -1].values.tolist() == [0.75, 1, 1.5]
    assert later.checks.values.tolist() == [[102, 103, 103]] * 3


def test_a_stored_posterior_gives_what_it_did():
    """Arrivals whose rate has the posterior Gamma(26, 8), beside a survey of 23 in 60."""
    posterior = km.Posterior.load(STORED / "posterior-1.nc")
    assert posterior.converged and posterior.free == ("rate", "p") and posterior.seed == 1
    assert posterior.priors == {"rate": "gamma(shape=3, rate=2)", "p": "flat from 0 to 1"}
    np.testing.assert_allclose(posterior.summary()["mean"], [26 / 8, 24 / 62], rtol=0.02)
    assert posterior.fitted().observed.isna().sum() == 1
    forecast = posterior.forecast(1)
    assert (forecast.date == "2020-03-08").all()
    np.testing.assert_allclose(forecast.expected, [26 / 8, 240 / 62], rtol=0.04)
    assert posterior.plot().axes


@pytest.mark.slow
def test_a_stored_posterior_of_several_outbreaks_gives_what_it_did():
    """Arrivals in two wards, whose rate for each bed has the posterior Gamma(36, 161)."""
    posterior = km.Posterior.load(STORED / "posterior-2.nc")
    assert posterior.outbreaks[["ward", "beds"]].to_numpy().tolist() == [[7, 10], [9, 30]]
    forecast = posterior.forecast(1, draws=400)
    assert forecast.date.astype(str).tolist() == ["2021-03-05", "2021-06-14"]
    np.testing.assert_allclose(forecast.expected, [360 / 161, 1080 / 161], rtol=0.05)
