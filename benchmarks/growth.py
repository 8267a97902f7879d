"""How time and memory grow when one size of a job grows tenfold."""

import subprocess
import sys
import time
import tracemalloc

import numpy as np
from harness import Row, best
from simulation import grouped_model, sir

import kermack as km

MANY_OUTCOMES = """
import resource, sys, kermack as km
km.outcomes(km.load("sir").set(S=99, I=1), runs=10_000_000, seed=1, threads=1)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def cost(model, runs=1000, points=251, **options):
    """Seconds, and the most memory held at once."""

    def job():
        return km.simulate(model, np.linspace(0, 250, points), runs=runs, seed=1, threads=1, **options)

    seconds = best(job, repeats=2)[0]
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def row(what, small, large):
    return Row(
        f"Ten times the {what}", large[0], note=f"time ×{large[0] / small[0]:.1f}, memory ×{large[1] / small[1]:.1f}"
    )


def patches(count):
    """A ring of places, each of which infects itself and the next."""
    return km.parse(f"""
    group place = 1..{count}
    compartment S[place] = 99
    compartment I[place] = 1
    infection[a in place]: S[a] -> I[a] @ 0.0015 * S[a] * (I[a] + I[1 + mod(a, {count})])
    recovery[a in place]: I[a] -> @ 0.1 * I[a]""")


def run() -> list[Row]:
    model = sir(10_000, 10)
    base = cost(model)
    dense = [grouped_model(groups, 10_000 // groups)[0] for groups in (16, 160)]
    started = time.perf_counter()
    peak = int(subprocess.run([sys.executable, "-c", MANY_OUTCOMES], check=True, capture_output=True).stdout)
    outcomes = Row("10 million `outcomes`, N = 100", time.perf_counter() - started, note=f"{peak / 1e6:.0f} MB in all")
    return [
        row("runs", base, cost(model, runs=10_000)),
        row("population", base, cost(sir(100_000, 100))),
        row("output times", base, cost(model, points=2510)),
        row("places on a ring, and people", cost(patches(100), 50), cost(patches(1000), 50)),
        row("groups of a dense matrix, Gillespie", *(cost(each, 16) for each in dense)),
        row("groups of a dense matrix, binomial", *(cost(each, 50, method="binomial", dt=1) for each in dense)),
        outcomes,
    ]
