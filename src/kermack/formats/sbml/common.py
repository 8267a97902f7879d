"""What reading and writing SBML share.

These are the namespace of kermack's own annotation, the units of time, unique names, and the test of where kermack's
rule that an event needs its sources, which SBML lacks, could make a difference.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from kermack.calendars import DAYS
from kermack.expr import terms
from kermack.expr.calculus import vanishes
from kermack.expr.terms import Term
from kermack.model.flat import Flat, stages_of

NAMESPACE = "urn:kermack:sbml:1"
# The units that are written to, and recognised in, a file's unit definitions.
SECONDS = {unit: float(round(days * 86400)) for unit, days in DAYS.items() if unit != "fortnight"}
_PROBES = 48


class UniqueNames:
    """Hands out names that differ from each other and from those already ``taken``."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def fresh(self, wanted: str) -> str:
        name, repeat = wanted, 1
        while name in self._taken:
            repeat += 1
            name = f"{wanted}_{repeat}"
        self._taken.add(name)
        return name


def rate_persists(flat: Flat, rate: Term, cell: Term, held: int = 0) -> bool:
    """Whether ``rate`` is seen to be positive while the compartment ``cell`` holds only ``held``.

    Where the form of the rate does not settle it, states and times of many sizes are tried. Parameters that are 0 are
    tried at other values too, since they are often switches.
    """
    stages = stages_of(cell)
    if vanishes(rate, set(map(terms.state, stages))) and not held:
        return False
    random = np.random.default_rng(0)

    def sizes() -> np.ndarray:
        return 10 ** random.uniform(0, 4, _PROBES) * np.linspace(1e-3, 1, _PROBES)

    state = {
        i: np.ceil(flat.initial_state[i] * random.random(_PROBES) + sizes()) for i in terms.leaves([rate], "state")
    }
    state |= {stage: np.full(_PROBES, held * (stage == stages[0]), float) for stage in stages}
    switches = random.random(_PROBES) * (np.arange(_PROBES) % 2)
    parameter = {i: flat.parameter_values[i] or switches for i in terms.leaves([rate], "parameter")}
    return bool(np.any(terms.evaluate([rate], state=state, parameter=parameter, time=sizes())[0] > 0))
