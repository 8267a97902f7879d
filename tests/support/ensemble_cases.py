"""One call of each method, and jobs that misbehave, for the tests of executors. Workers import this module too."""

import os
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse

import kermack as km
from kermack.errors import warn

TIMES = np.linspace(0, 40, 9)
BETAS = np.linspace(0.15, 0.6, 70)
STIFF = """
parameter k = 1e6
compartment A = 1
compartment B = 0
there: A -> B @ k * A
back: B -> A @ k * B
leak: B -> @ 0.1 * B
"""
CHATTER = """
parameter top = 100
compartment S = 1e5
compartment E = 0
compartment I = 10
infected E, I
onset: E -> I @ E
end: I -> @ I / 2
infection: S -> E @ if(I > top, 0.1, 1.5) * S * I / 1e5
"""


def ring(nodes=1000, reach=8):
    return scipy.sparse.diags([1.0] * 2 * reach, [*range(-reach, 0), *range(1, reach + 1)], (nodes, nodes)).tocsr()


def simulation(method, **fixed):
    return lambda **more: km.simulate(km.load("sir"), TIMES, runs=70, seed=3, method=method, **fixed, **more)


def solution(load, vary, **fixed):
    return lambda **more: km.solve(load(), TIMES, vary=vary, **fixed, **more)


CALLS = {
    "exact": simulation("exact", vary={"beta": BETAS}),
    "fixed waits": lambda **more: km.simulate(km.load("sirs-delay"), [0, 5, 15], runs=20, seed=3, **more),
    "binomial": simulation("binomial", dt=0.5),
    "dtmc": simulation("dtmc", dt=0.003),
    "sde": simulation("sde", dt=0.1),
    "network": simulation("exact", network=ring(), per_node=True),
    "outcomes": lambda **more: km.outcomes(km.load("sir"), runs=3000, seed=3, until=np.inf, **more),
    "solve": solution(lambda: km.load("sir"), {"beta": BETAS}),
    "discrete": solution(lambda: km.load("sir"), {"beta": BETAS}, method="discrete"),
    "delay": solution(lambda: km.load("sirs-delay"), {"w": np.linspace(5, 10, 6)}),
    "stiff": solution(lambda: km.parse(STIFF), {"k": [1e6, 2e6, 3e6]}),
}


@dataclass
class Numbering:
    """Each run gives its number, and how often its process has unpacked this job."""

    ballast: bytes = b""
    shape = (2,)
    unpacked = 0

    def __setstate__(self, state):
        vars(self).update(state)
        type(self).unpacked += 1

    def fill(self, out, first, variation, control):
        out[:, 0], out[:, 1] = first + np.arange(len(out)), self.unpacked


class Warner(Numbering):
    def fill(self, out, first, variation, control):
        if len(out):
            warn("Mind the gap.")
            warnings.warn("Overflow somewhere.", RuntimeWarning, stacklevel=1)


class Fatal(Numbering):
    """Ends the worker that runs it."""

    def fill(self, out, first, variation, control):
        if len(out):
            os._exit(1)


def pretend_version(version):
    from kermack.parallel import executors

    executors.__version__ = version
