"""The best plan, against published values and closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import kermack as km
from kermack.decisions import multistart

SIR = """
compartment S = 0.99
compartment I = 0.01
compartment R = 0
infected I
let force = 0.5 * (1 - cut) * I
infection: S -> I @ force * S
recovery: I -> R @ 0.25 * I
"""
CONTROL = "group piece = 1..{}\nparameter u[piece] = 0\nlet cut = pieces(u, 0, 100)\nuntil 100" + SIR
PLAIN = km.parse("parameter x = 1\nparameter y = 1\ncompartment X = 0\narrival: -> X @ x * y\nuntil 1")
VACCINE = km.parse("""
group age = young, adult, old
parameter size[age] = [2000, 5000, 3000]
parameter activity[age] = [3, 1.5, 1]
parameter v[age] = 0
compartment S[a in age] = size[a] * (1 - v[a])
compartment I[age] = 0
compartment R[a in age] = size[a] * v[a]
infected I
infection[a in age]: S[a] -> I[a] @ activity[a] * S[a] * sum(activity[b] * I[b] for b in age) / 10000
recovery[a in age]: I[a] -> R[a] @ I[a]
""")


@pytest.mark.slow
def test_when_to_lock_down():
    model = km.parse("parameter t1 = 60\nlet cut = 0.5 * (t1 <= t < t1 + 20)" + SIR)
    plan = km.optimize(model, {"t1": (0, 100)}, minimize="integral(force * S * (t < t1 + 120))", until=220)
    assert plan.converged and plan.values["t1"] == approx(14.342, abs=1e-3)
    assert plan.objective == approx(0.597945, abs=1e-6) and plan.model.parameters["t1"] == plan.values["t1"]
    assert "t1 = 14.34" in repr(plan) and "The search is local" in " ".join(repr(plan).split())


@pytest.mark.slow
def test_a_control_in_fifty_pieces():
    plan = km.optimize(km.parse(CONTROL.format(50)), {"u": (0, 0.5)}, subject_to=["integral(cut) <= 10"], starts=1)
    assert plan.converged and plan.objective == approx(0.59498, abs=1e-5)
    assert np.flatnonzero(plan.model.parameters["u"] > 0.25).tolist() == list(range(7, 17))
    assert plan.constraints.binding.all() and len(plan.plot().axes) == 2


@pytest.mark.slow
def test_whom_to_vaccinate():
    """R0 is the sum of activity² × susceptible share of all, 1.8 + 1.125 + 0.3, so the most active go first."""
    plan = km.optimize(VACCINE, "v", minimize="sum(size[a] * v[a] for a in age)", subject_to="r0 <= 1", starts=2)
    share = 1 - 0.7 / 1.125
    assert plan.converged and list(plan.values.values()) == approx([1, share, 0], abs=1e-6)
    assert plan.objective == approx(2000 + 5000 * share, rel=1e-6) and km.r0(plan.model) == approx(1, abs=1e-6)


def test_the_least_cut_that_holds_the_peak():
    def peak(cut):
        ratio = 0.5 / (1 - cut)
        return 1 - ratio + ratio * np.log(ratio / 0.99)

    model = km.parse("parameter cut = 0\nuntil 300" + SIR)
    plan = km.optimize(model, "cut", minimize="cut", subject_to=["0.05 >= peak(I)"], starts=2)
    assert plan.converged and plan.values["cut"] == approx(brentq(lambda cut: peak(cut) - 0.05, 0, 0.49), abs=1e-6)
    assert plan.bounds == {"cut": (0, 1)} and plan.constraints.left.item() == 0.05


@pytest.mark.slow
def test_a_peak_with_many_corners():
    """The least peak for a budget, and the least budget for that peak, are the same plan."""
    model = km.parse(CONTROL.format(10))
    cheapest = km.optimize(model, {"u": (0, 0.6)}, minimize="integral(cut)", subject_to="peak(I) <= 0.05", starts=2)
    budget = f"integral(cut) <= {cheapest.objective}"
    lowest = km.optimize(model, {"u": (0, 0.6)}, minimize="peak(I)", subject_to=budget, starts=2)
    assert cheapest.converged and lowest.converged and lowest.objective == approx(0.05, rel=1e-4)
    assert km.solve(cheapest.model, np.linspace(0, 100, 5001)).I.max() == approx(0.05, rel=1e-5)


def test_with_vary_the_mean_is_minimised():
    plan = km.optimize(PLAIN, "x", minimize="(x - y)^2", subject_to="x >= y - 1", vary={"y": [1, 2, 6]})
    assert (plan.values["x"], plan.objective, plan.baseline) == approx((3, 14 / 3, 26 / 3), rel=1e-5)
    assert plan.constraints.share_met.item() == approx(2 / 3)


def test_maximising_under_an_equality():
    plan = km.optimize(PLAIN, ["x", "y"], maximize="final(X)", subject_to="x + 2 * y == 8000", starts=2)
    assert plan.converged and plan.values == approx({"x": 4000, "y": 2000}, rel=1e-3)
    assert plan.objective == approx(8e6, rel=1e-5) and plan.to_frame().baseline.tolist() == [1, 1]


def test_other_starts_find_the_deeper_valley():
    plan = km.optimize(PLAIN, {"x": (0, 10)}, minimize="min((x - 1)^2 + 1, 3 * (x - 8)^2)")
    assert plan.values["x"] == approx(8, abs=1e-3) and max(plan.optima) == approx(1)


def test_an_objective_in_steps():
    plan = km.optimize(PLAIN, {"x": (0, 1000)}, minimize="abs(floor(x) - 637)")
    assert plan.objective == 0


def test_an_infeasible_problem_is_said_to_be():
    with pytest.warns(km.KermackWarning, match="seems infeasible"):
        plan = km.optimize(PLAIN, {"x": (0, 2), "y": (0, 3)}, minimize="x", subject_to="final(X) >= 7", starts=2)
    assert not plan.feasible and not plan.converged and plan.values == approx({"x": 2, "y": 3})
    assert repr(plan).startswith("No plan was found")


@pytest.mark.parametrize("outcome", ["-x", "exp(-x)"])
def test_a_value_that_nothing_holds_back(outcome):
    with pytest.warns(km.KermackWarning, match="did not converge: ten times as much x"):
        assert not km.optimize(PLAIN, "x", minimize=outcome, starts=1).converged


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(multistart, "_ITERATIONS", 1)
    monkeypatch.setattr(multistart, "_ROUNDS", 2)
    with pytest.warns(km.KermackWarning, match="did not converge"):
        plan = km.optimize(PLAIN, {"x": (0, 5), "y": (0, 5)}, minimize="(2 - x)^2 + 100 * (y - x^2)^2", starts=1)
    assert plan.feasible and not plan.converged and repr(plan).startswith("The search did not converge")


@pytest.mark.parametrize("constraint", ["1e8 * x + 105 - 100 <= 0", "0 >= 1e8 * x + 105 - 100"])
def test_a_difference_against_zero_is_met_as_closely_as_its_terms(constraint):
    with pytest.warns(km.KermackWarning, match="seems infeasible"):
        assert not km.optimize(PLAIN, {"x": (0, 1)}, minimize="x", subject_to=constraint, starts=1).feasible


def test_a_limit_far_above_most_plans_is_binding():
    plan = km.optimize(PLAIN, {"x": (0, 10)}, minimize="x", subject_to="1e6 * exp(-20 * x) <= 10", starts=2)
    assert plan.converged and plan.constraints.binding.all() and plan.values["x"] == approx(np.log(1e5) / 20)


@pytest.mark.slow
def test_a_plan_that_only_puts_cases_off_is_said_to():
    model = km.parse("parameter u = 0\nlet cut = u * (t < 30)" + SIR)
    plan = km.optimize(model, {"u": (0, 0.5)}, subject_to="peak(I) <= 0.1", until=40, starts=1)
    assert "Run on to time 80, it misses peak(I) <= 0.1 and gives" in plan.notes[0]
    lasting = km.optimize(km.parse("parameter cut = 0" + SIR), {"cut": (0, 0.7)}, until=40, starts=1)
    assert not lasting.notes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_the_stages_of_a_wait_serve_the_draws_and_are_not_taken_for_a_bound():
    model = km.parse("parameter m = 4\ncompartment X = 1\nloss: X -> after gamma(mean=m, sd=2)\nuntil 400")
    plan = km.optimize(model, "X", minimize="(integral(X) - 10)^2", vary={"m": [1.9, 4]}, starts=1)
    assert plan.converged and plan.values["X"] == approx(10 * 5.9 / (1.9**2 + 16), rel=1e-4)
    stopped = km.optimize(model, {"m": (3, 60)}, minimize="(integral(X) - 30)^2", starts=1)
    assert not stopped.converged and any("no longer serve" in note for note in stopped.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_the_stages_of_a_wait_leave_room_for_what_an_action_does_to_it():
    text = "parameter s = 2\nparameter k = 1\ncompartment X = 1\nloss: X -> after gamma(mean=4, sd=s)\nat 1: s = s * k"
    model, options = km.parse(text), {"minimize": "k + 0 * final(X)", "until": 5, "starts": 1}
    plan = km.optimize(model, {"k": (0.6, 1)}, **options)
    assert plan.converged and plan.values["k"] == approx(0.6)
    assert not km.optimize(model, {"k": (0.05, 1)}, **options).converged


def test_failed_runs_are_counted():
    with pytest.warns(km.KermackWarning, match="runs failed"):
        plan = km.optimize(PLAIN, {"x": (0, 10)}, minimize="(sqrt(x - 4) - 1)^2")
    assert plan.failed and plan.values["x"] == approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("free", "options", "message"),
    [
        ([], {}, "free lists what to choose"),
        ("q", {}, "named 'q'"),
        ({"x": (2, 1)}, {}, "bounds of 'x'"),
        ("x", {"minimize": None}, "Name one outcome"),
        ("x", {"maximize": "x"}, "not both"),
        ("x", {"subject_to": ["final(X)"]}, "must compare two outcomes"),
        ("x", {"subject_to": ["peak(Q) < 1"]}, "nothing named 'Q'"),
        ("x", {"vary": {"x": [1, 2]}}, "both chosen"),
        ("x", {"method": "exact"}, "works on the equations"),
    ],
)
def test_bad_input_is_named(free, options, message):
    with pytest.raises(km.KermackError, match=message):
        km.optimize(PLAIN, free, **{"minimize": "x"} | options)
