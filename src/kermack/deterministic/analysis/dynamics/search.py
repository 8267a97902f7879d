"""The search for every feasible zero of a System."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kermack.deterministic.analysis.dynamics import newton
from kermack.deterministic.analysis.dynamics.system import System

MOST_STRANDS = 6


@dataclass(frozen=True)
class Zero:
    """An isolated equilibrium, or one point of a continuum with its ``dimension`` and some ``others`` of its points."""

    x: np.ndarray
    dimension: int = 0
    others: tuple[np.ndarray, ...] = ()


def same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool((np.abs(a - b) <= 1e-5 * np.maximum(a, b)).all())


def find_zeros(system: System, p: float) -> list[Zero]:
    """Those without infection first, largest population first; then by the number infected; an empty one last."""
    found: list[np.ndarray] = []
    for guess in _guesses(system, p):
        if not any(same(guess, x) for x in found):
            found += [x for x in _completions(system, guess, p) if not any(same(x, known) for known in found)]
    zeros, degenerate = [], defaultdict(list)
    for x in found:
        if nullity := _nullity(system, x, p):
            degenerate[(x[system.infected] > 0).tobytes()].append((nullity, x))
        else:
            zeros.append(Zero(x))
    for members in degenerate.values():
        # A singular Jacobian alone is also what a bifurcation looks like. A continuum gives each start its own answer.
        nullities, points = zip(*members, strict=True)
        zeros += [Zero(points[0], min(nullities), points[1:])] if len(points) > 2 else map(Zero, points)
    return sorted(
        zeros, key=lambda zero: (system.size > 1 and not zero.x.any(), zero.x[system.infected].sum(), -zero.x.sum())
    )


def _guesses(system: System, p: float) -> Iterator[np.ndarray]:
    """Points that iterations ended at. The first comes from the model's start without its cases."""
    random, size = np.random.default_rng(0), system.size
    count = int(np.clip(5000 // size**2, 3, 32))
    start, everything = system.start(p), np.ones(size, dtype=bool)

    def scatter() -> np.ndarray:
        x = 10 ** (random.uniform(-3, 0, (size, count)) * random.uniform(0.2, 1, count))
        x[system.infected] *= 10 ** -random.permutation(np.linspace(0, 5, count))
        return x / x.sum(axis=0) * system.scale(p) * (1 if len(system.laws) else 10 ** random.uniform(-1, 3, count))

    yield from newton.relax(system, _without_cases(system, p)[:, None], p, 0.1, ~system.infected).T
    for held in _supports(system, p):
        if held.any():
            guesses = newton.match_logarithms(system, scatter(), p, held).T
            yield from (x for x in guesses if newton.residual(system, x, p) < 1e-5)
    yield from newton.relax(system, start[:, None], p, 0.1, everything).T
    for held in (~system.infected, everything) if system.infected.any() else (everything,):
        yield from newton.relax(system, scatter(), p, 1e4, held).T
    yield np.zeros(size)


def _without_cases(system: System, p: float) -> np.ndarray:
    """The initial state, with the infected handed back to the susceptibles with whom they share a conserved total."""
    x = np.where(system.infected, 0, system.start(p))
    weights = np.where(system.susceptible, x + 1e-9 * system.scale(p), 0)
    if len(system.laws):
        spread = weights[:, None] * system.laws.T
        x = x + spread @ np.linalg.pinv(system.laws @ spread) @ (system.totals(p) - system.laws @ x)
    return np.maximum(x, 0)


def _supports(system: System, p: float) -> list[np.ndarray]:
    """The sets of states that can stay occupied together: one for each combination of independent infections."""
    size, seeds = system.size, np.flatnonzero(system.infected)
    generic = system.scale(p) / size * np.random.default_rng(0).uniform(0.1, 0.5, (size, 1))
    one_signed = (system.laws >= 0).all(axis=1) | (system.laws <= 0).all(axis=1)
    possible = ~system.laws[one_signed & (system.totals(p) == 0)].any(axis=0)[:, None]

    def sustained(held: np.ndarray) -> np.ndarray:
        held = held & possible
        while ((grown := (held | system.moving(generic * held, p)[0]) & possible) != held).any():
            held = grown
        while True:
            fed, drained = system.moving(generic * held, p)
            if not (emptying := held & drained & ~fed).any():
                return np.unique(held, axis=1)
            held = held & ~emptying

    healthy = ~system.infected[:, None]
    base = sustained(healthy)
    seeded = sustained(healthy | np.eye(size, dtype=bool)[:, seeds]) if seeds.size else base
    strands = [held for held in seeded.T if (held != base[:, 0])[seeds].any()]
    sizes = range(len(strands) + 1)
    if len(strands) > MOST_STRANDS:
        system.cautions.append(
            f"The model has {len(strands)} infections or groups that can persist without each other. Equilibria were "
            "sought with none, one or all of them present, but not with every combination."
        )
        sizes = range(0, len(strands) + 1, len(strands))
    choices = [*(chosen for k in sizes for chosen in itertools.combinations(strands, k)), *zip(strands, strict=True)]
    unions = [np.any([healthy[:, 0], *chosen], axis=0) for chosen in choices]
    return list(sustained(np.column_stack([*unions, np.ones(size, dtype=bool)])).T)


def _completions(system: System, guess: np.ndarray, p: float) -> list[np.ndarray]:
    """The equilibria that a guess stands for: with its tiny states emptied, and with them kept if that matters."""
    empty = guess < 1e-7 * max(guess.sum(), system.scale(p) * (guess.sum() < 1e-7 * system.scale(p)))
    x = np.where(empty, 0, guess)
    while (fed := empty & system.moving(x, p)[0]).any():
        empty &= ~fed
        x[fed] = np.maximum(guess[fed], 1e-30 * system.scale(p))
    finished = [newton.finish(system, x, p)] if newton.residual(system, x, p) < np.inf else []
    if guess[empty].any():
        halved = np.where(empty, guess / 2, guess)
        if newton.residual(system, guess, p) < newton.TOLERANCE < 0.1 * newton.residual(system, halved, p):
            finished.append(newton.finish(system, guess, p))
    return [each for each in finished if each is not None]


def _nullity(system: System, x: np.ndarray, p: float) -> int:
    """The number of directions in which neither the equations nor the laws change, to first order."""
    balance = system.balance(x, p)
    if not np.isfinite(balance.slopes[:, :-1]).all() or system.is_singular(x, p):
        return 0
    rounding = 1e-12 * (np.abs(balance.inflow_slopes) + np.abs(balance.outflow_slopes))
    matrix = np.vstack([np.where(np.abs(balance.slopes) > rounding, balance.slopes, 0)[:, :-1], system.laws])
    for axis in (1, 0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return int((np.linalg.svd(matrix, compute_uv=False) < 1e-11).sum())
