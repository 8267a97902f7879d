import math

import numpy as np
from scipy import stats

from kermack.inference.mcmc import random_walk_metropolis


def test_a_gamma_target_from_a_proposal_that_is_far_too_wide():
    def log_density(z):
        return 2 * math.log(z[0]) - z[0] if z[0] > 0 else -math.inf

    rng = np.random.default_rng(1)
    chain = random_walk_metropolis(log_density, np.ones(1), 100 * np.eye(1), rng, draws=1000, warm_up=1000, thinning=30)
    assert chain.shape == (1000, 1)
    assert stats.kstest(chain[:, 0], stats.gamma(3).cdf).pvalue > 1e-3
