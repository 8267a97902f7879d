"""Sobol indices and partial rank correlations, against closed forms, SciPy and published values."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import kermack as km
from kermack.decisions import sobol

PLAIN = km.parse("parameter x = 1\nparameter y = 1\nparameter z = 1\ncompartment X = 0\narrival: -> X @ x\nuntil 1")
CUBE = dict.fromkeys("xyz", (0, 1))
SIR = km.parse("""
parameter b = 0.05
parameter c = 10
parameter gamma = 0.25
compartment S = 990
compartment I = 10
compartment R = 0
infected I
infection: S -> I @ b * c * I / N * S
recovery: I -> R @ gamma * I
""")


@pytest.mark.slow
def test_the_published_indices_of_sir():
    ranges = {"b": (0.01, 0.1), "c": (5, 20), "gamma": (0.1, 1)}
    found = km.sensitivity(SIR, ranges, of={"peak": "peak(I)", "size": "final(R)"}, seed=1)
    assert found.to_frame("peak").total.tolist() == approx([0.36, 0.20, 0.67], abs=0.03)
    assert found.to_frame("size").total.tolist() == approx([0.45, 0.26, 0.52], abs=0.03)
    assert found.to_frame("size")["first"].tolist() == approx([0.30, 0.15, 0.37], abs=0.03)
    assert "peak depends most on gamma" in repr(found) and len(found.plot().axes) == 2


def test_ishigamis_function():
    signed = km.parse("parameter x = 1\nparameter y = 1\nparameter z = 1\ncompartment X = 1\nloss: X -> @ X\nuntil 1")
    ranges = dict.fromkeys("xyz", (-np.pi, np.pi))
    frame = km.sensitivity(signed, ranges, of="sin(x) + 7 * sin(y)^2 + 0.1 * z^4 * sin(x)", seed=1).to_frame()
    alone, both = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0]), 0.01 * np.pi**8 * 8 / 225
    for kind, parts in (("first", alone), ("total", alone + both * np.array([1, 0, 1]))):
        truth = parts / (alone.sum() + both)
        assert frame[kind].to_numpy() == approx(truth, abs=0.02)
        assert (frame[f"{kind}_low"] < truth).all() and (truth < frame[f"{kind}_high"]).all()


def test_the_estimators_are_scipys_and_the_intervals_match_the_spread_of_repeats():
    rng = np.random.default_rng(1)

    def draw():
        a, b = rng.random((2, 3, 512))
        rows = [a, b, *(np.where(np.arange(3)[:, None] == k, b, a) for k in range(3))]
        values = np.array([[x + 2 * y * z] for x, y, z in rows])
        return values, sobol.indices(values[0], values[1], values[2:], 0.95)

    values, ours = draw()
    theirs = stats.sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=512)
    assert ours[:, 0] == approx(theirs.first_order) and ours[:, 3] == approx(theirs.total_order)
    many = np.array([draw()[1] for _ in range(400)])
    assert (many[..., 2::3] - many[..., ::3]).mean(axis=0) == approx(1.96 * many[..., ::3].std(axis=0), rel=0.15)


def test_priors_laws_and_groups_give_the_ranges():
    model = km.parse("""
    group age = young, old
    parameter w[age] = 1
    parameter x = 1
    prior x ~ gamma(mean=5, sd=2)
    prior w ~ uniform(0, 6)
    compartment X = 1
    loss: X -> @ x * sum(w) * X
    """)
    found = km.sensitivity(model, of="x + sum(w)", until=1, seed=1)
    assert found.to_frame().total.to_dict() == approx({"x": 0.4, "w[young]": 0.3, "w[old]": 0.3}, abs=0.01)
    other = km.sensitivity(model, {"x": "gamma(mean=5, sd=3)", "w[old]": None}, of="x + sum(w)", until=1, seed=1)
    assert other.to_frame().total.tolist() == approx([0.75, 0.25], abs=0.01)


def test_prcc_is_the_correlation_of_the_residuals_of_ranks():
    found = km.sensitivity(PLAIN, CUBE, of="exp(3 * x) - 4 * y", index="prcc", seed=1)
    ranks, frame = stats.rankdata(np.column_stack([found.inputs, found.values]), axis=0), found.to_frame()
    for k in range(3):
        others = np.column_stack([np.ones(1000), np.delete(ranks[:, :3], k, axis=1)])
        residuals = ranks[:, [k, 3]] - others @ np.linalg.lstsq(others, ranks[:, [k, 3]])[0]
        assert frame.prcc.iloc[k] == approx(np.corrcoef(residuals.T)[0, 1])
    assert frame.prcc_low["z"] < 0 < frame.prcc_high["z"] and frame.prcc_high["y"] < 0 and not found.not_monotone


@pytest.mark.parametrize(("outcome", "names"), [("(x - 0.5)^2 + y / 10", ("x",)), ("(x - 0.5) * y", ("y",))])
def test_a_response_that_is_not_monotone_is_warned_of(outcome, names):
    with pytest.warns(km.KermackWarning, match="both rises and falls"):
        found = km.sensitivity(PLAIN, CUBE, of=outcome, index="prcc", samples=300, seed=1)
    assert found.not_monotone == {outcome: names} and "not monotone" in found._answer()


@pytest.mark.parametrize("index", ["sobol", "prcc"])
def test_the_share_of_chance_in_a_poisson_count(index):
    """The variance is E[x] = 6 from chance, and Var(x) = 12 from the rate."""
    options = {"of": "final(X)", "method": "exact", "index": index, "samples": 4096, "seed": 1}
    found = km.sensitivity(PLAIN, {"x": (0, 12), "y": (0, 1)}, **options)
    assert found.chance["final(X)"] == approx(1 / 3, abs=0.04)
    if index == "sobol":
        assert found.to_frame()[["first", "total"]].to_numpy() == approx(np.array([[2 / 3] * 2, [0, 0]]), abs=0.05)


def test_failed_runs_are_counted():
    with pytest.warns(km.KermackWarning, match="runs failed"):
        found = km.sensitivity(PLAIN, CUBE, of="sqrt(x - 0.25) + y", samples=256, seed=1)
    assert (found.failed, found.runs, int(found.values.isna().sum().item())) == (320, 1280, 64)
    with pytest.raises(km.NumericalError, match="Too few samples"):
        km.sensitivity(PLAIN, CUBE, of="sqrt(x - 2)", samples=64)


@pytest.mark.parametrize("outcome", ["y / x", "x + y > 1.98"])
def test_a_variance_that_rests_on_a_few_runs_is_warned_of(outcome):
    with pytest.warns(km.KermackWarning, match="a few extreme runs"):
        assert "unreliable" in km.sensitivity(PLAIN, CUBE, of=outcome, seed=1)._answer()


def test_a_range_of_dates_is_shown_as_dates():
    model = km.parse("unit day\nstart 2020-03-01\nparameter x = 1\ncompartment X = 1\nloss: X -> @ X * (t > x)")
    found = km.sensitivity(model, {"x": ("2020-03-10", "2020-04-01")}, of="x", until=1, samples=64, seed=1)
    assert found.ranges == {"x": "uniform(2020-03-10, 2020-04-01)"} and found.inputs.x.between(9, 31).all()


@pytest.mark.slow
def test_a_constant_outcome_has_no_indices():
    with pytest.warns(km.KermackWarning, match="the same in all samples"):
        found = km.sensitivity(SIR, {"b": (0.01, 0.1)}, of="final(S + I + R)", samples=64, until=50)
    assert found.to_frame().total.isna().all() and "does not change" in repr(found)


def test_the_seed_alone_decides():
    options = {"of": "final(X)", "method": "exact", "samples": 300}
    first = km.sensitivity(PLAIN, {"x": (1, 9), "X": (0, 5)}, threads=1, **options)
    with ThreadPoolExecutor(2) as pool:
        again = km.sensitivity(PLAIN, {"x": (1, 9), "X": (0, 5)}, seed=first.seed, executor=pool, **options)
    assert first.to_frame().equals(again.to_frame()) and first.samples == 512


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        (None, {}, "Say what varies"),
        ({}, {}, "ranges gives each name"),
        ({"x": (1, 1)}, {}, "'x', from 1 to 1, is empty"),
        ({"x": 3}, {}, "range of 'x' must be two finite"),
        ({"x": (0, np.inf)}, {}, "range of 'x' must be two finite"),
        ({"q": (0, 1)}, {}, "named 'q'"),
        (["x"], {}, "'x' has no prior"),
        (pd.DataFrame({"x": [1, 2, 3]}), {}, "cannot be a table of draws"),
        (CUBE, {"of": "peak(Q)"}, "nothing named 'Q'"),
        (CUBE, {"index": "morris"}, "index"),
        (CUBE, {"samples": 2}, "samples must be"),
    ],
)
def test_bad_input_is_named(ranges, options, message):
    with pytest.raises(km.ModelError, match=message):
        km.sensitivity(PLAIN, ranges, **{"of": "x"} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_a_drawn_wait_keeps_its_mean_over_the_whole_range():
    text = "parameter m = 4\nparameter s = 2\ncompartment X = 1\nloss: X -> after gamma(mean=m, sd=s)\nuntil 200"
    found = km.sensitivity(km.parse(text), {"m": (3, 6), "s": (1.5, 2.5)}, of="integral(X)", samples=64, seed=1)
    assert found.values["integral(X)"].to_numpy() == approx(found.inputs.m.to_numpy(), rel=1e-5)
