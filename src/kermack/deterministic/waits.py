"""``after fixed`` as delay equations.

Those who wait obey x′ = A x + entering − leaving, where A holds the hazards of competing exits and of moves between
levels. Within one step the solver also integrates the survival matrix P′ = A P and its inverse Q′ = −Q A from the
identity, and U′ = Q × entering. ``history`` keeps each step's U, carried forward by each later step's P, and supplies
the slope of that record one wait ago as the input ``lagged``; then leaving = P × lagged. No matrix is inverted over
more than a step, so none grows ill-conditioned, however few survive the whole wait.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kermack.deterministic.rates import flows, made_safe, quotient
from kermack.errors import UnsupportedError
from kermack.model import terms
from kermack.model.algebra import per_head
from kermack.model.flat import Flat
from kermack.model.terms import ZERO, Term, add_up, apply

INSTEAD = "Use 'after erlang(mean, stages)' with many stages, or km.simulate, which keeps a clock for each person."
_MOST_PAIRS = 5_000


class Waits:
    """The terms of a model's fixed waits. ``pairs`` lists the (to, from) waits whose entry of P may not be 0.

    ``mismatches`` are true where a clock goes between waits of different lengths, which these equations cannot follow.
    """

    def __init__(self, flat: Flat, inputs: Iterator[Term]) -> None:
        self._flat = flat
        self.index = {wait.state: j for j, wait in enumerate(flat.waits)}
        self._exits = {k: j for j, wait in enumerate(flat.waits) for k in wait.transitions}
        self._refuse_changes()
        self.pairs = self._reachable()
        moves = [move for each in flat.transitions for move in each.carries]
        changes = (change for action in flat.actions for step in action.steps for change in step)
        moves += [(change.source[0], change.target[0]) for change in changes if change.carries]
        lengths = {wait.state: wait.duration for wait in flat.waits}
        self.mismatches = [apply("!=", lengths[a], lengths[b]) for a, b in dict.fromkeys(moves) if a in lengths]
        self.lagged = [next(inputs) for _ in flat.waits]
        self._survival, self._inverse = ({pair: next(inputs) for pair in self.pairs} for _ in range(2))
        self.matrices = [*self._survival.values(), *self._inverse.values()]
        self._takes = [
            (k, state, -change)
            for k, each in enumerate(flat.transitions)
            for state, change in each.changes
            if change < 0 and state in self.index and k not in self._exits
        ]

    def _refuse_changes(self) -> None:
        for action in self._flat.actions:
            changed = {change.parameter for step in action.steps for change in step}
            for wait in self._flat.waits:
                if changed.intersection(terms.walk([wait.duration])):
                    raise UnsupportedError(
                        f"solve cannot let the action '{action.label}' change the length of the fixed wait of "
                        f"'{wait.label}'. {INSTEAD}"
                    )

    def _reachable(self) -> list[tuple[int, int]]:
        moves = [move for each in self._flat.transitions for move in each.carries if move[0] in self.index]
        reach = np.eye(len(self.index), dtype=bool)
        for source, target in moves:
            reach[self.index[target], self.index[source]] = True
        while moves and ((wider := reach @ reach) != reach).any():
            reach = wider
        if moves and reach.sum() > _MOST_PAIRS:
            raise UnsupportedError(
                f"solve cannot carry fixed waits' clocks among more than {_MOST_PAIRS:,} pairs of levels. {INSTEAD}"
            )
        return [(int(to), int(source)) for to, source in np.argwhere(reach)]

    def _arrivals(self, k: int) -> Counter[int]:
        """The clocks that a transition starts, by state."""
        each = self._flat.transitions[k]
        arrivals = Counter(dict(each.changes))
        arrivals.subtract(target for _, target in each.carries)
        if k in self._exits:
            arrivals[self._flat.waits[self._exits[k]].state] += 1
        return Counter({state: count for state, count in arrivals.items() if count > 0 and state in self.index})

    def _entering(self, rates: Sequence[Term]) -> list[Term]:
        parts: list[list[Term]] = [[] for _ in self.index]
        for k, rate in enumerate(rates):
            for state, count in self._arrivals(k).items():
                parts[self.index[state]].append(count * rate)
        return [add_up(each) for each in parts]

    def _with_exits(self, rates: Sequence[Term], leaving: Sequence[Term]) -> list[Term]:
        rates = list(rates)
        for wait, flow in zip(self._flat.waits, leaving, strict=True):
            for k, share in zip(wait.transitions, wait.shares, strict=True):
                rates[k] = share * flow
        return rates

    def _times(self, matrix: dict[tuple[int, int], Term], vector: Sequence[Term]) -> list[Term]:
        parts: list[list[Term]] = [[] for _ in vector]
        for (row, column), entry in matrix.items():
            parts[row].append(entry * vector[column])
        return [add_up(each) for each in parts]

    def rates(self, rates: Sequence[Term]) -> list[Term]:
        """The transitions' rates, with those of the ends of waits filled in."""
        return self._with_exits(rates, self._times(self._survival, self.lagged))

    def hazards(self, plain: Sequence[Term], rates: Sequence[Term]) -> list[Term]:
        """Each competing exit's rate per head. ``rates`` differ from ``plain`` where they are capped."""
        found = []
        for k, state, _ in self._takes:
            reduced = per_head(self._flat.transitions[k].rate, terms.state(state)) if rates[k] is plain[k] else None
            held = terms.state(state)
            found.append(terms.where(held, quotient(rates[k], held), 0) if reduced is None else reduced)
        return made_safe(self._flat, found)

    def slopes(self, rates: Sequence[Term], hazards: Sequence[Term], pinned: Mapping[int, Term]) -> list[Term]:
        """The derivatives of P, Q and U. While a state is ``pinned`` at 0, all who enter it are taken at once."""
        if not self.index:
            return []
        entering = zip(self.index, self._entering(rates), strict=True)
        staying = [terms.where(pinned.get(state, ZERO), 0, flow) for state, flow in entering]
        parts = defaultdict(list)
        for (k, state, count), hazard in zip(self._takes, hazards, strict=True):
            parts[self.index[state], self.index[state]].append(-count * hazard)
            for source, target in self._flat.transitions[k].carries:
                if source == state:
                    parts[self.index[target], self.index[source]].append(hazard)
        rows, columns = defaultdict(list), defaultdict(list)
        for (row, column), each in parts.items():
            rows[row].append((column, add_up(each)))
            columns[column].append((row, add_up(each)))
        return [
            *(add_up(a * self._survival.get((k, j), ZERO) for k, a in rows[i]) for i, j in self.pairs),
            *(-add_up(self._inverse.get((i, k), ZERO) * a for k, a in columns[j]) for i, j in self.pairs),
            *self._times(self._inverse, staying),
        ]

    def outputs(self) -> dict[str, list[Term]]:
        """``durations``, and ``release``: the change in each state, then the arrivals in each wait, if ``lagged``
        people leave at once."""
        if not self.index:
            return {}
        amounts = self._with_exits([ZERO] * len(self._flat.transitions), self.lagged)
        changes = [gain - loss for gain, loss in zip(*flows(self._flat, amounts), strict=True)]
        durations = [wait.duration for wait in self._flat.waits]
        return {"durations": durations, "release": [*changes, *self._entering(amounts)]}

    def feeds(self) -> np.ndarray:
        """1 where those who leave the row's wait may start the column's."""
        feeds = np.zeros((len(self.index),) * 2)
        for k, j in self._exits.items():
            feeds[j, [self.index[state] for state in self._arrivals(k)]] = 1
        return feeds
