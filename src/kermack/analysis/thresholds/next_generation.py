"""The next-generation matrix (Diekmann, Heesterbeek and Metz 1990; van den Driessche and Watmough 2002).

While cases are few, the infected subsystem is linear: x′ = (F − V)x, where F holds the new infections and V every
other change. The reproduction number is the spectral radius of F V⁻¹, and the growth rate the leading eigenvalue of
F − V.
"""

from __future__ import annotations

import numpy as np

from kermack.analysis.thresholds.rates_per_case import Linearisation
from kermack.analysis.thresholds.structure import Structure
from kermack.errors import UnsupportedError
from kermack.model.influence import mutually_reachable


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


def within_reach(structure: Structure, per_case: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The mask of the carriers that those in the mask ``seeds`` lead to. Leading axes are kept."""
    links = np.maximum(structure.moves, 0).T @ (per_case > 0)
    while ((grown := seeds | ((links @ seeds[..., None])[..., 0] > 0)) != seeds).any():
        seeds = grown
    return seeds


def stable_mix(structure: Structure, per_case: np.ndarray, parameter: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The carriers that go with one case once ``seeds`` have spread: their mean over some generations, less growth."""
    if not (reach := within_reach(structure, per_case, seeds > 0)).any():
        return seeds
    change = (structure.moves.T @ structure.delays.as_rates(per_case, parameter, 0.0))[np.ix_(reach, reach)]
    growth, leaving = np.linalg.eigvals(change).real.max(), (structure.moves < 0).T @ per_case
    margin = 0.1 * max(abs(growth), leaving[leaving > 0].min(initial=np.abs(change).max() or 1.0))
    mix = np.zeros(len(seeds))
    mix[reach] = np.maximum(np.linalg.solve((growth + margin) * np.eye(len(change)) - change, seeds[reach]), 0)
    return mix / (mix @ structure.counted or mix.sum())


def malthusian_parameter(structure: Structure, per_case: np.ndarray, parameter: np.ndarray, among: np.ndarray) -> float:
    """The rate at which a few cases grow: the leading eigenvalue of F − V, or with delays the Euler–Lotka root.

    ``among`` masks the carriers that count, and must hold all that they lead to.
    """
    delays, per_case = structure.delays, per_case * among
    ending = per_case * delays.ends[:, None]
    running = structure.moves.T @ (per_case - ending)
    if not delays:
        running = running[np.ix_(among, among)]
        return max(float(np.linalg.eigvals(running[np.ix_(c, c)]).real.max()) for c in strong_components(running != 0))

    from scipy.optimize import brentq

    lengths, generator = delays.lengths(parameter), delays.generator(per_case)
    plain = np.flatnonzero((lengths == 0) & among)
    generator[plain, plain] = np.minimum(running[plain, plain], 0)
    entering = running - generator
    passing = structure.moves.T @ ending + np.diag((lengths > 0) & among)

    def excess(rate: float) -> float:
        """The entries into states that one entry leads to, each discounted at ``rate``, less 1."""
        holds, releases = delays.passage(generator, parameter, rate)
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
