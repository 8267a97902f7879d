import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.solve_models import SIR, build

import kermack as km

DAYS = np.arange(201.0)


def arrivals(rate, *more, **options):
    model = build(f"parameter a = 500; compartment X = 0; come: -> X @ {rate}", *more)
    return km.solve(model, [0, 1000], **options).X.isel(time=-1).values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("if(t >= a and t < a + 0.01, 100, 0)", 1),
        ("100 * (abs(t - a) < 0.005)", 1),
        ("if(mod(t, 100) > 33 and mod(t, 100) < 33.01, 100, 0)", 10),
        ("steps([[0, 0], [700, 100], [700.01, 0]])", 1),
        ("linear([[700, 0], [700.005, 200], [700.01, 0]])", 1),
        ("max(0, 1 - abs(t - a) / 0.01)", 0.01),
        ("floor(t / 300)", 1200),
        ("if(t > 0, 1, 0)", 1000),
        ("if(t - t > 0, 5, 1)", 1000),
        ("if(t * t - 2 * a * t + a * a < 1, 1, 0)", 2),
        ("if(sin(t) > 0.9999, 1, 0)", 159 * 2 * np.arccos(0.9999)),
        ("1 + 100 * exp(-((t - a) / 0.01)^2)", 1000 + np.sqrt(np.pi)),
        ("1 + 100 / (1 + exp(900 * (a - t))) - 100 / (1 + exp(900 * (a + 0.01 - t)))", 1001),
        ("exp(-((mod(t, 100) - 37) / 0.01)^2)", 0.1 * np.sqrt(np.pi)),
    ],
)
def test_no_pulse_is_stepped_over(rate, expected):
    assert arrivals(rate) == pytest.approx(expected, rel=1e-8)


def test_a_pulse_that_is_moved():
    pulse = "if(t >= a and t < a + 0.01, 100, 0)"
    assert arrivals(pulse, "at 600: a = 777") == pytest.approx(2)
    assert_allclose(arrivals(pulse, vary={"a": [0, 1.5, 999.995, 2000]}), [1, 1, 0.5, 0], atol=1e-9)


def test_scheduled_actions_run_in_order_before_the_output():
    model = build(
        "compartment X = 8; compartment Y = 0; at 0: X = X + 2; at 0.3: X = X + 1",
        "every 0.1 from 0.1 until 0.3: move X / 2 from X to Y",
    )
    result = km.solve(model, [0, 0.1, 0.25, 0.3, 5])
    assert result.X.values.tolist() == [10, 5, 2.5, 1.75, 1.75]


def test_when_agrees_with_scipy_events():
    def run(beta, start, y, **options):
        def slopes(t, y):
            return [-beta * y[0] * y[1] / 1000, (beta * y[0] / 1000 - 0.1) * y[1]]

        return solve_ivp(slopes, (start, 200), y, "DOP853", rtol=1e-12, atol=1e-14, **options)

    first = run(0.3, 0, [990, 10], events=lambda t, y: y[1] - 100)
    end = run(0.1, first.t_events[0][0], first.y_events[0][0]).y[:, -1]
    for condition in ("I > 100", "I == 100", "not I / N <= 0.1 and t > 1", "floor(I) == 100"):
        result = km.solve(build(SIR, f"when {condition}: beta = 0.1"), [200])
        assert_allclose([result.S[0], result.I[0]], end, rtol=2e-7)


def test_when_fires_at_zero_and_each_time_it_turns_true():
    model = build("compartment X = 1; compartment K = 0; go: X -> @ X; when X < 2: K = K + 1 & X = 4")
    assert km.solve(model, [0, 0.69, 0.7, 100]).K.values.tolist() == [1, 1, 2, 1 + 100 // np.log(2)]


def test_when_sees_a_brief_excursion():
    model = build(SIR, "parameter level = 0; parameter seen = 0; when I > level: seen = seen + 1")
    levels = 303.8126824 + np.array([-1e-2, -1e-4, 1e-4])
    assert km.solve(model, [200], vary={"level": levels}, record="seen").seen.values.ravel().tolist() == [1, 1, 0]


def test_when_in_time_alone_and_with_a_quick_wave():
    model = build(
        "compartment X = 0.5; compartment K = 0; compartment L = 0; when mod(t, 7) >= 6.999: K = K + 1",
        "when sin(20 * t) > X: L = L + 1",
    )
    end = km.solve(model, [70.1]).isel(time=0)
    assert [end.K, end.L] == [10, 224]


def test_chatter_is_an_error():
    with pytest.raises(km.ModelError, match="without end"):
        km.solve(build(SIR, "when I > 100: beta = 0.01; when I < 100: beta = 0.3"), DAYS)


def test_a_narrow_band_of_the_state():
    model = build("compartment X = 0; compartment Y = 0; x: -> X @ 1; y: -> Y @ if(X > 500 and X < 500.01, 100, 0)")
    assert km.solve(model, [1000]).Y[0] == pytest.approx(1, rel=1e-8)


def test_a_branch_with_no_value_past_its_threshold():
    model = build("compartment X = 5; compartment Y = 0; x: X -> @ 1; y: -> Y @ if(X > 1, sqrt(X - 1), 0)")
    assert km.solve(model, [10]).Y[0] == pytest.approx(16 / 3, rel=1e-7)


@pytest.mark.slow
def test_sliding_along_a_threshold():
    """While I is held at 100, S falls by 10 a day, until 0.3 S / N = 0.1 lets I fall."""
    result = km.solve(build(SIR.replace("@ beta", "@ if(I > 100, 0.02, beta)")), DAYS)
    sliding = result.sel(time=slice(15, 60))
    assert_allclose(sliding.I, 100, rtol=1e-10)
    assert_allclose(sliding.infection, 10, rtol=1e-9)
    late = result.sel(time=slice(70, None))
    assert_allclose(late.I + late.S - 1000 / 3 * np.log(late.S * 3 / 1000), 100 + 1000 / 3, rtol=1e-8)


def test_sliding_ends_without_chatter():
    """The solution leaves the threshold at a tangent, where rounding in I / N could pass for crossings."""
    model = build(SIR.replace("@ beta", "@ if(I / N > top, 0.02, beta)"), "parameter top = 0.1; w: R -> S @ 0.01 * R")
    tops = np.linspace(0.02, 0.2, 200)
    result = km.solve(model, DAYS, vary={"top": tops, "beta": np.linspace(1, 0.5, 200)})
    assert "dwell" not in result.attrs
    assert_allclose(result.I.max("time"), 1000 * tops, rtol=1e-7)


def test_whole_parts_of_the_state():
    """Each stair from k + 1 down to k takes 1 / k. Filling at 2.5 against floor(X) ends sliding along X = 3."""
    model = build("parameter k = 0; compartment X = 20001; come: -> X @ k; go: X -> @ floor(X)")
    assert km.solve(model, [(1 / np.arange(2, 20001)).sum() + 0.25]).X[0] == pytest.approx(1.75, abs=1e-5)
    assert_allclose(km.solve(model.set(k=2.5, X=0), [20, 30]).to_array()[:, 1], [3, 25, 25], rtol=1e-9)


def test_sliding_on_an_empty_compartment():
    result = km.solve(build("compartment X = 1; come: -> X @ 1; go: X -> @ if(X > 0, 3, 0)"), DAYS)
    assert_allclose(result.X[1:], 0, atol=1e-12)
    assert_allclose(result.go[2:], 1)


@pytest.mark.slow
def test_ever_faster_switching_is_approximated_and_said():
    model = build(
        "compartment S = 1e5; compartment E = 0; compartment I = 10; infected E, I; onset: E -> I @ E",
        "end: I -> @ I / 2; infection: S -> E @ if(I > 100, 0.1, 1.5) * S * I / 1e5",
    )
    with pytest.warns(km.KermackWarning, match="approximation"):
        result = km.solve(model, [50, 60])
    assert_allclose(result.I, 100, rtol=1e-5)
    assert_allclose(result.E, 50, rtol=3e-3)
    assert 0 < result.attrs["dwell"] < 1e-3


def test_two_thresholds_slide_at_once():
    model = build(
        "group g = a, b; parameter top[g] = [3, 5]; compartment X[g] = 0",
        "come[i in g]: -> X[i] @ if(X[i] < top[i], 2, 0); go[i in g]: X[i] -> @ X[i] / 10",
    )
    result = km.solve(model, [10, 20])
    assert_allclose(result.X, [[3, 5]] * 2, rtol=1e-9)
    assert_allclose(result.come[1], [3, 5], rtol=1e-8)


@pytest.mark.parametrize("timing", ["@ X", "after erlang(2, 2)", "after fixed(2)"])
def test_shares_must_still_sum_to_one_after_actions(timing):
    model = build(
        "parameter f = 0.4; parameter g = 0.6; parameter h = 0.1; compartment X = 9; compartment Y = 0; "
        f"go: X -> Y (f) | (g) {timing}; at 1: f = 0.9; at 1: g = h"
    )
    for method in (km.solve, km.simulate):
        method(model, [3])
        with pytest.raises(km.NumericalError, match=r"After the actions at time 1.*shares of go sum to 1\.5"):
            method(model.set(h=0.6), [3])


def test_a_trough_too_deep_to_follow_is_told_only_if_it_matters():
    model = build(SIR, "parameter later = 3; at 1: beta = 0; at 9000: beta = later")
    with pytest.warns(km.KermackWarning, match="fell below 1e-260"):
        km.solve(model, [20_000])
    assert km.solve(model.set(later=0.01), [20_000]).I == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["solve", "exact", "binomial"])
@pytest.mark.parametrize(
    ("condition", "times"),
    [
        ("sin(t) == 0.5", np.pi / 6 * np.array([1, 5, 13, 17, 25, 29, 37])),
        ("sin(t) == 0", np.pi * np.arange(7)),
        ("t^2 == 2", [np.sqrt(2)]),
        ("mod(t, 7) == 0.1", [0.1, 7.1, 14.1]),
        ("t + 10 * (t > 3) == 8", []),
        ("floor(t) == 3", [3]),
    ],
)
def test_a_formula_in_time_meets_a_level_between_two_doubles(method, condition, times):
    model = build("parameter n = 0; parameter sum_of_times = 0; compartment X = 0; come: -> X @ 1")
    model = km.parse(f"{model.to_text()}\nwhen {condition}: n = n + 1; sum_of_times = sum_of_times + t")
    options = {"record": ["n", "sum_of_times"]}
    if method == "solve":
        result = km.solve(model, [20], **options)
    else:
        result = km.simulate(model, [20], method=method, runs=1, seed=1, **options)
    assert result.n.item() == len(times)
    assert result.sum_of_times.item() == pytest.approx(np.sum(times), rel=1e-9)
