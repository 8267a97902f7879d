"""The direct method against closed forms, in both engines."""

import math

import mpmath
import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats
from support.ball_system import ball_final_size
from support.sample_checks import assert_follows, assert_mean

import kermack as km

RUNS = 20_000
SIR = """
parameter beta = 2
compartment S = 29
compartment I = 1
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R {}
"""
# Events that never fire, but enough of them to make the model one for the sum tree.
PADDING = "\ngroup pad = 1..151\ncompartment Z[pad] = 0\nidle[z in pad]: Z[z] -> @ Z[z]"


@pytest.fixture(params=["lockstep", "tree"])
def run(request):
    """`run(text, times)` simulates a model in one of the engines, keeping all but the padding."""

    def simulate(text, times=None, runs=RUNS):
        model = km.parse(text + PADDING * (request.param == "tree"))
        if times is None:
            return km.outcomes(model, runs=runs, seed=1)
        record = [name for name in model.compartments + model.events if name not in ("Z", "idle")]
        return km.simulate(model, times, runs=runs, seed=1, record=record)

    return simulate


def binomial(n, p):
    return stats.binom.pmf(np.arange(n + 1), n, p)


def poisson(mean):
    return stats.poisson.pmf(np.arange(int(mean + 10 * mean**0.5 + 20)), mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("timing", "transform", "mean"),
    [
        ("@ I", lambda s: 1 / (1 + s), None),
        ("after erlang(1, 3)", lambda s: (1 + s / 3) ** -3, 14.0972879579),
        ("after fixed(1)", lambda s: mpmath.exp(-s), 16.8902600325),
    ],
)
def test_final_sizes_follow_balls_system(run, timing, transform, mean):
    law = ball_final_size(29, 1, 2 / 30, transform)
    assert mean is None or np.arange(30) @ law == pytest.approx(mean, abs=1e-9)
    assert_follows(run(SIR.format(timing)).final_size, law)


def test_pure_birth_is_geometric(run):
    size = run("compartment X = 1\nsplit: X -> 2 X @ 0.5 * X", [4]).X
    assert_mean(size, math.e**2)
    assert_mean((size - math.e**2) ** 2, math.e**4 * (1 - math.e**-2))
    assert_follows(size, stats.geom.pmf(np.arange(400), math.e**-2))


def test_the_duration_of_pure_death_is_a_maximum_of_exponentials(run):
    result = run("compartment I = 5\ninfected I\nhosts I\ndeath: I -> @ I")
    assert stats.kstest(result.duration, lambda t: (1 - np.exp(-t)) ** 5).pvalue > 1e-4
    assert (result.peak == 5).all() and (result.peak_time == 0).all() and result.ended.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hazard", "integral"),
    [
        ("t", 2.0),  # zero at the start
        ("0.5 * (1 + cos(2 * pi * t + 1))", 1.0),
        ("if(t > 1.5, 2, 0)", 1.0),
        ("steps([[0, 0], [0.5, 1], [1, 0.2]])", 0.7),
        ("linear([[0.5, 0], [1, 2], [1.5, 0]])", 1.0),
        ("steps([[0, 0], [k, 3 * k]])", 2.25),
        ("if(mod(t, 0.5) < 0.01, 25, 0)", 1.0),
        ("100 * exp(-((t - 1) / 0.005) ^ 2)", 0.5 * math.sqrt(math.pi)),
        ("if(t > 1, sqrt(t - 1), 0)", 2 / 3),
    ],
)
def test_death_and_immigration_that_vary_in_time(run, hazard, integral):
    text = f"""parameter k = 0.5
    compartment X = 20
    compartment Y = 0
    death: X -> @ ({hazard}) * X
    arrival: -> Y @ 6 * ({hazard})"""
    result = run(text, [2], runs=4000)
    assert_follows(result.X, binomial(20, math.exp(-integral)))
    assert_follows(result.Y, poisson(6 * integral))


@pytest.mark.parametrize(
    "pulse",
    ["let rate = if(t >= 500 and t < 500.01, 300, 0)", "parameter rate = 0\nat 500: rate = 300\nat 500.01: rate = 0"],
)
def test_a_short_pulse_in_a_long_horizon(run, pulse):
    assert_follows(run(f"compartment X = 0\narrival: -> X @ rate\n{pulse}", [1000], runs=4000).X, poisson(3))


def test_an_event_needs_its_sources(run):
    with pytest.warns(km.KermackWarning, match="does not vanish"):
        result = run("compartment X = 5\npair: 2 X -> @ 10", [100], runs=50)
    assert (result.X == 1).all() and (result.pair == 2).all()


def test_a_contact_matrix_is_the_right_way_round(run):
    text = """group age = child, adult
    parameter C[age, age] = [[0, 0.3], [0, 0]]
    compartment S[age] = 10
    compartment I[age] = 2
    compartment E[age] = 0
    infection[a in age]: S[a] -> E[a] @ S[a] * sum(C[a, b] * I[b] for b in age)"""
    result = run(text, [1])
    assert_follows(result.E.sel(age="child"), binomial(10, 1 - math.exp(-0.6)))
    assert (result.E.sel(age="adult") == 0).all()


@pytest.mark.parametrize("places", [6, 14])  # 30 transitions, and 182
def test_travel_follows_the_matrix_exponential(places):
    rates = np.random.default_rng(2).random((places, places)) / places
    text = f"""group place = 1..{places}
    parameter M[place, place] = 0
    compartment X[a in place] = 30 * (a == 1)
    travel[a in place, b in place if a != b]: X[a] -> X[b] @ M[a, b] * X[a] * N / 30"""
    result = km.simulate(km.parse(text).set(M=rates), [2], runs=5000, seed=1)
    assert result.travel.dims == ("run", "time", "place", "place_2")
    reached = linalg.expm(2 * (rates - np.diag(rates.sum(axis=1))))[0]
    for place in (1, 4):
        assert_follows(result.X.sel(place=place), binomial(30, reached[place - 1]))


def test_rates_follow_a_changing_total_in_a_large_model():
    """Everyone dies at the rate N / 40, so the total is a pure death process with the rate N² / 40."""
    text = "group g = 1..160\ncompartment X[a in g] = 4 * (mod(a, 16) == 0)\ndeath[a in g]: X[a] -> @ X[a] * N / 40"
    rates = np.arange(41) ** 2 / 40
    law = linalg.expm(np.diag(-rates) + np.diag(rates[1:], -1))[40]
    assert_follows(km.simulate(km.parse(text), [1], runs=3000, seed=1, record="N").N.astype(int), law)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wait", "survival"), [("erlang(2, 4)", stats.gamma(4, scale=0.5).sf), ("fixed(2)", lambda t: float(t < 2))]
)
@pytest.mark.parametrize(
    "moving", ["ageing[a in age]: I[a] -> I[next(a)] @ I[a]", "at 1: move 12 from I[young] to I[old]"]
)
def test_clocks_go_with_people_under_competing_exits(run, wait, survival, moving):
    text = f"""group age = young, old
    compartment I[age] = [20, 0]
    compartment A = 0
    compartment B = 0
    death[a in age]: I[a] -> @ 0.2 * I[a]
    leave[a in age]: I[a] -> A (0.3) | B (0.7) after {wait}
    {moving}"""
    result = run(text, [1.9, 2.0, 50], runs=5000)
    assert result.I.sel(age="old", time=1.9).any()
    assert_follows(result.I.sel(time=1.9).sum("age"), binomial(20, survival(1.9) * math.exp(-0.38)))
    assert_mean(result.I.sel(time=2).sum("age"), 20 * survival(2) * math.exp(-0.4))
    alive = math.exp(-0.4) if "fixed" in wait else 1.1**-4
    assert_follows(result.A.sel(time=50), binomial(20, 0.3 * alive))


def test_a_queue_with_a_fixed_stay_is_poisson_however_long():
    text = "compartment X = 0\narrival: -> X @ 2500\nleave: X -> after fixed(2)"
    assert_follows(km.simulate(km.parse(text), [5], runs=150, seed=1).X, poisson(5000))


def test_a_threshold_that_moves_in_time(run):
    """The count of a Poisson process at the first time that it is below t − 1."""
    text = "compartment X = 0\ncompartment F = 0\narrival: -> X @ 0.5\nwhen X < t - 1 and F == 0: F = 1 + X"
    first = run(text, [2.5], runs=3000).F
    none, one = math.exp(-0.5), 0.5 * math.exp(-1)
    assert_follows(first, [1 - none - one, none, one])


@pytest.mark.slow
def test_many_groups_that_mix_evenly_are_one_population():
    """Enough groups for the sum tree, which updates the force of infection in parts."""
    text = """group g = 1..80
    parameter C[g, g] = 2 / 80
    compartment I[a in g] = a == 80
    compartment S[g] = 1 - I
    infected I
    infection[a in g]: S[a] -> I[a] @ S[a] * sum(C[a, b] * I[b] for b in g)
    recovery[a in g]: I[a] -> @ I[a]"""
    law = ball_final_size(79, 1, 2 / 80, lambda s: 1 / (1 + s))
    assert_follows(km.outcomes(km.parse(text), runs=3000, seed=1).final_size, law)


def test_a_large_job_has_the_runs_of_a_small_one():
    """It may be run in wider blocks."""
    model = km.load("seir").set(S=300, I=2)
    few, many = (km.simulate(model, range(80), runs=runs, seed=5) for runs in (70, 2500))
    xr.testing.assert_equal(few, many.isel(run=slice(70)))
