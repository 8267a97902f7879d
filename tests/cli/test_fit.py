import json

import numpy as np
import pandas as pd
import pytest
from support.fit_models import IN_BED, REPORTED, SIR, reported

import kermack as km

COUNTS = pd.DataFrame({"day": range(1, 15), "in_bed": IN_BED})


@pytest.fixture
def cases(tmp_path):
    path = tmp_path / "cases.csv"
    dates = pd.date_range("1978-01-22", periods=14).strftime("%d/%m/%Y")
    pd.DataFrame({"Date": dates, "house": "A", "<b>$bed$": IN_BED}).to_csv(path, index=False)
    return path


def test_json(cli, cases):
    flags = ["--observe", "<b>$bed$=I", "--free", "beta=0.1:9,gamma", "--where", "house=A", "--day-first"]
    run = cli("fit", "boarding-school", cases, *flags, "--set", "beta=8", "--forecast", 2, "--json")
    answer = json.loads(run.out)
    assert run.status == 0 and answer["start"] == "1978-01-21" and answer["converged"] is True
    assert answer["estimates"]["beta"] == pytest.approx(1.726641) and answer["r0"] == pytest.approx(3.1913, abs=1e-4)
    assert [row["date"] for row in answer["forecast"]] == ["1978-02-05", "1978-02-06"]


def test_files(cli, cases, tmp_path):
    outs = {ending: tmp_path / f"fit.{ending}" for ending in ("html", "epi", "csv")}
    flags = [each for out in outs.values() for each in ("--out", out)]
    run = cli("fit", "boarding-school", cases, "--observe", "<b>$bed$=I", *flags)
    assert run.status == 0 and "Time 0 is 1978-01-21" in run.out
    page = outs["html"].read_text()
    assert "<svg" in page and "R0 is estimated as 3.19" in page and "<b>$" not in page and "&lt;b&gt;$bed$" in page
    assert pd.read_csv(outs["csv"])["quantity"].tolist() == ["beta", "gamma", "size", "R0"]
    assert km.load(outs["epi"]).parameters == pytest.approx({"beta": 1.726641, "gamma": 0.541046}, abs=1e-6)


def test_a_saved_model_holds_its_data(tmp_path):
    counts = np.random.default_rng(0).poisson(reported(range(9, 41))).astype(float)
    counts[4] = np.nan
    data = pd.DataFrame({"date": pd.date_range("2021-01-10", periods=31), "cases": counts})
    fit = km.fit(km.parse(SIR), data, observe=REPORTED, free=["beta"], likelihood="poisson", start="2020-12-31")
    fit.save(tmp_path / "fitted.epi")
    again = km.fit(km.load(tmp_path / "fitted.epi"), free=["beta"], likelihood="poisson")
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-7) and again.observations == 30


def test_a_fit_is_not_saved_over_its_data(cases, monkeypatch):
    monkeypatch.setenv("HOME", str(cases.parent))
    fit = km.fit(km.load("boarding-school"), "~/cases.csv", observe={"<b>$bed$": "I"}, starts=1)
    with pytest.raises(km.DataError, match="one of the inputs"):
        fit.save(cases)
    with pytest.raises(km.DataError, match="one of the inputs"):
        km.report(fit.model, cases, data="~/cases.csv", observe=fit.observe)


def test_the_plot_shows_the_data_and_the_residuals():
    fit = km.fit(km.load("boarding-school"), likelihood="least-squares")
    upper, lower = fit.plot().axes
    assert upper.lines[0].get_ydata().tolist() == IN_BED.tolist()
    assert np.mean(lower.lines[-1].get_ydata() ** 2) == pytest.approx(1)
    assert fit.plot(upper) is upper


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--free", "beta=2"], "--set beta=2"),
        (["--free", "betta"], "Did you mean 'beta'"),
        (["--observe", "in_bed"], "in_bed=I"),
        (["--likelihood", "poison"], "Did you mean 'poisson'"),
        (["--out", "fit.pdf"], "ending"),
        (["--where", "a=b"], "file of data"),
        (["--forecast", "0"], "above 0"),
        (["nothing.csv"], "nothing.csv"),
    ],
)
def test_bad_flags(cli, flags, words):
    run = cli("fit", "boarding-school", *flags)
    assert run.status == 2 and words in run.err and not run.out


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"observe": {"inbed": "I"}}, km.DataError, "Did you mean 'in_bed'"),
        ({"observe": {"in_bed": "J"}}, km.ModelError, "J"),
        ({"observe": ["I"]}, km.ModelError, "ties columns"),
        ({"observe": None}, km.ModelError, "Say what the data count"),
        ({"free": []}, km.ModelError, "lists what to estimate"),
        ({"free": ["beta", "beta"]}, km.ModelError, "twice"),
        ({"free": ["rho"]}, km.ModelError, "in no rate"),
        ({"free": {"beta": 2}}, km.ModelError, "pair"),
        ({"free": {"beta": (2, 1)}}, km.ModelError, "lower first"),
        ({"level": 95}, km.ModelError, "0.95"),
        ({"start": [1]}, km.ModelError, "date of model time 0"),
        ({"start": "soon"}, km.DataError, "start"),
        ({"start": 20}, km.DataError, "earlier start"),
        ({"data": None}, km.DataError, "needs data"),
        ({"data": [1, 2]}, km.DataError, "DataFrame"),
        ({"data": COUNTS[:1]}, km.DataError, "too few"),
        ({"data": COUNTS.assign(in_bed=IN_BED - 5)}, km.DataError, "-2 at 1"),
        ({"observe": {"in_bed": "I * (t > 3)"}}, km.DataError, "likelihood is zero"),
        ({"likelihood": "exact"}, km.UnsupportedError, "whole state"),
        ({"likelihood": "exact", "observe": {"in_bed": "infection"}}, km.UnsupportedError, "exact counts"),
        ({"likelihood": "exact", "free": ["I"]}, km.UnsupportedError, "initial value"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        km.fit(km.parse(SIR), **{"data": COUNTS, "observe": {"in_bed": "I"}, "free": ["beta", "gamma"]} | options)


@pytest.mark.parametrize(
    ("values", "expression", "words"),
    [
        (IN_BED.cumsum(), "total(infection)", "count likelihood 'negbin'"),
        (IN_BED.cumsum(), "R", "is cumulative"),
        (IN_BED.cumsum(), "infection", "never falls"),
        (IN_BED, "total(infection)", "falls at 7, 8"),
        (IN_BED / 7, "I", "not whole"),
    ],
)
def test_doubtful_data_are_named(values, expression, words):
    with pytest.warns(km.KermackWarning) as caught:
        km.fit(km.load("boarding-school"), COUNTS.assign(in_bed=values), observe={"in_bed": expression}, starts=1)
    assert any(words in str(each.message) for each in caught)


def test_a_step_that_the_chain_cannot_take_is_named():
    data = pd.DataFrame({"time": [0, 0.5, 1], "S": [254, 235, 240], "I": [7, 14, 9]})
    with pytest.raises(km.DataError, match=r"from S = 235, I = 14 at time 0\.5 to S = 240"):
        km.fit(km.load("eyam"), data, likelihood="exact")
