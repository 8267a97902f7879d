"""The next-generation matrix (Diekmann, Heesterbeek and Metz 1990; van den Driessche and Watmough 2002).

While cases are few, the infected subsystem is linear: x′ = (F − V)x, where F holds the new infections and V every
other change. The reproduction number is the spectral radius of F V⁻¹, and the growth rate the leading eigenvalue of
F − V.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kermack.analysis.thresholds.structure import Structure
from kermack.errors import NumericalError, UnsupportedError
from kermack.model.influence import mutually_reachable

# Derivatives are taken just above 0, where "if(I > 0, ...)" is on its true branch. Two sizes tell a true derivative
# from that of a power of I, and powers of two make the rounding the same at both.
TINY = 2.0**-400
_SIZES = np.array([0.0, 2.0**-200, TINY])


@dataclass(frozen=True)
class Linearisation:
    """``per_case[..., row, carrier]`` is a transition's rate for each case. The rest are masks over the rows.

    ``imports`` go on with no cases, and ``abrupt`` removals with next to none. ``steep`` rates go as I^p with p < 1,
    and ``shallow`` ones with p > 1.
    """

    per_case: np.ndarray
    imports: np.ndarray
    abrupt: np.ndarray
    steep: np.ndarray
    shallow: np.ndarray


def linearise(
    structure: Structure,
    state: np.ndarray,
    parameter: np.ndarray,
    time: float | np.ndarray = 0.0,
    totals: np.ndarray | None = None,
) -> Linearisation:
    """The linearisation at a disease-free ``state``, (states,) or (states, times). Population sizes read ``totals``."""
    both = np.concatenate([state, state if totals is None else totals])
    points = np.repeat(both[:, None], 3, axis=1)
    points[structure.carriers] = _SIZES.reshape(3, *[1] * (state.ndim - 1))
    points[structure.carriers + len(state)] = TINY
    values, derivatives = structure.subsystem(points, parameter, time)
    coarse, fine = derivatives[:, :, 1], derivatives[:, :, 2]

    def rows(mask: np.ndarray) -> np.ndarray:
        return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))

    if (bad := rows(~np.isfinite(fine)) | rows(~(values[:, 2] > -1e-9))).any():
        shown = structure.flat.describe_state(state if state.ndim == 1 else state[:, 0])
        raise NumericalError(
            f"The rate of {structure.events(bad)} is negative or not finite near the disease-free state ({shown}). "
            "Look for a division by an empty population, or a parameter out of its range."
        )
    fading = np.abs(fine) < np.abs(coarse) * (1 - 1e-6)
    per_case = np.where(fading, 0.0, fine)
    removes = rows(structure.moves < 0) & ~structure.infection
    steep = rows(np.abs(fine) > np.abs(coarse) * (1 + 1e-6))
    if (negative := rows(per_case < 0) & ~rows(per_case > 0) & ~rows(values[:, 0] > 0)).any():
        raise NumericalError(
            f"The rate of {structure.events(negative)} is negative as soon as there are cases. Check its parameters."
        )
    return Linearisation(
        per_case=per_case if state.ndim == 1 else np.moveaxis(per_case, -1, 0),
        imports=rows(values[:, 0] > 0) & ~removes,
        abrupt=rows(values[:, 2] > 1e-100) & removes & ~steep,
        steep=steep,
        shallow=rows(fading & (coarse > 0)) & ~rows(per_case > 0) & structure.infection,
    )


def rates_per_case(
    structure: Structure, states: np.ndarray, parameter: np.ndarray, time: float | np.ndarray
) -> np.ndarray:
    """Each transition's rate shared out among the cases behind it, shape (points, rows, carriers).

    These are secants, not derivatives, so (F − V)x is the true rate of change however incidence saturates, and the
    number is 1 at an endemic state. Imports are left out.
    """
    carriers = structure.carriers
    states = np.maximum(states, np.where(structure.people, 0, -np.inf)[:, None])
    cases = np.maximum(states[carriers], 1e-30 * np.abs(states).max(axis=0) + TINY)
    states[carriers] = cases
    points = np.repeat(np.concatenate([states, states])[:, None], 3, axis=1)
    points[carriers, 0], points[carriers, 1] = 0.0, cases * 2.0**-100
    values, derivatives = structure.subsystem(points, parameter, time)
    taken = structure.moves < 0
    sole = (taken.sum(axis=1) == 1)[:, None]
    weights = np.where(sole[:, None], taken[:, :, None], np.maximum(derivatives[:, :, 1], 0))
    due, behind = values[:, 2] - np.where(sole, 0, values[:, 0]), (weights * cases).sum(axis=1)
    # Beside a far larger import the difference is all rounding, and the derivative is the better figure.
    usable = (behind > 0) & (sole | (due > 1e-6 * values[:, 0]) | (values[:, 0] == 0))
    return np.moveaxis(weights * np.divide(due, behind, out=np.ones_like(due), where=usable)[:, None], -1, 0)


def is_unbounded(structure: Structure, linear: Linearisation) -> bool:
    """Whether the rate of infection for each case has no bound as cases become few."""
    if (removal := linear.steep & (structure.moves.sum(axis=1) <= 0) & ~structure.infection).any():
        raise UnsupportedError(
            f"The rate of {structure.events(removal)} goes as a power below 1 of the number of cases, so the model has "
            "no linear form to take a threshold from. Use km.equilibria or km.solve."
        )
    return bool(linear.steep.any())


def matrices(structure: Structure, per_case: np.ndarray, growth: complex = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """F and V, in shares of a population that grows at the rate ``growth``. Leading axes are kept."""
    dilution = growth * np.eye(len(structure.carriers))
    return structure.gains.T @ per_case, (structure.gains - structure.moves).T @ per_case + dilution


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def strong_components(links: np.ndarray) -> list[np.ndarray]:
    """The sets of states that all lead to each other, in the order of their first members."""
    everything = np.arange(len(links))
    # Most models have just one, and are spared the import of SciPy, which takes far longer than their threshold.
    if len(links) and mutually_reachable(links, everything == 0).all():
        return [everything]
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(links, connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]


def next_generation_radius(new: np.ndarray, moving: np.ndarray) -> float:
    """ρ(F V⁻¹); infinite where cases that go on infecting never end."""
    try:
        time_spent = np.linalg.inv(moving)
        longest = np.abs(time_spent).max()
        regular = longest * np.abs(moving).max() < 1e10 and time_spent.min() > -1e-10 * longest
    except np.linalg.LinAlgError:
        regular = False
    if regular:
        born = new.any(axis=1)
        return spectral_radius(new[born] @ time_spent[:, born])
    radius = 0.0
    for group in strong_components((new != 0) | (moving != 0)):
        block = np.ix_(group, group)
        if new[block].any():
            for part in (moving[np.ix_(group[each], group[each])] for each in strong_components(moving[block] != 0)):
                if np.linalg.eigvals(part).real.min() <= 1e-14 * np.abs(part).max():
                    return np.inf
            radius = max(radius, spectral_radius(np.linalg.solve(moving[block], new[block])))
    return radius


def reproduction_number(
    structure: Structure, per_case: np.ndarray, parameter: np.ndarray, growth: float = 0.0
) -> float:
    return next_generation_radius(*matrices(structure, structure.delays.as_rates(per_case, parameter, growth), growth))


def malthusian_parameter(structure: Structure, per_case: np.ndarray, parameter: np.ndarray) -> float:
    """The rate at which a few cases grow: the leading eigenvalue of F − V, or with delays the Euler–Lotka root."""
    delays = structure.delays
    ending = per_case * delays.ends[:, None]
    running = structure.moves.T @ (per_case - ending)
    if not delays:
        return max(float(np.linalg.eigvals(running[np.ix_(c, c)]).real.max()) for c in strong_components(running != 0))

    from scipy.optimize import brentq

    lengths, generator = delays.lengths(parameter), delays.generator(per_case)
    plain = np.flatnonzero(lengths == 0)
    generator[plain, plain] = np.minimum(running[plain, plain], 0)
    entering = running - generator
    passing = structure.moves.T @ ending + np.diag(lengths > 0)

    def excess(rate: float) -> float:
        """The entries into states that one entry leads to, each discounted at ``rate``, less 1."""
        holds, releases = delays.passage(generator, lengths, rate)
        holds[plain, plain] = 1 / (rate - generator[plain, plain])
        return spectral_radius(entering @ holds + passing @ releases) - 1

    # Cases fall no faster than the slowest plain state empties; far below −1/τ the discounts overflow.
    floor = generator[plain, plain].max(initial=-np.inf)
    high = 1 / lengths.max()
    low = max(floor * (1 - 1e-14) + 1e-14 * high, -300 * high)
    if excess(low) <= 0:
        return float(floor)
    while excess(high) > 0:
        low, high = high, 4 * high
    return brentq(lambda rate: np.log1p(max(excess(rate), -0.999)), low, high, xtol=1e-16 / lengths.max(), maxiter=500)
