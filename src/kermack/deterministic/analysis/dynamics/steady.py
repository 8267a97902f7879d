"""``equilibria``: the states at which a model's equations rest, and their stability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.deterministic.analysis.dynamics.forcing import phases_to_average
from kermack.deterministic.analysis.dynamics.search import Zero, find_zeros
from kermack.deterministic.analysis.dynamics.stability import Linearisation, is_stable, noise_level
from kermack.deterministic.analysis.dynamics.system import System
from kermack.deterministic.analysis.jacobians import Tape
from kermack.errors import listing, warn
from kermack.model import Model
from kermack.model.value import require_model


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A state at which the equations rest.

    ``state`` maps labels such as ``S`` and ``I[child]`` to numbers, or to shares where the population grows at the
    rate ``growth`` (otherwise None). ``eigenvalues`` are sorted by falling real part, and hold no zeros for conserved
    totals; with fixed waits they are the leading roots of the characteristic equation. ``stable`` says that all have
    negative real parts. ``endemic`` is None where the model names nobody as infected. A ``dimension`` above 0 marks a
    continuum: ``state`` is then one of its points, and the eigenvalues are those across it there.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    endemic: bool | None
    dimension: int
    growth: float | None
    notes: tuple[str, ...]

    @property
    def continuum(self) -> bool:
        return self.dimension > 0

    @property
    def description(self) -> str:
        kind = {True: "endemic ", False: "disease-free ", None: ""}[self.endemic]
        stability = "stable" if self.stable else "neutral" if _is_neutral(self.eigenvalues) else "unstable"
        if self.continuum:
            return f"continuum of {kind}equilibria, {stability} at the point shown"
        return f"{stability} {kind}equilibrium"

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "continuum": self.continuum, "description": self.description}

    def __repr__(self) -> str:
        state = listing(f"{label} = {value:.7g}" for label, value in self.state.items())
        return f"<{self.description}{'' if self.growth is None else ', in shares'}: {state}>"


def equilibria(model: Model, *, average: bool = False) -> list[Equilibrium]:
    """Every equilibrium with no negative compartment that can be found: disease-free ones first, then endemic ones.

    Conserved totals keep their initial values. A continuum is one entry, shown at the point that the model's start
    settles to without its cases. A population whose rates have no scale of their own (births b N, deaths d S) is
    analysed in shares. The search runs Newton's method from many starts, for each set of infections that can persist
    alone, and is not a proof that there are no others.

    Rates that depend on time are refused, unless they are periodic and ``average`` asks for their average.
    """
    flat = require_model(model)
    system = System(flat, "equilibria", phases=phases_to_average(flat, average))
    zeros = find_zeros(system, 0.0)
    warn_of_omissions(system)
    return describe_zeros(system, zeros)


def warn_of_omissions(system: System) -> None:
    for caution in dict.fromkeys(system.cautions):
        warn(caution)


def describe_zeros(system: System, zeros: list[Zero]) -> list[Equilibrium]:
    linear = Linearisation(system)
    return [_describe(system, linear, zero) for zero in zeros]


def _is_neutral(eigenvalues: np.ndarray) -> bool:
    return bool(eigenvalues.size) and abs(eigenvalues[0].real) <= noise_level(eigenvalues)


def _describe(system: System, linear: Linearisation, zero: Zero) -> Equilibrium:
    eigenvalues, notes = linear.roots(zero.x, 0.0, zero.dimension), system.notes()
    stable = is_stable(eigenvalues)
    if zero.dimension:
        notes.append(
            f"These equilibria form a continuum of dimension {zero.dimension}: the start decides which is met."
        )
        if any(is_stable(linear.spectrum(x, 0.0, zero.dimension)) != stable for x in zero.others[:40]):
            notes.append(f"Other points of the continuum are {'unstable' if stable else 'stable'}.")
    if system.is_singular(zero.x, 0.0):
        notes.append("The population is empty. The eigenvalues are limits as a disease-free population shrinks.")
    if not np.isfinite(eigenvalues).all():
        notes.append("A rate has an infinite slope here, so a disturbance changes faster than any exponential.")
    elif _is_neutral(eigenvalues):
        notes.append("The leading eigenvalue has no real part, so the linear equations do not decide stability.")
    growth = None if system.growth is None else float(system.evaluate(Tape([system.growth]), zero.x, 0.0)[0])
    if growth is not None and growth < -noise_level(eigenvalues):
        notes.append("The population shrinks towards 0 while these shares hold.")
    return Equilibrium(
        state=system.by_label(zero.x),
        eigenvalues=eigenvalues,
        stable=stable,
        endemic=bool(zero.x[system.infected].any()) if system.infected.any() else None,
        dimension=zero.dimension,
        growth=growth,
        notes=tuple(notes),
    )
