"""Parameters that change at random from step to step: a ``walk``, and ``noise`` as gamma white noise.

Under ``walk p = s``, ln p is Brownian motion. A step of length h reads p as it stands, and then multiplies it by
exp(s √h Z), which is exact for a constant s.

Under ``noise p = σ``, p dt has the mean p dt and the variance σ² dt. For whole people it must not be negative, so a
step reads in place of p a gamma variate with mean p and variance σ² / h (Bretó, He, Ionides and King 2009). ``sde`` has
Gaussian noise of its own.

Sizes are worked out as rates are, at the state at the start of a step and the time at its middle. Slot i of a run is
``w[home + i × stride]``, so these kernels serve a plain workspace and a lane of a vector one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import Program, call, slot_of
from kermack.codegen.workspace import STATE, TIME
from kermack.errors import NumericalError, UnsupportedError, listing, warn
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.jit import inner
from kermack.model.flat import Flat
from kermack.runtime.discontinuities import WINDOW_INPUTS
from kermack.runtime.samplers import normal
from kermack.runtime.status import situation
from kermack.runtime.waiting_times import standard_gamma

Rules = Sequence[tuple[Term, Term]]
_NORMAL_SHAPE = 1e12  # beyond it the gamma sampler's test cancels, and the law's skewness is below 2 × 10⁻⁶


class Environment(NamedTuple):
    """The routine at ``address`` fills the slots from ``sizes``: each noise's σ, and then each walk's sd.

    ``noisy`` and ``walking`` have the parameters' slots. What a step reads for a noisy one goes from ``inputs`` on.
    """

    address: int
    prepare: int
    sizes: int
    inputs: int
    noisy: np.ndarray
    walking: np.ndarray


def environment_outputs(noises: Rules, walks: Rules) -> dict[str, list[Term]]:
    """What a program needs for ``new_environment``. The last term reserves the inputs, which no rate need read."""
    sizes = [size for _, size in (*noises, *walks)]
    return {"sizes": [*sizes, terms.supplied(WINDOW_INPUTS + len(noises) - 1)]} if sizes else {}


def with_noise(noises: Rules, rates: Sequence[Term]) -> list[Term]:
    """The same rates, reading what ``draw_noise`` supplies."""
    supplied = {leaf: terms.supplied(WINDOW_INPUTS + i) for i, (leaf, _) in enumerate(noises)}
    return terms.substitute(rates, supplied) if noises else list(rates)


def new_environment(flat: Flat, program: Program, noises: Rules) -> Environment | None:
    """Kernels take None for a model that needs none, and then compile sooner."""
    if "sizes" not in program.address:
        return None
    noisy, walking = (np.array([slot_of(flat, leaf) for leaf, _ in rules], np.int64) for rules in (noises, flat.walks))
    address, slot = program.address, program.slot
    return Environment(
        address["sizes"], address["prepare"], slot["sizes"], slot["input"] + WINDOW_INPUTS, noisy, walking
    )


def check_environment(flat: Flat) -> None:
    """Refuse what a fixed or drawn wait would miss, and warn of a walk that a definition hides from the rates."""
    timing = (term for wait in flat.delays for term in (wait.duration, *wait.shares, *wait.drawn))
    read = set(terms.walk([*timing, *(wait.drawn.cv for wait in flat.clocked.delays)]))
    for word, rules in (("noise", flat.noises), ("walk", flat.walks)):
        if names := [flat.parameters[leaf.value] for leaf, _ in rules if leaf in read]:
            raise UnsupportedError(
                f"A fixed or drawn wait reads {listing(names)}, and cannot follow its '{word}'. Write that wait "
                "as a rate, or with 'after erlang'."
            )
    in_rates = set(terms.walk(each.rate for each in flat.transitions)) if flat.walks else set()
    for leaf, _ in flat.walks:
        readers = (j for j, term in flat.definitions.items() if j.op == "parameter" and leaf in terms.walk([term]))
        if leaf not in in_rates and (stale := [flat.parameters[j.value] for j in readers]):
            warn(
                f"No rate reads {flat.parameters[leaf.value]}, and {listing(stale)} will not follow its walk: a "
                "parameter keeps its value from time 0. Define it with 'let' to make it follow."
            )


def size_error(flat: Flat, noises: Rules, w: np.ndarray, run: str) -> NumericalError | None:
    """The error for a size that is not finite in the workspace ``w``, if there is one."""
    values = {"state": w[STATE:], "parameter": w[STATE + len(flat.states) :], "time": w[TIME]}
    for word, rules in (("noise", noises), ("walk", flat.walks)):
        for (leaf, _), size in zip(rules, terms.evaluate([size for _, size in rules], **values), strict=True):
            if not np.isfinite(size):
                return NumericalError(
                    f"The size of '{word} {flat.parameters[leaf.value]}' is {size:g} {situation(flat, w, run)}. "
                    "Look for a division by zero, or the root or logarithm of a negative number."
                )
    return None


@inner
def work_out_sizes(environment: Environment, w: np.ndarray) -> bool:
    """False if one is not finite."""
    call(environment.address, w)
    finite = True
    for i in range(len(environment.noisy) + len(environment.walking)):
        finite &= abs(w[environment.sizes + i]) < np.inf
    return finite


@inner
def draw_noise(
    environment: Environment, w: np.ndarray, home: int, stride: int, generator: np.ndarray, h: float
) -> None:
    """Begin a step of length ``h``, once the sizes are worked out."""
    sizes = home + environment.sizes * stride
    for i in range(len(environment.noisy)):
        value, size = w[home + environment.noisy[i] * stride], w[sizes + i * stride]
        if value != 0 and size != 0:
            shape = h * (value / size) ** 2
            if shape > _NORMAL_SHAPE:
                value *= 1 + normal(generator) / math.sqrt(shape)
            else:
                value *= standard_gamma(generator, shape) / shape if shape > 0 else 0.0
        w[home + (environment.inputs + i) * stride] = value


@inner
def walk(environment: Environment, w: np.ndarray, home: int, stride: int, generator: np.ndarray, h: float) -> None:
    """End a step of length ``h``. The workspace must then be prepared again."""
    for i in range(len(environment.walking)):
        size = w[home + (environment.sizes + len(environment.noisy) + i) * stride]
        w[home + environment.walking[i] * stride] *= math.exp(size * math.sqrt(h) * normal(generator))
