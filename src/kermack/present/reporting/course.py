"""What a model's equations do over the report's horizon: the peak, the size, and whether it all ends."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from kermack.deterministic.solver import Solver
from kermack.errors import KermackError
from kermack.model import Model, terms
from kermack.present.reporting.quantities import Observed, all_cells, infected_term, infections_term, with_rows

_POINTS = 1000
_FURTHER = 6


def is_whole(model: Model) -> bool:
    """Whether the model starts with whole people, and so can be simulated event by event."""
    return not (model.flat.initial_state % 1).any()


class Course:
    """The solution up to ``until``, as ``recorded[term][0, time]``.

    ``end`` is the time at which the number infected falls for good below ``floor``: half a case, or for a model that
    does not count whole people a thousandth of the peak. It is sought up to six times as far as ``until``, and is
    None if not found. ``size``, ``peak`` and ``events`` are then for the whole outbreak, and else for the horizon.
    """

    def __init__(self, model: Model, until: float, observed: Sequence[Observed]) -> None:
        flat = model.flat
        counts = (cell for each in flat.variables.values() if each.kind == "event" for cell in each.cells)
        self._terms = infected_term(flat), infections_term(flat), terms.add_up(counts)
        self._cells = list(dict.fromkeys([*all_cells(flat, observed), *self._terms]))
        self._solver = Solver(flat, self._cells)
        self.until, self.times = until, with_rows(np.linspace(0, until, _POINTS + 1), observed)
        self.recorded = dict(zip(self._cells, self._solver(self.times)[:, None], strict=True))
        self.infected = self.recorded[self._terms[0]][0]
        times, rows = self.times, self._rows(self.times)
        self.floor = 0.5 if is_whole(model) else 1e-3 * self.infected.max()
        self.end = None
        if self.infected.any():
            with suppress(KermackError):  # Equations that fail past the horizon are not the report's concern.
                further = np.append(times, np.linspace(until, _FURTHER * until, 2 * _POINTS + 1)[1:])
                longer = self._rows(further)
                above = np.flatnonzero(longer[0] >= self.floor)
                if len(above) and further[above[-1]] < 0.9 * further[-1]:
                    times, rows = further, longer
                    fine, infected = self._between(times, above[-1], above[-1] + 1)
                    self.end = float(fine[np.argmax(infected < self.floor)])
        infected, infections, events = rows
        last = len(times) if self.end is None else np.flatnonzero(infected >= 1e-3 * self.floor)[-1] + 1
        self.size = None if self._terms[1].op == "number" else float(infections.sum())
        self.events = float(events[: max(last, len(self.times))].sum())
        fine, near = self._between(times, max(infected.argmax() - 1, 0), min(infected.argmax() + 1, len(times) - 1))
        self.peak_time, self.peak = float(fine[near.argmax()]), float(near.max())

    def _rows(self, times: np.ndarray) -> np.ndarray:
        """The infected, and the infections and all events since the previous time."""
        return self._solver(times)[[self._cells.index(term) for term in self._terms]]

    def _between(self, times: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid between two of the times, and the number infected on it."""
        fine = np.linspace(times[first], times[last], 401)
        return fine, self._rows(fine)[0]

    @property
    def late(self) -> np.ndarray:
        """The number infected in the second half of the horizon."""
        return self.infected[self.times >= self.until / 2]

    @property
    def trend(self) -> str:
        """How the horizon closes: ``steady``, ``waves``, ``rising`` or ``falling``."""
        late = self.late
        closing = late[-len(late) // 4 :]
        swing = np.abs(np.diff(late)).sum() - abs(late[-1] - late[0])
        if swing > 0.1 * late.mean() and np.ptp(late) > 0.1 * late.mean():
            return "waves"
        if np.ptp(closing) <= 0.01 * closing.mean() or swing > np.ptp(late):
            return "steady"
        return "rising" if closing[-1] > closing[0] else "falling"

    @property
    def trough(self) -> float:
        """The fewest infected between the first cases and the last return above ``floor``."""
        above = np.flatnonzero(self.infected >= self.floor)
        return float(self.infected[above[0] : above[-1] + 1].min()) if len(above) else self.floor
