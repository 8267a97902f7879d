"""The time until nobody is infected."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kermack.exact.outbreak import cap_note, chance_of_overflow, outbreak_rules, start_note
from kermack.exact.sis_limits import approximations
from kermack.markov import extent
from kermack.markov.hitting import HittingTime
from kermack.markov.passage import Passage
from kermack.markov.spaces import Space, explore

if TYPE_CHECKING:
    import pandas as pd

    from kermack.model import Model


class Duration(HittingTime):
    """The distribution of the time until nobody is infected, in the model's unit.

    It has ``mean``, ``std``, ``moment(r)``, ``cdf(t)``, ``sf(t)`` and ``quantile(p)``, and ``log10_mean``,
    ``log10_std`` and ``log10_quantile(p)`` for times past the range of a double. ``probability`` is the chance that
    the outbreak ends at all, and ``beyond`` the chance that a cap blocks an event first. For an SIS chain,
    ``approximations`` holds the large-N formulas that apply.
    """

    name = "duration"

    def __init__(self, space: Space, passage: Passage, unit: str | None, settled: np.ndarray | None = None) -> None:
        start = space.start if settled is None else settled
        super().__init__(passage, start)
        self._space, self.unit = space, unit or ""
        self.beyond = chance_of_overflow(space, start)
        self.approximations = approximations(space, int(space.infected[space.first]) if settled is None else None)
        self.notes = (
            *cap_note(space.rules, self.beyond, "Such events are blocked, so the times are those of the capped model."),
            *start_note(space.rules),
            *map(repr, self.approximations),
        )

    @property
    def state_count(self) -> int:
        """How many states the chain has."""
        return self._space.size

    @cached_property
    def _index(self) -> pd.Index:
        """The states, by as few coordinates as tell them apart, the infected ones for choice."""
        import pandas as pd

        rules = self._space.rules
        chosen: list[int] = []
        for place in np.argsort(-rules.infected, kind="stable").tolist():
            if np.linalg.matrix_rank(np.vstack([rules.changes, 0 * rules.start])[:, [*chosen, place]]) > len(chosen):
                chosen.append(place)
        chosen = sorted(chosen) or [int(np.argmax(rules.infected))]
        states = [rules.flat.states[rules.kept[place]] for place in chosen]
        staged = {state.label for state in rules.flat.states if state.stage > 0}
        names = [f"{state.label} stage {state.stage + 1}" if state.label in staged else state.label for state in states]
        columns = self._space.states[:, chosen].T
        return (
            pd.MultiIndex.from_arrays(columns, names=names) if len(names) > 1 else pd.Index(columns[0], name=names[0])
        )

    def _by_start(self, log10: bool) -> pd.Series:
        import pandas as pd

        return pd.Series(
            self._passage.mean_times(log10), self._index, name="log10_mean" if log10 else "mean"
        ).sort_index()

    @property
    def by_start(self) -> pd.Series:
        """The mean from each state that the model can reach: ``by_start[i]`` for SIS, ``by_start[s, i]`` for SIR."""
        return self._by_start(log10=False)

    @property
    def log10_by_start(self) -> pd.Series:
        """log₁₀ of ``by_start``, right also past the range of a double."""
        return self._by_start(log10=True)


def duration(
    model: Model, *, dt: float | None = None, cap: extent.CapOption = None, max_states: int | None = None
) -> Duration:
    """The distribution of the time until nobody is infected, with a small relative error in a mean of any size.

    With ``dt`` the chain moves in steps, each with at most one event, and times are still in the model's unit.
    ``cap`` blocks the events that would take an unbounded compartment above it.
    """
    rules = outbreak_rules(model, "The duration", cap, every_event=dt is not None)
    space = explore(extent.with_caps(rules, cap), max_states)
    return Duration(space, Passage(space.rates, space.infected == 0, space.checked_step(dt)), model.unit)
