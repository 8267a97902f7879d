import networkx as nx
import numpy as np
import pytest
import xarray as xr
from support.ball_system import ball_final_size
from support.sample_checks import assert_follows, assert_mean
from support.wait_models import cohort, laplace, scipy_law, sir

import kermack as km

STAGES = "ignore:The waits? of:kermack.KermackWarning"
ENGINES = {"exact": {}, "binomial": {"method": "binomial", "dt": 0.02}, "network": {"network": nx.cycle_graph(2000)}}
engines = pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)


def assert_leaves(counts, survival):
    """The numbers who are left at some times, from a whole cohort at the first, follow this survival function."""
    gone = -np.diff(np.r_[counts.sum("run").values, 0])
    assert_follows(np.repeat(np.arange(len(gone)), gone), -np.diff(np.r_[survival, 0]))


@pytest.mark.slow
@pytest.mark.parametrize(("law", "sd"), [("gamma", 2.2), ("gamma", 8), ("lognormal", 4)])
@pytest.mark.parametrize("engine", ["exact", "network", "binomial"])
def test_final_sizes_follow_balls_system(law, sd, engine):
    options = {"network": nx.complete_graph(13)} if engine == "network" else ENGINES[engine]
    runs = 2000 if engine == "binomial" else 30_000
    sizes = km.outcomes(sir(law).set(s=sd), runs=runs, seed=1, **options).final_size
    assert_follows(sizes, ball_final_size(12, 1, 0.4 / (12 if engine == "network" else 13), laplace(law, 5, sd)))


@engines
@pytest.mark.parametrize(("law", "sd"), [("gamma", 6), ("lognormal", 8), ("weibull", 2.2), ("weibull", 0.4)])
def test_waits_follow_their_law_under_a_competing_exit(engine, law, sd):
    twin = scipy_law(law, 5, sd)
    times = np.r_[0, np.round(twin.ppf([0.2, 0.5, 0.9, 0.99]), 1)]
    model = cohort(law, 2000, "dying: A -> B @ 0.02 * A").set(s=sd)
    late = 0.01 * (times > 0) * ("dt" in engine)  # a wait that ends within half a step has been rounded down
    assert_leaves(km.simulate(model, times, runs=10, seed=1, **engine).A, twin.sf(times + late) * np.exp(-0.02 * times))


@pytest.mark.parametrize("people", [1, 30, 10**9])
def test_a_long_step_rounds_to_the_nearest_and_keeps_the_mean(people):
    runs, times = {1: 20_000, 30: 1000}.get(people, 50), np.arange(60)
    left = km.simulate(cohort("gamma", people), times, runs=runs, seed=1, method="binomial", dt=1).A / people
    expected = np.r_[1, scipy_law("gamma", 5, 2.2).sf(times[1:] + 0.5)]
    for time in (2, 5, 10):
        assert_mean(left[:, time], expected[time])
    assert_mean(left.sum("time"), 5, bias=1e-3)


@engines
def test_an_action_stretches_waits_and_gives_later_ones_its_shape(engine):
    times, twin = np.array([0, 3, 5, 8, 12]), scipy_law("gamma", 5, 2.2)
    found = km.simulate(cohort("gamma", 2000, "at 3: m = 10"), times, runs=10, seed=1, **engine)
    assert_leaves(found.A, twin.sf(np.minimum(times, 3 + (times - 3) / 2)))
    model = cohort("gamma", 0, "at 3: s = 4; move B from B to A").set(B=2000)
    found = km.simulate(model, times[1:], runs=10, seed=1, **engine)
    assert_leaves(found.A, scipy_law("gamma", 5, 4).sf(times[1:] - 3))


WARDS = """
    group ward = a, b
    parameter m[ward] = [5, 10]
    compartment A[ward] = [2000, 0]
    compartment B = 0
    compartment C = 0
    leaving[ward]: A -> B (0.3) | C (0.7) after {}
    transfer: A[a] -> A[b] @ 0.2 * A[a]
    at 4: move A[b] from A[b] to A[a]
"""


@pytest.mark.parametrize("engine", ENGINES)
def test_clocks_are_carried_as_erlang_stages_are(engine):
    found = km.simulate(km.parse(WARDS.format("gamma(mean=m, sd=m / 2)")), [3, 8], runs=30, seed=1, **ENGINES[engine])
    twin = km.solve(km.parse(WARDS.format("erlang(m, 4)")), [3, 8])
    for time in (3, 8):
        for pick in (lambda x: x.B, lambda x: x.C, lambda x: x.A.sel(ward="b")):
            assert_mean(pick(found).sel(time=time), pick(twin).sel(time=time).item(), bias=3 * (engine == "binomial"))


def test_vary_gives_each_run_its_own_law():
    left = km.simulate(cohort("weibull", 10**4), [7], seed=1, vary={"s": np.repeat([1, 6], 10)}).A / 10**4
    assert_mean(left[:10], scipy_law("weibull", 5, 1).sf(7))
    assert_mean(left[10:], scipy_law("weibull", 5, 6).sf(7))


@pytest.mark.parametrize("method", ["dtmc", "sde"])
def test_methods_without_clocks_take_stages_and_say_so(method):
    with pytest.warns(km.KermackWarning, match="wait of leaving"):
        found = km.simulate(cohort("gamma", 300), [6], runs=20, seed=1, method=method)
    assert_mean(found.A / 300, scipy_law("gamma", 5, 2.2).sf(6), bias=found.attrs["wait_error"] + 0.005)


@pytest.mark.parametrize("engine", ["exact", "binomial"])
def test_drawn_waits_are_resumed(engine, tmp_path):
    model, twin, times = cohort("lognormal", 2000), scipy_law("lognormal", 5, 2.2), np.array([4, 5, 7, 11])
    km.simulate(model, [4], runs=10, seed=1, resumable=True, **ENGINES[engine]).to_netcdf(tmp_path / "first.nc")
    for mean in (5, 10):
        later = km.simulate(model.set(m=mean), times, seed=2, resume=tmp_path / "first.nc", **ENGINES[engine])
        assert_leaves(later.A, twin.sf(4 + (times - 4) * 5 / mean))


@pytest.mark.filterwarnings(STAGES)
@pytest.mark.parametrize("vary", [None, {"s": [2, 3]}])
def test_stages_are_resumed(vary, tmp_path):
    model = sir("lognormal", 1000)
    km.solve(model, [20], vary=vary, resumable=True).to_netcdf(tmp_path / "first.nc")
    whole = km.solve(model, [40], vary=vary)
    xr.testing.assert_allclose(km.solve(model, [40], resume=tmp_path / "first.nc").I, whole.I, rtol=1e-6)


@pytest.mark.filterwarnings(STAGES)
def test_what_cannot_be_resumed_is_named():
    model = cohort("lognormal", 10)
    solved, drawn = km.solve(model, [2], resumable=True), km.simulate(model, [2], seed=1, resumable=True)
    with pytest.raises(km.UnsupportedError, match="wait in A has another law or sd"):
        km.solve(model.set(s=2.3), [4], resume=solved)
    for method, first in ((km.solve, drawn), (km.simulate, solved)):
        with pytest.raises(km.UnsupportedError, match="wait in A is on clocks"):
            method(model, [4], resume=first)
