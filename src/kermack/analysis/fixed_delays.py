"""Delays on clocks as rates: what both thresholds and equilibria put in their place.

Let Q hold the rates at which competing events take people out of a fixed delay of length τ, or move them between its
levels with their clocks. If entries e grow like exp(λt), the delay holds x = ∫₀^τ exp((Q − λ)a) da · e and releases
exp((Q − λ)τ) · e. That is Hx for a matrix H(λ), so at any one λ the delay acts exactly like exits at the rates H.
Where τ is drawn from a law, both are averaged over it, which makes the second its Laplace transform.

``FixedDelays.exit_rates`` gives H as numbers, for any Q and a complex λ, which thresholds need. ``steady_exit`` gives
Hx as a term, where no clock moves and so H = h / (exp(hτ) − 1) with h = λ − Q. Equilibria need the term, because
Newton's method and continuation differentiate it by the states and by a parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from kermack.errors import UnsupportedError
from kermack.expr import terms
from kermack.expr.autodiff import Tape
from kermack.expr.calculus import per_capita_rate
from kermack.expr.terms import ZERO, Term
from kermack.model.flat import Flat
from kermack.model.laws import WaitLaw

_MOST_EXPONENT = 500.0  # far out in a tail, under a decline too steep to be the growth rate
_quadrature = lru_cache(maxsize=256)(WaitLaw.quadrature)


class FixedDelays:
    """The fixed delays in ``states`` (and in the mask ``among``), seen by the transitions ``rows``.

    Indices count within those two. ``delayed`` lists the states with a delay, ``ends`` masks the rows that complete
    one, and ``taken`` (rows, states) is how many the other rows take out early. ``carried`` lists (row, from, to) for
    each move that keeps its clock, and ``classes`` the sets of states between which a clock travels.
    """

    def __init__(self, flat: Flat, rows: np.ndarray, states: np.ndarray, among: np.ndarray | None = None) -> None:
        place = {int(state): i for i, state in enumerate(states) if among is None or among[state]}
        self._waits = {place[wait.state]: wait for wait in flat.delays if wait.state in place}
        self.delayed, self.size = np.array(list(self._waits), dtype=int), len(states)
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
        """The length of the delay in each state, or its mean; 0 where there is none."""
        lengths = np.zeros(self.size)
        lengths[self.delayed] = self._durations((), parameter)
        for group in self.classes:
            if np.ptp(lengths[group]) > 1e-12 * lengths[group[0]]:
                raise UnsupportedError(
                    f"People take the clock of '{self._waits[group[0]].label}' between levels whose fixed waits "
                    "differ, and thresholds cannot honour that. Give the levels one length, write the wait as "
                    "erlang(mean, stages), or simulate with km.outcomes."
                )
        return lengths

    def generator(self, hazards: np.ndarray) -> np.ndarray:
        """Q, from each row's rate for one person in each state."""
        generator = np.diag(-(self.taken * hazards).sum(axis=0))
        for row, source, target in self.carried:
            generator[target, source] += hazards[row, source]
        return generator

    def competing_hazard(self, rates: Sequence[Term], state: int) -> Term:
        """−Q for one state as a term, from the rows' ``rates``: how fast other events cut its delay short, per head."""
        holder = terms.state(state)
        return terms.add_up(
            count * (per_capita_rate(rate, holder) or rate / holder)
            for count, rate in zip(self.taken[:, state].tolist(), rates, strict=True)
            if count and rate is not ZERO
        )

    @cached_property
    def _laws(self) -> Tape:
        return Tape([term for wait in self._waits.values() for term in (wait.drawn.shape, wait.drawn.scale)])

    def heavy_tailed(self, parameter: np.ndarray) -> list[str]:
        """The events whose waits have longer tails than any exponential."""
        shapes = zip(self._waits.values(), self._laws((), parameter)[::2], strict=True) if self else ()
        return [wait.label for wait, shape in shapes if wait.law and wait.law.heavy(shape)]

    def passage(self, generator: np.ndarray, parameter: np.ndarray, growth: complex) -> tuple[np.ndarray, np.ndarray]:
        """What the delays hold, and what they release, for a unit rate of entry into each state.

        A drawn wait needs a real ``growth``, and no clock that moves (see ``wait_forms.for_thresholds``).
        """
        holds = np.zeros((self.size, self.size), dtype=np.result_type(growth, float))
        releases, lengths = holds.copy(), self.lengths(parameter)
        laws = dict(zip(self._waits, self._laws((), parameter).reshape(-1, 2).tolist(), strict=True))
        for group in self.classes:
            block, k, length = np.ix_(group, group), len(group), lengths[group[0]]
            exponent = (generator[block] - growth * np.eye(k)) * length
            if (law := self._waits[group[0]].law) and exponent.item():
                times, chances = _quadrature(law, *laws[group[0]])
                exponents = np.minimum(exponent.item() / length * times, _MOST_EXPONENT)
                holds[block] = chances @ np.expm1(exponents) * length / exponent
                releases[block] = chances @ np.exp(exponents)
            elif k == 1:
                holds[block] = length * (np.expm1(exponent) / exponent if exponent else 1)
                releases[block] = np.exp(exponent)
            else:
                from scipy.linalg import expm

                both = expm(np.block([[exponent, np.eye(k)], [np.zeros((k, 2 * k))]]))
                releases[block], holds[block] = both[:k, :k], length * both[:k, k:]
        return holds, releases

    def exit_rates(self, hazards: np.ndarray, parameter: np.ndarray, growth: complex) -> np.ndarray:
        """H(λ), shape (states, states)."""
        holds, releases = self.passage(self.generator(hazards), parameter, growth)
        block = np.ix_(self.delayed, self.delayed)
        releases[block] = np.linalg.solve(holds[block].T, releases[block].T).T
        return releases

    def as_rates(self, jacobian: np.ndarray, parameter: np.ndarray, growth: complex) -> np.ndarray:
        """A Jacobian of rates, (rows, states), with the stand-ins for the ends of delays turned into flows."""
        if not self:
            return jacobian
        return np.where(self.ends[:, None], jacobian @ self.exit_rates(jacobian, parameter, growth), jacobian)


def steady_exit(state: int, hazard: Term, duration: Term) -> Term:
    """The flow that completes a delay in a steady state: x h / (exp(hτ) − 1), or x / τ without a competing hazard."""
    z = hazard * duration
    survival = terms.apply("exp", -z)
    ratio = terms.where(terms.apply("abs", z) < 0.01, 1 - z / 2 + z**2 / 12 - z**4 / 720, z * survival / (1 - survival))
    return terms.state(state) * ratio / duration
