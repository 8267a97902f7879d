import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support.chain_oracles import generator, sis_rates
from support.small_models import build, sir, sirs, sis, two_groups

import kermack as km
from kermack import exact
from kermack.exact.likelihood import Transitions


def test_pure_birth_is_geometric():
    times = np.array([0, 1, 2.5])
    course = exact.distribution(build({"I": 1}, ["birth: I -> 2 I @ I"]), times, cap=500)
    marginal = course.marginal("I")
    assert marginal.dims == ("time", "I") and course.error_bound < 1e-10
    assert np.abs(marginal.sel(time=1) - stats.geom(np.exp(-1)).pmf(marginal["I"])).sum() <= course.error_bound
    assert_allclose(course.mean("I"), np.exp(times), rtol=1e-12)
    assert_allclose(course.std("I") ** 2, np.exp(2 * times) * -np.expm1(-times), rtol=1e-11)
    assert course.beyond[2] == pytest.approx((-np.expm1(-2.5)) ** 500, rel=1e-6)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_the_master_equation(dt):
    q, times = generator(sis_rates(30, 1.5, 1)), [0, 0.5, 3, 40]
    oracle = [
        linalg.expm(t * q) if dt is None else np.linalg.matrix_power(np.eye(31) + dt * q, round(t / dt)) for t in times
    ]
    course = exact.distribution(sis(30, 1.5, cases=2), times, dt=dt)
    assert_allclose(course.marginal("I"), np.array(oracle)[:, 2], atol=1e-12)
    assert_allclose(course.extinct, np.array(oracle)[:, 2, 0], atol=1e-12)
    assert_allclose(course.mean("S") + course.mean("I"), 30)


def test_very_late_times():
    model, times = sis(100, 2), [1e3, 1e8, 1e9]
    assert_allclose(exact.distribution(model, times).extinct, exact.duration(model).cdf(times), rtol=1e-10)


def test_a_compartment_that_was_left_out_can_be_asked_for():
    model = build({"I": 12, "R": 0, "D": 0}, ["recover: I -> R @ 3 * I", "die: I -> D @ I"])
    dead = exact.distribution(model, [0.5]).marginal("D")
    assert_allclose(dead[0], stats.binom(12, -np.expm1(-2) / 4).pmf(range(13)), rtol=1e-11)


def test_levels_and_totals_of_a_group():
    course = exact.distribution(two_groups((4, 6), 2), [1, 2])
    assert_allclose(course.marginal("I"), exact.distribution(sis(10, 2), [1, 2]).marginal("I"), rtol=1e-12)
    assert_allclose(course.mean("I[a]") + course.mean("I[b]"), course.mean())


def test_the_sis_mean_lies_below_the_deterministic_solution():
    model, times = sis(100, 2, cases=2), np.arange(1.0, 21)
    assert np.all(exact.distribution(model, times).mean("I").values < km.solve(model, times)["I"].values)


def assert_drawn_from(sample, cdf):
    """The Dvoretzky–Kiefer–Wolfowitz band, at the level 1e-4."""
    points = np.unique(np.quantile(sample, np.linspace(0, 1, 50), method="lower"))
    observed = np.searchsorted(np.sort(sample), points, side="right") / len(sample)
    assert np.abs(observed - cdf(points)).max() < np.sqrt(np.log(2e4) / (2 * len(sample)))


@pytest.mark.parametrize("model", [sir(25, recovery="after erlang(1, 2)"), sirs(15, 1.5, 0.2)], ids=range(2))
def test_the_simulator_agrees(model):
    runs = km.outcomes(model, runs=20_000, seed=1, until=np.inf)
    assert_drawn_from(runs["final_size"].values, exact.final_size(model, cap=500).cdf)
    assert_drawn_from(runs["peak"].values, exact.peak(model).cdf)
    assert_drawn_from(runs["duration"].values, exact.duration(model).cdf)


@pytest.mark.parametrize(("method", "dt"), [("exact", None), ("dtmc", 0.03)])
def test_simulated_states_agree(method, dt):
    model = sis(20, 2, cases=2)
    sample = km.simulate(model, [1.5], runs=20_000, seed=1, method=method, dt=dt)["I"].values.ravel()
    running = exact.distribution(model, [1.5], dt=dt).marginal("I").values[0].cumsum()
    assert_drawn_from(sample, lambda counts: running[counts.astype(int)])


def log_chances(model, names, times, counts):
    observed = [model.flat.variables[name].cells[0] for name in names]
    return Transitions(model, observed, times, counts).log_probabilities(model.flat.parameter_values)


@pytest.mark.parametrize("model", [sir(24), sirs(24)], ids=range(2))
@pytest.mark.parametrize("names", ["SI", "IR", "SIR"])
def test_transitions_agree_with_the_matrix_exponential(model, names):
    path, times = [(23, 1, 0), (18, 4, 2), (18, 4, 2), (7, 0, 17)], [0, 1, 1.1, 5]
    chain = km.MarkovChain.from_model(model)
    places, q = [chain.states.index(state) for state in path], chain.matrix.toarray()
    oracle = [linalg.expm(t * q)[a, b] for t, a, b in zip(np.diff(times), places, places[1:], strict=False)]
    counts = np.array(path)[:, ["SIR".index(name) for name in names]]
    assert_allclose(log_chances(model, names, times, counts), np.log(oracle), rtol=1e-10)


def test_transitions_far_below_the_range_of_a_double():
    model = build({"I": 500, "R": 0}, ["recovery: I -> R @ I"])
    found = log_chances(model, "I", [0, 1e-3, 40, 41], [[500], [100], [90], [91]])
    expected = stats.binom.logpmf([100, 90], [500, 100], np.exp([-1e-3, -39.999]))
    assert_allclose(found, [*expected, -np.inf], rtol=1e-12)


def test_transitions_in_an_open_population():
    model = build({"I": 0}, ["arrival: -> I @ 30", "death: I -> @ I"])
    found = log_chances(model, "I", [0, 5], [[0], [3]])
    assert found == pytest.approx(stats.poisson.logpmf(3, -30 * np.expm1(-5)), rel=1e-10)


def test_transitions_need_the_whole_state():
    with pytest.raises(km.UnsupportedError, match="leave S"):
        log_chances(sir(10), "I", [0, 1], [[1], [2]])
    with pytest.raises(km.DataError, match="time 1"):
        log_chances(sir(10), "SI", [0, 1], [[9, 1], [9, 2]])
