"""The transitions of a model as the binomial method draws them.

A channel is a transition as an exit of one state, or as an arrival. The exits of a state are a group. The first exit
of each group comes first, so that channel g belongs to group g; then come the other exits, and last the arrivals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.model import terms
from kermack.model.flat import Flat, Transition
from kermack.model.terms import Term
from kermack.model.vacancy import whole_rates
from kermack.native.plan import STATE
from kermack.native.program import Program
from kermack.stochastic.stepped.effects import Effects


class Channels(NamedTuple):
    """The routine at ``address`` fills ``rates``. ``groups`` has each exit's group, and ``slots`` each group's state.

    ``owners`` has the channel of each entry of ``effects``. If any event takes several people, ``turns`` lists the
    channels with such events last. ``fired``, ``shares`` and ``left`` are scratch.
    """

    address: int
    rates: np.ndarray
    transitions: np.ndarray
    groups: np.ndarray
    slots: np.ndarray
    effects: Effects
    owners: np.ndarray
    turns: np.ndarray
    fired: np.ndarray
    shares: np.ndarray
    left: np.ndarray


def _taken(transition: Transition) -> dict[int, int]:
    return {state: -change for state, change in transition.changes if change < 0}


def _rate_by_source(transition: Transition, rate: Term) -> dict[int, Term]:
    """The transition's rate under its scarcest source, the first if several tie, and 0 under the others."""
    supplies = {state: terms.state(state) / count for state, count in _taken(transition).items()}
    rates = {}
    for state, own in supplies.items():
        wins = (own < other if rival < state else own <= other for rival, other in supplies.items() if rival != state)
        rates[state] = terms.where(terms.all_of(wins), rate, 0)
    return rates


@dataclass(frozen=True)
class Layout:
    """Each channel's transition and rate, and each exit's state."""

    flat: Flat
    transitions: list[int]
    rates: list[Term]
    sources: list[int]

    @classmethod
    def of(cls, flat: Flat) -> Layout:
        firsts: dict[int, tuple[int, Term]] = {}
        others, sources, arrivals = [], [], []
        for k, (transition, whole) in enumerate(zip(flat.transitions, whole_rates(flat), strict=True)):
            if transition.rate is terms.ZERO:
                continue
            if not _taken(transition):
                arrivals.append((k, whole))
            for state, rate in _rate_by_source(transition, whole).items():
                if state in firsts:
                    others.append((k, rate))
                    sources.append(state)
                else:
                    firsts[state] = k, rate
        channels = [*firsts.values(), *others, *arrivals]
        return cls(flat, [k for k, _ in channels], [rate for _, rate in channels], [*firsts, *sources])

    @property
    def groups(self) -> int:
        return len(set(self.sources))

    def channels(self, program: Program, w: np.ndarray, effects: Effects) -> Channels:
        count, states = len(self.rates), self.sources[: self.groups]
        group_of = {state: group for group, state in enumerate(states)}
        several = np.array([sum(_taken(self.flat.transitions[k]).values()) > 1 for k in self.transitions], dtype=bool)
        return Channels(
            address=program.address["rates"],
            rates=w[program.slot["rates"] :][:count],
            transitions=np.array(self.transitions, dtype=np.int64),
            groups=np.array([group_of[state] for state in self.sources], dtype=np.uint64),
            slots=np.array([STATE + state for state in states], dtype=np.uint64),
            effects=effects,
            owners=np.repeat(np.arange(count, dtype=np.uint64), np.diff(effects.starts).astype(np.int64)),
            turns=np.argsort(several, kind="stable")[: count if several.any() else 0],
            fired=np.zeros(count),
            shares=np.zeros(count),
            left=np.zeros(STATE + len(self.flat.states)),
        )
