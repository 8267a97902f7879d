"""Columns with laws of their own: ``loglik``, ``fit`` and ``simulate_reports``. Decay has a closed form."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import kermack as km

DECAY = km.parse("""unit day
parameter rate = 0.03
parameter rho = 0.4
parameter k = 8
compartment S = 100000
compartment R = 0
onset: S -> R @ rate * S
""")
OBSERVE = {"cases": "negbin(rho * onset, k)", "positive": "binomial(column(tested), R / N)"}
WEEKS, SURVEYS, TESTED = np.arange(7.0, 99, 7), np.array([3.0, 31, 42, 80]), np.array([200, 300, 500, 800])


def left(times, rate=0.03):
    return 1e5 * np.exp(-rate * np.asarray(times))


def by_hand(data, rate=0.03, rho=0.4, k=8):
    mean = rho * (left(WEEKS - 7, rate) - left(WEEKS, rate))
    cases = stats.nbinom.logpmf(data["cases"].dropna(), k, k / (k + mean))
    return cases.sum() + stats.binom.logpmf(data["positive"].dropna(), TESTED, 1 - left(SURVEYS, rate) / 1e5).sum()


def reports(model=DECAY, **options):
    times = {"cases": WEEKS, "positive": SURVEYS}
    return km.simulate_reports(model, times, observe=OBSERVE, columns={"tested": TESTED}, **{"seed": 1} | options)


def noted(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", km.KermackWarning)
        return " ".join(km.fit(*arguments, intervals=False, starts=1, **options).notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        ("poisson(S / 1000)", lambda y, m: stats.poisson.logpmf(y, m)),
        ("negbin(size=k, mean=S / 1000)", lambda y, m: stats.nbinom.logpmf(y, 8, 8 / (8 + m))),
        ("binomial(100, S / N)", lambda y, m: stats.binom.logpmf(y, 100, m / 100)),
        ("betabinomial(100, S / N, k)", lambda y, m: stats.betabinom.logpmf(y, 100, 0.08 * m, 8 - 0.08 * m)),
        ("normal(S / 1000, sqrt(S / 1000))", lambda y, m: stats.norm.logpdf(y, m, m**0.5)),
        (
            "round(normal(S / 1000, k))",
            lambda y, m: np.log(stats.norm.cdf(y + 0.5, m, 8) - stats.norm.cdf(y - 0.5, m, 8)),
        ),
        ("uniform(0, S / 500)", lambda y, m: -np.log(2 * m)),
        ("gamma(mean=S / 1000, sd=k)", lambda y, m: stats.gamma.logpdf(y, m**2 / 64, scale=64 / m)),
        ("lognormal(meanlog=log(S / 1000), sdlog=rho)", lambda y, m: stats.lognorm.logpdf(y, 0.4, scale=m)),
        ("weibull(shape=k, scale=S / 1000)", lambda y, m: stats.weibull_min.logpdf(y, 8, scale=m)),
        ("exponential(mean=S / 1000)", lambda y, m: stats.expon.logpdf(y, scale=m)),
    ],
)
def test_loglik_under_each_law(law, oracle):
    data = pd.DataFrame({"day": [5, 10, 20, 40], "y": [80, np.nan, 61, 25]})
    expected = np.nansum(np.where(data["y"].isna(), 0, oracle(data["y"], left(data["day"]) / 1000)))
    assert km.loglik(DECAY, data, observe={"y": law}) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_a_series_and_a_survey_on_different_rows(tmp_path):
    data = reports()
    assert len(data) == 17 and km.loglik(DECAY, data, observe=OBSERVE) == pytest.approx(by_hand(data), rel=1e-8)
    best = optimize.minimize(
        lambda z: -by_hand(data, *np.exp(z)), np.log([0.03, 0.4, 8]), method="Nelder-Mead", options={"xatol": 1e-7}
    )
    fit = km.fit(DECAY.set(rate=0.1, rho=0.9, k=2), data, observe=OBSERVE)
    assert list(fit.estimates.values()) == pytest.approx(np.exp(best.x), rel=1e-3)
    assert (fit.loglik, fit.parameters) == (pytest.approx(-best.fun, abs=1e-5), 3)
    survey = fit.fitted().query("column == 'positive'").dropna()
    assert survey["high"].tolist() == stats.binom.ppf(0.975, TESTED, survey["expected"] / TESTED).tolist()
    ahead = fit.forecast(7, draws=200).query("column == 'positive'").iloc[0]
    assert (
        ahead["column(tested)"] == 800 and ahead["low"] < 800 - 0.008 * left(105, fit.estimates["rate"]) < ahead["high"]
    )
    fit.save(tmp_path / "fit.epi")
    assert km.loglik(km.load(tmp_path / "fit.epi")) == pytest.approx(fit.loglik, abs=1e-6)
    assert len(fit.plot().axes) == 4

    mixed = OBSERVE | {"cases": "rho * onset"}
    plain = km.fit(DECAY, data, observe=mixed, intervals=False)
    assert plain.estimates["size[cases]"] == pytest.approx(fit.estimates["k"], rel=1e-3)
    assert km.loglik(plain.model, data, observe=mixed) == pytest.approx(fit.loglik, abs=1e-5)


def test_dates_and_a_shared_file(tmp_path):
    model = km.parse(DECAY.to_text() + "start 2021-03-01")
    data = reports(model)
    data.to_csv(tmp_path / "both.csv", index=False)
    lines = "".join(f'observe {name} ~ {law} from "both.csv"\n' for name, law in OBSERVE.items())
    (tmp_path / "model.epi").write_text(model.to_text() + lines)
    own = km.load(tmp_path / "model.epi")
    assert data["date"][0] == pd.Timestamp("2021-03-04") and km.loglik(own) == pytest.approx(by_hand(data), rel=1e-8)
    pd.testing.assert_frame_equal(km.simulate_reports(own, seed=1), data)


def test_stacked_tables_and_weeks_named_by_their_end():
    data = reports()
    stacked = pd.concat([data[["time", "cases"]].dropna(), data.drop(columns="cases").dropna()]).sort_values("time")
    assert len(stacked) == len(data) + 1
    assert km.loglik(DECAY, stacked, observe=OBSERVE) == pytest.approx(by_hand(data), rel=1e-8)
    weeks = data.assign(time=pd.Timestamp("2020-03-01") + pd.to_timedelta(data["time"], "D"))
    found = km.loglik(DECAY, weeks.rename(columns={"time": "week ending"}), observe=OBSERVE, start="2020-03-01")
    assert found == pytest.approx(by_hand(data), rel=1e-8)


def test_among_irregular_reports_an_empty_cell_is_a_gap():
    times = np.array([2, 5, 6, 10, 15, 22])
    data = pd.DataFrame({"day": times, "a": [5800, 8100, np.nan, 9400, 10300, 12100], "b": np.rint(left(times))})
    mean = left([0, *times[:-1]]) - left(times)
    expected = np.nansum(stats.poisson.logpmf(data["a"], mean)) + stats.poisson.logpmf(data["b"], left(times)).sum()
    assert km.loglik(DECAY, data, observe={"a": "onset", "b": "S"}, likelihood="poisson") == pytest.approx(expected)


def test_an_empty_row_on_the_spacing_is_still_a_gap():
    data = reports()
    data.loc[data["time"] == 42, "cases"] = np.nan
    mean = 0.4 * (left(35) - left(42))
    lost = stats.nbinom.logpmf(reports().set_index("time")["cases"][42], 8, 8 / (8 + mean))
    assert km.loglik(DECAY, data, observe=OBSERVE) == pytest.approx(by_hand(reports()) - lost, rel=1e-8)
    with pytest.warns(km.KermackWarning, match="between its usual rows"):
        km.loglik(DECAY, data, observe={"cases": OBSERVE["cases"]})


@pytest.mark.slow
def test_notes():
    data, free = reports(), ["rate", "rho"]
    assert "ignores priors" in noted(km.parse(DECAY.to_text() + "prior rate ~ normal(0, 1)"), data, observe=OBSERVE)
    assert "negbin(mean, size)" in noted(DECAY, data, observe=OBSERVE | {"cases": "poisson(rho * onset)"})
    assert "Free its dispersion" in noted(DECAY.set(k=1000), data, observe=OBSERVE, free=free)
    assert "scatters" not in noted(DECAY, data, observe=OBSERVE, free=free)
    data.loc[data["time"] != 31, "positive"] = np.nan
    lone = {"cases": "negbin(rho * onset, 8)", "positive": "betabinomial(column(tested), R / N, k)"}
    assert "k can excuse any misfit" in noted(DECAY, data, observe=lone)
    data.loc[data["time"] == 31, ["positive", "tested"]] = 3000, 30000
    assert "columns disagree" in noted(DECAY, data, observe=OBSERVE)


@pytest.mark.parametrize(
    ("law", "y", "n", "error", "message"),
    [
        ("binomial(column(n), R / N)", 11, 10, km.DataError, "is 11 at 2.*more than its n"),
        ("binomial(column(n), R / N)", 1, np.nan, km.DataError, "day 2, 'y' has a value but 'n'"),
        ("binomial(column(m), R / N)", 1, 10, km.DataError, "no column.*'m'"),
        ("binomial(column(n), R)", 1, 10, km.ModelError, "p = 2955.*p must be from 0 to 1"),
        ("lognormal(mean=R, sd=k)", 0, 10, km.DataError, "only values above 0"),
        ("poisson(R)", -1, 10, km.DataError, "cannot be negative"),
        ("poisson(rate * R * (t < 2))", 1, 10, km.DataError, "is 1 at 2.*likelihood is zero"),
        ("2 * poisson(R)", 1, 10, km.ModelError, "whole of"),
    ],
)
def test_errors_teach(law, y, n, error, message):
    data = pd.DataFrame({"day": [1, 2, 3], "y": [1, y, 1], "n": [10, n, 10]})
    with pytest.raises(error, match=message):
        noted(DECAY, data, observe={"y": law}, free={"rate": (0.02, 0.04)})


@pytest.mark.slow
def test_impossible_data_have_no_likelihood():
    data = pd.DataFrame({"day": [1, 2], "y": [0, 3]})
    with pytest.warns(km.KermackWarning, match="'y' is 3 at 2"):
        assert km.loglik(DECAY.set(rate=0), data, observe={"y": "poisson(onset)"}) == -np.inf
    with pytest.raises(km.UnsupportedError, match="true state"):
        km.loglik(DECAY, data, observe={"y": "poisson(R)"}, likelihood="exact")


@pytest.mark.slow
def test_loglik_has_the_published_values():
    school, eyam = km.load("boarding-school"), km.load("eyam")
    assert km.loglik(school.set(beta=1.726641, gamma=0.541046)) == pytest.approx(-60.83501, abs=1e-4)
    best = km.fit(eyam, likelihood="exact", intervals=False).model
    assert km.loglik(best, likelihood="exact") == pytest.approx(-40.517992, abs=1e-5)


@pytest.mark.slow
def test_reports_follow_their_laws_and_seed():
    data = reports(runs=2000)
    cases = data.dropna(subset="cases").groupby("time")["cases"]
    mean = 0.4 * (left(WEEKS - 7) - left(WEEKS))
    assert abs((cases.mean() - mean) / np.sqrt((mean + mean**2 / 8) / 2000)).max() < 4
    assert (cases.var() / (mean + mean**2 / 8)).mean() == pytest.approx(1, abs=0.04)
    pd.testing.assert_frame_equal(data[data["run"] == 0].drop(columns="run"), reports())
    assert km.loglik(DECAY, data, observe=OBSERVE, where={"run": 0}) == pytest.approx(by_hand(reports()), rel=1e-8)


def test_reports_of_a_random_run_and_of_stages():
    model = km.parse("""group pen = a, b
    parameter wait = 4
    compartment S[pen] = [30, 70]
    compartment R = 0
    onset[p in pen]: S[p] -> R after erlang(wait, 3)""")
    observe = {"new": "onset[b]", "well": "S[b]", "all": "total(onset)", "seen": "binomial(onset[b], 1)"}
    data = km.simulate_reports(model, range(9), observe=observe, likelihood="exact", method="gillespie", runs=3, seed=2)
    runs = km.simulate(model, range(9), runs=3, seed=2)
    np.testing.assert_array_equal(data["well"], runs["S"].sel(pen="b").values.ravel())
    np.testing.assert_array_equal(data["all"], runs["R"].values.ravel())
    np.testing.assert_array_equal(data["new"].dropna(), runs["onset"].sel(pen="b").values[:, 1:].ravel())
    np.testing.assert_array_equal(data["seen"], data["new"])
    varied = km.simulate_reports(model, [4], observe={"y": "S[b]"}, likelihood="exact", vary={"wait": [2, 4]})
    assert varied["y"].tolist() == pytest.approx(70 * stats.gamma.sf(4, 3, scale=np.array([2, 4]) / 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": None}, "Say what is reported"),
        ({"times": None}, "Give the times"),
        ({"times": {"case": [1]}}, "Did you mean 'cases'"),
        ({"columns": None}, r"reads column\(tested\)"),
        ({"columns": {"tested": [1, 2]}}, "each of the 14 rows"),
        ({"likelihood": "negbin"}, "write the law"),
        ({"observe": {"y": "poisson(-S)"}, "columns": None}, "mean must be 0 or more"),
    ],
)
def test_reports_refuse(options, message):
    with pytest.raises(km.ModelError, match=message):
        km.simulate_reports(DECAY, **{"times": WEEKS, "observe": OBSERVE, "columns": {"tested": 9}} | options)


def test_the_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(DECAY.to_text() + "prior rate ~ normal(0, 1)")
    ties = [word for name, law in OBSERVE.items() for word in ("--observe", f"{name}={law}")]
    rows = "--until 98 --step 7 --at positive=3,31,42,80 --column tested=200,300,500,800 --seed 1 --out d.csv"
    assert cli("simulate-reports", "m.epi", *ties, *rows.split()).status == 0
    assert json.loads(cli("loglik", "m.epi", "d.csv", *ties, "--json").out)["loglik"] == pytest.approx(
        by_hand(reports())
    )
    assert "positive ~ binomial" in cli("fit", "m.epi", "d.csv", *ties, "--no-intervals", "--out", "f.epi").out
    assert "rate ~ normal(0, 1) cut below 0" in cli("check", "f.epi").out


@pytest.mark.slow
def test_the_report_shows_laws_and_priors_and_sbml_names_them(tmp_path):
    rows = "observe positive ~ binomial(column(tested), R / N) from [[10, 30, 100], [20], [30, 240, 400]]"
    model = km.parse(f"{DECAY.to_text()}prior rate ~ normal(0, 1)\n{rows}\nuntil 40").set(S=50)
    km.report(model, tmp_path / "report.html", runs=20, seed=1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "normal(0, 1) cut below 0" in page and f"{stats.halfnorm.median():.3f}" in page
    assert "The observed positive" in page
    with pytest.warns(km.KermackWarning, match="left out: prior rate, observe positive"):
        km.to_sbml(model)
