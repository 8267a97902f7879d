"""A model as a Markov jump process: whole-number coordinates, the stoichiometry of its events, and their rates.

``reduce_model`` keeps only the coordinates and events on which a question depends, and ``with_caps`` truncates the
process. How far it can range follows from the stoichiometry alone, by linear programming over the numbers of events
(the state equation of a Petri net). That shows which compartments need a cap, and bounds the number of states.
"""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kermack.errors import LimitError, ModelError, listing, suggest
from kermack.expr import terms
from kermack.expr.algebra import switch_off
from kermack.expr.terms import Term
from kermack.formatting import scientific
from kermack.model.equations import changes_of, stoichiometry, whole_rates
from kermack.model.flat import FEATURES, Flat, Transition, stages_of
from kermack.model.model import require_whole_people
from kermack.validation import check_count

_SIMULATE = "Use km.outcomes or km.simulate, which can."
_INSTEAD = dict.fromkeys(FEATURES, _SIMULATE) | {
    "fixed": "Write 'after erlang(mean, stages)', which comes close, or use km.outcomes or km.simulate.",
    **dict.fromkeys(("noise", "walk"), "Use km.simulate with method='sde' or 'binomial', which can."),
    "drift": "Use km.solve, which can.",
}
_MOST_CELLS = 4_000_000
_OUTCOMES = ("final_size", "peak")
_MOST_RANGED = 40

CapOption = int | Mapping[str, int] | None


class Cap(NamedTuple):
    """No event may take ``weights · state`` above ``limit``."""

    label: str
    weights: np.ndarray
    limit: int


@dataclass(frozen=True, eq=False)
class JumpProcess:
    """Coordinate i is the model's state ``kept[i]``; a count of infections may follow as the last.

    Event e adds the row ``changes[e]`` at ``rates[e]``, a term whose inputs are the ``constants``. If the chain
    ``stops``, nothing happens once no carrier is left.
    """

    flat: Flat
    kept: tuple[int, ...]
    start: np.ndarray
    events: tuple[Transition, ...]
    changes: np.ndarray
    rates: tuple[Term, ...]
    constants: np.ndarray
    caps: tuple[Cap, ...] = ()
    stops: bool = False

    @cached_property
    def cases(self) -> np.ndarray:
        """1 for each coordinate that counts infected hosts."""
        return self.weights(np.flatnonzero(self.flat.cases).tolist())

    @cached_property
    def carriers(self) -> np.ndarray:
        """1 for each coordinate that counts something that could still infect anyone."""
        return self.weights(np.flatnonzero(self.flat.carriers).tolist())

    def counting(self) -> JumpProcess:
        """The same, with the number of new infections as a further coordinate."""
        rises = np.array([event.infections for event in self.events], np.int64)
        return replace(self, start=np.append(self.start, 0), changes=np.column_stack([self.changes, rises]))

    def capped(self, label: str, weights: np.ndarray, limit: int) -> JumpProcess:
        if (first := weights @ self.start) > limit:
            raise ModelError(
                f"{label} starts at {first:,}, above its cap of {limit:,}. Raise the cap, or give each its own, "
                "as in cap={'S': 200, 'I': 50} or --cap S=200 --cap I=50."
            )
        return replace(self, caps=(*self.caps, Cap(label, weights, limit)))

    def weights(self, states: Sequence[int]) -> np.ndarray:
        """1 for each coordinate that is among the model's ``states``."""
        return np.pad(np.isin(self.kept, states), (0, len(self.start) - len(self.kept))).astype(np.int64)

    def linear_form(self, states: Sequence[int]) -> tuple[np.ndarray, float] | None:
        """The (w, c) for which the sum of the model's ``states`` is always w · coordinates + c, if there are any."""
        if set(states) <= set(self.kept):
            return self.weights(states), 0
        changes = change_matrix(self.flat, _possible_events(self.flat))
        wanted = changes[:, list(states)].sum(axis=1)
        weights = np.linalg.lstsq(changes[:, list(self.kept)], wanted)[0]
        if not np.allclose(changes[:, list(self.kept)] @ weights, wanted, atol=1e-9):
            return None
        return weights, self.flat.initial_state[list(states)].sum() - weights @ self.start

    @property
    def leaves(self) -> list[Term]:
        """What stands for each coordinate in a term."""
        return [*map(terms.state, self.kept), Term("count", (), 0)][: len(self.start)]

    def outputs(self) -> tuple[list[Term], np.ndarray]:
        """The rate of each event where it is allowed, then the total rate that caps block; and their inputs."""

        def weighted(weights: np.ndarray) -> Term:
            return terms.add_up(int(weight) * leaf for weight, leaf in zip(weights, self.leaves, strict=True))

        ongoing = weighted(self.carriers) > 0 if self.stops else terms.ONE
        limits = [Term("input", (), len(self.constants) + place) for place in range(len(self.caps))]
        allowed, blocked = [], []
        for change, rate in zip(self.changes, self.rates, strict=True):
            room = terms.all_of(
                weighted(cap.weights) + int(rise) <= limit
                for cap, limit in zip(self.caps, limits, strict=True)
                if (rise := cap.weights @ change) > 0
            )
            allowed.append(terms.where(terms.all_of([ongoing, room]), rate, 0))
            blocked.append(terms.where(room, 0, terms.apply("max", rate, 0)))
        overflow = terms.where(ongoing, terms.add_up(blocked), 0)
        return [*allowed, overflow], np.append(self.constants, [cap.limit for cap in self.caps])

    def describe(self, state: np.ndarray) -> str:
        totals: dict[str, int] = {}
        for index, count in zip(self.kept, state.tolist(), strict=False):
            label = self.flat.states[index].label
            totals[label] = totals.get(label, 0) + count
        return ", ".join(f"{label} = {count}" for label, count in totals.items())


def compartment_states(flat: Flat) -> dict[str, tuple[int, ...]]:
    """The states of each compartment, such as ``I``, and of each of its levels, such as ``I[child]``."""
    found: dict[str, tuple[int, ...]] = {}
    for variable in flat.variables.values():
        if variable.kind == "compartment":
            cells = [stages_of(cell) for cell in variable.cells]
            found[variable.name] = tuple(state for cell in cells for state in cell)
            found |= {flat.states[cell[0]].label: cell for cell in cells}
    return found


def find_compartment(flat: Flat, name: object) -> str:
    """The key in ``compartment_states`` of a name that a user gave."""
    known = {key.replace(" ", ""): key for key in compartment_states(flat)}
    if (key := unicodedata.normalize("NFKC", str(name)).replace(" ", "")) not in known:
        raise ModelError(f"The model has no compartment {name!r:.80}. {suggest(name, known.values())}")
    return known[key]


def _possible_events(flat: Flat) -> list[Transition]:
    """The events that change the state, less those that a parameter of 0 has switched off."""
    rates = switch_off([event.rate for event in flat.transitions], flat.parameter_values)
    return [
        event for event, rate in zip(flat.transitions, rates, strict=True) if event.changes and rate is not terms.ZERO
    ]


def change_matrix(flat: Flat, events: Sequence[Transition]) -> np.ndarray:
    """The stoichiometry matrix in whole numbers, a row for each event. Refuses one too large for exact methods."""
    if len(events) * len(flat.states) > _MOST_CELLS:
        raise LimitError(
            f"A model with {len(flat.states):,} compartments and stages and {len(events):,} events is too large for "
            "exact methods. Use km.outcomes or km.simulate."
        )
    return stoichiometry(changes_of(events), len(flat.states), np.int64)


def require_time_homogeneous(flat: Flat) -> None:
    flat.refuse("An exact method", _INSTEAD)


def conserved_sums(rates: Sequence[Term], changes: np.ndarray) -> list[Term]:
    """The sums of states, such as N in a closed population, that no event changes."""
    drifts: dict[Term, np.ndarray] = {}
    for term in terms.walk(rates):
        if term.op == "state":
            drifts[term] = changes[:, term.value]
        elif term.op in ("+", "sum") and all(arg in drifts for arg in term.args):
            drifts[term] = np.sum([drifts[arg] for arg in term.args], axis=0)
    return [term for term, drift in drifts.items() if not drift.any()]


def dependency_closure(changes: np.ndarray, rates: Sequence[Term], wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the events that affect the ``wanted`` states, even indirectly, and of the states wanted or read."""
    needed, acting = wanted.copy(), np.zeros(len(rates), bool)
    while (fresh := np.flatnonzero(changes[:, needed].any(axis=1) & ~acting)).size:
        acting[fresh] = True
        needed[terms.leaves([rates[event] for event in fresh.tolist()], "state")] = True
    return acting, needed


def reduce_model(flat: Flat, wanted: Iterable[int], *, stops: bool = False, every_event: bool = False) -> JumpProcess:
    """The process of the ``wanted`` states and all on which they depend. The rest is left out."""
    require_time_homogeneous(flat)
    require_whole_people(flat, "An exact method")
    start, events = flat.initial_state.astype(np.int64), _possible_events(flat)
    changes = change_matrix(flat, events)
    rates = whole_rates(flat, events)
    constants = conserved_sums(rates, changes)
    rates = terms.substitute(rates, {term: Term("input", (), i) for i, term in enumerate(constants)})
    asked = np.isin(np.arange(len(start)), list(wanted)) | (every_event & changes.any(axis=0))
    acting, needed = dependency_closure(changes, rates, asked)
    kept, chosen = np.flatnonzero(needed).tolist(), np.flatnonzero(acting).tolist()
    return JumpProcess(
        flat,
        tuple(kept),
        start[kept],
        tuple(events[event] for event in chosen),
        np.ascontiguousarray(changes[acting][:, needed]),
        tuple(rates[event] for event in chosen),
        flat.evaluate(constants, state=start.astype(float)),
        stops=stops,
    )


def maximise(gains: np.ndarray, rows: np.ndarray, limits: np.ndarray, lower: float = 0) -> tuple[float, Any]:
    """The greatest gains · x with rows · x ≤ limits and x ≥ lower (∞ if unbounded, −∞ if impossible), and x."""
    from scipy.optimize import linprog

    if len(gains) == 0:
        return (0.0 if np.all(limits >= 0) else -math.inf), gains
    result = linprog(-gains, rows, limits, bounds=(lower, None), options={"presolve": False})
    return (-result.fun if result.status == 0 else -math.inf if result.status == 2 else math.inf), result.x


def upper_bound(process: JumpProcess, weights: np.ndarray) -> float:
    """An upper bound on ``weights · state``: the best that any numbers of events can do, in whatever order."""
    rows = np.vstack([-process.changes.T, *(process.changes @ cap.weights for cap in process.caps)])
    limits = np.append(process.start, [cap.limit - cap.weights @ process.start for cap in process.caps])
    gains = process.changes @ weights
    rise = maximise(gains, rows, limits)[0] if (gains > 0).any() else 0
    return float(np.floor(weights @ process.start + rise + 1e-6))


def potential_rises(changes: np.ndarray) -> np.ndarray | None:
    """The steps, each at least 1, by which events raise some linear function. One exists if no events can cancel."""
    gain, weights = maximise(-changes.sum(axis=0), -changes, -np.ones(len(changes)), lower=-math.inf)
    return changes @ weights if math.isfinite(gain) else None


def _unbounded(process: JumpProcess) -> dict[str, np.ndarray]:
    """The levels of compartments that neither conservation nor a cap holds down, with their weights."""
    people = process.weights(process.kept)
    if not (process.changes @ people > 0).any():
        return {}
    states = compartment_states(process.flat)
    cells = {label: process.weights(states[label]) for label in (process.flat.states[i].label for i in process.kept)}
    return {label: weights for label, weights in cells.items() if upper_bound(process, weights) == math.inf}


def with_caps(process: JumpProcess, cap: CapOption, outcome: tuple[str, np.ndarray] | None = None) -> JumpProcess:
    """Apply the user's ``cap``. A number caps the ``outcome``, if any, and then whatever is still unbounded."""
    if cap is None:
        return process
    if not isinstance(cap, Mapping):
        if isinstance(cap, str | list | tuple):
            raise ModelError(f"cap must be a whole number, or a dict such as {{'I': 200}}, not {cap!r:.80}.")
        limit = check_count("cap", cap, 0, 10**15)
        process = process.capped(*outcome, limit) if outcome else process
        for label, weights in _unbounded(process).items():
            process = process.capped(label, weights, limit)
        return process
    states = compartment_states(process.flat)
    for name, given in cap.items():
        limit = check_count(f"The cap on {name}", given, 0, 10**15)
        if name not in _OUTCOMES or name in states:
            label = find_compartment(process.flat, name)
            process = process.capped(label, process.weights(states[label]), limit)
        elif outcome and name == outcome[0]:
            process = process.capped(*outcome, limit)
    return process


def capped_states(flat: Flat, cap: CapOption) -> list[int]:
    """The states that ``cap`` names, which must stay in the chain."""
    states = compartment_states(flat)
    names = [name for name in cap if name not in _OUTCOMES or name in states] if isinstance(cap, Mapping) else []
    return [state for name in names for state in states[find_compartment(flat, name)]]


def _log10_box(process: JumpProcess, coordinates: np.ndarray) -> float:
    """Count by the ranges of the narrowest coordinates that fix the others."""
    axes = np.eye(len(process.start), dtype=np.int64)[coordinates]
    widths = np.array([upper_bound(process, axis) + upper_bound(process, -axis) + 1 for axis in axes])
    basis: list[int] = []
    for place in np.argsort(widths):
        if np.linalg.matrix_rank(process.changes[:, coordinates[[*basis, place]]]) > len(basis):
            basis.append(place)
    return float(np.log10(widths[basis]).sum())


def _log10_simplex(process: JumpProcess, coordinates: np.ndarray) -> float:
    """Count the ways to share people among compartments."""
    weights = np.isin(np.arange(len(process.start)), coordinates).astype(np.int64)
    people, free = upper_bound(process, weights), len(coordinates) - (not (process.changes @ weights).any())
    return sum(math.log10((people + k) / k) for k in range(1, free + 1))


def log10_states(process: JumpProcess) -> float:
    """log₁₀ of an upper bound on the number of states, which is close for the usual models."""
    people = len(process.kept)
    touched = sparse.csr_array(process.changes[:, :people] != 0)
    count, blocks = csgraph.connected_components(touched.T @ touched, directed=False)
    ranged = people <= _MOST_RANGED
    result = 0.0
    for block in range(count):
        members = np.flatnonzero(blocks == block)
        result += min(_log10_simplex(process, members), _log10_box(process, members) if ranged else math.inf)
    if len(process.start) > people:
        if np.linalg.matrix_rank(process.changes) > np.linalg.matrix_rank(process.changes[:, :people]):
            result += _log10_box(process, np.array([people]))
        result = min(result, _log10_box(process, np.arange(people + 1)) if ranged else math.inf)
    return result


def too_large(process: JumpProcess, limit: int) -> LimitError:
    simulate = "km.outcomes or 'kermack simulate'"
    if uncapped := _unbounded(process):
        return LimitError(
            f"Nothing bounds {listing(uncapped)}, so the model has too many states, and perhaps no end of them. "
            f"Give a cap, as in cap=200 or --cap 200, or simulate with {simulate}."
        )
    return LimitError(
        f"The model has too many states for an exact answer: up to about {scientific(log10_states(process), 2)}, and "
        f"the limit is {limit:,}. Use fewer people, groups or stages, or simulate with {simulate}."
    )
