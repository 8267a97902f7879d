"""Slow, plain twins of the household models, in exact arithmetic, and a simulator of households of two."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd


def beta_moment(a, b, order):
    return math.prod(Fraction(a + j, a + b + j) for j in range(order))


def chains_of(susceptibles, primaries):
    for length in range(susceptibles + 1):
        for rest in itertools.product(range(1, susceptibles + 1), repeat=length):
            if sum(rest) <= susceptibles:
                yield (primaries, *rest)


def expanded_chain(chain, susceptibles, value):
    """A chain's probability with every (1 − Q)^x multiplied out.

    `value` takes a term's list of (infectives, power of that generation's escape probability).
    """
    generations, left = [], susceptibles
    for infectives, new in zip(chain, (*chain[1:], 0), strict=True):
        ways = math.comb(left, new)
        generations.append(
            [(ways * math.comb(new, j) * (-1) ** j, (infectives, left - new + j)) for j in range(new + 1)]
        )
        left -= new
    return sum(
        math.prod(weight for weight, _ in term) * value([power for _, power in term])
        for term in itertools.product(*generations)
    )


def triangular_sizes(susceptibles, primaries, moment, community=1):
    """Ball's (1986) equations for the final size, where moment(m) = E Q^m. They alternate, so need many digits."""
    n, scaled = susceptibles, []
    for k in range(n + 1):
        escape = moment(n - k)
        earlier, ways = 0, 1
        for j in range(k):
            earlier, ways = (earlier + ways * scaled[j]) * escape, ways * (k - j) // (j + 1)
        scaled.append(escape ** (k + primaries) * community ** (n - k) - earlier)
    return [math.comb(n, k) * scaled[k] for k in range(n + 1)]


def simulate_pairs(rng, count, *, design, latent, beta, mean=9.0, sd=1.5, period=5.0, period_sd=1.5, parabolic=False):
    """Households of two, a fifth of them with two primaries, drawn event by event."""

    def gamma(centre, spread):
        return rng.gamma((centre / spread) ** 2, spread**2 / centre, (2, count))

    x = {
        "normal": rng.normal(mean, sd, (2, count)),
        "gamma": gamma(mean, sd),
        "shifted-exponential": mean - sd + rng.exponential(sd, (2, count)),
    }[latent]
    y = np.full((2, count), period) if design == "constant" else gamma(period, period_sd)
    wait = rng.exponential(1 / beta, count)
    if parabolic:
        grid = np.linspace(0, 1, 2001)
        wait = y[0] * np.interp(wait / y[0] ** 3, grid**2 / 2 - grid**3 / 3, grid, right=2)
    twins = rng.random(count) < 0.2
    second = np.where(twins, x[1], np.where(wait < y[0], x[0] + wait + x[1], np.nan))
    frame = pd.DataFrame(
        {"primaries": 1 + twins, "start1": x[0], "end1": x[0] + y[0], "start2": second, "end2": second + y[1]}
    )
    return frame if design == "observed" else frame.assign(start1=np.nan, start2=np.nan)


def mixed_study(model, rng, households):
    """Chains and sizes, households of several sizes, two primaries, and short follow-up."""
    parts = [
        model.simulate(4, households=households, seed=rng),
        model.simulate(3, 2, households=households, seed=rng).drop(columns="chain"),
        model.simulate(4, 1, 2, households=households, seed=rng),
        model.simulate(2, 1, 1, households=households, seed=rng).drop(columns="chain"),
    ]
    return pd.concat(parts, ignore_index=True)
