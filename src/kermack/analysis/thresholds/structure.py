"""The infected subsystem: what the thresholds need to know of a model's form, whatever its parameter values.

That is which states carry the infection from one case to the next (the carriers), which sums are population sizes,
where the first cases were infected from, and which actions matter to a threshold.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache

import numpy as np

from kermack.analysis.fixed_delays import FixedDelays
from kermack.errors import listing
from kermack.expr import terms
from kermack.expr.autodiff import Jacobian
from kermack.expr.terms import Term
from kermack.model.actions import apply_action
from kermack.model.equations import changes_of, stoichiometry, value_of
from kermack.model.flat import Action, Flat
from kermack.model.influence import flow_rates
from kermack.model.roles import find_carriers, find_origins


class Structure:
    """A model split into the transitions that change the carriers (``rows``) and the rest (``background_rows``).

    ``changes`` is the stoichiometry, (transitions, states), and ``moves`` its part for ``rows`` and ``carriers``.
    ``gains`` is the part of ``moves`` that is new infection. In ``rates`` the end of a fixed delay has the stand-in
    share × state, which ``FixedDelays`` turns into a flow. ``subsystem`` gives the rates of the ``rows`` and their
    derivatives by the carriers. It reads 2n states, of which the last n count only in population sizes.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.rates = flow_rates(flat)
        self.changes = stoichiometry(changes_of(flat.transitions), len(flat.states))
        self.carrier = find_carriers(flat, sources=False)
        self.carriers = np.flatnonzero(self.carrier)
        touches = self.changes[:, self.carrier].any(axis=1)
        self.rows, self.background_rows = np.flatnonzero(touches), np.flatnonzero(~touches)
        self.moves = self.changes[np.ix_(self.rows, self.carriers)]
        self.infection = self.changes[self.rows] @ flat.infected > 0  # R0's generations follow the user's list
        self.gains = np.maximum(self.moves, 0) * self.infection[:, None]
        self.origins = find_origins(flat, self.carrier)
        self.susceptible = np.zeros(len(flat.states), dtype=bool)
        self.susceptible[[source for sources in self.origins.values() for source in sources]] = True
        self.people = np.array([state.compartment for state in flat.states]) & ~self.carrier
        # A state that no rate reads, such as the dead, may grow for ever and has no say in the equilibrium.
        self.read = np.zeros(len(flat.states), dtype=bool)
        self.read[terms.leaves(self.rates, "state")] = True
        self.free = self.people & self.read
        split = _separate_population_sizes([self.rates[row] for row in self.rows], self.carrier, self.susceptible)
        self.subsystem = Jacobian(split, [terms.state(i) for i in self.carriers.tolist()])
        self.delays = FixedDelays(flat, self.rows, self.carriers)

    @cached_property
    def case_rates(self) -> list[terms.Term]:
        """The rates of the ``rows`` that the cases have a part in; the rest are pure imports."""
        cases = set(self.subsystem.by)
        reads = terms.rewrite(self.subsystem.roots, lambda term, args: term in cases or any(args))
        return [rate for rate, read in zip(self.subsystem.roots, reads, strict=True) if read]

    @cached_property
    def background(self) -> Jacobian:
        """The rates of the ``background_rows``, and their derivatives by every state."""
        return Jacobian(
            [self.rates[row] for row in self.background_rows], [terms.state(i) for i in range(len(self.carrier))]
        )

    @cached_property
    def background_delays(self) -> FixedDelays:
        return FixedDelays(self.flat, self.background_rows, np.arange(len(self.carrier)), among=self.people)

    def hand_back(self, state: np.ndarray) -> np.ndarray:
        """The state with its cases returned to where they were infected from, in proportion to the sizes there."""
        result = np.where(self.carrier, 0.0, state)
        for case in np.flatnonzero(self.carrier & (state != 0)).tolist():
            if sources := self.origins[case]:
                sizes = state[sources] if state[sources].any() else np.arange(len(sources)) == 0
                result[sources] += state[case] * (sizes / sizes.sum())
        return result

    def events(self, chosen: np.ndarray) -> str:
        """The names of the events among ``rows`` that a mask picks, for a message."""
        return listing(dict.fromkeys(f"'{self.flat.transitions[row].name}'" for row in self.rows[chosen]), 4)

    def labels(self, chosen: np.ndarray) -> str:
        """The labels of the states that a mask picks, for a message."""
        return listing(dict.fromkeys(self.flat.states[i].label for i in np.flatnonzero(chosen)), 6)


@lru_cache(maxsize=4)
def structure_of(flat: Flat) -> Structure:
    return Structure(flat)


def after_initial_actions(
    structure: Structure, state: np.ndarray, parameter: np.ndarray, *, cases_seen: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The state and parameters after the actions of time 0. Conditions see the first cases only if ``cases_seen``."""

    def is_due(action: Action) -> bool:
        if action.kind != "when":
            return value_of(action.first, state, parameter) == 0
        return value_of(action.condition, state if cases_seen else structure.hand_back(state), parameter) != 0

    waiting = list(structure.flat.actions)
    while (action := next(filter(is_due, waiting), None)) is not None:
        waiting.remove(action)
        state, parameter = apply_action(action, state, parameter, 0.0)
    return state, parameter


def relevant_actions(structure: Structure, rates: Sequence[Term]) -> list[Action]:
    """The actions that change something that ``rates`` read, other than by bringing cases in."""
    flat, n = structure.flat, len(structure.carrier)
    if not flat.actions:
        return []
    values = [change.value for action in flat.actions for step in action.steps for change in step]
    read = set(terms.walk([*rates, *values, *(wait.duration for wait in flat.delays)]))
    cases = {terms.state(i) for i in structure.carriers.tolist()}

    def matters(action: Action) -> bool:
        for change in (change for step in action.steps for change in step):
            if change.parameter is not None:
                if change.parameter in read:
                    return True
            elif structure.carrier[change.target[0]] and not structure.carrier[list(change.source)].any():
                parts = change.value.args if change.value.op == "+" else ()
                adds = any(part in cases for part in parts) or action.kind == "at"
                if not change.source and not (adds and change.value.op in ("+", "number", "parameter")):
                    return True
            elif any({terms.state(i), terms.state(n + i)} & read for i in (*change.source, *change.target)):
                return True
        return False

    return [action for action in flat.actions if matters(action)]


def is_response(structure: Structure, action: Action) -> bool:
    """Whether an action is set off by the number of cases, and not by the time."""
    counted = terms.leaves([action.condition], "total")
    read = terms.leaves([action.condition], "state")
    read += [state for each in structure.flat.transitions if each.counter in counted for state, _ in each.changes]
    return bool(structure.carrier[read].any()) and not action.condition.reads_time


def _separate_population_sizes(rates: Sequence[Term], carrier: np.ndarray, susceptible: np.ndarray) -> list[Term]:
    """The rates, with population sizes reading state n + i in place of state i.

    A population size is a count that holds both carriers and susceptibles, such as N or N − Q, or a divisor that holds
    susceptibles and others. Setting it apart lets the cases in βSI/N go to 0, or the susceptibles be vaccinated, while
    they all still count in N. N − S and 1 − S/N stand for the cases, and N − I for the susceptibles: these stay whole.
    """
    n = len(carrier)
    cases, exposed = (set(np.flatnonzero(mask).tolist()) for mask in (carrier, susceptible))
    counts: dict[Term, set[int]] = {}

    def counted(term: Term) -> set[int] | None:
        """The states that a term adds up. Only those that cannot be infected may be weighted."""
        if term.op == "state":
            return {term.value}
        parts = [counts[arg] for arg in term.args if arg in counts]
        if term.op in ("+", "sum") and len(parts) == len(term.args):
            return set().union(*parts)
        if term.op == "-" and len(parts) == 2:
            return parts[0] - parts[1]
        if term.op == "*" and parts and any(arg.is_static for arg in term.args) and not parts[0] & exposed:
            return parts[0]
        return None

    @cache
    def as_size(term: Term) -> Term:
        return terms.substitute([term], {terms.state(i): terms.state(n + i) for i in terms.leaves([term], "state")})[0]

    def rule(term: Term, args: list[Term]) -> Term:
        if (members := counted(term)) is not None:
            counts[term] = members
            if members & cases and members & exposed:
                return as_size(term)
        if term.op == "-" and (members is not None or exposed.intersection(terms.leaves(args, "state"))):
            return term
        if term.op == "/" and (divisor := counts.get(term.args[1], set())) & exposed and divisor - exposed:
            args = [args[0], as_size(term.args[1])]
        return term if tuple(args) == term.args else terms.rebuild(term, args)

    return terms.rewrite(rates, rule)
