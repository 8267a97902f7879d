"""Households of several kinds of people, by methods that kermack does not use."""

import itertools
import math

import mpmath
import numpy as np
import pandas as pd


def ball(at_risk, primaries, rates, shape=math.inf, community=None, digits=200):
    """Ball's (1986) triangular equations in mpmath: {cases by kind: chance}. `rates[i][j]` is from kind i to kind j."""
    with mpmath.workdps(digits):

        def escape(weights, left):
            return mpmath.fsum(mpmath.mpf(float(rate)) * count for rate, count in zip(weights, left, strict=True))

        found = {}
        for w in itertools.product(*(range(n + 1) for n in at_risk)):
            left = [n - k for n, k in zip(at_risk, w, strict=True)]
            doses = [escape(row, left) for row in rates]
            f = [mpmath.exp(-x) if shape == math.inf else (1 + x / shape) ** -mpmath.mpf(shape) for x in doses]
            outside = 1 if community is None else mpmath.exp(-escape(community, left))
            factors = [
                [mpmath.mpf(math.comb(n - v, k - v)) / math.comb(n, k) / each ** (a + v) for v in range(k + 1)]
                for n, k, a, each in zip(at_risk, w, primaries, f, strict=True)
            ]
            *earlier, _ = itertools.product(*(range(k + 1) for k in w))
            terms = (found[v] * math.prod(row[j] for row, j in zip(factors, v, strict=True)) for v in earlier)
            found[w] = (outside - mpmath.fsum(terms)) / math.prod(row[-1] for row in factors)
        return found


def spread(people, rng, infectivity, susceptibility, shape=math.inf, community=0.0):
    """Fill in `infected` by Sellke's construction. `infectivity` is each person's whole rate, beta included."""
    home, count = pd.factorize(people["household"])[0], len(people)
    pressure = infectivity * (np.ones(count) if shape == math.inf else rng.gamma(shape, 1 / shape, count))
    threshold, infected = rng.exponential(size=count) / susceptibility, people["primary"].to_numpy()
    while (new := ~infected & (threshold < community + np.bincount(home, pressure * infected)[home])).any():
        infected = infected | new
    return people.assign(infected=infected)


def families(count, rng, sizes=(2, 3, 4, 5, 6)):
    """People with an age class, an age in years and a vaccination. One in each household is its primary case."""
    size = rng.choice(sizes, count)
    home = np.repeat(np.arange(count), size)
    years = rng.uniform(0, 50, len(home))
    columns = {
        "household": home,
        "primary": np.diff(home, prepend=-1) > 0,
        "years": years,
        "age": np.where(years < 20, "child", "adult"),
        "vaccinated": np.where(rng.random(len(home)) < 0.4, "yes", "no"),
        "size": size[home],
    }
    return pd.DataFrame(columns)


def listed(households):
    """A row for each person, from dicts of kind → (primaries, at risk, infected)."""
    rows = [
        (number, kind, k < primaries, k < primaries + infected)
        for number, kinds in enumerate(households)
        for kind, (primaries, at_risk, infected) in kinds.items()
        for k in range(primaries + at_risk)
    ]
    return pd.DataFrame(rows, columns=["household", "age", "primary", "infected"])
