"""A gamma sample and its likelihood, for the tests of inference."""

import math

import numpy as np

from kermack.inference import Parameter

SAMPLE = np.random.default_rng(1).gamma(3.0, 2.0, 40)


def positive(name, start=1.0):
    return Parameter(name, start, low=0, scale="log")


def gamma_loglik(x):
    shape, scale = x
    return ((shape - 1) * np.log(SAMPLE) - SAMPLE / scale).sum() - 40 * (shape * np.log(scale) + math.lgamma(shape))


def first_note(summary):
    return summary.notes[0].kind, *summary.notes[0].about
