import mpmath
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.stats import gamma as gamma_law
from support.solve_models import SIR, build

import kermack as km

DAYS = np.arange(201.0)


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_sir_peak_and_final_size_at_any_scale(size):
    result = km.solve(build(SIR).set(S=0.99 * size, I=0.01 * size), np.append(np.arange(0, 40, 1e-3), 1000))
    assert result.I.max() / size == pytest.approx(0.3038126824, abs=3e-9)
    assert result.S[-1] / size == pytest.approx(0.0587973648, abs=1e-9)
    assert_allclose(result.S + result.I + result.R, size, rtol=1e-13)
    assert_allclose(result.infection.cumsum(), 0.99 * size - result.S, atol=1e-12 * size)


def test_code_red():
    result = km.solve(km.load("code-red"), np.arange(100_001) / 1000)
    assert result.I.max() == pytest.approx(394_642.6, abs=0.06)
    assert result.I.idxmax() == pytest.approx(27.548, abs=1.1e-3)
    assert [result.I[-1], result.Q[-1]] == pytest.approx([18_815.0, 236_508.3], abs=0.06)


def test_first_count_runs_from_zero_and_late_counts_stay_accurate():
    model = build("compartment X = 1e6; compartment Y = 0; go: X -> Y @ X")
    times = np.array([2, 2 + 1e-6, 3, 40, 41.0])
    before = np.append(0, times[:-1])
    assert_allclose(km.solve(model, times).go, -1e6 * np.exp(-before) * np.expm1(before - times), rtol=2e-7)
    assert km.solve(model, [0]).go.values.tolist() == [0]


def test_deep_trough_against_the_equations_in_logarithms():
    model = build(SIR, "parameter mu = 4e-5; birth: -> S @ mu * 1000", *(f"d{x}: {x} -> @ mu * {x}" for x in "SIR"))
    model = model.set(beta=2, gamma=0.2)

    def slopes(t, y):
        return [4e-5 * (1000 - y[0]) - 2e-3 * y[0] * np.exp(y[1]), 2e-3 * y[0] - 0.2 - 4e-5]

    times = np.arange(0, 8000, 10.0)
    twin = solve_ivp(slopes, (0, 8000), [990, np.log(10)], "DOP853", times, rtol=1e-13, atol=1e-13, max_step=5).y
    result = km.solve(model, times)
    assert result.I.min() < 1e-100
    assert_allclose(np.log(result.I), twin[1], atol=1e-4)


def test_erlang_stages_are_hidden_and_follow_the_gamma_law():
    result = km.solve(build("compartment I = 1; compartment R = 0; end: I -> R after erlang(50, 40)"), DAYS[:100])
    assert set(result) == {"I", "R", "end"}
    assert_allclose(result.I, gamma_law.sf(DAYS[:100], 40, scale=50 / 40), rtol=1e-7)
    assert_allclose(result.R[10:], gamma_law.cdf(DAYS[10:100], 40, scale=50 / 40), rtol=1e-6)


def test_asymmetric_contacts_and_an_empty_group():
    model = build(
        "group age = child, adult, none; parameter size[age] = [200, 800, 0]",
        "parameter C[age, age] = [[8, 4, 1], [1, 6, 1], [1, 1, 1]]; compartment I[age] = [1, 0, 0]",
        "compartment S[a in age] = size[a]; recovery[a in age]: I[a] -> @ 0.2 * I[a]",
        "infection[a in age]: S[a] -> I[a] @ 0.05 * S[a] * sum(C[a, b] * I[b] / size[b] for b in age)",
    )

    def slopes(t, y):
        flow = 0.05 * y[:2] * (np.array([[8, 4], [1, 6]]) @ (y[2:] / [200, 800]))
        return [*-flow, *(flow - 0.2 * y[2:])]

    twin = solve_ivp(slopes, (0, 200), [200, 800, 1, 0], "DOP853", DAYS, rtol=1e-12, atol=1e-20).y
    result = km.solve(model, DAYS)
    assert result.I.dims == ("time", "age")
    assert_allclose(result.I.sel(age=["child", "adult"]).T, twin[2:], rtol=2e-7)


def test_drift_may_be_negative():
    model = build("parameter x = 1; parameter v = 0; drift x = v; drift v = -x; compartment A = 0; a: -> A @ x^2")
    result = km.solve(model, DAYS[:30])
    assert_allclose(result.x, np.cos(DAYS[:30]), atol=1e-7)
    assert_allclose(result.A, DAYS[:30] / 2 + np.sin(2 * DAYS[:30]) / 4, rtol=2e-7)


def test_a_run_depends_on_neither_neighbours_nor_threads_nor_record():
    model, betas = build(SIR), np.append(np.linspace(0.05, 3, 99), 1e7)
    batch = km.solve(model, DAYS, vary={"beta": betas}, threads=1)
    xr.testing.assert_identical(batch, km.solve(model, DAYS, vary={"beta": betas}, threads=2))
    for run in (0, 17, 42, 98, 99):
        alone = km.solve(model.set(beta=betas[run]), DAYS)
        for name in alone:
            assert_array_equal(batch[name][run], alone[name])
    kept = km.solve(model, DAYS, vary={"beta": betas}, record=["N", "I"])
    assert list(kept) == ["N", "I"]
    assert_array_equal(kept.I, batch.I)
    assert_allclose(kept.N, 1000, rtol=1e-13)


def test_the_dataset_is_what_xarray_would_have_built():
    model = build("unit day; group age = x, yy; group pen = 1..3; parameter k[age] = 1; compartment A[age, pen] = 1")
    result = km.solve(model, [0, 1], vary={"k": [[1, 2], [3, 4]]})
    coordinates = {"run": [0, 1], "k": (("run", "age"), [[1.0, 2], [3, 4]]), "age": ["x", "yy"], "pen": [1, 2, 3]}
    coordinates["time"] = ("time", [0.0, 1], {"time_unit": "day"})
    data = {"A": (("run", "time", "age", "pen"), np.ones((2, 2, 2, 3)), {"kind": "compartment"})}
    expected = xr.Dataset(data, coordinates, result.attrs)
    xr.testing.assert_identical(result, expected)
    assert all(result[name].dtype == expected[name].dtype for name in coordinates)
    assert all(result.indexes[name].dtype == expected.indexes[name].dtype for name in expected.indexes)
    xr.testing.assert_identical(result.sel(age="yy", pen=2, time=1), expected.sel(age="yy", pen=2, time=1))


class TestStiff:
    ROBERTSON = """compartment A = 1; compartment B = 0; compartment C = 0; a: A -> B @ 0.04 * A
    b: 2 B -> B + C @ 3e7 * B^2; c: B + C -> A + C @ 1e4 * B * C"""

    @pytest.mark.slow
    def test_robertson(self):
        def slopes(t, y):
            a, b, c = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
            return [c - a, a - b - c, b]

        times = np.geomspace(1e-3, 1e9, 13)
        twin = solve_ivp(slopes, (0, 1e9), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-22).y
        result = km.solve(build(self.ROBERTSON), times)
        assert_allclose([result.A, result.B, result.C], twin, rtol=1e-6)
        assert_allclose(result.b.cumsum(), result.C, rtol=1e-7)

    @pytest.mark.slow
    def test_actions_pulses_and_counts_are_honoured(self):
        model = build(
            "parameter k = 1e7; compartment A = 1; compartment B = 1; compartment C = 0; compartment D = 0",
            "there: A -> B @ k * A; back: B -> A @ k * B; leak: B -> @ 0.2 * B; at 100: A = 2",
            "pulse: -> C @ if(t > 50 and t < 50.01, 100, 0) + exp(-((t - 70) / 0.01)^2); when A + B < 1: D = t",
        )
        result = km.solve(model, [5, 10, 99, 110, 400, 401], vary={"k": [1e8, 1e9]}).isel(run=1)
        assert result.D[1] == pytest.approx(10 * np.log(2), rel=1e-6)
        assert result.C[-1] == pytest.approx(1 + 0.01 * np.sqrt(np.pi), rel=1e-6)
        assert result.leak[-1] == pytest.approx((2 + np.exp(-10)) * (np.exp(-30) - np.exp(-30.1)), rel=1e-5, abs=0)


class TestEmptyCompartments:
    def test_outflow_is_capped_at_inflow_until_that_is_enough(self):
        model = build("compartment X = 8; compartment Y = 0; come: -> X @ t; go: X -> Y @ 5")
        times = np.linspace(0, 8, 33)
        result = km.solve(model, times)
        expected = np.where(times < 2, 8 - 5 * times + times**2 / 2, np.maximum(times - 5, 0) ** 2 / 2)
        assert_allclose(result.X, expected, atol=1e-11)
        assert_allclose(result.X + result.Y, 8 + times**2 / 2, rtol=1e-12)

    def test_filling_starts_cleanly_wherever_it_falls(self):
        speeds = np.linspace(0.3, 1, 20)
        model = build("parameter a = 1; compartment X = 0; come: -> X @ a * t; go: X -> @ 7.03")
        assert_allclose(km.solve(model, [29], vary={"a": speeds}).X[:, 0], speeds * (29 - 7.03 / speeds) ** 2 / 2)

    @pytest.mark.slow
    def test_chains_share_what_comes_in(self):
        model = build(
            *(f"compartment {x} = 0" for x in "ABCD"), "c: B -> C @ 6; d: B -> D @ 2; b: A -> B @ 3; a: -> A @ 1"
        )
        end = km.solve(model, [100]).isel(time=0)
        assert [end.A, end.B] == [0, 0]
        assert pytest.approx([75, 25]) == [end.C, end.D]

    def test_a_loop_makes_nobody(self):
        model = build(
            "compartment A = 4; compartment B = 0; compartment C = 0; a: A -> B @ 5; b: B -> A @ 3; c: B -> C @ 1"
        )
        result = km.solve(model, DAYS)
        assert_allclose(result.A + result.B + result.C, 4, rtol=1e-9)
        assert result.C[-1] == pytest.approx(4)

    def test_a_root_reaches_zero_and_stays(self):
        result = km.solve(build("compartment X = 4; go: X -> @ sqrt(X)"), DAYS / 20)
        assert_allclose(result.X, np.maximum(2 - DAYS / 40, 0) ** 2, atol=1e-7)

    @pytest.mark.parametrize("rate", ["S * I / N", "2 / N * S * I", "S * (I / N)^0.5"])
    def test_nobody_at_all(self, rate):
        result = km.solve(build(f"compartment S = 0; compartment I = 0; catch: S -> I @ {rate}"), [1, 2])
        assert not result.to_array().any()

    def test_a_rate_that_is_a_small_difference(self):
        model = build(
            SIR.replace("S * I / N", "S * (1000 - S - R) / 1000").replace("gamma * I", "gamma * (1000 - S - R)")
        )
        assert km.solve(model, [5000]).S[0] == pytest.approx(58.7973648, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("compartment X = 5; go: -> X @ 1 - t", r"rate of 'go' is -.* at time 1\.0.*X = "),
        ("compartment X = 5; go: -> X @ 1 + 1.001 * cos(t)", "rate of 'go' is -"),
        ("compartment X = 5; go: X -> @ X; come: -> X @ X - 3 + 0 * t; more: X -> @ 1", "rate of 'come' is -"),
        ("compartment X = 5; go: -> X @ sqrt(3 - t)", "rate of 'go' is nan at time 3"),
        ("compartment X = 0; go: -> X @ 1 / X", "rate of 'go' is inf at time 0"),
        ("compartment X = 1; go: -> X @ X^2", "without bound at time (1|0.9999)"),
        ("compartment X = 1; go: -> X @ exp(X)", "without bound at time 0.3678"),
        ("compartment X = 1; go: -> X @ 100 * X", "without bound"),
        ("compartment X = 1; parameter p = 1; drift p = log(2 - t)", "at time (2|1.9999)"),
    ],
)
def test_failures_say_what_and_when(text, words):
    with pytest.raises(km.NumericalError, match=words):
        km.solve(build(text), [10])


def test_a_failure_names_its_run():
    with pytest.raises(km.NumericalError, match=r"'recovery' is -10 at time 0 in run 20.*gamma = -1"):
        km.solve(build(SIR), DAYS, vary={"gamma": [0.1] * 20 + [-1] + [0.1] * 70}, threads=1)


def test_endless_work_meets_a_limit():
    with pytest.raises(km.LimitError, match="100,000,000 steps"):
        km.solve(build("compartment X = 1; every 1e-9: X = 1"), [10])


@pytest.mark.parametrize(
    "options",
    [{"rtol": 0}, {"rtol": 1e-20}, {"rtol": "a"}, {"atol": -1}, {"dt": 1}, {"method": "rk4"}, {"threads": 0}],
)
def test_bad_options(options):
    with pytest.raises(km.ModelError, match=next(iter(options))):
        km.solve(build(SIR), DAYS, **options)


def test_noise_is_left_out_and_said():
    with pytest.warns(km.KermackWarning, match="sde"):
        result = km.solve(build(SIR, "noise beta = 0.1"), DAYS)
    assert result.attrs["noise"] == "left out"
    assert_array_equal(result.I, km.solve(build(SIR), DAYS).I)


def test_final_size_with_stages_is_that_of_the_classical_relation():
    model = build(SIR.replace("@ gamma * I", "after erlang(10, 3)"))
    expected = brentq(lambda s: float(mpmath.log(s / 990)) + 3 * (1000 - s) / 1000, 1, 500, xtol=1e-12)
    assert km.solve(model, [500]).S[0] == pytest.approx(expected, rel=1e-8)
