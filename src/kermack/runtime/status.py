"""How a run ends: the status codes of all kernels, the control array that interrupts one, and errors for bad rates.

A kernel cannot raise. It returns a status and leaves its workspace as it was at that moment, and the Python around it
builds the message. A failure is negative, and every other status is not.
"""

import numpy as np

from kermack.codegen.workspace import STATE, TIME
from kermack.errors import NumericalError, listing
from kermack.expr import terms
from kermack.jit import borrowing
from kermack.model.equations import guard_vacancies, whole_rates
from kermack.model.flat import Flat

RUNNING = 0  # nothing to report: go on
FINISHED = 1
INTERRUPTED = 2  # ``keep_going`` said no
AT_STOP = 3  # exact and network: actions must be settled before the engine goes on
REVIEW = 4  # ODE: Python should look at the run's pace and stiffness
NO_ROOM = 5  # ODE: the history of fixed waits is full; Python enlarges it
UNSTARTED = 6  # a particle at time 0, before its first actions

ENDLESS = -1  # actions set each other off without end
BAD_VALUE = -2  # an action gives a value that is not finite, or a negative number of people
BROKEN_CHECK = -3  # after the actions, a share or a wait is no longer valid
BAD_RATE = -4  # a rate is negative or not finite
BAD_COEFFICIENT = -5  # network: so is one term of a rate
UNBOUNDED = -6  # exact and network: thinning finds no bound over any window of time
TOO_MANY_EVENTS = -7  # exact and network
TOO_MANY_STEPS = -8  # fixed steps: a run without a horizon does not end
TOO_MANY_PEOPLE = -9  # binomial: a count passes 2⁵³
STEP_TOO_LONG = -10  # dtmc: probabilities sum above 1; difference equations: a state loses more than it holds
STALLED = -11  # ODE: even the shortest step fails
CHATTER = -12  # ODE: a rate switches back and forth without end
TOO_MANY_CLOCKS = -13  # exact and binomial: the waits need more room than can be had
ACTION_FAILURES = (ENDLESS, BAD_VALUE, BROKEN_CHECK)

# The horizon of a run that is followed to its end. Infinity itself is the time of an event that cannot happen.
NEVER = 1e300
# What a run gives in place of a path, and the position of each in its output.
OUTCOMES = ("final_size", "peak", "peak_time", "duration", "ended")
FINAL_SIZE, PEAK, PEAK_TIME, DURATION, ENDED = range(len(OUTCOMES))

# The entries of a control array, which a kernel shares with the thread that watches it.
CANCEL, _POLLS_LEFT, DONE = range(3)


def new_control(polls: float = np.inf) -> np.ndarray:
    """A control that lets a kernel go on for ``polls`` calls of ``keep_going``, or until ``CANCEL`` is set."""
    return np.array([0.0, polls, 0.0])


def interrupted(control: np.ndarray) -> bool:
    return bool(control[CANCEL] or control[_POLLS_LEFT] < 0)


@borrowing
def keep_going(control: np.ndarray, done: float) -> bool:
    """Report the runs done so far, in part too. Call it at least every 0.1 ms or so, and return at once on False."""
    control[DONE] = done
    control[_POLLS_LEFT] -= 1
    return control[CANCEL] == 0 and control[_POLLS_LEFT] >= 0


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
