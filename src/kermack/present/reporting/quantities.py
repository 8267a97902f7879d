"""What the report follows over time, in the solution and in the runs alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.model import terms
from kermack.model.flat import Flat
from kermack.model.terms import Term

MOST_COMPARTMENTS = 12
_EVENTS = ("count", "total")


def infected_term(flat: Flat) -> Term:
    return terms.add_up(terms.state(i) for i in np.flatnonzero(flat.infected).tolist())


def infections_term(flat: Flat) -> Term:
    """New infections since the previous output. An event with a choice of targets that differ in this has none."""
    gains: dict[int, set[int]] = {}
    for transition in flat.transitions:
        if transition.counter >= 0:
            gains.setdefault(transition.counter, set()).add(transition.infections)
    if any(len(each) > 1 for each in gains.values()):
        return terms.ZERO
    return terms.add_up(Term("count", (), counter) * min(gain) for counter, gain in gains.items())


def compartment_terms(flat: Flat) -> dict[str, Term]:
    """Each compartment summed over its groups. Where there are too many to draw, the infected come first."""
    names = [name for name, variable in flat.variables.items() if variable.kind == "compartment"]
    infected = {state.name for state in flat.states if state.infected}
    kept = sorted(names, key=lambda name: name not in infected)[:MOST_COMPARTMENTS]
    return {name: terms.add_up(flat.variables[name].cells) for name in names if name in kept}


@dataclass(frozen=True, eq=False)
class Observed:
    """A data column tied to a term. Each count covers the time from ``since`` to ``times``; a gap is NaN."""

    column: str
    expression: str
    term: Term
    times: np.ndarray
    since: np.ndarray
    values: np.ndarray

    @property
    def is_count(self) -> bool:
        """Whether the term has a value only for an interval between rows."""
        return bool(terms.leaves([self.term], "count"))

    def up_to(self, until: float) -> Observed:
        """The rows from time 0 to ``until``."""
        kept = (self.times >= 0) & (self.times <= until)
        return replace(self, times=self.times[kept], since=np.maximum(self.since[kept], 0), values=self.values[kept])

    def _parts(self) -> dict[Term, Term]:
        """The largest parts of the term that read no event or only add events up, and the cell that records each."""
        eventful: dict[Term, bool] = {}
        for term in terms.walk([self.term]):
            eventful[term] = term.op in _EVENTS or any(eventful[arg] for arg in term.args)

        def is_whole(term: Term) -> bool:
            return not eventful[term] or (term.op == "sum" and {arg.op for arg in term.args} in ({"count"}, {"total"}))

        reached = terms.walk([self.term], lambda term: not is_whole(term))
        parts = [term for term in reached if term.op != "number" and (is_whole(term) or term.op in _EVENTS)]
        counts = {leaf: Term("count", (), leaf.value) for leaf in eventful if leaf.op == "total"}
        return dict(zip(parts, terms.substitute(parts, counts), strict=True))

    @property
    def cells(self) -> list[Term]:
        return list(self._parts().values())

    def predict(self, recorded: Mapping[Term, np.ndarray], grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the term at them, from ``cells`` recorded as [run, time] on a grid that holds the rows' times."""
        at = np.searchsorted(grid, self.times) if self.is_count else np.arange(len(grid))
        parts, inputs = self._parts(), []
        for part, cell in parts.items():
            kind = part.args[0].op if part.op == "sum" else part.op
            running = np.cumsum(recorded[cell], axis=1) if kind in _EVENTS else recorded[cell]
            inputs.append(running[:, at] - (running[:, np.searchsorted(grid, self.since)] if kind == "count" else 0))
        (plain,) = terms.substitute([self.term], {part: terms.supplied(i) for i, part in enumerate(parts)})
        return grid[at], np.atleast_2d(terms.evaluate([plain], input=inputs)[0] + np.zeros(len(at)))


def all_cells(flat: Flat, observed: Sequence[Observed]) -> list[Term]:
    cells = [infected_term(flat), infections_term(flat), *compartment_terms(flat).values()]
    return list(dict.fromkeys([*cells, *(cell for each in observed for cell in each.cells)]))


def with_rows(grid: np.ndarray, observed: Sequence[Observed]) -> np.ndarray:
    """The grid with the times that counts need. A time of the grid that all but meets one of them gives way."""
    needed: Any = np.unique([t for each in observed if each.is_count for t in (*each.times, *each.since)])
    if not len(needed):
        return grid
    nearest = needed[np.searchsorted((needed[1:] + needed[:-1]) / 2, grid)]
    return np.union1d(grid[(np.abs(grid - nearest) > 1e-6 * grid[-1]) | (grid == 0)], needed)
