"""Sobol indices from Saltelli's design, with intervals by the delta method.

The estimators are those of ``scipy.stats.sobol_indices``, which the tests hold them to. That function cannot leave out
failed runs or take replicates, and its bootstrap would cost more than the runs do.

References: Saltelli et al. (2010), Computer Physics Communications 181, 259, table 2 (b) and (f); Janon et al. (2014),
ESAIM: Probability and Statistics 18, 342, for the intervals.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

_LARGEST_SHARE, _LARGEST_SQUARE = 0.2, 30.0  # of a block's sum of squares, and in variances


def design(dimensions: int, samples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two independent samples A and B of the unit cube, from one scrambled Sobol' sequence."""
    points = qmc.Sobol(2 * dimensions, bits=64, seed=rng).random(samples)
    return points[:, :dimensions], points[:, dimensions:]


def share_of_variance(parts: np.ndarray, squares: np.ndarray, level: float) -> np.ndarray:
    """The mean of ``parts[..., sample]`` over that of ``squares``, as ``[..., (estimate, low, high)]``."""
    share = parts.mean(axis=-1) / squares.mean()
    influence = (parts - share[..., None] * squares) / squares.mean()
    margin = ndtri((1 + level) / 2) * influence.std(axis=-1, ddof=1) / np.sqrt(len(squares))
    return np.stack([share, share - margin, share + margin], axis=-1)


def rests_on_few(values: np.ndarray) -> bool:
    """Whether one of ``values[..., sample]`` would make a large share of the variance of a block of samples.

    So it is with a heavy tail or a rare event. The delta method then fails, and can give a wrong index an interval of
    no width. The limit lies far above what a normal sample of that size reaches.
    """
    squares, samples = (values - values.mean()) ** 2, values.shape[-1]
    return bool(squares.max() > max(_LARGEST_SHARE, _LARGEST_SQUARE / samples) * samples * squares.mean())


def chance_share(replicates: np.ndarray, level: float) -> np.ndarray:
    """E[Var(Y | X)] / Var(Y), from two independent runs of each sample, ``[2, sample]``."""
    squares = ((replicates - replicates.mean()) ** 2).mean(axis=0)
    return share_of_variance((replicates[0] - replicates[1]) ** 2 / 2, squares, level)


def indices(a: np.ndarray, b: np.ndarray, mixed: np.ndarray, level: float) -> np.ndarray:
    """``[input, 6]``: the first-order and total indices, each with its interval.

    ``a`` and ``b`` are ``[replicate, sample]``, and ``mixed[input]`` is the same for A with that column from B. A
    random outcome has two independent replicates. The product of their differences holds no chance, so the indices are
    the shares of all the variance that the mean response explains, however the runs were paired.
    """
    centre, change = (a.mean() + b.mean()) / 2, mixed - a
    squares = ((a - centre) ** 2 + (b - centre) ** 2).mean(axis=0) / 2
    first = (b - centre).mean(axis=0) * change.mean(axis=1)
    total = change[:, 0] * change[:, -1] / 2
    return np.hstack([share_of_variance(first, squares, level), share_of_variance(total, squares, level)])
