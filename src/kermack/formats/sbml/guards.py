"""Where kermack's rule that an event needs its sources, which SBML lacks, could make a difference."""

import numpy as np

from kermack.model import terms
from kermack.model.algebra import vanishes
from kermack.model.flat import Flat, stages_of
from kermack.model.terms import Term

_PROBES = 48


def outlasts(flat: Flat, rate: Term, cell: Term, held: int = 0) -> bool:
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
