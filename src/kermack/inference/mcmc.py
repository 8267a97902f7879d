"""Markov chain Monte Carlo by random-walk Metropolis (Metropolis et al. 1953).

The normal proposal starts at the scale that suits a normal target (Roberts, Gelman and Gilks 1997). During the warm-up
alone, a Robbins–Monro recursion tunes that scale towards a fixed acceptance rate.
"""

import math
from collections.abc import Callable

import numpy as np

from kermack.progress import progress

_FIRST_SCALE = 2.4  # divided by the square root of the dimension
_ACCEPTANCE = 0.3
_GAIN_OFFSET = 10  # damps the first adjustments of the scale


def random_walk_metropolis(
    log_density: Callable[[np.ndarray], float],
    start: np.ndarray,
    proposal_factor: np.ndarray,
    rng: np.random.Generator,
    *,
    draws: int,
    warm_up: int,
    thinning: int = 1,
    label: str = "Sampling",
) -> np.ndarray:
    """``draws`` rows from the unnormalised ``log_density``, which is −∞ or NaN outside its support.

    ``proposal_factor`` is a matrix L for which L Lᵀ is about the target's covariance. The first ``warm_up`` steps are
    dropped, and one in ``thinning`` of the rest is kept. ``label`` names the progress bar.
    """
    z, here, scale = start, log_density(start), _FIRST_SCALE / math.sqrt(len(start))
    chain = np.empty((warm_up + draws * thinning, len(z)))
    with progress(label, len(chain)) as update:
        for step in range(len(chain)):
            proposal = z + scale * (proposal_factor @ rng.standard_normal(len(z)))
            if accepted := (there := log_density(proposal)) > here - rng.exponential():
                z, here = proposal, there
            if step < warm_up:
                scale *= math.exp((accepted - _ACCEPTANCE) / math.sqrt(step + _GAIN_OFFSET))
            chain[step] = z
            update(step)
    return chain[warm_up::thinning]
