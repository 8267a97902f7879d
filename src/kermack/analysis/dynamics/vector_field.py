"""The equations x′ = f(x, p) whose zeros are a model's equilibria, with their conservation laws.

A model as flows between states, with one parameter left free and every other one replaced by its value.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from kermack.errors import NumericalError, UnsupportedError, listing
from kermack.expr import terms
from kermack.expr.autodiff import Jacobian, Tape
from kermack.expr.calculus import per_head
from kermack.expr.terms import ZERO, Term
from kermack.model.flat import Flat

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


_ACTIONS = "Take them out and set the values that hold in the end, or follow the model with attractor or solve."
_NEARLY_EMPTY = 1e-100


@dataclass(frozen=True)
class Balance:
    """The flows into and out of each state, (n, *batch), and their derivatives by x and then p, (n, n + 1, *batch)."""

    inflow: np.ndarray
    outflow: np.ndarray
    inflow_slopes: np.ndarray
    outflow_slopes: np.ndarray

    @property
    def field(self) -> np.ndarray:
        return self.inflow - self.outflow

    @cached_property
    def slopes(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.inflow_slopes - self.outflow_slopes

    @cached_property
    def finite_slopes(self) -> np.ndarray:
        """For Newton's method, which leaves alone the empty states where a slope can be infinite."""
        return np.nan_to_num(self.slopes, nan=0, posinf=0, neginf=0)

    def gross(self, x: np.ndarray) -> np.ndarray:
        """The size of what cancels in each equation, against which its residual is judged."""
        feedback = (np.abs(self.finite_slopes[:, :-1]) * np.abs(x)).sum(axis=1)
        return np.abs(self.inflow) + np.abs(self.outflow) + feedback


class System:
    """A model's equations, with the leaves ``free`` as the parameter p, which will range over ``span``.

    Tallies are left out, a fixed stay is replaced by the rate that has the same steady states, and a population that
    has no size of its own is put in ``shares`` (which are held at the scale of the initial total). Rates that depend
    on time are averaged over ``phases``, and refused without them. The ``laws`` L, with L x constant, are found from
    the rates, so that births which equal deaths count.
    ``cautions`` collects what the answers may have missed.
    """

    def __init__(
        self,
        flat: Flat,
        purpose: str,
        *,
        free: Sequence[Term] = (),
        span: tuple[float, float] = (0.0, 0.0),
        phases: np.ndarray | None = None,
    ) -> None:
        flat.refuse(purpose, {"schedule": _ACTIONS, "when": _ACTIONS, "drift": "Follow the model with solve."})
        self.flat, self.kept, self.span = flat, kept_states(flat), span
        self.size, self.infected = len(self.kept), flat.infected[self.kept]
        self.labels = [flat.states[state].label for state in self.kept]
        direct, self.stays, start = specialise(flat, free, self.kept)
        self.phases = phases if any(flow.rate.reads_time for flow in direct) else None
        if phases is None and any(flow.rate.reads_time for flow in direct):
            raise UnsupportedError(
                f"{purpose} needs rates that do not depend on time, and this model's do. Set the strength of the "
                "forcing to 0, or use attractor and forcing_diagram, which follow it. For periodic rates, "
                "average=True analyses their average, as an approximation."
            )
        self._start = Jacobian(start, [FREE])
        self.flows = with_steady_exits(direct, self.stays)
        self.laws, scale_free = self._structure()
        self.growth: Term | None = None
        if scale_free and not self.infected.all() and self.size > 1 and not self.totals(span[1]).any():
            direct, self.stays, self.growth = in_shares(direct, self.stays, self.size)
            self.flows = with_steady_exits(direct, self.stays)
            self.laws = _echelon(np.vstack([self.laws, np.ones(self.size)]), np.ones(self.size))
        self.leaves = [*map(terms.state, range(self.size)), FREE]
        self._sides = Jacobian(sides(self.flows, self.size), self.leaves)
        self.cautions: list[str] = []
        if flat.noises:
            self.cautions.append("Noise can change what is stable. These answers are for the equations without it.")
        if self.capped.any():
            self.cautions.append(
                f"The flow out of {listing(dict.fromkeys(np.array(self.labels)[self.capped]))} does not stop when it "
                "is empty. States at which it rests empty, with that flow capped, were not sought: solve shows them."
            )

    @property
    def shares(self) -> bool:
        return self.growth is not None

    def start(self, p: float) -> np.ndarray:
        return self._start.values([], [p])

    def totals(self, p: float) -> np.ndarray:
        return self.laws @ self.start(p)

    def total_slopes(self, p: float) -> np.ndarray:
        return self.laws @ self._start([], [p])[1][:, 0]

    def scale(self, p: float) -> float:
        return float(self.start(p).sum()) or 1.0

    def evaluate(self, tape: Tape, x: np.ndarray, p: Any) -> np.ndarray:
        if self.phases is None:
            return tape(x, [p])
        return tape(x[..., None], np.asarray([p])[..., None], self.phases).mean(axis=-1)

    def differentiate(self, jacobian: Jacobian, x: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray]:
        """Values and slopes. Where an empty population makes a rate 0 / 0, they are the limits without infection."""

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if self.phases is None:
                return jacobian(x, [p])
            values, slopes = jacobian(x[..., None], [p], self.phases)
            return values.mean(axis=-1), slopes.mean(axis=-1)

        values, slopes = at(x)
        if (undefined := np.isnan(values).any(axis=0)).any():
            values, slopes = at(np.where(undefined, self._nudged(x), x))
            values[np.abs(values) < 1e20 * _NEARLY_EMPTY] = 0
        return values, slopes

    def _nudged(self, x: np.ndarray) -> np.ndarray:
        least = _NEARLY_EMPTY * np.where(self.infected, 1e-40, np.where(self.start(self.span[1]) > 0, 1, 1e-20))
        return np.where(x == 0, least.reshape(-1, *[1] * (x.ndim - 1)), x)

    def balance(self, x: np.ndarray, p: float) -> Balance:
        values, slopes = self.differentiate(self._sides, x, p)
        return Balance(values[: self.size], values[self.size :], slopes[: self.size], slopes[self.size :])

    def moving(self, x: np.ndarray, p: float) -> np.ndarray:
        """Whether anything flows into each state, and whether anything flows out: shape (2, n, *batch)."""
        values = self.evaluate(self._sides.values, x, p)
        if np.isnan(values).any():
            values = self.evaluate(self._sides.values, self._nudged(x), p)
            values[np.abs(values) < 1e20 * _NEARLY_EMPTY] = 0
        return (values != 0).reshape(2, *x.shape)

    def is_singular(self, x: np.ndarray, p: float) -> bool:
        """Whether a rate is 0 / 0 at x, and not only in groups that are always empty."""
        return not x.any() and bool(np.isnan(self.evaluate(self._sides.values, x, p)).any())

    @cached_property
    def susceptible(self) -> np.ndarray:
        """A mask of the states from which infections take people."""
        taken = stoichiometry([flow for flow in self.flows if flow.infects], self.size) < 0
        return taken.any(axis=1) & ~self.infected

    @cached_property
    def capped(self) -> np.ndarray:
        """A mask of the states whose outflow does not vanish with them, so that solve caps it when they are empty."""
        p = self.span[1]
        one_empty = (1 - np.eye(self.size)) * self.scale(p) / self.size
        return np.diagonal(self.moving(one_empty, p)[1])

    def by_label(self, x: np.ndarray) -> dict[str, Any]:
        """States, shape (n, ...), as the user sees them: stages added up, and shares summing to 1."""
        shown = x / x.sum(axis=0) if self.shares else x
        result: dict[str, Any] = {}
        for label, value in zip(self.labels, shown, strict=True):
            result[label] = result.get(label, 0.0) + (value if x.ndim > 1 else float(value))
        return result

    def notes(self) -> list[str]:
        """What the user must know to read any answer that comes from these equations."""
        tallies = dict.fromkeys(state.label for state in self.flat.states if state.label not in self.labels)
        said = {
            "The population has no steady size of its own, so states are given as shares of it.": self.shares,
            f"Left out, as tallies that no rate reads: {listing(tallies)}.": tallies,
            "An approximation: the periodic rates are replaced by their averages.": self.phases is not None,
        }
        return [note for note, applies in said.items() if applies]

    def _structure(self) -> tuple[np.ndarray, bool]:
        """The laws, and whether f(c x) = c f(x), from the rates at states of many sizes."""
        random, count = np.random.default_rng(0), 2 * self.size + 60
        p = np.linspace(*self.span, count + 2)[1:-1]
        x = self.scale(self.span[1]) * 10 ** (random.uniform(-2, 0, (self.size, count)) + random.uniform(-4, 1, count))
        tape = Tape([flow.rate for flow in self.flows])
        rates, larger = self.evaluate(tape, x, p), self.evaluate(tape, 1024 * x, p)
        usable = np.isfinite(rates).all(axis=0)
        if usable.sum() <= self.size:
            raise NumericalError("The rates are not finite at most states. Look for a division by 0 in the model.")
        scale_free = bool(np.allclose(larger[:, usable], 1024 * rates[:, usable], rtol=1e-10, atol=0))
        # The end of a stay follows the past, so no law may rest on its steady rate.
        jitter = random.uniform(0.5, 2, (len(self.stays), count))
        for row, flow in zip(rates, self.flows, strict=True):
            if flow.stay is not None:
                row *= jitter[flow.stay]
        changes, rates = stoichiometry(self.flows, self.size), rates[:, usable]
        rates = rates / np.maximum(np.abs(rates).sum(axis=0), 1e-300)
        gross = np.linalg.norm(np.abs(changes) @ np.abs(rates), axis=1)
        gross[gross == 0] = 1
        vectors, sizes, _ = np.linalg.svd(changes @ rates / gross[:, None], full_matrices=False)
        return _echelon(vectors[:, sizes < 1e-12].T, gross), scale_free


def _echelon(rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The reduced echelon form of ``rows / units``, cleaned of rounding."""
    if not len(rows):
        return rows
    pivots = linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]
    rows = np.linalg.solve(rows[:, pivots], rows)
    laws = np.where(np.abs(rows) < 1e-10, 0, rows) / units * units[pivots, None]
    return np.where(np.abs(laws - laws.round()) < 1e-8 * np.abs(laws), laws.round(), laws)
