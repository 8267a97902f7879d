"""``endemic_summary``: what an epidemiologist reads off an endemic equilibrium."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from kermack.deterministic.analysis.dynamics.cohort import follow_cohort
from kermack.deterministic.analysis.dynamics.forcing import phases_to_average
from kermack.deterministic.analysis.dynamics.search import Zero, find_zeros
from kermack.deterministic.analysis.dynamics.stability import Linearisation
from kermack.deterministic.analysis.dynamics.steady import Equilibrium, describe_zeros, warn_of_omissions
from kermack.deterministic.analysis.dynamics.system import System
from kermack.deterministic.analysis.jacobians import Tape
from kermack.errors import ModelError
from kermack.model import Model
from kermack.model.value import require_infected


@dataclass(frozen=True, eq=False, repr=False)
class EndemicSummary:
    """``prevalence`` and ``susceptible_share`` are shares of the population, and ``incidence`` is infections per head
    per unit of time. ``force_of_infection`` is infections per susceptible. ``mean_age`` is the mean age at first
    infection among those who are ever infected. ``period`` is that of small waves about the equilibrium, which shrink
    by a factor e in ``damping_time``. Each is None where it does not apply, and ``notes`` say why.
    """

    equilibrium: Equilibrium
    prevalence: float
    incidence: float
    susceptible_share: float | None
    force_of_infection: float | None
    mean_age: float | None
    period: float | None
    damping_time: float | None
    unit: str | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "equilibrium": self.equilibrium.to_dict()}

    def rows(self) -> list[tuple[str, str]]:
        """The answers that apply, as names and values in words."""
        per, span = (f" per {self.unit}", f" {self.unit.removesuffix('s')}s") if self.unit else ("", "")
        shown = [
            ("Share infected", self.prevalence, ""),
            ("Share susceptible", self.susceptible_share, ""),
            ("Infections per head", self.incidence, per),
            ("Force of infection", self.force_of_infection, per),
            ("Mean age at infection", self.mean_age, span),
            ("Period between epidemics", self.period, span),
            ("Time for waves to shrink by e", self.damping_time, span),
        ]
        return [(name, f"{value:.6g}{unit}") for name, value, unit in shown if value is not None]

    def __repr__(self) -> str:
        lines = [f"{name}: {value}" for name, value in self.rows()]
        return "\n  ".join([f"At the {self.equilibrium.description}", *lines, *self.notes])


def endemic_summary(model: Model) -> EndemicSummary:
    """The prevalence, the mean age at infection and the period between epidemics at the endemic equilibrium.

    Where there are several, it is the stable one with the most infected. Periodic rates are averaged, which the notes
    then say. In SIR with births and deaths at the rate μ, the mean age is 1 / (μ R0), and the period is close to
    2π √(A D) for a mean age A and an infectious period D (Anderson and May 1991).
    """
    flat = require_infected(model, "endemic_summary")
    system = System(flat, "endemic_summary", phases=phases_to_average(flat, True))
    zeros = find_zeros(system, 0.0)
    warn_of_omissions(system)
    return summarise(system, zeros, describe_zeros(system, zeros), model.unit)


def summarise(system: System, zeros: list[Zero], described: list[Equilibrium], unit: str | None) -> EndemicSummary:
    endemic = [(each, zero.x) for each, zero in zip(described, zeros, strict=True) if each.endemic]
    if not endemic:
        raise ModelError(
            "The model has no endemic equilibrium at these values: either R0 is too low, or nothing replaces the "
            "susceptibles. For a single outbreak, see attack_rate."
        )
    equilibrium, x = max(reversed(endemic), key=lambda pair: pair[0].stable)
    notes = list(equilibrium.notes)
    if len(endemic) > 1:
        notes.append(f"There are {len(endemic)} endemic equilibria; equilibria lists them.")
    rates = system.evaluate(Tape([flow.rate for flow in system.flows]), x, 0.0)
    gains = [sum(n for i, n in flow.changes.items() if system.infected[i]) * flow.infects for flow in system.flows]
    infections, total, exposed = float(rates @ gains), float(x.sum()), float(x[system.susceptible].sum())
    mean_age, reason = follow_cohort(system, x, rates, equilibrium.growth or 0.0)
    notes += [reason] if reason else []
    period = damping_time = None
    if (wave := _leading_wave(system, x, equilibrium.eigenvalues)) is None:
        notes.append("Disturbances change without waves, so there is no period between epidemics.")
    else:
        period, damping_time = math.tau / wave.imag, -1 / wave.real if wave.real < 0 else None
    if not equilibrium.stable:
        notes.append("The solution does not stay at this equilibrium: attractor gives the cycle that it follows.")
    return EndemicSummary(
        equilibrium=equilibrium,
        prevalence=float(x[system.infected].sum()) / total,
        incidence=infections / total,
        susceptible_share=exposed / total if system.susceptible.any() else None,
        force_of_infection=infections / exposed if exposed else None,
        mean_age=mean_age,
        period=period,
        damping_time=damping_time,
        unit=unit,
        notes=tuple(notes),
    )


def _leading_wave(system: System, x: np.ndarray, roots: np.ndarray) -> complex | None:
    """The complex root whose mode holds most of a rise in the number infected, one wave after it.

    The slowest pair would not do: age classes add slow ones in which the infection plays no part. Stages and fixed
    stays add fast ones, which shuffle the cases and hardly change their number.
    """
    matrix = Linearisation(system).matrix(x, 0.0)[0]
    if not np.isfinite(matrix).all():
        return None
    values, left, right = linalg.eig(matrix, left=True)
    waves = values.imag > 1e-4 * np.abs(values) + 1e-10 * np.abs(values).max()
    if system.stays:  # only the leading eigenvalues are roots of the delay equation
        waves &= np.abs(values[:, None] - roots).min(axis=1, initial=np.inf) <= 1e-5 * np.abs(values)
    values, left, right, cases = values[waves], left[:, waves].conj(), right[:, waves], np.flatnonzero(system.infected)
    residues = right[cases].sum(axis=0) * (x[cases] @ left[cases]) / x[cases].sum()
    participation = np.minimum(np.abs(residues) / np.maximum(np.abs((left * right).sum(axis=0)), 1e-300), 1)
    overtone = ((values.real[:, None] < values.real) & (participation[:, None] < participation)).any(axis=1)
    kept = ~overtone * participation * np.exp(math.tau * np.minimum(values.real / values.imag, 1))
    return complex(values[kept.argmax()]) if (participation > 1e-3).any() and kept.max() > 1e-12 else None
