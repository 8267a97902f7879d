"""The particle filter beside simulating alone, on two threads, and beside pypomp.

``python benchmarks/particle_filter.py`` needs no peer. With ``--pypomp`` it times that alone, and needs no kermack. JAX
uses every core, so start it with ``taskset -c 0`` to compare one with one. The series are those of the folder
KERMACK_REFERENCE_DATA, or without it are simulated.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, best

PARTICLES, DAYS, DT = 10_000, 100, 0.25
SIZES = {"thousand": 1000, "million": 10**6}


def sir(size):
    import kermack as km

    return km.load("sir").set(S=size - 10, I=10, beta=0.3, gamma=0.1)


def series(name):
    if folder := os.environ.get("KERMACK_REFERENCE_DATA"):
        return pd.read_csv(Path(folder) / f"simulated_sir_{name}.csv")
    import kermack as km

    days = np.arange(1, DAYS + 1)
    cases = km.simulate(sir(SIZES[name]), days, method="binomial", dt=DT, seed=1)["infection"].values[0]
    return pd.DataFrame({"time": days, "incidence": np.random.default_rng(1).poisson(cases)})


def each_step(seconds):
    return f"{seconds / PARTICLES / (DAYS / DT) * 1e9:.1f} ns a particle and step"


def whole_call(name, threads):
    """With the reading of the data."""
    import kermack as km

    model, data, law = sir(SIZES[name]), series(name), {"incidence": "poisson(infection + 1e-6)"}
    options = {"dt": DT, "particles": PARTICLES, "seed": 1, "threads": threads}
    return best(lambda: km.particle_filter(model, data, observe=law, **options).loglik, repeats=5)


def one_estimate(name, threads):
    """The filter alone, as a fit calls it thousands of times."""
    from kermack.fitting.problem import prepare

    law = {"incidence": "poisson(infection + 1e-6)"}
    made = prepare(sir(SIZES[name]), series(name), observe=law, method="binomial", dt=DT, estimating=False).likelihood
    return best(lambda: made.estimate(np.empty(0), 1, PARTICLES, threads), repeats=5)


def simulating(name, times):
    import kermack as km

    model, options = sir(SIZES[name]), {"dt": DT, "runs": PARTICLES, "seed": 1, "threads": 1}
    return best(lambda: km.simulate(model, times, method="binomial", record="infection", **options), repeats=5)[0]


def theirs(name):
    """With pypomp's own approximate binomial sampler and single precision, which are its fastest."""
    import jax
    import jax.numpy as jnp
    import pypomp
    from pypomp.random import fast_binomial

    size = SIZES[name]

    def rinit(theta_, key, covars, t0):
        return {"S": size - 10.0, "I": 10.0, "cases": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        hazards = jnp.array([theta_["beta"] * X_["I"] / size, theta_["gamma"]])
        infected, recovered = fast_binomial(key, jnp.array([X_["S"], X_["I"]]), -jnp.expm1(-hazards * dt))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "cases": X_["cases"] + infected}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["incidence"], X_["cases"] + 1e-6)

    values, data = pypomp.PompParameters({"beta": 0.3, "gamma": 0.1}), series(name).set_index("time").astype(float)
    model = pypomp.Pomp(
        data, values, ["S", "I", "cases"], 0.0, rinit, rproc, dmeas=dmeas, nstep=round(1 / DT), accumvars=["cases"]
    )

    def job():
        model.pfilter(PARTICLES, key=jax.random.key(1))
        return float(model.results()["logLik"].iloc[0])

    return best(job, repeats=1)


def own_rows(name):
    rows, daily, bare = [], simulating(name, np.arange(1, DAYS + 1)), simulating(name, [DAYS])
    for what, job in (("One filter", one_estimate), ("km.particle_filter", whole_call)):
        (one, loglik), (two, same), workload = job(name, 1), job(name, 2), f"{what}, SIR of a {name}"
        assert loglik == same
        note = f"{each_step(one)}; {one / daily:.2f} times the cost, and {one / bare:.2f} times without daily outputs"
        rows.append(Row(f"{workload}, {PARTICLES:,} particles", one, "simulating alone", daily, 1 / 1.6, note))
        rows.append(Row(f"{workload}, two threads", two, "one thread", one, 1.7, f"{one / two:.2f} times as fast"))
    return loglik, rows


def run() -> list[Row]:
    rows = []
    for name in SIZES:
        (loglik, own), (seconds, found) = own_rows(name), theirs(name)
        assert abs(found - loglik) < 2, (found, loglik)
        rows += [*own, Row(f"km.particle_filter, SIR of a {name}, two threads", own[-1].ours, "pypomp", seconds)]
    return rows


if __name__ == "__main__":
    for name in SIZES:
        if "--pypomp" in sys.argv:
            seconds, loglik = theirs(name)
            print(f"pypomp, SIR of a {name}: {seconds:.3f} s, {each_step(seconds)}, log-likelihood {loglik:.2f}")
            continue
        loglik, rows = own_rows(name)
        for row in rows:
            print(f"{row.workload}: {row.ours:.4f} s, {row.note}, log-likelihood {loglik:.2f}")
