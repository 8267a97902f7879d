"""The rates of the infected subsystem for each case: as cases go to 0 (tangents), or at any state (secants).

Everything here is defined by the values of the rates, so that their spelling plays no part. A case is a susceptible who
has changed state, not one more person: what it causes is the difference that it makes to a rate, per susceptible,
against the same population with that case handed back. What goes on with every case handed back is an import.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import NumericalError

if TYPE_CHECKING:
    from kermack.analysis.thresholds.structure import Structure

# Derivatives are taken just above 0, where "if(I > 0, ...)" is on its true branch. Two sizes tell a true derivative
# from that of a power of I, and powers of two make the rounding the same at both.
TINY = 2.0**-400
_FEW = 2.0**-200
_SIZES = np.array([0.0, _FEW, TINY])
_TRACE = 2.0**-100  # of susceptibles in an empty group, so that I / N has its limit without infection
_LOST = 1e-6  # a difference below this share of a rate has too few digits, and the derivative is the better figure

Time = float | np.ndarray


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


@dataclass(frozen=True)
class Coverage:
    """The ``share`` of each state that is vaccinated, and the state that they go to: ``refuge``, or -1 for none.

    Those whose refuge is their own state count there as before, but cannot be infected. Where the susceptibles have no
    state, ``prevented`` is the share of each of the subsystem's rows that no longer happens.
    """

    share: np.ndarray
    refuge: np.ndarray
    prevented: np.ndarray

    def apply(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state that the rates read, and the part of it that can be infected."""
        vaccinated = (state.T * self.share).T
        counted = state - vaccinated
        np.add.at(counted, self.refuge[self.refuge >= 0], vaccinated[self.refuge >= 0])
        return counted, state - vaccinated


def _with_traces(structure: Structure, state: np.ndarray) -> np.ndarray:
    return np.where(structure.susceptible, np.maximum(state.T, _TRACE), state.T).T


def thinning(structure: Structure, wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The factor, (rows, *batch), that takes each rate from the susceptibles ``present`` to those ``wanted``."""
    rows, sources = structure.supplies
    factor = np.ones((len(structure.rows), *present.shape[1:]))
    np.multiply.at(factor, rows, wanted[sources] / present[sources])
    return factor


def _tangents(
    structure: Structure, points: np.ndarray, parameter: np.ndarray, time: Time
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and their derivatives by the carriers at ``points``, (states, sizes, *batch). The first size is 0.

    An import that reads the size of the population changes with the cases, but as it does with their origins.
    """
    values, derivatives = structure.subsystem(points, parameter, time)
    imports = (values[:, :1] > 0) & structure.adds_only.reshape(-1, *[1] * (values.ndim - 1))
    if not imports.any():
        return values, derivatives
    free = points[:, :1]
    by_origin, place = structure.by_origins(free, parameter, time)[1], np.cumsum(structure.susceptible) - 1
    rows, sources = structure.supplies
    rounding = np.abs(by_origin)
    by_origin[rows, place[sources]] -= values[rows, :1] / free[sources]
    cases, origins = structure.returns
    shares, dilution, noise = structure.return_shares(free), *np.zeros((2, *derivatives[:, :, :1].shape))
    np.add.at(dilution.swapaxes(0, 1), cases, (by_origin[:, place[origins]] * shares).swapaxes(0, 1))
    np.add.at(noise.swapaxes(0, 1), cases, (1e-13 * rounding[:, place[origins]] * shares).swapaxes(0, 1))
    caused = np.where((np.abs(derivatives) <= noise) | (derivatives - dilution <= noise), 0, derivatives - dilution)
    return values, np.where(imports[:, None], caused, derivatives)


def linearise(
    structure: Structure, state: np.ndarray, parameter: np.ndarray, time: Time = 0.0, coverage: Coverage | None = None
) -> Linearisation:
    """The linearisation at a disease-free ``state``, (states,) or (states, times)."""
    counted, exposed = coverage.apply(state) if coverage else (state, state)
    counted = _with_traces(structure, counted)
    points = np.repeat(counted[:, None], 3, axis=1)
    points[structure.carriers] = _SIZES.reshape(3, *[1] * (state.ndim - 1))
    values, derivatives = _tangents(structure, points, parameter, time)
    factor = thinning(structure, exposed, counted)[:, None]
    if coverage:
        factor = (factor.T * (1 - coverage.prevented)).T
    with np.errstate(invalid="ignore"):
        values, coarse, fine = values * factor, derivatives[:, :, 1] * factor, derivatives[:, :, 2] * factor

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


def rates_per_case(structure: Structure, states: np.ndarray, parameter: np.ndarray, time: Time) -> np.ndarray:
    """Each transition's rate shared out among the cases behind it, shape (points, rows, carriers).

    These are secants, not derivatives, so (F − V)x is the true rate of change however incidence saturates, and the
    number is 1 at an endemic state. Imports are left out. Where a rate is a sum over routes, each route has its own
    secant. Otherwise the cases share the rate in the proportions that hold while they are few.
    """
    carriers, taken = structure.carriers, structure.moves < 0
    states = np.maximum(states, np.where(structure.people, 0, -np.inf)[:, None])
    points = _with_traces(structure, states)
    points[carriers] = cases = np.maximum(states[carriers], _FEW * np.abs(states).max(axis=0) + TINY)
    free = structure.hand_back(points)
    near = np.repeat(free[:, None], 2, axis=1)
    near[carriers, 1] = cases * _TRACE
    values, tangents = _tangents(structure, near, parameter, time)
    sole, depletion = (taken.sum(axis=1) == 1)[:, None], thinning(structure, points, free)
    imports = np.where(~sole & (values[:, 0] > 0), values[:, 0] * depletion, 0)
    weights = np.where(sole[:, None], taken[:, :, None], np.maximum(tangents[:, :, 1], 0) * depletion[:, None])
    due = structure.subsystem.values(points, parameter, time) - imports
    bent = (np.abs((weights * cases).sum(axis=1) - due) > 1e-9 * (due + imports)) & ((weights > 0).sum(axis=1) > 1)
    if bent.any():
        weights = np.where(bent[:, None], _by_route(structure, points, parameter, time, weights, bent), weights)
    behind = (weights * cases).sum(axis=1)
    scale = np.divide(
        due, behind, out=np.ones_like(due), where=(behind > 0) & ((due > _LOST * imports) | (imports == 0))
    )
    return np.moveaxis(weights * (scale * thinning(structure, states, points))[:, None], -1, 0)


def _by_route(
    structure: Structure, points: np.ndarray, parameter: np.ndarray, time: Time, weights: np.ndarray, bent: np.ndarray
) -> np.ndarray:
    """The ``weights``, with each carrier's own secant in the rows to which the carriers contribute independently."""
    drivers = np.flatnonzero(((weights > 0) & bent[:, None]).any(axis=(0, 2)))

    def contributions(state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates, what they lose without all the drivers, and what they lose without each."""

        def without(chosen: ArrayLike) -> np.ndarray:
            rest = structure.hand_back(state, np.isin(np.arange(weights.shape[1]), chosen))
            return structure.subsystem.values(rest, parameter, time) * thinning(structure, state, rest)

        rates, each = structure.subsystem.values(state, parameter, time), np.zeros_like(weights)
        for driver in drivers:
            each[:, driver] = np.where(weights[:, driver] > 0, rates - without(driver), 0)
        return rates, rates - without(drivers), each

    even = points.copy()  # a carrier that is nearly absent would pass any test of independence
    even[structure.carriers[drivers]] = points[structure.carriers[drivers]].max(axis=0)
    rates, together, each = contributions(even)
    independent = np.abs(each.sum(axis=1) - together) <= 1e-9 * rates
    rates, _, each = contributions(points)
    return np.where(independent[:, None] & (each > _LOST * rates[:, None]), each / points[structure.carriers], weights)


def with_cases(structure: Structure, free: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The states, (states, points), in which ``cases`` have been drawn from a disease-free state."""
    states = np.repeat(free[:, None], cases.shape[1], axis=1)
    states[structure.carriers] = cases
    least = 1e-3 * _with_traces(structure, free)[:, None]
    drawn = structure.hand_back(states) - free[:, None]
    return np.where(structure.susceptible[:, None], np.maximum(states - drawn, least), states)


def undepleted_rates(structure: Structure, free: np.ndarray, cases: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    """``rates_per_case`` among so many ``cases``, (carriers, points), as if they had used up no susceptibles."""
    states = with_cases(structure, free, cases)
    factor = thinning(structure, free[:, None], states).T[:, :, None]
    return np.maximum(np.nan_to_num(rates_per_case(structure, states, parameter, 0.0) * factor), 0)


def departure(rates: np.ndarray, linear: np.ndarray, among: np.ndarray) -> np.ndarray:
    """How far rates per case are from the linear ones, for the carriers ``among``: the largest |log ratio|."""
    rates, linear = (np.maximum(each[..., among], 1e-20 * np.abs(rates).max(initial=TINY)) for each in (rates, linear))
    return np.asarray(np.abs(np.log(rates / linear)).max(axis=(-2, -1), initial=0.0))
