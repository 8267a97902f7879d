from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.ensemble_cases import CALLS, TIMES
from xarray.testing import assert_identical

import kermack as km
from kermack.parallel.ddsketch import MOST_BUCKETS, Sketch
from kermack.parallel.summary import LEVELS, Moments

RUNS = 20_001


@pytest.fixture(scope="module")
def samples():
    """Columns of values that are hard in different ways. The first four have few different values."""
    rng = np.random.default_rng(1)
    columns = [
        np.zeros(RUNS),
        rng.integers(0, 1001, RUNS),
        10**9 - rng.poisson(20, RUNS),
        rng.choice([-0.0, 0.0, -3.7, 1e-310, 0.1, 0.1 + 1e-16, 1e300], RUNS),
        np.where(rng.random(RUNS) < 0.6, rng.geometric(0.3, RUNS) - 1, rng.integers(1, 10**7, RUNS)),
        rng.normal(0, 1, RUNS),
        rng.normal(1e6, 1e-3, RUNS),
        np.where(rng.random(RUNS) < 1e-3, 1, rng.normal(1e6, 1, RUNS)),
        np.exp(rng.uniform(-600, 600, RUNS)),
        rng.exponential(1, RUNS),
        np.arange(RUNS),
    ]
    return np.column_stack(columns).astype(float)


def pieces(seed):
    rng = np.random.default_rng(seed)
    return rng.permutation(list(pairwise([0, *np.unique(rng.integers(1, RUNS, 3**seed)), RUNS]))).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_batches_and_their_order_do_not_show(samples, seed):
    whole, parts, sketch = Moments(), Moments(), None
    whole.add(samples, 0)
    for first, last in pieces(seed):
        (part := Moments()).add(samples[first:last], first)
        parts.merge(part)
        sketch = Sketch.of(samples[first:last]) if sketch is None else sketch.merged(Sketch.of(samples[first:last]))
    assert_array_equal(parts.mean_and_variance(), whole.mean_and_variance())
    assert_array_equal(sketch.buckets, Sketch.of(samples).buckets)
    assert_array_equal(sketch.shifts, Sketch.of(samples).shifts)


def test_a_cell_does_not_depend_on_its_neighbours(samples):
    together = Sketch.of(samples)
    for cell, (start, end) in enumerate(pairwise(together.starts)):
        assert_array_equal(Sketch.of(samples[:, [cell]].copy()).buckets, together.buckets[start:end])


def test_quantiles_keep_their_bound(samples):
    sketch, ordered = Sketch.of(samples), np.sort(samples, axis=0)
    for rank in range(0, RUNS, 125):
        values, errors = sketch.quantile(rank / (RUNS - 1))
        truth = np.quantile(ordered, rank / (RUNS - 1), axis=0)
        assert (errors <= 1 / 128).all()
        assert (abs(values - truth) <= (errors + 1e-15) * abs(truth)).all()
        assert not errors[:4].any()
        assert truth[4] >= 256 or values[4] == truth[4]
    assert_array_equal(sketch.quantile(0)[0], ordered[0])
    assert_array_equal(sketch.quantile(1)[0], ordered[-1])
    assert np.diff(sketch.starts)[[6, 7, 10]].max() <= MOST_BUCKETS + 128


def test_the_variance_survives_a_large_mean():
    counts = [10**9 + int(each) for each in np.random.default_rng(2).poisson(3, 5000)]
    (moments := Moments()).add(np.array(counts, dtype=float)[:, None], 0)
    mean = Fraction(sum(counts), len(counts))
    variance = sum((each - mean) ** 2 for each in counts) / (len(counts) - 1)
    assert_allclose(np.ravel(moments.mean_and_variance()), [float(mean), float(variance)], rtol=1e-7)


def assert_summarises(summary, runs):
    assert summary.attrs["runs"] == runs.sizes["run"]
    assert "run" not in summary.dims
    for name in (name for name, each in runs.items() if "run" in each.dims):
        values = runs[name].values.astype(float)
        assert summary[name].dims == ("statistic", *runs[name].dims[1:])
        assert_allclose(summary[name][0], values.mean(axis=0), rtol=1e-13)
        assert_allclose(summary[name][1], values.var(axis=0, ddof=1), rtol=1e-7, atol=1e-20)
        assert_allclose(summary[name][2:], np.quantile(values, LEVELS, axis=0), summary.attrs["quantile_error"] + 1e-14)


@pytest.mark.parametrize("name", CALLS)
def test_a_summary_agrees_with_the_runs(name):
    summary = CALLS[name](summary=True)
    assert_summarises(summary, CALLS[name]())
    assert list(summary.statistic) == ["mean", "variance", "2.5%", "25%", "50%", "75%", "97.5%"]
    assert summary.attrs["quantiles"] == ("approximate" if name == "outcomes" else "exact")


GROUPED = """
group age = child, adult
compartment I[age] = [30, 5000]
let share = I[child] / 7
leave[a in age]: I[a] -> @ I[a] / 20
"""


def test_groups_and_fractions_among_counts_over_several_blocks():
    options = {"runs": 70_000, "seed": 1, "record": ["share", "I", "leave"], "method": "binomial", "dt": 5}
    model = km.parse(GROUPED)
    summary = km.simulate(model, [0, 5, 10], summary=True, threads=1, **options)
    runs = km.simulate(model, [0, 5, 10], **options)
    runs["share"] = runs["share"].copy(data=np.asfortranarray(runs["share"]))  # NumPy then sums pairwise
    assert_summarises(summary, runs)
    assert_identical(km.simulate(model, [0, 5, 10], summary=True, threads=5, **options), summary)


def test_values_that_are_not_finite():
    model = km.parse("compartment X = 1\nlet inverse = 1 / X\nlet ratio = X / X\ngo: X -> @ X")
    summary = km.simulate(model, [0.2], runs=100, seed=1, record=["inverse", "ratio"], summary=[0.5, 1]).isel(time=0)
    assert_array_equal(summary.inverse, [np.inf, np.nan, 1, np.inf])
    assert summary.ratio.isnull().all()


def test_an_outbreak_that_never_ends_lasts_for_ever():
    summary = km.outcomes(km.load("si"), runs=10, seed=1, until=np.inf, summary=[0.5])
    assert_array_equal(summary.duration, [np.inf, np.nan, np.inf])
    assert_array_equal(summary.ended, 0)


def test_runs_cut_short_are_counted():
    model = km.parse("compartment I = 3\ninfected I\nrecovery: I -> @ I\nuntil 2")
    cut = int((~km.outcomes(model, runs=2000, seed=1, until=model.until).ended).sum())
    with pytest.warns(km.KermackWarning, match=f"^{cut} of 2,000 runs"):
        km.outcomes(model, runs=2000, seed=1, summary=True)


def test_levels_and_one_run():
    summary = km.simulate(km.load("sir"), TIMES, seed=1, summary=np.array([1, 0.07, 0, 0.07]))
    assert list(summary.statistic) == ["mean", "variance", "0%", "7%", "100%"]
    assert summary.I.sel(statistic="variance").isnull().all()
    assert_array_equal(summary.I.sel(statistic="7%"), km.simulate(km.load("sir"), TIMES, seed=1).I[0])


@pytest.mark.parametrize("summary", ["yes", 0.5, [5, 95], [np.nan], [True], [[0.5]], np.array(0.5)])
def test_bad_levels(summary):
    with pytest.raises(km.ModelError, match="summary must be"):
        CALLS["exact"](summary=summary)


@pytest.mark.slow
def test_refusals():
    model = km.load("sir")
    with pytest.raises(km.LimitError, match="1,000,000,000,000 runs"):
        km.outcomes(model, runs=10**13, summary=True)
    with pytest.raises(km.LimitError, match="The summary could take"):
        km.simulate(model, np.arange(10**6), runs=2000, summary=True)
    with pytest.raises(km.ModelError, match="Add vary"):
        km.solve(model, TIMES, summary=True)
    with pytest.raises(km.ModelError, match="'statistic'"):
        km.simulate(km.parse("compartment statistic = 1\ngo: statistic -> @ statistic"), TIMES, summary=True)


def test_the_plot_shows_the_summarys_own_numbers():
    summary = CALLS["exact"](summary=True)
    ax = km.plot(summary, "I")
    assert_array_equal([line.get_ydata() for line in ax.lines], summary.I.sel(statistic=["50%", "mean"]))
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == set(summary.I.sel(statistic=["2.5%", "97.5%"]).values.flat)
    grouped = km.plot(km.simulate(km.parse(GROUPED), TIMES, runs=5, seed=1, summary=[]))
    assert [each.get_text() for each in grouped.get_legend().get_texts()] == ["I[child]", "I[adult]"]
    sizes = CALLS["outcomes"](summary=True)
    assert_array_equal(km.plot(sizes).axes[0].lines[0].get_xdata(), sizes.final_size[2:])
