"""A model as flows between states, with one parameter left free and every other one replaced by its value."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kermack.errors import UnsupportedError
from kermack.model import terms
from kermack.model.algebra import per_head
from kermack.model.flat import Flat
from kermack.model.terms import ZERO, Term

FREE = terms.parameter(0)


@dataclass(frozen=True)
class Flow:
    """``changes`` maps states to their change. ``stay`` is the fixed stay that this flow ends, if any.

    A flow that ``rescales`` moves nobody: it turns numbers into shares of a changing total.
    """

    rate: Term
    changes: dict[int, float]
    infects: bool = False
    stay: int | None = None
    rescales: bool = False


@dataclass(frozen=True)
class Stay:
    """A fixed stay in ``state``, which other flows cut short at the rate ``hazard`` per head."""

    state: int
    duration: Term
    hazard: Term
    exits: tuple[tuple[Flow, Term], ...]  # with their shares

    @property
    def steady_exit(self) -> Term:
        """The flow that completes the stay in a steady state: x h / (exp(h w) − 1), or x / w without a hazard."""
        z = self.hazard * self.duration
        survival = terms.apply("exp", -z)
        ratio = terms.where(
            terms.apply("abs", z) < 0.01, 1 - z / 2 + z**2 / 12 - z**4 / 720, z * survival / (1 - survival)
        )
        return terms.state(self.state) * ratio / self.duration


def read_states(flat: Flat) -> list[int]:
    """The states that act on the rest. The others are tallies, such as the dead, which may grow without end."""
    read = set(terms.leaves([each.rate for each in flat.transitions], "state")) | {wait.state for wait in flat.waits}
    return sorted(read | set(np.flatnonzero(flat.infected).tolist()) or range(len(flat.states)))


def kept_states(flat: Flat) -> list[int]:
    """All the states, but for tallies that no event-by-event conservation law bounds."""
    from scipy.linalg import null_space

    size, kept = len(flat.states), set(read_states(flat))
    if len(kept) < size:
        changes = np.zeros((len(flat.transitions) + 1, size))
        for row, transition in zip(changes, flat.transitions, strict=False):
            for state, change in transition.changes:
                row[state] = change
        # A tally that is merely tied to other tallies is still unbounded, so the law must involve a state that acts.
        laws = null_space(changes.T @ changes, rcond=1e-11)
        tied = np.abs(laws @ laws[sorted(kept)].T).sum(axis=1) > 1e-8
        kept |= set(np.flatnonzero(tied | ~changes.any(axis=0)).tolist())
    return sorted(kept)


def specialise(flat: Flat, free: Sequence[Term], kept: Sequence[int]) -> tuple[list[Flow], list[Stay], list[Term]]:
    """The flows at a rate, the fixed stays and the initial state, over the states ``kept``, renumbered.

    The leaves ``free`` become ``FREE``, and whatever is defined from them follows it.
    """
    defined: dict[Term, Term] = {}
    for leaf, term in flat.definitions.items():
        defined[leaf] = FREE if leaf in free else terms.substitute([term], defined)[0]
    position = {state: i for i, state in enumerate(kept)}
    values = {leaf: term for leaf, term in defined.items() if leaf.op == "parameter"}
    values |= {terms.state(state): terms.state(i) for state, i in position.items()}
    rates = terms.substitute([each.rate for each in flat.transitions], values)
    flows = [
        Flow(rate, {position[s]: float(change) for s, change in each.changes if s in position}, each.infections > 0)
        for each, rate in zip(flat.transitions, rates, strict=True)
    ]
    running = [flow for flow in flows if flow.rate is not ZERO and flow.changes]
    stays = []
    for index, wait in enumerate(flat.waits):
        if any(wait.state in pair and pair[0] != pair[1] for each in flat.transitions for pair in each.carries):
            raise UnsupportedError(
                f"The clock of the fixed wait '{wait.label}' goes with people who change level, and equilibria cannot "
                "honour that. Use 'after erlang(mean, stages)' with many stages, or follow the model with attractor."
            )
        duration, *shares = terms.substitute([wait.duration, *wait.shares], values)
        state = position[wait.state]
        exits = tuple((replace(flows[k], stay=index), share) for k, share in zip(wait.transitions, shares, strict=True))
        losses = (-f.changes[state] * rate_per_head(f.rate, state) for f in running if f.changes.get(state, 0) < 0)
        stays.append(Stay(state, duration, terms.add_up(losses), exits))
    return running, stays, [defined.get(terms.state(state), ZERO) for state in kept]


def rate_per_head(rate: Term, state: int) -> Term:
    holder = terms.state(state)
    return per_head(rate, holder) or rate / holder


def with_steady_exits(flows: Sequence[Flow], stays: Sequence[Stay]) -> list[Flow]:
    """Flows without delay that have the same equilibria."""
    return [*flows, *(replace(flow, rate=share * stay.steady_exit) for stay in stays for flow, share in stay.exits)]


def in_shares(flows: Sequence[Flow], stays: Sequence[Stay], size: int) -> tuple[list[Flow], list[Stay], Term]:
    """The flows and stays of x′ = f(x) − r x, which keeps the total fixed, and the population's growth rate r."""
    if any(sum(flow.changes.values()) for stay in stays for flow, _ in stay.exits):
        raise UnsupportedError(
            "People leave a growing or shrinking population at the end of a fixed wait, and equilibria cannot honour "
            "that. Use 'after erlang(mean, stages)' with many stages, or follow the model with attractor."
        )
    total = terms.add_up(map(terms.state, range(size)))
    net = [(sum(flow.changes.values()), flow.rate) for flow in flows]
    gain, loss = (terms.add_up(sign * n * rate for n, rate in net if sign * n > 0) / total for sign in (1, -1))
    diluting = [
        Flow(terms.state(i) * rate, {i: change}, rescales=True)
        for rate, change in ((gain, -1.0), (loss, 1.0))
        for i in range(size)
    ]
    return [*flows, *diluting], [replace(stay, hazard=stay.hazard + gain - loss) for stay in stays], gain - loss


def sides(flows: Sequence[Flow], size: int) -> list[Term]:
    """The flow into each state, followed by the flow out of each."""
    parts: dict[int, list[Term]] = defaultdict(list)
    for flow in flows:
        for state, change in flow.changes.items():
            parts[state + size * (change < 0)].append(abs(change) * flow.rate)
    return [terms.add_up(parts[row]) for row in range(2 * size)]


def stoichiometry(flows: Sequence[Flow], size: int) -> np.ndarray:
    matrix = np.zeros((size, len(flows)))
    for column, flow in enumerate(flows):
        matrix[list(flow.changes), column] = list(flow.changes.values())
    return matrix
