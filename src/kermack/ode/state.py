"""The integrator's state: the array ``s`` in which a run of the equations stands, beside the workspace.

The solver integrates components: the states, the matrices of fixed waits, and then plain integrals, which are the
arrivals in each wait and the events' counts. A step leaves each component's change as a polynomial in θ, the share of
the step that has passed: θ(c₀ + (1 − θ)(c₁ + θ(c₂ + (1 − θ)(c₃ + θ(c₄ + (1 − θ)(c₅ + θc₆)))))).
"""

from typing import NamedTuple

import numpy as np

from kermack.jit import inner
from kermack.runtime.discontinuities import Window

DEGREE = 7
# A compartment below this is empty. Near the end of the doubles' range, rounding could start an outbreak again.
EMPTY = 1e-260
# The side of a guard along which the solution slides. The others are -1, 0 and 1.
SLIDING = 2.0

(
    RTOL,
    ATOL,  # 0 for the default
    ROW,  # of the output
    LONGEST_DWELL,  # the longest DWELL of any run so far
    RESUMED,  # whether the schedule and the history already stand as the run left them
    STARTED,  # all from here on belongs to one run
    NOW,
    TARGET,  # where the step ends
    EDGE,  # the last time before the next jump
    STOP,  # the next time that no step may pass
    ERROR,  # of the step, in tolerances
    STEP_SIZE,  # to try next
    BREAK,  # why the equations start afresh now, if they do
    COLUMN,  # of the next output
    COLUMNS,
    LIMIT,  # outputs before this time can be written
    WORK,  # steps since the last review
    CROSSINGS,  # thresholds crossed since they were last looked at
    FIRINGS,  # how many of them set off an action
    LOOKED,  # the time of that look
    DWELL,  # the least time between two flips of one switch; 0 until there is chatter
    VALUES,  # the components start here
) = range(22)

# The values of BREAK: none, a stop known beforehand, a threshold crossed, a discontinuity in time.
SMOOTH, PLANNED, CROSSED, JUMPED = range(4)
STEPS_PER_REVIEW = 1024


class Layout(NamedTuple):
    """Numbers of components, and where the blocks after ``VALUES`` start."""

    drifts: int  # the states before this are drifting parameters, and the rest compartments
    states: int
    read: int  # the components before this are read by the equations
    first_count: int
    size: int
    polynomial: int  # [component, coefficient]
    stages: int  # [component, stage]: the right-hand side at each Runge-Kutta stage
    lags: int  # [stage, wait]
    pending: int  # each count since the last output, as of the step's start
    length: int


class Code(NamedTuple):
    """Addresses of a model's compiled functions, and slots of the workspace."""

    layout: Layout
    prepare: int
    step: int
    interpolate: int
    report: int
    faults: int
    faults_slot: int
    total_slot: int
    jumps: Window
    resolvable: Window


@inner
def change(coefficients: np.ndarray, first: int, share: float) -> float:
    """The polynomial whose coefficients start at ``first``."""
    value = 0.0
    for power in range(DEGREE - 1, -1, -1):
        value = (value + coefficients[first + power]) * (1 - share if power % 2 else share)
    return value
