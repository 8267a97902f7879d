"""The likelihood of He, Ionides and King's (2010) model of measles in London, 1950 to 1963. They give −3804.9.

``python benchmarks/london_measles.py [PARTICLES]`` needs london_measles.csv and london_covariates.csv (the Registrar
General's counts, as pypomp ships them) in the folder KERMACK_REFERENCE_DATA. The false zero of 1955-08-26 is left out.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import kermack as km

MODEL = """
unit year
parameter R0 = 56.8
parameter mu = 0.02
parameter gamma = 30.4
parameter amplitude = 0.554
parameter cohort = 0.557
parameter rho = 0.488
parameter xi = 1
noise xi = 0.0878

let population = linear({population})
let births = linear({births})
let day = 365.25 * mod(t + {start}, 1)
let term = (day >= 7 and day <= 100) or (day >= 115 and day <= 199) or (day >= 252 and day <= 300) or ({last_term})
let beta = R0 * (gamma + mu) * if(term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)

compartment S = round(0.0297 * {size})
compartment E = round(5.17e-5 * {size})
compartment I = round(5.14e-5 * {size})

birth: -> S @ (1 - cohort) * births
infection: S -> E @ xi * beta * S * (I + 2.9)^0.976 / population
onset: E -> I @ 28.9 * E
recovery: I -> @ gamma * I
death_S: S -> @ mu * S
death_E: E -> @ mu * E
death_I: I -> @ mu * I
every 1 from 251 / 365.25 - mod({start}, 1) + (mod({start}, 1) > 251 / 365.25): S = S + cohort * births
"""
LAW = "round(normal(rho * recovery, sqrt(rho * recovery * (1 - rho + 0.116^2 * rho * recovery))))"


def main(particles=10_000):
    folder = Path(os.environ["KERMACK_REFERENCE_DATA"])
    cases, known = (pd.read_csv(folder / f"london_{name}.csv") for name in ("measles", "covariates"))
    start = cases["time"][0] - 7 / 365.25
    knots = {name: np.column_stack([known["time"] - start, known[name]]).tolist() for name in ("pop", "birthrate")}
    size, last_term = np.interp(start, known["time"], known["pop"]), "day >= 308 and day <= 356"
    text = MODEL.format(population=knots["pop"], births=knots["birthrate"], start=start, size=size, last_term=last_term)
    data = pd.DataFrame({"time": cases["time"] - start, "cases": cases["cases"].where(cases["date"] != "1955-08-26")})
    model, options = km.parse(text), {"observe": {"cases": LAW}, "dt": 1 / 365.25, "particles": particles}
    for seed in (1, 2, 3):
        began = time.perf_counter()
        found = km.particle_filter(model, data, seed=seed, **options)
        print(f"Log-likelihood {found.loglik:.1f} in {time.perf_counter() - began:.1f} s", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
