import math

import numpy as np
import pytest
from scipy import stats
from support.sample_checks import assert_mean

import kermack as km

SIR = """
parameter beta = 2
compartment S = 29
compartment I = 1
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R {}
"""


def run(text, times, runs=4000, **options):
    return km.simulate(km.parse(text), times, runs=runs, seed=1, method="binomial", threads=1, **options)


def assert_law(sample, law):
    """Kolmogorov's distance, which is conservative for counts."""
    values = np.arange(int(sample.max()) + 1)
    seen = np.bincount(np.ravel(sample)).cumsum() / sample.size
    assert abs(seen - law.cdf(values)).max() < 2 / math.sqrt(sample.size)


def test_competing_exits_are_one_multinomial_draw_at_any_dt():
    text = "compartment X = 50\na: X -> @ 1 * X\nb: X -> @ 0 * X\nc: X -> @ 2 * X\nd: X -> @ 3 * X"
    end = run(text, [0.5], dt=0.5).isel(time=0)
    for name, hazard in {"a": 1, "c": 2, "d": 3}.items():
        assert_law(end[name], stats.binom(50, hazard / 6 * -math.expm1(-3)))
    assert not end["b"].any()
    assert (end["X"] + end["a"] + end["c"] + end["d"] == 50).all()


def test_death_and_immigration_that_vary_in_time():
    text = "compartment X = 200\ncompartment Y = 0\ndeath: X -> @ 0.2 * t * X\narrival: -> Y @ 10 * (1 + sin(t))"
    end = run(text, [3]).isel(time=0)
    assert_law(end["X"], stats.binom(200, math.exp(-0.9)))
    assert_law(end["Y"], stats.poisson(10 * (4 - math.cos(3))))


def test_the_bias_falls_with_dt_towards_the_exact_final_size():
    model = km.parse(SIR.format("@ I")).set(S=99)
    sizes = [km.outcomes(model, runs=20_000, seed=1, method="binomial", dt=dt)["final_size"] for dt in (0.8, 0.2, 0.01)]
    errors = [float(each.mean()) - 37.34318695765 for each in sizes]
    assert errors[0] > 2.5 * errors[1] > 2.5
    assert_mean(sizes[2], 37.34318695765, bias=errors[1] / 20)


@pytest.mark.parametrize(("wait", "size"), [("erlang(1, 3)", 14.0972879579), ("fixed(1)", 16.8902600325)])
def test_final_size_with_a_wait(wait, size):
    model = km.parse(SIR.format(f"after {wait}"))
    # A fixed wait of whole steps is exact. Each Erlang stage is dt / 2 too long, which adds under 0.1 cases.
    dt, bias = (0.25, 0) if "fixed" in wait else (0.004, 0.1)
    assert_mean(km.outcomes(model, runs=10_000, seed=1, method="binomial", dt=dt)["final_size"], size, bias)


STOICHIOMETRY = """
compartment A = 30
compartment B = 12
compartment C = 0
compartment K = 1
pair: A + B -> C @ 0.02 * A * B
twins: 2 A -> C @ 0.01 * A * (A - 1)
loss: B -> @ 0.3 * B
helped: C + K -> 2 A + K @ 0.5 * C * K
stop: K -> @ 0.4 * K
"""


def test_any_stoichiometry_converges_to_exact():
    exact = km.simulate(km.parse(STOICHIOMETRY), [2], runs=6000, seed=2)
    stepped = run(STOICHIOMETRY, [2], runs=6000, dt=0.005)
    for name in exact.data_vars:
        assert stats.ks_2samp(exact[name][:, 0], stepped[name][:, 0], method="asymp").pvalue > 1e-3, name


@pytest.mark.parametrize("dt", [0.5, 20])
def test_long_steps_leave_nothing_negative_and_count_every_event(dt):
    result = run(STOICHIOMETRY, np.arange(0, 100, 20), runs=300, dt=dt)
    assert all((result[name] >= 0).all() for name in result.data_vars)
    total = result.cumsum("time")
    assert (result["A"] == 30 - total["pair"] - 2 * total["twins"] + 2 * total["helped"]).all()
    assert (result["B"] == 12 - total["pair"] - total["loss"]).all()


def test_a_rate_that_does_not_vanish_stops_at_empty():
    with pytest.warns(km.KermackWarning):
        result = run("compartment S = 40\ncompartment V = 0\ndose: S -> V @ 25", [1, 20], runs=500, dt=0.01)
    assert_mean(result["V"][:, 0], 25, bias=0.15)
    assert (result["V"][:, 1] == 40).all()


def test_the_contact_matrix_is_the_right_way_round():
    text = """
    group g = a, b
    parameter C[g, g] = [[0, 0], [3, 0]]
    compartment S[g] = 100
    compartment I[g] = [10, 0]
    infection[i in g]: S[i] -> I[i] @ S[i] * sum(C[i, j] * I[j] / 100 for j in g)
    """
    end = run(text, [2], dt=1)["infection"].isel(time=0)
    assert not end.sel(g="a").any()
    assert_law(end.sel(g="b"), stats.binom(100, -math.expm1(-0.6)))


def test_fixed_waits_end_on_time_and_choose_a_destination():
    text = """
    compartment E = 1000
    compartment I = 0
    compartment A = 0
    compartment R = 0
    onset: E -> I (0.4) | A (0.6) after fixed(2)
    recovery: I -> R after fixed(0.7)
    death: E -> @ 0.5 * E
    """
    result = run(text, [1.9, 2, 2.6, 2.7], dt=0.1, runs=2000)
    assert not result["onset"][:, 0].any() and not result["E"][:, 1].any() and not result["R"][:, 2].any()
    assert_law(result["I"][:, 1], stats.binom(1000, 0.4 * math.exp(-1)))
    assert (result["R"][:, 3] == result["I"][:, 1]).all()


@pytest.mark.parametrize(("arrivals", "dt", "runs"), [(20, 0.1, 1500), (5000, 0.1, 300), (1000, 0.002, 10)])
def test_those_who_leave_early_are_drawn_evenly_from_the_cohorts(arrivals, dt, runs):
    text = f"compartment X = 0\nenter: -> X @ {arrivals}\nleave: X -> after fixed(3)\ndie: X -> @ 0.4 * X"
    result = run(text, [3, 8], dt=dt, runs=runs)
    assert not result["leave"][:, 0].any()
    assert_mean(result["leave"][:, 1], 5 * arrivals * math.exp(-1.2))


@pytest.mark.parametrize("mover", ["go: X[a] -> X[b] @ 50 * X[a]", "at 1: move 500 from X[a] to X[b]"])
def test_a_clock_goes_with_someone_who_changes_level(mover):
    text = f"""
    group pen = a, b
    parameter stay[pen] = [2, 3]
    compartment X[pen] = [500, 0]
    leave[p in pen]: X[p] -> after fixed(stay[p])
    {mover}
    """
    assert (run(text, [2.9, 3], dt=0.1, runs=5)["X"].sum("pen") == [500, 0]).all()


def test_actions_start_and_stop_clocks():
    text = """
    parameter w = 2
    compartment S = 100
    compartment V = 10
    wane: V -> S after fixed(w)
    at 0.25: move 50 from S to V
    at 3: w = 1; V = 7
    at 3.5: V = 4
    """
    result = run(text, [1, 2, 2.25, 3.5, 4], dt=1, runs=3)
    assert (result["V"] == [60, 50, 0, 4, 0]).all()
    with pytest.raises(km.NumericalError, match="wait of wane is 0"):
        run(text.replace("w = 1", "w = 0"), [5], runs=1)


def test_growth_past_whole_numbers_is_an_error():
    with pytest.raises(km.LimitError, match="2\\^53"):
        run("compartment X = 5\nsplit: X -> 2 X @ X", [100], runs=1, dt=0.5)
