"""Outcomes of whole runs, against closed forms, fine grids and the paths that ``simulate`` gives."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.optimize import brentq

import kermack as km
from kermack.decisions.evaluator import Evaluator
from kermack.runtime.vary import Variation

SIR = """
parameter beta = 0.5
parameter gamma = 0.25
parameter u = 0
compartment S = 990
compartment I = 10
compartment R = 0
infected I
infection: S -> I @ (1 - u) * beta * S * I / N
recovery: I -> R @ gamma * I
"""
AGES = """
group age = child, adult
parameter fatal[age] = [0.1, 0.3]
compartment S[age] = [300, 600]
compartment I[age] = 5
compartment R[age] = 0
infected I
exposure[a in age]: S[a] -> I[a] (0.6) | R[a] (0.4) @ 0.9 * S[a] * sum(I) / N
recovery[a in age]: I[a] -> R[a] @ 0.25 * I[a]
when total(exposure) > 200: move 50 from S[child] to R[child]
"""


def outcomes(text, *written, runs=None, seed=1, **options):
    found = Evaluator(km.parse(text), {each: each for each in written}, **options).run(Variation(), runs, seed=seed)
    assert not found.failures
    return found.values.T if runs else found.values[0]


def sir_peak(beta, gamma=0.25):
    level = 1000 * gamma / beta
    return np.where(level < 990, 1000 - level + level * np.log(level / 990), 10)


def test_the_peak_of_sir_has_its_closed_form_singly_and_in_lanes():
    betas = np.linspace(0.1, 3, 300)
    evaluate = Evaluator(km.parse(SIR), {"peak": "peak(I)", "when": "peak_time(I)"}, free=["beta"], until=2000)
    together = evaluate(betas[:, None]).values
    np.testing.assert_allclose(together[:, 0], sir_peak(betas), rtol=2e-8)
    np.testing.assert_array_equal(evaluate(betas[::30, None]).values, together[::30])
    at_peak = km.solve(km.parse(SIR).set(beta=betas[100]), [together[100, 1]], rtol=1e-12)
    assert at_peak.S.item() == pytest.approx(250 / betas[100], rel=1e-6)
    assert together[0, 1] == 0


def test_integrals_and_totals_obey_the_balance_of_the_equations():
    written = "gamma * integral(I)", "total(recovery)", "final(R)", "total(infections) / N", "r0", "peak(I) < 200"
    days, recovered, final, share, r0, below = outcomes(SIR, *written, until=60)
    assert [days, recovered] == pytest.approx([final, final], rel=1e-8)
    assert share == pytest.approx((990 - km.solve(km.parse(SIR), [60]).S.item()) / 1000, rel=1e-8)
    assert (r0, below) == (pytest.approx(2), 1)


def test_time_over_a_capacity_is_that_between_the_crossings_however_brief():
    model, top = km.parse(SIR), outcomes(SIR, "peak_time(I)", until=100)[0]
    for beds in (100, float(sir_peak(0.5)) - 1e-3):

        def excess(time, beds=beds):
            return km.solve(model, [time], rtol=1e-13).I.item() - beds

        (days,) = outcomes(SIR, f"integral(I > {beds!r})", until=100, rtol=1e-11)
        assert days == pytest.approx(brentq(excess, top, 100) - brentq(excess, 1e-9, top), rel=1e-5)


def test_a_peak_at_an_action_and_a_control_that_actions_set():
    text = SIR + "at 10: move 0.9 * I from I to R; u = 0.5\nat 30: u = 0\nat 40: I = I + 1000"
    before = km.solve(km.parse(SIR), [10]).I.item()
    found = outcomes(text, "peak(I)", "peak_time(I)", "integral(u^2)", "u", until=39)
    assert found == pytest.approx([before, 10, 5, 0], rel=1e-8)
    assert outcomes(text, "peak_time(I)", until=40) == 40
    assert outcomes(SIR + "at 0: I = 1; beta = 0", "peak(I)", until=5) == 1


@pytest.mark.slow
def test_a_peak_at_the_end_of_a_fixed_wait():
    text = "compartment E = 0\ncompartment R = 0\nin_: -> E @ 8 * exp(-t)\nout: E -> R after fixed(2)"
    found = outcomes(text, "peak(E)", "peak_time(E)", "integral(E)", until=60)
    assert found == pytest.approx([8 * (1 - math.exp(-2)), 2, 16], rel=1e-7)


@pytest.mark.parametrize("method", ["ode", "discrete", "exact", "binomial"])
def test_terms_that_read_the_time_are_resolved_where_nothing_happens(method):
    text = "compartment X = 3\ncompartment Y = 0\nnever: Y -> X @ Y"
    written = "integral(X * exp(-t / 7))", "integral(t > 3.3 and t < 3.4)", "peak(X * t * exp(-t))"
    found = outcomes(text, *written, until=50, method=method)
    assert found[:2] == pytest.approx([21 * (1 - math.exp(-50 / 7)), 0.1], rel=1e-7)
    assert found[2] == pytest.approx(3 / math.e, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wait", ["@ gamma * I", "after gamma(mean=4, sd=3)"])
def test_exact_outcomes_are_those_of_the_same_paths(wait):
    text = SIR.replace("@ gamma * I", wait) + "when I > 120: u = 0.3\nat 25: move 100 from S to R"
    written = "peak(I)", "peak_time(I)", "total(infection)", "integral(I)", "final(S)"
    peak, when, total, area, left = outcomes(text, *written, runs=40, until=300, method="exact")
    known = km.outcomes(km.parse(text), runs=40, seed=1, until=300)
    np.testing.assert_array_equal([peak, when, total], [known.peak, known.peak_time, known.final_size])
    paths = km.simulate(km.parse(text), np.arange(30_001) / 100, runs=40, seed=1, record=["I", "S"])
    np.testing.assert_allclose(area, paths.I.sum("time") / 100, atol=0.6)
    np.testing.assert_array_equal(left, paths.S[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dt"), [("binomial", 0.25), ("sde", 0.25), ("dtmc", 2.0**-9), ("discrete", 0.25)])
def test_outcomes_in_steps_are_those_of_every_step(method, dt):
    text, times = SIR + "at 12: u = 0.2", np.arange(0, 40 + dt / 2, dt)
    written = "peak(I)", "peak_time(I)", "integral(I)", "integral(I > 50)", "total(recovery)"
    found = outcomes(text, *written, runs=8, until=40, method=method, dt=dt)
    if method == "discrete":
        paths = km.solve(km.parse(text), times, method=method, dt=dt, vary={"u": np.zeros(8)})
    else:
        paths = km.simulate(km.parse(text), times, runs=8, seed=1, method=method, dt=dt)
    ill = paths.I.values
    known = ill.max(1), times[ill.argmax(1)], dt * ill[:, :-1].sum(1), dt * (ill[:, :-1] > 50).sum(1), paths.R[:, -1]
    np.testing.assert_allclose(found, known, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ode", "exact"])
def test_groups_weights_and_branches_that_do_not_all_infect(method):
    weighted = "sum(fatal[a] * total(recovery[a]) for a in age)"
    written = "total(infections)", "total(recovery) + final(I) - initial(I)", "total(exposure)", "final(S)", weighted
    new, balance, exposed, left, deaths, young, old = outcomes(
        AGES, *written, "total(recovery[child])", "total(recovery[adult])", until=80, method=method
    )
    assert new == pytest.approx(balance, rel=1e-7)
    assert exposed == pytest.approx(900 - 50 - left, rel=1e-7)
    assert deaths == pytest.approx(0.1 * young + 0.3 * old)


@pytest.mark.parametrize("method", ["ode", "exact"])
def test_runs_that_fail_are_named_and_leave_the_others_alone(method):
    evaluate = Evaluator(km.parse(SIR), {"peak": "peak(I)"}, free=["u", "I"], until=50, method=method)
    values = np.tile([0.0, 10], (40, 1))
    sound = evaluate(values, seed=3).values
    values[7, 0], values[31, 1] = 2, -1
    found = evaluate(values, seed=3)
    assert list(found.failures) == [7, 31]
    assert "'infection' is -" in found.failures[7].message
    assert "I starts at -1" in found.failures[31].message
    sound[[7, 31]] = np.nan
    np.testing.assert_array_equal(found.values, sound)


@pytest.mark.slow
def test_workers_give_the_same_values_and_failures():
    evaluate = Evaluator(km.parse(SIR), {"a": "peak(I) + integral(I > 50)"}, free=["u"], until=50)
    values = np.linspace(0, 1.01, 400)[:, None]
    here = evaluate(values, threads=3)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        there = evaluate(values, executor=pool)
    np.testing.assert_array_equal(here.values, there.values)
    assert here.failures == there.failures != {}


def test_resumed_runs_keep_their_totals_and_start_their_peaks_and_integrals_afresh():
    model = km.parse(SIR)
    saved = km.solve(model, [30], resumable=True)
    written = {each: each for each in ("total(recovery)", "gamma * integral(I)", "peak(I)", "peak_time(I)")}
    evaluate = Evaluator(model, written, until=60)
    found = evaluate.run(Variation(), resumption=evaluate.resumption(saved, Variation())).values[0]
    end = km.solve(model, [60]).R.item()
    assert found == pytest.approx([end, end - saved.R.item(), saved.I.item(), 30], rel=1e-7)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("peak(J)", "nothing named 'J'"),
        ("total(recovry)", "Did you mean 'recovery'"),
        ("I + 1", r"final\(I\), peak\(I\)"),
        ("infection", r"write total\(infection\)"),
        ("peek(I)", "Did you mean 'peak'"),
        ("peak(integral(I))", "cannot stand in peak"),
        ("total(R)", "takes the name of an event"),
        ("peak(I, R)", "takes 1 argument"),
        ("t", "changes during a run"),
    ],
)
def test_a_mistake_in_an_outcome_is_named(written, message):
    with pytest.raises(km.ModelError, match=message):
        Evaluator(km.parse(SIR), {"x": written}, until=10)
