"""Fixed stays as rates.

Let Q hold the rates at which other events take people out of a fixed stay of length τ, or move them between its levels
with their clocks. If entries e grow like exp(λt), the stay holds x = ∫₀^τ exp((Q − λ)a) da · e and releases
exp((Q − λ)τ) · e. That is Hx for a matrix H(λ), so at any one λ the stay acts exactly like exits at the rates H.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kermack.deterministic.analysis.jacobians import Tape
from kermack.errors import UnsupportedError
from kermack.model.flat import Flat


class Stays:
    """The fixed waits in ``states`` (and in the mask ``among``), seen by the transitions ``rows``.

    Indices count within those two. ``held`` lists the waiting states, ``ends`` masks the rows that end a wait,
    ``carried`` lists (row, from, to), and ``classes`` the sets of states between which a clock travels.
    """

    def __init__(self, flat: Flat, rows: np.ndarray, states: np.ndarray, among: np.ndarray | None = None) -> None:
        place = {int(state): i for i, state in enumerate(states) if among is None or among[state]}
        self._waits = {place[wait.state]: wait for wait in flat.waits if wait.state in place}
        self.held, self.size = np.array(list(self._waits), dtype=int), len(states)
        self.ends = np.isin(rows, [row for wait in self._waits.values() for row in wait.transitions])
        self.carried: list[tuple[int, int, int]] = []
        self.taken = np.zeros((len(rows), len(states)))
        members = {state: {state} for state in self._waits}
        for i, row in enumerate(rows if self._waits else ()):
            for state, change in flat.transitions[row].changes:
                if change < 0 and place.get(state) in members and not self.ends[i]:
                    self.taken[i, place[state]] = -change
            for a, b in ((place.get(a, -1), place.get(b, -1)) for a, b in flat.transitions[row].carries):
                if a in members and b in members:
                    self.carried.append((i, a, b))
                    joined = members[a] | members[b]
                    members.update(dict.fromkeys(joined, joined))
        self.classes = [np.array(sorted(group)) for state, group in members.items() if state == min(group)]

    def __bool__(self) -> bool:
        return bool(self._waits)

    @cached_property
    def _durations(self) -> Tape:
        return Tape([wait.duration for wait in self._waits.values()])

    def lengths(self, parameter: np.ndarray) -> np.ndarray:
        """The length of the stay in each state; 0 where there is none."""
        lengths = np.zeros(self.size)
        lengths[self.held] = self._durations((), parameter)
        for group in self.classes:
            if np.ptp(lengths[group]) > 1e-12 * lengths[group[0]]:
                raise UnsupportedError(
                    f"People take the clock of '{self._waits[group[0]].label}' between levels whose fixed waits "
                    "differ, and thresholds cannot honour that. Give the levels one length, write the wait as "
                    "erlang(mean, stages), or simulate with km.outcomes."
                )
        return lengths

    def generator(self, per_head: np.ndarray) -> np.ndarray:
        """Q, from each row's rate for one person in each state."""
        generator = np.diag(-(self.taken * per_head).sum(axis=0))
        for row, source, target in self.carried:
            generator[target, source] += per_head[row, source]
        return generator

    def passage(self, generator: np.ndarray, lengths: np.ndarray, growth: complex) -> tuple[np.ndarray, np.ndarray]:
        """What the stays hold, and what they release, for a unit rate of entry into each state."""
        holds = np.zeros((self.size, self.size), dtype=np.result_type(growth, float))
        releases = holds.copy()
        for group in self.classes:
            block, k, length = np.ix_(group, group), len(group), lengths[group[0]]
            exponent = (generator[block] - growth * np.eye(k)) * length
            if k == 1:
                holds[block] = length * (np.expm1(exponent) / exponent if exponent else 1)
                releases[block] = np.exp(exponent)
            else:
                from scipy.linalg import expm

                both = expm(np.block([[exponent, np.eye(k)], [np.zeros((k, 2 * k))]]))
                releases[block], holds[block] = both[:k, :k], length * both[:k, k:]
        return holds, releases

    def hazards(self, per_head: np.ndarray, parameter: np.ndarray, growth: complex) -> np.ndarray:
        """H(λ), shape (states, states)."""
        holds, releases = self.passage(self.generator(per_head), self.lengths(parameter), growth)
        block = np.ix_(self.held, self.held)
        releases[block] = np.linalg.solve(holds[block].T, releases[block].T).T
        return releases

    def as_rates(self, slopes: np.ndarray, parameter: np.ndarray, growth: complex) -> np.ndarray:
        """Slopes (rows, states) with the stand-ins for the ends of waits turned into flows."""
        if not self:
            return slopes
        return np.where(self.ends[:, None], slopes @ self.hazards(slopes, parameter, growth), slopes)
