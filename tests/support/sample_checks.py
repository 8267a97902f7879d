"""Checks of random samples against known laws. A correct sampler fails one with probability about 1e-4."""

import numpy as np
from scipy import stats

LEVEL = 1e-4


def assert_follows(sample, pmf):
    """Pearson's test of whole numbers against `pmf` over 0, 1, ..., with neighbours pooled to 10 expected."""
    sample, pmf = np.asarray(sample).ravel(), np.asarray(pmf, float)
    assert 0 <= sample.min() <= sample.max() < len(pmf)
    assert pmf[sample].min() > 0
    observed, expected = [0], [0.0]
    for count, mean in zip(np.bincount(sample, minlength=len(pmf)), pmf / pmf.sum() * len(sample), strict=True):
        if expected[-1] >= 10:
            observed.append(0)
            expected.append(0.0)
        observed[-1] += count
        expected[-1] += mean
    if expected[-1] < 10:
        observed[-2:], expected[-2:] = [sum(observed[-2:])], [sum(expected[-2:])]
    assert len(expected) > 1
    assert stats.chisquare(observed, expected).pvalue > LEVEL


def assert_mean(sample, mean, bias=0.0):
    sample = np.asarray(sample, float).ravel()
    assert abs(sample.mean() - mean) <= 4 * sample.std() / np.sqrt(len(sample)) + bias
