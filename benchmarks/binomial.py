"""Binomial steps: SIR in vector lanes beside one run at a time, and SEIR with 16 groups beside epydemix.

``python benchmarks/binomial.py`` prints the first kind alone, and needs no peer.
"""

import numpy as np
from harness import Row, best, check_same_mean

import kermack as km
from kermack.runtime.recording import Recording
from kermack.runtime.status import new_control
from kermack.runtime.vary import Variation
from kermack.stochastic.fixed_step.euler_multinomial import BinomialJob
from kermack.stochastic.fixed_step.euler_multinomial_simd import LockstepJob

GROUPS, DAYS, CASES = 16, 365, 10
BETA, SIGMA, GAMMA = 0.025, 1 / 3, 1 / 5
OUR_RUNS, THEIR_RUNS = 1000, 20
SIZES = 62_500 + 3_000 * (GROUPS - 1) // 2 - 3_000 * np.arange(GROUPS)
CONTACTS = 0.3 + 2.5 * np.exp(-abs(np.subtract.outer(np.arange(GROUPS), np.arange(GROUPS) + 0.5)) / 1.5)


def our_model():
    return km.parse(f"""
        group age = 1..{GROUPS}
        parameter size[age] = {SIZES.tolist()}
        parameter C[age, age] = {CONTACTS.tolist()}
        parameter beta = {BETA}
        parameter sigma = {SIGMA}
        parameter gamma = {GAMMA}
        compartment S[a in age] = size[a] - {CASES}
        compartment E[age] = 0
        compartment I[age] = {CASES}
        compartment R[age] = 0
        infection[a in age]: S[a] -> E[a] @ beta * S[a] * sum(C[a, b] * I[b] / size[b] for b in age)
        onset[a in age]: E[a] -> I[a] @ sigma * E[a]
        recovery[a in age]: I[a] -> R[a] @ gamma * I[a]
    """)


def their_job():
    from epydemix import EpiModel
    from epydemix.population import Population

    population = Population()
    population.add_population(SIZES)
    population.add_contact_matrix(CONTACTS)
    model = EpiModel(compartments=list("SEIR"), use_default_population=True)  # or it would download one
    model.set_population(population)
    model.add_transition("S", "E", "mediated", (BETA, "I"))
    model.add_transition("E", "I", "spontaneous", SIGMA)
    model.add_transition("I", "R", "spontaneous", GAMMA)
    start = {"S": SIZES - CASES, "E": np.zeros(GROUPS), "I": np.full(GROUPS, CASES), "R": np.zeros(GROUPS)}
    return lambda: model.run_simulations("2021-01-01", "2021-12-31", start, THEIR_RUNS, resample_frequency=None, rng=1)


def sir(size, more=""):
    return km.parse(f"""
        parameter beta = 0.3
        compartment S = {size - CASES}
        compartment I = {CASES}
        compartment R = 0
        infection: S -> I @ beta * S * I / N
        recovery: I -> R @ 0.1 * I
        {more}
    """)


def lanes_beside_scalar(workload, model, days, dt, runs, must=None):
    """Daily outputs of everything, on one thread. The two engines must make the same runs."""
    arguments = model, np.arange(1.0, days + 1), Recording.of(model.flat, None, whole=True), 1, dt

    def timed(job):
        def make():
            job.fill(out := np.empty((runs, *job.shape)), 0, Variation(), new_control())
            return out.view(np.int64)

        return best(make, repeats=2)

    (ours, paths), (theirs, same) = timed(LockstepJob(*arguments)), timed(BinomialJob(*arguments))
    np.testing.assert_array_equal(paths, same)
    note = f"{ours / runs / (days / dt) * 1e9:.1f} ns a step"
    return Row(f"{workload}, {runs:,} runs of {days / dt:.0f} steps", ours, "without lanes", theirs, must, note)


def lane_rows():
    return [
        lanes_beside_scalar("Binomial SIR, a thousand people", sir(1000), 100, 0.25, 10_000, must=4),
        lanes_beside_scalar("Binomial SIR, a million people", sir(10**6), 100, 0.25, 10_000, must=4),
        lanes_beside_scalar("Binomial SIR with a walk", sir(10**6, "walk beta = 0.05"), 100, 0.25, 2000),
        lanes_beside_scalar("Binomial SEIR, 16 groups", our_model(), DAYS, 1.0, 256, must=1),
    ]


def run() -> list[Row]:
    model, days = our_model(), np.arange(1, DAYS + 1)
    ours, result = best(lambda: km.simulate(model, days, runs=OUR_RUNS, seed=1, method="binomial", dt=1, threads=1))
    theirs, peer = best(their_job())
    paths = peer.get_stacked_compartments()
    assert paths["R_total"].shape == (THEIR_RUNS, DAYS)
    check_same_mean(result["R"].isel(time=-1).sum("age"), paths["R_total"][:, -1], "recovered")
    check_same_mean(result["R"].isel(time=-1, age=0), paths["R_0"][:, -1], "recovered in the first group")
    check_same_mean(result["I"].sum("age").max("time"), paths["I_total"].max(axis=1), "peak")
    workload = "Binomial SEIR, 16 groups, 365 steps, per run"
    return [Row(workload, ours / OUR_RUNS, "epydemix with numba", theirs / THEIR_RUNS, must=50), *lane_rows()]


if __name__ == "__main__":
    for row in lane_rows():
        print(f"{row.workload}: {row.note}, {row.theirs / row.ours:.1f} times as fast as {row.peer}")
