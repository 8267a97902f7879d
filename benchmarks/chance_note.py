"""How often a fit to the equations misses the true R0, and whether it then warns: python benchmarks/chance_note.py

Each outbreak is a random run of an SIR model with R0 = 2. Where chance in the epidemic spoils the intervals, the note
should be on those that miss. Where it does not, a note is a false alarm.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import kermack as km

SIR = """
parameter beta = 0.5
compartment S = 299
compartment I = 1
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R @ 0.25 * I
"""
DAYS = 60
# People, first cases, the size of the negative binomial reports (None for every case), and what is free.
SETTINGS = [
    (300, 1, None, ["beta"]),
    (10**6, 5, 20, ["beta"]),
    (10**6, 5, 20, ["beta", "I"]),
    (10**6, 1000, 20, ["beta"]),
    (10**6, 10_000, 20, ["beta"]),
]


def study(people, first, size, free, outbreaks):
    """For each outbreak, whether the 95% interval holds the truth, and whether the fit warns of chance."""
    model, rng = km.parse(SIR).set(S=people - first, I=first), np.random.default_rng(1)
    runs = km.simulate(model, range(DAYS + 1), runs=3 * outbreaks, seed=1)["infection"].values[:, 1:]
    for cases in runs[runs.sum(axis=1) > 60][:outbreaks]:
        reports = cases if size is None else rng.negative_binomial(size, size / (size + cases))
        data = pd.DataFrame({"time": range(1, DAYS + 1), "cases": reports})
        fit = km.fit(model, data, observe={"cases": "infection"}, free=free, starts=1)
        yield fit.r0_interval[0] <= 2 <= fit.r0_interval[1], any("Chance in the epidemic" in n for n in fit.notes)


def main(outbreaks=40):
    warnings.simplefilter("ignore", km.KermackWarning)
    print("| People | First cases | Free | Hold the truth | Warn of chance | Miss with no such warning |")
    print("| --- " * 6 + "|")
    for people, first, size, free in SETTINGS:
        held, warned = np.array(list(study(people, first, size, free, outbreaks))).T
        cells = f"{people:,}", f"{first:,}", ", ".join(free), f"{held.sum()} of {len(held)}", warned.sum()
        print("|", " | ".join(map(str, (*cells, (~held & ~warned).sum()))), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
