"""By how much pairing cuts the standard error of the infections averted: python benchmarks/pairing.py

Independent runs would give the variance of a difference as the sum of the two variances. Nothing here is timed.
"""

import numpy as np

import kermack as km

RUNS = 2000
MODEL = """
parameter beta = 0.5
compartment S = 10000 - I
compartment I = 10
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R @ 0.25 * I
scenario masks: beta = 0.9 * beta
scenario closure: at 20: beta = 0.6 * beta
until 200
"""

if __name__ == "__main__":
    draws = {"beta": np.random.default_rng(1).lognormal(np.log(0.5), 0.1, RUNS)}
    print("| Method | β | Masks, 1 first case | Masks, 10 | Closure, 1 first case | Closure, 10 |")
    print("| --- " * 6 + "|")
    for method, vary in (("exact", None), ("binomial", None), ("exact", draws), ("ode", draws)):
        options = {"of": {"size": "total(infection)"}, "method": method, "runs": RUNS, "vary": vary, "seed": 1}
        sizes = np.array([km.compare(km.parse(MODEL).set(I=first), **options).values["size"] for first in (1, 10)])
        base, others = sizes[:, :1], sizes[:, 1:]
        factors = np.sqrt((base.var(axis=-1) + others.var(axis=-1)) / (base - others).var(axis=-1))
        print(f"| `{method}` | {'drawn' if vary else 'fixed'} | {' | '.join(f'{x:.1f}' for x in factors.T.flat)} |")
