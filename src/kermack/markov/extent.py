"""How far a chain can range, from its jumps alone: bounds by linear programming, caps, and the number of states."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kermack.ensemble.arguments import check_count
from kermack.errors import LimitError, ModelError, listing
from kermack.markov import wide
from kermack.markov.rules import Rules, compartment_states, find_compartment
from kermack.model.flat import Flat

CapOption = int | Mapping[str, int] | None
OUTCOMES = ("final_size", "peak")
_MOST_RANGED = 40


def maximise(gains: np.ndarray, rows: np.ndarray, limits: np.ndarray, lower: float = 0) -> tuple[float, Any]:
    """The greatest gains · x with rows · x ≤ limits and x ≥ lower (∞ if unbounded, −∞ if impossible), and x."""
    from scipy.optimize import linprog

    if len(gains) == 0:
        return (0.0 if np.all(limits >= 0) else -math.inf), gains
    result = linprog(-gains, rows, limits, bounds=(lower, None), options={"presolve": False})
    return (-result.fun if result.status == 0 else -math.inf if result.status == 2 else math.inf), result.x


def highest(rules: Rules, weights: np.ndarray) -> float:
    """An upper bound on ``weights · state``: the best that any numbers of events can do, in whatever order."""
    rows = np.vstack([-rules.changes.T, *(rules.changes @ cap.weights for cap in rules.caps)])
    limits = np.append(rules.start, [cap.limit - cap.weights @ rules.start for cap in rules.caps])
    gains = rules.changes @ weights
    rise = maximise(gains, rows, limits)[0] if (gains > 0).any() else 0
    return float(np.floor(weights @ rules.start + rise + 1e-6))


def potential(changes: np.ndarray) -> np.ndarray | None:
    """The steps, each at least 1, by which events raise some linear function. One exists if no events can cancel."""
    gain, weights = maximise(-changes.sum(axis=0), -changes, -np.ones(len(changes)), lower=-math.inf)
    return changes @ weights if math.isfinite(gain) else None


def unbounded(rules: Rules) -> dict[str, np.ndarray]:
    """The levels of compartments that neither conservation nor a cap holds down, with their weights."""
    people = rules.weights(rules.kept)
    if not (rules.changes @ people > 0).any():
        return {}
    states = compartment_states(rules.flat)
    cells = {label: rules.weights(states[label]) for label in (rules.flat.states[i].label for i in rules.kept)}
    return {label: weights for label, weights in cells.items() if highest(rules, weights) == math.inf}


def with_caps(rules: Rules, cap: CapOption, outcome: tuple[str, np.ndarray] | None = None) -> Rules:
    """Apply the user's ``cap``. A number caps the ``outcome``, if any, and then whatever is still unbounded."""
    if cap is None:
        return rules
    if not isinstance(cap, Mapping):
        if isinstance(cap, str | list | tuple):
            raise ModelError(f"cap must be a whole number, or a dict such as {{'I': 200}}, not {cap!r:.80}.")
        limit = check_count("cap", cap, 0, 10**15)
        rules = rules.capped(*outcome, limit) if outcome else rules
        for label, weights in unbounded(rules).items():
            rules = rules.capped(label, weights, limit)
        return rules
    states = compartment_states(rules.flat)
    for name, given in cap.items():
        limit = check_count(f"The cap on {name}", given, 0, 10**15)
        if name not in OUTCOMES or name in states:
            label = find_compartment(rules.flat, name)
            rules = rules.capped(label, rules.weights(states[label]), limit)
        elif outcome and name == outcome[0]:
            rules = rules.capped(*outcome, limit)
    return rules


def capped_states(flat: Flat, cap: CapOption) -> list[int]:
    """The states that ``cap`` names, which must stay in the chain."""
    states = compartment_states(flat)
    names = [name for name in cap if name not in OUTCOMES or name in states] if isinstance(cap, Mapping) else []
    return [state for name in names for state in states[find_compartment(flat, name)]]


def _log10_box(rules: Rules, coordinates: np.ndarray) -> float:
    """Count by the ranges of the narrowest coordinates that fix the others."""
    axes = np.eye(len(rules.start), dtype=np.int64)[coordinates]
    widths = np.array([highest(rules, axis) + highest(rules, -axis) + 1 for axis in axes])
    basis: list[int] = []
    for place in np.argsort(widths):
        if np.linalg.matrix_rank(rules.changes[:, coordinates[[*basis, place]]]) > len(basis):
            basis.append(place)
    return float(np.log10(widths[basis]).sum())


def _log10_simplex(rules: Rules, coordinates: np.ndarray) -> float:
    """Count the ways to share people among compartments."""
    weights = np.isin(np.arange(len(rules.start)), coordinates).astype(np.int64)
    people, free = highest(rules, weights), len(coordinates) - (not (rules.changes @ weights).any())
    return sum(math.log10((people + k) / k) for k in range(1, free + 1))


def log10_states(rules: Rules) -> float:
    """log₁₀ of an upper bound on the number of states, which is close for the usual models."""
    people = len(rules.kept)
    touched = sparse.csr_array(rules.changes[:, :people] != 0)
    count, blocks = csgraph.connected_components(touched.T @ touched, directed=False)
    ranged = people <= _MOST_RANGED
    result = 0.0
    for block in range(count):
        members = np.flatnonzero(blocks == block)
        result += min(_log10_simplex(rules, members), _log10_box(rules, members) if ranged else math.inf)
    if len(rules.start) > people:
        if np.linalg.matrix_rank(rules.changes) > np.linalg.matrix_rank(rules.changes[:, :people]):
            result += _log10_box(rules, np.array([people]))
        result = min(result, _log10_box(rules, np.arange(people + 1)) if ranged else math.inf)
    return result


def too_large(rules: Rules, limit: int) -> LimitError:
    simulate = "km.outcomes or 'kermack simulate'"
    if loose := unbounded(rules):
        return LimitError(
            f"Nothing bounds {listing(loose)}, so the model has too many states, and perhaps no end of them. "
            f"Give a cap, as in cap=200 or --cap 200, or simulate with {simulate}."
        )
    return LimitError(
        f"The model has too many states for an exact answer: up to about {wide.show(log10_states(rules), 2)}, and "
        f"the limit is {limit:,}. Use fewer people, groups or stages, or simulate with {simulate}."
    )
