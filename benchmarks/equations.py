"""SEIR's differential equations at 365 times, beside libRoadRunner and SciPy's odeint at equal error.

Each peer gets the loosest tolerance at which it is as accurate as kermack is at rtol 1e-8. The error is the worst over
all times and compartments, as a share of the population, against SciPy's DOP853 at 1e-13. The peers return only the
compartments, as plain arrays; kermack also counts the events and builds a Dataset.
"""

import numba
import numpy as np
import roadrunner
from harness import Row, best
from scipy.integrate import odeint, solve_ivp

import kermack as km

PEOPLE, RUNS, CHECKED, SINGLES = 1e6, 2000, slice(None, None, 200), 200
START = np.array([PEOPLE - 10, 0, 10, 0])
TIMES = np.arange(365.0)
BETAS = np.linspace(0.2, 0.6, RUNS)
MODEL = km.load("seir").set(dict(zip("SEIR", START, strict=True)), beta=0.3, epsilon=0.2, gamma=0.1)


@numba.njit
def slopes(y, t, beta):
    infection, onset, recovery = beta * y[0] * y[2] / PEOPLE, 0.2 * y[1], 0.1 * y[2]
    return np.array([-infection, infection - onset, onset - recovery, recovery])


def with_odeint(rtol):
    return lambda beta: odeint(slopes, START, TIMES, (beta,), rtol=rtol, atol=rtol)


def with_roadrunner(rtol):
    runner = roadrunner.RoadRunner(km.to_sbml(MODEL))
    runner.timeCourseSelections = list("SEIR")
    runner.integrator.stiff = False
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = rtol

    def solve(beta):
        runner.reset()
        runner["beta"] = beta
        return np.array(runner.simulate(0, TIMES[-1], len(TIMES)))

    return solve


def exact(beta):
    span = (0, TIMES[-1])
    return solve_ivp(lambda t, y: slopes(y, t, beta), span, START, "DOP853", TIMES, rtol=1e-13, atol=1e-13).y.T


def run() -> list[Row]:
    truth = np.array([exact(beta) for beta in BETAS[CHECKED]])

    def error(paths):
        return np.abs(np.array(paths) - truth).max() / PEOPLE

    batch, result = best(lambda: km.solve(MODEL, TIMES, vary={"beta": BETAS}, threads=1))
    ours = error(np.stack([result[name].values[CHECKED] for name in "SEIR"], axis=-1))
    if not ours < 1e-7:
        raise AssertionError(f"SEIR equations: kermack is off by {ours:.3g} of the population")
    single, _ = best(lambda: [km.solve(MODEL, TIMES, threads=1) for _ in range(SINGLES)])

    batches, singles = {}, {}
    for name, make in (("odeint", with_odeint), ("libRoadRunner", with_roadrunner)):
        for rtol in np.geomspace(1e-6, 1e-13, 22):
            solve = make(rtol)
            if error([solve(beta) for beta in BETAS[CHECKED]]) <= ours:
                break
        else:
            raise AssertionError(f"SEIR equations: {name} never comes within {ours:.3g} of the population")
        label = f"{name}, rtol {rtol:.0e}"
        batches[label] = best(lambda solve=solve: [solve(beta) for beta in BETAS], repeats=2)[0]
        singles[label] = best(lambda solve=solve: [solve(0.3) for _ in range(SINGLES)])[0]

    def row(workload, seconds, peers, count, must):
        faster, slower = sorted(peers, key=peers.get)
        note = f"error {ours:.0e} of the population; {slower}: {peers[slower] / seconds:.1f}x"
        return Row(workload, seconds / count, faster, peers[faster] / count, must, note)

    return [
        row("SEIR equations, 365 times, per solve in a batch of 2,000", batch, batches, RUNS, 5),
        row("One such solve, result object included", single, singles, SINGLES, 1),
    ]
