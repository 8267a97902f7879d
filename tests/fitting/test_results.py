import numpy as np
import pandas as pd
import pytest
from support.fit_models import IN_BED, REPORTED, SIR, reported

import kermack as km


def test_a_saved_model_holds_its_data(tmp_path):
    counts = np.random.default_rng(0).poisson(reported(range(9, 41))).astype(float)
    counts[4] = np.nan
    data = pd.DataFrame({"date": pd.date_range("2021-01-10", periods=31), "cases": counts})
    fit = km.fit(km.parse(SIR), data, observe=REPORTED, free=["beta"], likelihood="poisson", start="2020-12-31")
    fit.save(tmp_path / "fitted.epi")
    again = km.fit(km.load(tmp_path / "fitted.epi"), free=["beta"], likelihood="poisson")
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-7) and again.observations == 30


@pytest.fixture
def cases(tmp_path):
    path = tmp_path / "cases.csv"
    dates = pd.date_range("1978-01-22", periods=14).strftime("%d/%m/%Y")
    pd.DataFrame({"Date": dates, "house": "A", "<b>$bed$": IN_BED}).to_csv(path, index=False)
    return path


def test_a_fit_is_not_saved_over_its_data(cases, monkeypatch):
    monkeypatch.setenv("HOME", str(cases.parent))
    fit = km.fit(km.load("boarding-school"), "~/cases.csv", observe={"<b>$bed$": "I"}, starts=1)
    with pytest.raises(km.DataError, match="one of the inputs"):
        fit.save(cases)
    with pytest.raises(km.DataError, match="one of the inputs"):
        km.report(fit.model, cases, data="~/cases.csv", observe=fit.observe)
