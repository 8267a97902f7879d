"""How a running kernel hears that it should stop, and says how far it has come.

The error for a rate that cannot be one.
"""

import numpy as np

from kermack.codegen.workspace import STATE, TIME
from kermack.errors import NumericalError, listing
from kermack.expr import terms
from kermack.jit import borrowing
from kermack.model.equations import guard_vacancies, whole_rates
from kermack.model.flat import Flat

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


def situation(flat: Flat, w: np.ndarray, run: str = "") -> str:
    """The time and the state of a workspace, for a message. ``run`` is a phrase such as " in run 3"."""
    return f"at time {w[TIME]:.10g}{run}, with {flat.describe_state(w[STATE : STATE + len(flat.states)])}"


def rate_error(flat: Flat, w: np.ndarray, run: str = "", *, whole: bool) -> NumericalError:
    """Name the event whose rate is negative or not finite in the workspace ``w``, with the parameters that it reads."""
    state, parameter = w[STATE:], w[STATE + len(flat.states) :]
    written = whole_rates(flat) if whole else guard_vacancies(flat, [each.rate for each in flat.transitions])
    rates = np.array(terms.evaluate(written, state=state, parameter=parameter, time=w[TIME]), dtype=float)
    worst = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
    if 0 <= rates[worst] < np.inf:
        worst = int(np.argmax(rates))
    used = listing(f"{flat.parameters[j]} = {parameter[j]:.6g}" for j in terms.leaves([written[worst]], "parameter"))
    advice = "Look for a division by zero, the root or logarithm of a negative number, or growth without bound."
    if rates[worst] < 0:
        advice = "A rate cannot be negative: correct the formula or the parameters, or write max(0, ...)."
    return NumericalError(
        f"The rate of '{flat.transitions[worst].label}' is {rates[worst]:.6g} {situation(flat, w, run)}"
        f"{f' ({used})' if used else ''}. {advice}"
    )
