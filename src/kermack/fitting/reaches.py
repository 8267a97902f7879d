"""How far the search may carry a parameter before the equations get too fast to solve in good time.

Data often favour a stage of no length at all. Following its rate to 10⁹ would take minutes and change no answer, so a
value at which the stage is over in an instant stands in for the limit.
"""

from __future__ import annotations

import math

import numpy as np

from kermack.inference.parameters import LOG_REACH
from kermack.model import terms
from kermack.model.flat import Flat, work_out
from kermack.model.terms import Term

_FASTEST = 1e4  # turnovers of a compartment within the time that the data cover
_LEAST_REACH = math.log(30)
_STEPS_PER_WAIT = 6  # a delay equation takes a step for each wait, where a rate takes one for about six turnovers


class Paces:
    """The fastest rate per head, with people spread evenly over the states, before or after any action."""

    def __init__(self, flat: Flat, span: float) -> None:
        self._flat, self._span = flat, span
        self._level = float(np.abs(flat.initial_state).mean()) or 1.0
        paces = [each.rate / self._level for each in flat.transitions if any(change < 0 for _, change in each.changes)]
        paces += [_STEPS_PER_WAIT / wait.duration for wait in flat.waits]
        paces += [_STEPS_PER_WAIT / action.period for action in flat.actions]
        changes = (change for action in flat.actions for step in action.steps for change in step)
        later = {each.parameter: each.value for each in changes if each.parameter is not None}
        self._paces = list(dict.fromkeys([*paces, *terms.substitute(paces, later)]))

    def reach(self, leaf: Term, start: float) -> tuple[float, float]:
        """The logarithms of the factors by which a positive parameter may fall and rise from ``start``."""
        flat, steps = self._flat, np.arange(0, LOG_REACH + 0.25, 0.5)
        with np.errstate(all="ignore"):
            values = work_out(
                flat.definitions, len(flat.states), len(flat.parameters), {leaf: start * np.exp([-steps, steps])}
            )
            state = [
                self._level if entry.compartment else x for entry, x in zip(flat.states, values["state"], strict=True)
            ]
            fastest = np.zeros((2, len(steps)))
            for pace in terms.evaluate(self._paces, state=state, parameter=values["parameter"], time=self._span / 2):
                fastest = np.fmax(fastest, self._span * np.abs(pace))
        too_fast = (fastest > np.maximum(_FASTEST, 2 * fastest[:, :1])) & (steps >= _LEAST_REACH)
        down, up = (float(steps[np.argmax(side)]) if side.any() else LOG_REACH for side in too_fast)
        return down, up
