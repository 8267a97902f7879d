import math

import pytest

import kermack as km
from kermack.present.page import LeftOut
from kermack.present.reporting import budget
from kermack.present.reporting.budget import Sampling, choose_plan
from kermack.present.reporting.ode_summary import OdeSummary

SIR = km.load("sir")


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (SIR, "exact", ""),
        (SIR.set(S=1e5), "exact", "in place of 10,000"),
        (SIR.set(S=6e7), "binomial", "too many to draw one by one"),
        (km.load("sis-noise"), "sde", "own noise"),
    ],
)
def test_any_departure_from_10000_runs_event_by_event_has_its_reason(model, method, reason):
    plan = choose_plan(model, OdeSummary(model, model.until or 200, []), Sampling.checked(None, None, 1, 1))
    assert plan.method == method and reason in plan.reason and bool(reason) == bool(plan.reason)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "fastest"), [("measles", 365 / 5 + 0.02), ("sir-age", 12 + 1 + 0.02)])
def test_a_heavy_model_gets_binomial_runs_and_is_told_what_long_steps_do(name, fastest):
    model = km.load(name)
    plan = choose_plan(model, OdeSummary(model, model.until, []), Sampling.checked(None, None, 1, 1))
    assert plan.method == "binomial" and plan.runs >= 10 and "lengthen the shortest stays" in plan.reason
    stay = plan.dt / -math.expm1(-fastest * plan.dt)  # the mean of a geometric number of steps
    assert plan.stretch == pytest.approx(stay * fastest - 1, rel=0.05) and plan.stretch <= 0.1


@pytest.mark.parametrize(("beta", "immune"), [(0.097, 0), (0.11, 0), (0.3, 1.8e6), (0.3, 0)])
def test_long_steps_stay_small_beside_the_distance_from_the_threshold(beta, immune, monkeypatch):
    monkeypatch.setattr(budget, "_nanoseconds", lambda model, ode, method, dt: 1e12 / (dt or 1e-9))  # all too slow
    model = SIR.set(S=1e6, R=immune, beta=beta)
    plan = choose_plan(model, OdeSummary(model, 2000, []), Sampling.checked(10, None, 1, 1))
    effective = beta / 0.1 * 1e6 / (1e6 + immune)
    in_steps = effective * 0.1 * plan.dt / -math.expm1(-0.1 * plan.dt)
    assert in_steps - 1 == pytest.approx(effective - 1, rel=0.2)
    assert bool(plan.stretch) or effective < 2


def test_a_model_in_shares_is_told_that_whole_numbers_alone_would_change_r0():
    model = km.load("sirc")
    with pytest.raises(LeftOut, match=r"written in shares.*divide by the population"):
        choose_plan(model, OdeSummary(model, 1, []), Sampling.checked(None, None, 1, 1))
