import math

import numpy as np
import pandas as pd
import pytest
from support.fit_models import DAYS, DECAY, REPORTED, SIR, recovered, reported, school, sir

import kermack as km


def test_an_initial_value_moves_what_is_defined_from_it():
    text = SIR.replace("S = 10000", "S = 10010 - seed").replace("I = 10", "I = seed") + "parameter seed = 1"
    fit = recovered({"day": DAYS, "cases": reported(range(41))}, text=text, truth={"beta": 0.5, "seed": 10})
    assert fit.model.initial["S"] == pytest.approx(10000)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [3, 75])
@pytest.mark.parametrize("change", ["at day: beta = 0.15", "let b = if(t < day, beta, 0.15)"])
@pytest.mark.filterwarnings("ignore:R0 is given at the")
def test_the_time_of_a_change(change, guess):
    text = f"{SIR.replace('@ beta', '@ b') if 'let' in change else SIR}parameter day = {guess}\n{change}"
    s, i = sir([14.6])[:, 0]
    later = sir(DAYS[14:] - 14.6, 0.15 * (s + i) / 10010, 0.2, s, i)[0]
    cases = -0.4 * np.diff([10000, *sir(DAYS[:14])[0], *later])
    data = pd.DataFrame({"day": DAYS, "cases": cases})
    fit = km.fit(km.parse(text), data, observe=REPORTED, free=["beta", "day"], likelihood="least-squares")
    assert fit.estimates == pytest.approx({"beta": 0.5, "day": 14.6}, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R0 is given at the")
def test_the_time_of_a_move_may_rest_against_a_row():
    model = km.parse(SIR + "parameter day = 15\nat day: move 0.4 * S from S to R")
    days = np.arange(5, 40, 5)
    left = km.solve(model.set(day=14.999), days)["S"].values - 40 * (days > 15)
    data = pd.DataFrame({"day": days, "left": left.round()})
    fit = km.fit(model.set(day=13), data, observe={"left": "S"}, free=["day"], likelihood="poisson", starts=1)
    assert fit.converged and fit.estimates["day"] == pytest.approx(15) and 14 < fit.intervals["day"][0] < 15
    assert fit.intervals["day"][1] == pytest.approx(15)


def test_a_bound_is_said():
    with pytest.warns(km.KermackWarning, match="beta is on its upper boundary, 1.6"):
        fit = km.fit(school(), free={"beta": (0.1, 1.6), "gamma": None})
    assert fit.estimates["beta"] == fit.intervals["beta"][1] == 1.6 and fit.at_bound == ("beta",)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_a_reporting_share_stays_below_one_unless_told():
    data = pd.DataFrame({"day": range(1, 41), "cases": np.rint(reported(range(41), rho=1.5))})
    fit = km.fit(km.parse(SIR), data, observe=REPORTED, free=["rho"], likelihood="poisson")
    assert fit.estimates["rho"] == 1 and any("rho=0:100" in note for note in fit.notes)
    fit = km.fit(km.parse(SIR), data, observe=REPORTED, free={"rho": (0, 100)}, likelihood="poisson")
    assert fit.estimates["rho"] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize(("rate", "guess", "truth"), [("exp(x)", -3, math.log(1.669226)), ("(1 + x)", 0, 0.669226)])
def test_negative_and_zero_starts(rate, guess, truth):
    model = school(("@ beta", f"@ {rate}"), ("until", f"parameter x = {guess}\nuntil"))
    assert km.fit(model, free=["x", "gamma"], likelihood="least-squares").estimates["x"] == pytest.approx(
        truth, abs=1e-5
    )


def test_a_stage_that_the_data_do_not_want():
    model = km.parse(
        DECAY.replace("I = 40", "I = 0") + "\ncompartment E = 4000\nparameter s = 9\nonset: E -> I @ s * E"
    )
    data = pd.DataFrame({"time": range(1, 6), "I": np.rint(3950 * np.exp(-0.3 * np.arange(1, 6)))})
    with pytest.warns(km.KermackWarning) as caught:
        fit = km.fit(model, data, free=["s"], likelihood="poisson", starts=1)
    assert fit.intervals["s"][1] == math.inf and "without this stage" in str(caught[-1].message)
