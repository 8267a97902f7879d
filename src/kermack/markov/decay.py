"""The quasi-stationary distribution: the slowest left mode of a chain that is sure to be left.

Inverse iteration needs only subtraction-free solves. Where two modes decay at nearly the same rate, the matrix is
shifted as in Noda's iteration, in the scaled form that keeps it a chain (Alfa, Xue and Ye 2002).
"""

import numpy as np
from scipy import sparse

from kermack.errors import NumericalError, UnsupportedError
from kermack.markov import graphs, wide
from kermack.markov.elimination import Elimination
from kermack.markov.passage import Passage

_TOLERANCE = 1e-11
_SWEEPS = 60
_SHIFTS = 40


def _ratios(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return wide.doubles(wide.quotient(a, b))


def _iterate(solver: Elimination, left: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """Inverse iteration on ``left``, and whether ``left / scale`` has settled in every entry that a double can hold."""
    shape, change = np.zeros(len(left)), np.inf
    for _ in range(_SWEEPS):
        left = solver.occupancy(left)
        before, shape = shape, wide.shares(wide.quotient(left, scale))
        earlier, change = change, float(np.max(np.abs(shape - before) / (shape + 1e-280)))
        if change < 1e-14 or (earlier < 1e-6 and change < _TOLERANCE * (1 - change / earlier)):
            return left, True
    return left, False


def _slowest_mode(rates: sparse.csr_array, solver: Elimination, first_guess: np.ndarray) -> np.ndarray:
    """The mode as wide numbers in any scale, for a chain whose slowest class leads to all its other states."""
    plan = solver.plan
    left, scale = wide.array(first_guess), np.ones(plan.size, complex)
    for _ in range(_SHIFTS):
        left, settled = _iterate(solver, left, scale)
        if settled:
            return wide.quotient(left, scale)
        right = np.ones(plan.size, complex)
        for _ in range(_SWEEPS // 3):
            image, right = right, solver.expected(right)
        # A · right = image, so in the scale of `right` the exits are image / right, and each can spare the least.
        exits = wide.quotient(image, right)
        least = exits[[np.argmin(wide.log10(exits))]]
        exits = wide.product(exits, wide.array(1 - 0.999 * np.minimum(1 / _ratios(exits, least), 1)))
        tilt = wide.quotient(right[rates.indices], right[graphs.origins(rates)])
        solver = Elimination(plan, wide.product(solver.rates, tilt), exits)
        left, scale = wide.product(left, right), wide.product(scale, right)
    raise NumericalError("The quasi-stationary distribution did not settle. Follow km.exact.distribution over time.")


def _mode_among(rates: sparse.csr_array, exits: np.ndarray, kept: np.ndarray, first_guess: np.ndarray) -> np.ndarray:
    rates = graphs.among(rates, kept)
    return _slowest_mode(rates, Elimination.of(rates, exits[kept]), first_guess[kept])


def _slowest_classes(rates: sparse.csr_array, exits: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    """log₁₀ of the decay rate of each class, taken alone, that may be the slowest."""
    rows, count = graphs.origins(rates), labels.max() + 1
    inside = labels[rows] == labels[rates.indices]
    leaving = exits + np.bincount(rows[~inside], rates.data[~inside], minlength=len(labels))
    blocks = sparse.csr_array((rates.data[inside], (rows[inside], rates.indices[inside])), shape=rates.shape)
    solver, right = Elimination.of(blocks, leaving), np.ones(len(labels), complex)
    for _ in range(_SWEEPS):
        image, right = right, solver.expected(right)
        # Each class's rate lies between the least and the greatest of these (Collatz and Wielandt).
        bounds = wide.log10(wide.quotient(image, right))
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, labels, bounds)
        np.maximum.at(high, labels, bounds)
        rivals = np.flatnonzero(low <= high.min() + _TOLERANCE)
        if len(rivals) == 1 or np.all(high[rivals] - low[rivals] < _TOLERANCE):
            return dict(zip(rivals.tolist(), low[rivals].tolist(), strict=True))
    found = {}
    for label in rivals.tolist():
        members = labels == label
        mode = _mode_among(blocks, leaving, members, leaving)
        found[label] = float(
            wide.log10(wide.quotient(wide.dot(mode, wide.array(leaving[members])), wide.total(mode)))[0]
        )
    return found


def quasi_stationary(passage: Passage) -> np.ndarray:
    """The limit of the state's distribution given no exit, for a chain whose states can all be reached and left.

    With several classes, it lives on the slowest class and on what that leads to. Among equally slow classes in a
    row, such as the stages of a wait, the last one wins.
    """
    rates, exits = passage.rates, passage.exits
    labels = graphs.classes(rates)
    if labels.max() == 0:
        return wide.shares(_slowest_mode(rates, passage.solver, exits))
    speeds = _slowest_classes(rates, exits, labels)
    least = min(speeds.values())
    slowest = np.isin(labels, [label for label, speed in speeds.items() if speed <= least + 2 * _TOLERANCE])
    last = labels == labels[slowest].max()
    if not graphs.upstream(rates, last)[slowest].all():
        raise UnsupportedError(
            "The model has no single quasi-stationary distribution: separate sets of states die out equally slowly. "
            "km.exact.distribution gives the distribution at any time."
        )
    kept = graphs.downstream(rates, last)
    result = np.zeros(len(labels))
    result[kept] = wide.shares(_mode_among(rates, exits, kept, last))
    return result
