"""How often the 95% intervals of `fit_people` cover the truth: python benchmarks/people_coverage.py [STUDIES [DESIGN]]

The studies are drawn here, by Sellke's construction, which shares nothing with the likelihood.
"""

import math
import sys

import numpy as np
import pandas as pd

import kermack as km

SUSCEPTIBILITY, INFECTIVITY = 0.6, 1.5  # of a child
VACCINE = 0.5, 0.7  # the same, of someone vaccinated


def study(count, rng, *, beta=0.25, shape=math.inf, power=0, community=0.0, vaccinated=0.0):
    """Households of two to six, each with one primary case."""
    sizes = rng.integers(2, 7, count)
    home = np.repeat(np.arange(count), sizes)
    child, protected = rng.random(len(home)) < 0.4, rng.random(len(home)) < vaccinated
    periods = 1 if shape == math.inf else rng.gamma(shape, 1 / shape, len(home))
    pressure = beta * INFECTIVITY**child * VACCINE[1] ** protected * periods / sizes[home] ** power
    threshold = rng.exponential(size=len(home)) / (SUSCEPTIBILITY**child * VACCINE[0] ** protected)
    infected = primary = np.diff(home, prepend=-1) > 0
    while (new := ~infected & (threshold < community + np.bincount(home, pressure * infected)[home])).any():
        infected = infected | new
    columns = {"household": home, "primary": primary, "infected": infected}
    return pd.DataFrame(columns | {"age": np.where(child, "child", "adult"), "vaccinated": protected})


def plain(rng):
    return study(100, rng), {}, {"beta": 0.25, "secondary attack rate[child → adult]": -math.expm1(-0.25 * INFECTIVITY)}


def untested(rng):
    """An exponential period, a size exponent and the community. A tenth of those at risk are not tested."""
    people = study(400, rng, beta=0.8, shape=1, power=1, community=0.1).astype({"infected": object})
    people.loc[~people["primary"] & (rng.random(len(people)) < 0.1), "infected"] = None
    options = {"infectious": "exponential", "size_exponent": "free", "community": True}
    return people, options, {"beta": 0.8, "size_exponent": 1, "community": 0.1}


def enrolled(rng):
    """Half of the households that were screened join only if an adult is a further case."""
    people = study(300, rng, shape=4)
    later = people[people["infected"] & ~people["primary"] & (people["age"] == "adult") & (people["household"] >= 150)]
    people["index_case"] = people.index.isin(later.drop_duplicates("household").index)
    kept = (people["household"] < 150) | people["household"].isin(later["household"])
    return people[kept], {"infectious": 4, "index_like": ["age"]}, {"beta": 0.25}


def main(studies=200, only=None):
    for seed, design in enumerate((plain, enrolled, untested)):
        if only not in (None, design.__name__):
            continue
        rng, covered = np.random.default_rng(seed), []
        for _ in range(studies):
            people, options, truth = design(rng)
            truth |= {"susceptibility[age=child]": SUSCEPTIBILITY, "infectivity[age=child]": INFECTIVITY}
            rows = km.households.fit_people(people, susceptibility=["age"], infectivity=["age"], **options).to_frame()
            covered.append({name: rows["low"][name] <= value <= rows["high"][name] for name, value in truth.items()})
        print(f"{design.__name__}: {studies} studies, standard error {math.sqrt(0.95 * 0.05 / studies):.1%}")
        print(pd.DataFrame(covered).mean().map("{:.1%}".format).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
