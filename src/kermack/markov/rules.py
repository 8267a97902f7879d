"""A model as the rules of a chain: whole-number coordinates, the jumps between them, and their rates."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kermack.errors import LimitError, ModelError, suggest
from kermack.model import terms
from kermack.model.algebra import factors
from kermack.model.flat import FEATURES, Flat, Transition, stages_of
from kermack.model.people import require_whole_people
from kermack.model.terms import Term
from kermack.model.vacancy import whole_rates

_SIMULATE = "Use km.outcomes or km.simulate, which can."
_INSTEAD = dict.fromkeys(FEATURES, _SIMULATE) | {
    "fixed": "Write 'after erlang(mean, stages)', which comes close, or use km.outcomes or km.simulate.",
    "noise": "Use km.simulate with method='sde', which can.",
    "drift": "Use km.solve, which can.",
}
_MOST_CELLS = 4_000_000


class Cap(NamedTuple):
    """No event may take ``weights · state`` above ``limit``."""

    label: str
    weights: np.ndarray
    limit: int


@dataclass(frozen=True, eq=False)
class Rules:
    """Coordinate i is the model's state ``kept[i]``; a count of infections may follow as the last.

    Event e adds the row ``changes[e]`` at ``rates[e]``, a term whose inputs are the ``constants``. ``infected``
    is 1 for each coordinate that carries the infection. If the chain ``stops``, nothing happens once nobody does.
    """

    flat: Flat
    kept: tuple[int, ...]
    start: np.ndarray
    events: tuple[Transition, ...]
    changes: np.ndarray
    rates: tuple[Term, ...]
    constants: np.ndarray
    infected: np.ndarray
    caps: tuple[Cap, ...] = ()
    stops: bool = False

    def counting(self) -> Rules:
        """The same, with the number of new infections as a further coordinate."""
        rises = np.array([event.infections for event in self.events], np.int64)
        return replace(
            self,
            start=np.append(self.start, 0),
            changes=np.column_stack([self.changes, rises]),
            infected=np.append(self.infected, 0),
        )

    def capped(self, label: str, weights: np.ndarray, limit: int) -> Rules:
        if (first := weights @ self.start) > limit:
            raise ModelError(
                f"{label} starts at {first:,}, above its cap of {limit:,}. Raise the cap, or give each its own, "
                "as in cap={'S': 200, 'I': 50} or --cap S=200 --cap I=50."
            )
        return replace(self, caps=(*self.caps, Cap(label, weights, limit)))

    def weights(self, states: Sequence[int]) -> np.ndarray:
        """1 for each coordinate that is among the model's ``states``."""
        return np.pad(np.isin(self.kept, states), (0, len(self.start) - len(self.kept))).astype(np.int64)

    def reading(self, states: Sequence[int]) -> tuple[np.ndarray, float] | None:
        """The (w, c) for which the sum of the model's ``states`` is always w · coordinates + c, if there are any."""
        if set(states) <= set(self.kept):
            return self.weights(states), 0
        changes = change_matrix(self.flat, possible_events(self.flat))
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

        going = weighted(self.infected) > 0 if self.stops else terms.ONE
        limits = [Term("input", (), len(self.constants) + place) for place in range(len(self.caps))]
        allowed, blocked = [], []
        for change, rate in zip(self.changes, self.rates, strict=True):
            room = terms.all_of(
                weighted(cap.weights) + int(rise) <= limit
                for cap, limit in zip(self.caps, limits, strict=True)
                if (rise := cap.weights @ change) > 0
            )
            allowed.append(terms.where(terms.all_of([going, room]), rate, 0))
            blocked.append(terms.where(room, 0, terms.apply("max", rate, 0)))
        overflow = terms.where(going, terms.add_up(blocked), 0)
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


def possible_events(flat: Flat) -> list[Transition]:
    """The events that change the state, less those that a parameter of 0 has switched off."""

    def is_off(event: Transition) -> bool:
        return 0 in flat.evaluate([factor for factor in factors(event.rate)[0] if factor.is_static])

    return [event for event in flat.transitions if event.changes and not is_off(event)]


def change_matrix(flat: Flat, events: Sequence[Transition]) -> np.ndarray:
    if len(events) * len(flat.states) > _MOST_CELLS:
        raise LimitError(
            f"A model with {len(flat.states):,} compartments and stages and {len(events):,} events is too large for "
            "exact methods. Use km.outcomes or km.simulate."
        )
    changes = np.zeros((len(events), len(flat.states)), np.int64)
    for row, event in zip(changes, events, strict=True):
        for state, change in event.changes:
            row[state] = change
    return changes


def refuse_change_over_time(flat: Flat) -> None:
    flat.refuse("An exact method", _INSTEAD)


def _conserved_sums(rates: Sequence[Term], changes: np.ndarray) -> list[Term]:
    """The sums of states, such as N in a closed population, that no event changes."""
    drifts: dict[Term, np.ndarray] = {}
    for term in terms.walk(rates):
        if term.op == "state":
            drifts[term] = changes[:, term.value]
        elif term.op in ("+", "sum") and all(arg in drifts for arg in term.args):
            drifts[term] = np.sum([drifts[arg] for arg in term.args], axis=0)
    return [term for term, drift in drifts.items() if not drift.any()]


def drivers(changes: np.ndarray, rates: Sequence[Term], wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the events that the ``wanted`` states feel, even indirectly, and of the states wanted or read."""
    needed, acting = wanted.copy(), np.zeros(len(rates), bool)
    while (fresh := np.flatnonzero(changes[:, needed].any(axis=1) & ~acting)).size:
        acting[fresh] = True
        needed[terms.leaves([rates[event] for event in fresh.tolist()], "state")] = True
    return acting, needed


def reduce_model(flat: Flat, wanted: Iterable[int], *, stops: bool = False, every_event: bool = False) -> Rules:
    """The rules for the ``wanted`` states and all that drive them. What these never feel is left out."""
    refuse_change_over_time(flat)
    require_whole_people(flat, "An exact method")
    start, events = flat.initial_state.astype(np.int64), possible_events(flat)
    changes = change_matrix(flat, events)
    rates = whole_rates(flat, events)
    constants = _conserved_sums(rates, changes)
    rates = terms.substitute(rates, {term: Term("input", (), i) for i, term in enumerate(constants)})
    asked = np.isin(np.arange(len(start)), list(wanted)) | (every_event & changes.any(axis=0))
    acting, needed = drivers(changes, rates, asked)
    kept, chosen = np.flatnonzero(needed).tolist(), np.flatnonzero(acting).tolist()
    return Rules(
        flat,
        tuple(kept),
        start[kept],
        tuple(events[event] for event in chosen),
        np.ascontiguousarray(changes[acting][:, needed]),
        tuple(rates[event] for event in chosen),
        flat.evaluate(constants, state=start.astype(float)),
        flat.infected[kept].astype(np.int64),
        stops=stops,
    )
