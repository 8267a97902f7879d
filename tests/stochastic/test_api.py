"""The behaviour of simulate and outcomes: seeds, results, actions, limits and refusals."""

import _thread
import math
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from support.generated_models import closed_models

import kermack as km

TIMES = np.linspace(0, 60, 13)
SIR = km.load("sir").set(S=190)
FIXED = km.parse(SIR.to_text().replace("@ gamma * I", "after fixed(10)"))
SEASONAL = km.parse(SIR.to_text().replace("@ beta", "@ (1 + cos(t)) * beta") + "every 20: move 9 from S to R")
MODELS = pytest.mark.parametrize("model", [SIR, FIXED, SEASONAL], ids=["plain", "fixed", "seasonal"])
# A wait that nobody is in sends a model to the scalar engine.
ENGINES = pytest.mark.parametrize(
    "engine", ["", "\ncompartment W = 0\nw: W -> after fixed(1)"], ids=["lanes", "scalar"]
)


@MODELS
def test_a_run_depends_only_on_the_seed_and_its_number(model):
    many = km.simulate(model, TIMES, runs=150, seed=5, threads=1)
    xr.testing.assert_identical(many, km.simulate(model, TIMES, runs=150, seed=5, threads=2))
    xr.testing.assert_identical(many.isel(run=[0]), km.simulate(model, TIMES, seed=5))
    fewer_times = km.simulate(model, [15, 40], runs=21, seed=5, record=["S", "I"])
    xr.testing.assert_equal(many[["S", "I"]].sel(time=[15, 40]).isel(run=slice(21)), fewer_times)
    assert len(np.unique(many.I, axis=0)) == 150
    assert not many.I.equals(km.simulate(model, TIMES, runs=150, seed=6).I)


def test_a_drawn_seed_is_recorded():
    first = km.simulate(SIR, TIMES, runs=3)
    again = km.simulate(km.parse(first.attrs["model"]), TIMES, runs=3, seed=first.attrs["seed"])
    xr.testing.assert_identical(first, again)
    assert first.attrs["seed"] != km.simulate(SIR, TIMES).attrs["seed"]
    assert (first.attrs["method"], first.attrs["version"]) == ("exact", km.__version__)


@MODELS
def test_outcomes_describe_the_paths_that_simulate_gives(model):
    times = np.arange(0, 250, 0.002)
    paths, found = km.simulate(model, times, runs=8, seed=2), km.outcomes(model, runs=8, seed=2)
    assert found.ended.all()
    np.testing.assert_array_equal(found.final_size, paths.infection.sum("time"))
    np.testing.assert_allclose(found.duration, paths.I.idxmin("time"), atol=0.002)
    for run in range(8):
        peak = km.simulate(model, [found.peak_time[run].item(), 250], runs=8, seed=2).I[run, 0].item()
        assert peak == found.peak[run] >= paths.I[run].max()


def test_events_count_since_the_previous_time():
    result = km.simulate(SIR, [5, 10, 30], runs=20, seed=1)
    assert result.I.dtype == result.infection.dtype == np.int64
    np.testing.assert_array_equal(result.infection.cumsum("time"), 190 - result.S)


def test_vary_gives_each_run_its_own_model():
    model = km.parse(SIR.to_text().replace("S = 190", "S = 200 - I"))
    result = km.simulate(model, TIMES, seed=3, vary={"beta": [0.1, 0.2, 0.9], "I": [1, 5, 20]}, record=["S", "I", "N"])
    assert (result.N == 200).all() and result.initial_I.values.tolist() == [1, 5, 20]
    alone = km.simulate(model.set(beta=0.9, I=20), TIMES, runs=3, seed=3)
    np.testing.assert_array_equal(result.I[2], alone.I[2])


def test_a_model_with_no_possible_event_ends_at_once():
    assert (km.simulate(SIR.set(I=0), [0, 1e12], runs=5, seed=1).S == 190).all()
    assert km.simulate(km.parse("compartment X = 3"), [1], seed=1).X.item() == 3
    assert km.outcomes(SIR.set(I=0), seed=1).duration.item() == 0
    stuck = km.outcomes(SIR.set(gamma=0), runs=2, seed=1)
    assert (stuck.final_size == 190).all() and not stuck.ended.any() and np.isinf(stuck.duration).all()


def test_outcomes_say_when_the_models_horizon_cuts_them_short():
    model = km.parse(SIR.to_text() + "until 5")
    with pytest.warns(km.KermackWarning, match="10 of 10 runs were still going"):
        assert (km.outcomes(model, runs=10, seed=1).duration == 5).all()
    assert km.outcomes(model, runs=10, seed=1, until=math.inf).ended.all()


@ENGINES
@pytest.mark.parametrize(
    ("actions", "times", "expected"),
    [
        ("at 1: X = 2 * X\nat 1: X = X + 1", [0, 0.999, 1], [10, 10, 21]),
        ("at 1: p = 3; X = p * X", [1], [30]),
        ("every 0.1: X = X + 1", [0, 0.3, 0.7], [10, 13, 17]),
        ("every 2 from 1 until 5: X = X + 1", [1, 4, 99], [11, 12, 13]),
        ("at 0: move 2.5 from X to Y\nat 1: move 99 from X to Y", [0, 1], [7, 0]),
        ("when X > 5: X = X + 1", [0, 9], [11, 11]),
        ("when t >= 25: X = 0", [24.999999, 25], [10, 0]),
        ("when t > 25: X = 0", [25, 25.000001], [10, 0]),
        ("when mod(t, 10) >= 9.99: X = X + 1", [95], [19]),
        ("every 1: Y = Y + 1\nwhen Y == 3: Y = 0; X = X + 1", [10], [13]),
        ("parameter q = 2 * p\nat 1: p = 5\nat 2: X = q", [2], [2]),
    ],
)
def test_actions(engine, actions, times, expected):
    model = km.parse(f"parameter p = 1\ncompartment X = 10\ncompartment Y = 0\n{actions}{engine}")
    assert km.simulate(model, times, runs=20, seed=1).X.values.tolist() == [expected] * 20


@ENGINES
def test_when_fires_at_the_very_event(engine):
    text = "parameter b = 100\ncompartment X = 0\narrival: -> X @ b\nwhen X >= 45: b = 0" + engine
    assert (km.simulate(km.parse(text), [50], runs=40, seed=1).X == 45).all()


def test_an_output_at_the_end_of_a_fixed_wait_shows_the_state_after_it():
    text = (
        "compartment A = 500\ncompartment B = 0\nx: A -> B after fixed(2)\ny: B -> A after fixed(1)\nwhen B > 9: A = A"
    )
    assert km.simulate(km.parse(text), [1.999, 2, 3, 5], seed=1).B.values.tolist() == [[0, 500, 0, 500]]


@ENGINES
@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("grow: -> X @ 12.5 - X", km.NumericalError, r"'grow' is -0.5 at time \d.* run \d+, with X = 13"),
        ("grow: -> X @ 1 / (12 - X)", km.NumericalError, "'grow' is inf .* X = 12"),
        ("grow: -> X @ 9 * sqrt(3 - t)", km.NumericalError, "'grow' is nan at time"),
        ("grow: -> X @ cos(t)", km.NumericalError, "'grow' is -"),
        ("grow: X -> 2 X @ X ^ 2", km.LimitError, "limit of 100,000 events.*max_events"),
        ("when X > 5: X = 0\nwhen X < 5: X = 10", km.ModelError, "without end at time 0"),
        ("at 2: X = X - 11", km.NumericalError, "'at 2' sets X to -1"),
    ],
)
def test_a_run_that_goes_wrong_says_where(engine, text, error, message):
    with pytest.raises(error, match=message):
        km.simulate(km.parse(f"compartment X = 10\n{text}{engine}"), [1000], runs=40, seed=1, max_events=100_000)


def test_a_bad_rate_after_the_last_time_is_no_error():
    assert km.simulate(km.parse("compartment X = 0\ngrow: -> X @ 500 * (2 - t)"), [1], seed=1).X.item() > 500


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": SIR.set(I=0.5)}, km.ModelError, "whole people, but I starts at 0.5"),
        ({"vary": {"I": [1, 2.5]}}, km.ModelError, "I starts at 2.5"),
        ({"vary": {"I": [1, -2]}}, km.ModelError, "In run 1: I starts at -2"),
        ({"vary": {"beta": [1, 2]}, "runs": 3}, km.ModelError, "runs is 3"),
        ({"vary": {"beta": 1}}, km.ModelError, "model.set"),
        ({"model": "sir"}, km.ModelError, "km.load"),
        ({"times": 100}, km.ModelError, "sequence"),
        ({"times": [2, 1]}, km.ModelError, "must increase"),
        ({"times": [-1, 1]}, km.ModelError, "not negative"),
        ({"runs": 0}, km.ModelError, "runs must be"),
        ({"runs": 1e11}, km.LimitError, "limit of 8 GB"),
        ({"seed": -1}, km.ModelError, "seed must be"),
        ({"method": "exat"}, km.ModelError, "Did you mean 'exact'"),
        ({"dt": 0.1}, km.ModelError, "takes no steps"),
        ({"record": ["infections"]}, km.ModelError, "Did you mean 'infection'"),
        ({"model": km.parse(SIR.to_text() + "noise beta = 0.1")}, km.UnsupportedError, "'noise'.*sde"),
        ({"model": km.parse(SIR.to_text() + "drift beta = 0.1")}, km.UnsupportedError, "'drift'.*solve"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        km.simulate(**({"model": SIR, "times": TIMES} | arguments))


@pytest.mark.slow
@pytest.mark.parametrize("model", [km.load("sis"), km.load("sirs-delay")], ids=["lanes", "scalar"])
def test_ctrl_c_stops_work_that_would_never_end(model):
    model = km.parse(model.to_text() + "compartment X = 0\narrival: -> X @ 1\nhosts S, I")
    km.simulate(model, [1], seed=1)
    before = threading.active_count()
    (timer := threading.Timer(0.3, _thread.interrupt_main)).start()
    with pytest.raises(KeyboardInterrupt):
        km.simulate(model, [1e15], runs=64, seed=1, max_events=1e18)
    timer.join()
    assert threading.active_count() == before


@pytest.mark.slow
def test_what_is_not_needed_is_not_imported():
    script = """
import sys, kermack as km, kermack.cli.app
assert not {"numpy", "numba", "pandas", "lark"} & set(sys.modules)
km.simulate(km.load("sir"), [1])
assert not {"sympy", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@settings(max_examples=30)
@given(closed_models())
def test_generated_models_keep_their_people(text):
    model = km.parse(text)
    result = km.simulate(model, np.linspace(0, 4, 9), runs=20, seed=1, record=model.compartments).to_dataarray()
    assert (result >= 0).all()
    assert (result.sum(["variable", "age"]) == np.sum(list(model.initial.values()))).all()


def test_outputs_after_the_last_event():
    model = km.parse("compartment X = 3\nlet clock = t + X\ndeath: X -> @ 1000 * X")
    assert km.simulate(model, range(1, 7), seed=1).death.values.tolist() == [[3, 0, 0, 0, 0, 0]]
    assert km.simulate(model, range(1, 7), seed=1, record="clock").clock.values.tolist() == [[1, 2, 3, 4, 5, 6]]


def test_outcomes_find_a_horizon_for_an_infection_that_stays(monkeypatch):
    monkeypatch.setattr("kermack.stochastic.api.MOST_EVENTS", 10**6)  # the default limit, brought within reach
    with pytest.warns(km.KermackWarning, match="4 of 4 runs .* a horizon found from the dynamics"):
        found = km.outcomes(km.load("sis"), runs=4, seed=1, max_events=10**6)
    assert (found.duration == found.attrs["until"]).all() and not found.ended.any()
    for model, until in (
        (km.load("sis"), math.inf),
        (km.parse("compartment X = 1\ninfected X\nb: X -> 2 X @ X"), None),
    ):
        with pytest.raises(km.LimitError, match="limit of 1,000,000 events"):
            km.outcomes(model, seed=1, until=until, max_events=10**6)
