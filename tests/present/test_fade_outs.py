import numpy as np
import pytest

import kermack as km
from kermack.present.fade_outs import fade_outs


def faded(model, **options):
    result = km.outcomes(model, runs=4000, seed=1, **options)
    return fade_outs(*(result[name].values for name in ("final_size", "peak", "ended"))).mean()


def test_the_share_that_fades_out_is_that_of_the_branching_process():
    assert faded(km.load("sir").set(I=1)) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("beta", [0.05, 0.1])
def test_runs_at_or_below_the_threshold_do_not_split(beta):
    assert faded(km.load("sir").set(I=1, beta=beta)) == 0


def test_dying_out_after_a_full_wave_is_no_early_fade_out():
    assert faded(km.load("sir-vital").set(I=1), until=400) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("large", [1, 3])
def test_a_rare_large_outbreak_is_set_apart(large):
    sizes = np.r_[np.zeros(190), 1, 1, 2, 7, 30, np.full(large, 50_000)]
    assert (~fade_outs(sizes, sizes / 3, np.ones(len(sizes), dtype=bool))).sum() == large
