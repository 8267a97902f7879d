import math

import pytest

import kermack as km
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
