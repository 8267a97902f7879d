import pytest

import kermack as km
from kermack.present.reporting.budget import Sampling, choose_plan
from kermack.present.reporting.ode_summary import OdeSummary

SIR = km.load("sir")


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (SIR, "exact", ""),
        (SIR.set(S=1e6), "exact", "in place of 10,000"),
        (SIR.set(S=6e7), "binomial", "too many to draw one by one"),
        (km.load("sis-noise"), "sde", "own noise"),
    ],
)
def test_any_departure_from_10000_runs_event_by_event_has_its_reason(model, method, reason):
    plan = choose_plan(model, OdeSummary(model, model.until or 200, []), Sampling.checked(None, None, 1, 1))
    assert plan.method == method and reason in plan.reason and bool(reason) == bool(plan.reason)
