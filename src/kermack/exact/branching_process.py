"""The multi-type branching process of a few cases, and its chance of going on for ever.

Everything is written for the chance of survival p = 1 − q, with no subtraction of near equals, so that it keeps its
digits near the threshold, where p is small.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kermack.deterministic.analysis.thresholds import linear
from kermack.deterministic.analysis.thresholds.carriers import reach
from kermack.deterministic.analysis.thresholds.structure import Structure
from kermack.errors import NumericalError

Map = Callable[[np.ndarray], np.ndarray]


def any_survives(counts: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """1 − Π (1 − p)^count for each row of ``counts`` and each column of ``survival``."""
    with np.errstate(divide="ignore"):
        return -np.expm1(counts @ np.maximum(np.log1p(-np.clip(survival, 0, 1)), -800))


class Process:
    """Each case sets off transitions at the rates ``per_case`` (rows, carriers), and they bring ``fresh`` cases.

    The case itself is ``taken`` by a transition or stays. If its fixed clock is carried it goes on, and is not fresh.
    """

    def __init__(self, structure: Structure, per_case: np.ndarray, parameter: np.ndarray) -> None:
        self.structure, self.per_case, self.parameter, self.stays = structure, per_case, parameter, structure.stays
        self.fresh, self.taken = np.maximum(structure.moves, 0), structure.moves < 0
        for row, _, target in self.stays.carried:
            self.fresh[row, target] -= 1
        self.lengths = self.stays.lengths(parameter) if self.stays else np.zeros(len(structure.carriers))
        self.running = per_case * ~self.stays.ends[:, None]

    def balance(self, running: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each type, the rate at which it starts a lasting line, and that at which it does so or ends."""
        return running.T @ lines, (running * ~self.taken).T @ lines + (running * self.taken).sum(axis=0)[:, None]

    def generation(self, survival: np.ndarray) -> np.ndarray:
        """The chance that a new case of each type has a lasting line, given its offspring's; (carriers, batch)."""
        lines = any_survives(self.fresh, survival)
        gain, loss = self.balance(self.running, lines)
        result = np.divide(gain, loss, out=np.zeros_like(gain), where=loss > 0)
        at_end = (self.per_case - self.running).T @ lines if self.stays else result
        for group in self.stays.classes:
            # With s of the stay left, p′(s) = gain − loss·p(s) + moves between levels, from p(0) = at_end.
            from scipy.linalg import expm

            k, place = len(group), {state: i for i, state in enumerate(group)}
            system = np.zeros((survival.shape[1], k + 1, k + 1))
            system[:, range(k), range(k)], system[:, :k, k] = -loss[group].T, gain[group].T
            for row, source, target in self.stays.carried:
                if source in place:
                    system[:, place[source], place[target]] += self.running[row, source] * (1 - lines[row])
            passed = expm(system * self.lengths[group[0]])
            result[group] = np.einsum("bij,jb->ib", passed[:, :k, :k], at_end[group]) + passed[:, :k, k].T
        return result

    def hopeful(self, floor: float = 1 + 1e-14) -> np.ndarray:
        """The types that lead to a class whose own reproduction number is above ``floor``."""
        new, moving = linear.matrices(self.structure, self.stays.as_rates(self.per_case, self.parameter, 0.0))
        links, growing = (new != 0) | (moving != 0), np.zeros(len(new), dtype=bool)
        for group in linear.classes(links):
            block = np.ix_(group, group)
            growing[group] = linear.next_generation_radius(new[block], moving[block]) > floor
        return reach(links.T, growing)


def greatest_fixed_point(step: Map, hopeful: np.ndarray, noise: float = 1e-15) -> np.ndarray:
    """The greatest p = step(p) that is 0 outside ``hopeful``. ``noise`` is the relative error of ``step``.

    The map is rising and concave, so Newton's method from p = 1 falls to it without overshooting, and gains at least a
    bit a step even next to the threshold (Esparza, Kiefer and Luttenberger 2010), where plain iteration takes for ever.
    """
    survival, types = hopeful.astype(float), np.flatnonzero(hopeful)
    count, width = len(types), 1e-5
    for _ in range(200 if count else 0):
        here = survival[types]
        nudges = np.eye(len(survival))[:, types] * here * width
        values = step(survival[:, None] - np.hstack([np.zeros((len(survival), 1)), nudges, 2 * nudges]))[types]
        image, near, far = values[:, :1], values[:, 1 : 1 + count], values[:, 1 + count :]
        # In units of each type's own p, which may differ by many powers of ten.
        slopes = (4 * (image - near) - (image - far)) / (2 * width * here[:, None])
        excess = image[:, 0] / here - 1
        if np.abs(excess).max() <= noise:
            return survival
        change = np.linalg.lstsq(np.eye(count) - slopes, excess, rcond=1e-15)[0]
        survival[types] = np.clip(here * (1 + np.maximum(change, -0.99)), 1e-300, 1)
        if np.abs(change).max() < 100 * noise:
            return survival
    if count and np.abs(here * change).max() > 1e-10:
        raise NumericalError("The outbreak probability did not converge. Estimate it with km.outcomes.")
    return survival
