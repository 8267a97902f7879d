"""How a running kernel hears that it should stop, and says how far it has come."""

import numpy as np

from kermack.jit import borrowing

STOP, PATIENCE, DONE = 0, 1, 2


def new_control(patience: float = np.inf) -> np.ndarray:
    """A control that lets a kernel go on for ``patience`` calls of ``keep_going``, or until ``STOP`` is set."""
    return np.array([0.0, patience, 0.0])


def interrupted(control: np.ndarray) -> bool:
    return bool(control[STOP] or control[PATIENCE] < 0)


@borrowing
def keep_going(control: np.ndarray, done: float) -> bool:
    """Report the runs done so far, in part too. Call it at least every 0.1 ms or so, and return at once on False."""
    control[DONE] = done
    control[PATIENCE] -= 1
    return control[STOP] == 0 and control[PATIENCE] >= 0
