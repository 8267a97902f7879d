"""Populations: the sets of compartments between which individuals move.

``S -> I`` moves someone. In ``S -> I + C`` or ``S + W -> I`` one party is the individual, and the other is a tally or
something used up. Nothing here depends on names, or on the values of parameters and compartments.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kermack.model.influence import Influence, blocks_of, generic_parameters

if TYPE_CHECKING:
    from kermack.model.flat import Flat

_SIGNS = 10  # how many ``_likeness`` gives


class Populations:
    """``moves`` holds each transition's (from, to) states, and ``number`` the population of each ``block``.

    The levels of a compartment are one block, unless ``infected`` lists only some of them or ``by_level`` is set.
    ``spare`` masks the blocks that an event takes or gives beside the individual, and ``tied`` those of which the
    structure cannot tell which is the individual.
    """

    def __init__(self, flat: Flat, *, by_level: bool = False) -> None:
        self.flat = flat
        kinds = {(state.name, state.infected) for state in flat.states}
        self.block = blocks_of(flat, by_level=by_level or len(kinds) > len(dict(kinds)))
        self.number = np.arange(self.block.max() + 1)
        self.spare, self.tied = np.zeros((2, len(self.number)), dtype=bool)
        self.moves: list[list[tuple[int, int]]] = [[] for _ in flat.transitions]
        several = []
        born: dict[int, int] = {}
        for row, transition in enumerate(flat.transitions):
            signs = {change > 0 for _, change in transition.changes}
            if len(signs) == 2 and len(transition.changes) > 2:
                several.append(row)
            elif len(signs) == 2:
                (source, taken), (target, given) = sorted(transition.changes, key=lambda pair: pair[1])
                if taken + given == 0 or (flat.infected[target] > flat.infected[source] and given <= 2):
                    self._move(row, source, target)
            elif [change for _, change in transition.changes] == [1]:  # the destinations of one birth are of one kind
                ((target, _),) = transition.changes
                self._join(born.setdefault(transition.counter, target), target)
        for change in (change for action in flat.actions for step in action.steps for change in step):
            if change.source:
                self._join(change.source[0], change.target[0])
        if several:
            self._pair_parties(several)
        elif not any(self.moves):
            self._pair_halves()

    def _influence(self) -> Influence:
        return Influence(self.flat, self.moves, self.block, generic_parameters(self.flat))

    def _join(self, a: int, b: int) -> None:
        first, second = self.number[self.block[a]], self.number[self.block[b]]
        if first != second:
            self.number[self.number == second] = first

    def _move(self, row: int, source: int, target: int) -> None:
        self.moves[row].append((source, target))
        self._join(source, target)

    def _pair_halves(self) -> None:
        """Equations copied term by term write a move as two events with one rate: ``S ->`` and ``-> I``."""
        influence = self._influence()
        rates = influence.rates_at(influence.amount * np.sqrt(np.arange(2, len(self.block) + 2))[:, None])[:, 0]
        keys = [f"{rate:.10e}" for rate in rates]
        halves = [(row, *each.changes[0]) for row, each in enumerate(self.flat.transitions) if len(each.changes) == 1]
        losses = {keys[row]: state for row, state, change in halves if change == -1 and rates[row] > 0}
        pairs = [
            (row, losses[keys[row]], state) for row, state, change in halves if change == 1 and keys[row] in losses
        ]
        if any(self.flat.infected[target] > self.flat.infected[source] for _, source, target in pairs):
            for pair in pairs:
                self._move(*pair)

    @cached_property
    def _traits(self) -> np.ndarray:
        """For each block, the signs of holding individuals, the weightiest first."""
        influence = self._influence()
        effects = influence.effects(influence.probe + influence.amount * self.flat.infected)
        raises = influence.drivers(effects, influence.exposed(effects)) & ~influence.takes
        by_cases = (raises | influence.takes)[:, influence.infected].any(axis=1)
        changed = (influence.takes | influence.gives).sum(axis=1)
        shed = influence.gives[by_cases & (changed <= 2) & ~influence.sources.any(axis=1)].any(axis=0)
        infects = raises[influence.gives[:, influence.infected].any(axis=1)].any(axis=0)
        reset = np.zeros(len(self.block), dtype=bool)
        for change in (change for action in self.flat.actions for step in action.steps for change in step):
            reset[list(change.target)] |= not change.source
        linked = np.bincount(self.number)[self.number] > 1
        signs = (
            linked,
            ~shed,
            ~infects,
            influence.takes.any(axis=0),
            influence.reads.any(axis=0),
            ~influence.any_of(reset),
        )
        return np.column_stack(signs)

    def _likeness(self, source: int, target: int, changes: dict[int, int]) -> Iterator[int]:
        """The evidence that two parties are one individual, the weightiest first."""
        a, b = self.block[source], self.block[target]
        yield not (self.spare[a] or self.spare[b])
        yield self.number[a] == self.number[b]
        yield changes[source] + changes[target] == 0
        yield self.flat.infected[target] and not any(self.flat.infected[i] for i in changes if changes[i] < 0)
        yield from self._traits[[a, b]].sum(axis=0)

    def _pair_parties(self, rows: list[int]) -> None:
        """Match the parties of these transitions, the plainest cases first, since they show what is spare."""
        for depth in (*range(2, _SIGNS + 1), _SIGNS, None):
            rows = [row for row in rows if not self._pair(row, depth)]

    def _pair(self, row: int, depth: int | None) -> bool:
        """Whether the first ``depth`` signs settle the matter. With None, parties that tie all count as moved."""
        changes = dict(self.flat.transitions[row].changes)
        pairs = [(a, b) for a in changes for b in changes if changes[a] < 0 < changes[b]]
        keys = {pair: tuple(itertools.islice(self._likeness(*pair, changes), depth)) for pair in pairs}
        chosen: list[tuple[int, int]] = []
        while keys:
            source, target = best = max(keys, key=keys.__getitem__)
            rivals = [pair for pair in keys if keys[pair] == keys[best] and (source in pair or target in pair)]
            if len({(self.number[self.block[a]], self.number[self.block[b]]) for a, b in rivals}) > 1:
                if depth is not None:
                    return False
                self.tied[self.block[list(set().union(*rivals) - set(best).intersection(*rivals))]] = True
            chosen += rivals
            used = set().union(*rivals)
            keys = {pair: key for pair, key in keys.items() if used.isdisjoint(pair)}
        for pair in chosen:
            self._move(row, *pair)
        for state in changes.keys() - set().union(*chosen):
            self.spare[self.block[state]] |= (self.number == self.number[self.block[state]]).sum() == 1
        return True
