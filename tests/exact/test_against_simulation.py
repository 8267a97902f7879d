import numpy as np
import pytest
from support.small_models import sir, sirs, sis

import kermack as km
from kermack import exact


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
