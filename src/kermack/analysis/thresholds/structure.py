"""What the thresholds need to know of a model's form, worked out once for all parameter values.

Who passes the infection on, which sums are population sizes, and where the first cases came from.

Fixed stays as rates.

Let Q hold the rates at which other events take people out of a fixed stay of length τ, or move them between its levels
with their clocks. If entries e grow like exp(λt), the stay holds x = ∫₀^τ exp((Q − λ)a) da · e and releases
exp((Q − λ)τ) · e. That is Hx for a matrix H(λ), so at any one λ the stay acts exactly like exits at the rates H.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache

import numpy as np

from kermack.errors import UnsupportedError, listing
from kermack.expr import terms
from kermack.expr.autodiff import Jacobian, Tape
from kermack.expr.calculus import per_head, vanishes
from kermack.expr.terms import Term
from kermack.model.actions import apply_action
from kermack.model.flat import Action, Flat
from kermack.model.timeline import value_of


def reach(links: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The mask of all that ``start`` leads to, itself included, where ``links[to, from]`` is a step."""
    found = front = start
    while front.any():
        front = links[:, front].any(axis=1) & ~found
        found = found | front
    return found


def shadow_totals(rates: Sequence[Term], carrier: np.ndarray, susceptible: np.ndarray) -> list[Term]:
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
    def shadow(term: Term) -> Term:
        return terms.substitute([term], {terms.state(i): terms.state(n + i) for i in terms.leaves([term], "state")})[0]

    def rule(term: Term, args: list[Term]) -> Term:
        if (members := counted(term)) is not None:
            counts[term] = members
            if members & cases and members & exposed:
                return shadow(term)
        if term.op == "-" and (members is not None or exposed.intersection(terms.leaves(args, "state"))):
            return term
        if term.op == "/" and (divisor := counts.get(term.args[1], set())) & exposed and divisor - exposed:
            args = [args[0], shadow(term.args[1])]
        return term if tuple(args) == term.args else terms.rebuild(term, args)

    return terms.rewrite(rates, rule)


def find_carriers(flat: Flat, rates: Sequence[Term], changes: np.ndarray) -> np.ndarray:
    """The mask of the infected states, and of any others through which one case leads to the next.

    Bacteria in water, or a latent class, may be missing from ``infected``. Left out of the linearisation they would
    make R0 zero. Such a state is fed by the cases alone, and is not the stock that imports are drawn from.
    """
    infected, n = flat.infected, len(flat.states)
    empty = {terms.state(i) for i in np.flatnonzero(infected).tolist()}
    infection = np.array([each.infections > 0 for each in flat.transitions], dtype=bool)
    if all(vanishes(rates[row], empty) for row in np.flatnonzero(infection).tolist()):
        return infected
    takes, gives, filled = changes < 0, changes > 0, flat.initial_state != 0
    people = np.array([state.compartment for state in flat.states]) & ~infected
    split = shadow_totals(rates, infected, takes[infection].any(axis=0) & filled & people)
    jacobian = Jacobian(split, [terms.state(i) for i in range(n)])
    probe = np.where(people, 1.0, np.where(infected, 0.0, flat.initial_state))
    drives = jacobian(np.tile(probe + 1e-100 * infected, 2), flat.parameter_values)[1] > 1e-50
    contact = np.asarray(drives[:, infected].any(axis=1) & takes[:, people].any(axis=1))
    catalyst = (drives & ~takes)[takes[:, people].any(axis=1) | infection].any(axis=0)
    hidden = people & (~filled | catalyst | gives[contact].any(axis=0))
    for change in (change for action in flat.actions for step in action.steps for change in step):
        hidden[list(change.target)] &= catalyst[list(change.target)]
    while True:
        flows = jacobian.values(np.tile(probe * ~hidden, 2), flat.parameter_values) > 0
        fed = gives[flows & ~gives[:, infected].any(axis=1)].any(axis=0) & hidden & ~catalyst
        if not fed.any():
            break
        hidden &= ~fed
    # An import that strikes the recovered as it does the susceptible is no relapse.
    heads = {
        row: per_head(rates[row], terms.state(takes[row].argmax()))
        for row in np.flatnonzero(infection & takes.any(axis=1)).tolist()
    }
    imports = {head for row, head in heads.items() if head is not None and not hidden[takes[row]].any()}
    for row, head in heads.items():
        drives[row] &= ~(takes[row] & (contact[row] or head in imports))
    either = infected | hidden
    links = (gives.T.astype(float) @ drives > 0) & np.outer(either, either)
    return reach(links, infected) & reach(links.T, infected)


def find_origins(flat: Flat, carrier: np.ndarray) -> dict[int, list[int]]:
    """For each carrier state, the susceptible states that its people were infected from; its own level's if any."""
    sources: dict[int, set[int]] = defaultdict(set)
    earlier: dict[int, set[int]] = defaultdict(set)
    for transition in flat.transitions:
        taken = [state for state, change in transition.changes if change < 0]
        given = [state for state, change in transition.changes if change > 0 and carrier[state]]
        movers = [state for state in taken if carrier[state]]
        for target in given:
            sources[target].update(set(taken) - set(movers))
            if sum(change for state, change in transition.changes if carrier[state]) <= 0:
                earlier[target].update(movers)

    def trace(start: int, across_levels: bool) -> list[int]:
        seen, waiting = {start}, [start]
        while waiting:
            here = waiting.pop()
            for before in earlier[here] - seen:
                a, b = flat.states[here], flat.states[before]
                if across_levels or a.name != b.name or a.levels == b.levels:
                    seen.add(before)
                    waiting.append(before)
        return sorted(set().union(*(sources[state] for state in seen)))

    return {state: trace(state, False) or trace(state, True) for state in np.flatnonzero(carrier).tolist()}


class Stays:
    """The fixed waits in ``states`` (and in the mask ``among``), seen by the transitions ``rows``.

    Indices count within those two. ``held`` lists the waiting states, ``ends`` masks the rows that end a wait,
    ``carried`` lists (row, from, to), and ``classes`` the sets of states between which a clock travels.
    """

    def __init__(self, flat: Flat, rows: np.ndarray, states: np.ndarray, among: np.ndarray | None = None) -> None:
        place = {int(state): i for i, state in enumerate(states) if among is None or among[state]}
        self._waits = {place[wait.state]: wait for wait in flat.waits if wait.state in place}
        self.held, self.size = np.array(list(self._waits), dtype=int), len(states)
        self.ends = np.isin(rows, [row for wait in self._waits.values() for row in wait.transitions])
        self.carried: list[tuple[int, int, int]] = []
        self.taken = np.zeros((len(rows), len(states)))
        members = {state: {state} for state in self._waits}
        for i, row in enumerate(rows if self._waits else ()):
            for state, change in flat.transitions[row].changes:
                if change < 0 and place.get(state) in members and not self.ends[i]:
                    self.taken[i, place[state]] = -change
            for a, b in ((place.get(a, -1), place.get(b, -1)) for a, b in flat.transitions[row].carries):
                if a in members and b in members:
                    self.carried.append((i, a, b))
                    joined = members[a] | members[b]
                    members.update(dict.fromkeys(joined, joined))
        self.classes = [np.array(sorted(group)) for state, group in members.items() if state == min(group)]

    def __bool__(self) -> bool:
        return bool(self._waits)

    @cached_property
    def _durations(self) -> Tape:
        return Tape([wait.duration for wait in self._waits.values()])

    def lengths(self, parameter: np.ndarray) -> np.ndarray:
        """The length of the stay in each state; 0 where there is none."""
        lengths = np.zeros(self.size)
        lengths[self.held] = self._durations((), parameter)
        for group in self.classes:
            if np.ptp(lengths[group]) > 1e-12 * lengths[group[0]]:
                raise UnsupportedError(
                    f"People take the clock of '{self._waits[group[0]].label}' between levels whose fixed waits "
                    "differ, and thresholds cannot honour that. Give the levels one length, write the wait as "
                    "erlang(mean, stages), or simulate with km.outcomes."
                )
        return lengths

    def generator(self, per_head: np.ndarray) -> np.ndarray:
        """Q, from each row's rate for one person in each state."""
        generator = np.diag(-(self.taken * per_head).sum(axis=0))
        for row, source, target in self.carried:
            generator[target, source] += per_head[row, source]
        return generator

    def passage(self, generator: np.ndarray, lengths: np.ndarray, growth: complex) -> tuple[np.ndarray, np.ndarray]:
        """What the stays hold, and what they release, for a unit rate of entry into each state."""
        holds = np.zeros((self.size, self.size), dtype=np.result_type(growth, float))
        releases = holds.copy()
        for group in self.classes:
            block, k, length = np.ix_(group, group), len(group), lengths[group[0]]
            exponent = (generator[block] - growth * np.eye(k)) * length
            if k == 1:
                holds[block] = length * (np.expm1(exponent) / exponent if exponent else 1)
                releases[block] = np.exp(exponent)
            else:
                from scipy.linalg import expm

                both = expm(np.block([[exponent, np.eye(k)], [np.zeros((k, 2 * k))]]))
                releases[block], holds[block] = both[:k, :k], length * both[:k, k:]
        return holds, releases

    def hazards(self, per_head: np.ndarray, parameter: np.ndarray, growth: complex) -> np.ndarray:
        """H(λ), shape (states, states)."""
        holds, releases = self.passage(self.generator(per_head), self.lengths(parameter), growth)
        block = np.ix_(self.held, self.held)
        releases[block] = np.linalg.solve(holds[block].T, releases[block].T).T
        return releases

    def as_rates(self, slopes: np.ndarray, parameter: np.ndarray, growth: complex) -> np.ndarray:
        """Slopes (rows, states) with the stand-ins for the ends of waits turned into flows."""
        if not self:
            return slopes
        return np.where(self.ends[:, None], slopes @ self.hazards(slopes, parameter, growth), slopes)


class Structure:
    """A model split into the transitions that change the carriers (``rows``) and those that do not (``quiet``).

    ``changes`` is (transitions, states), and ``moves`` its part for ``rows`` and ``carriers``. ``gains`` is the part of
    ``moves`` that is new infection. In ``rates`` the end of a fixed wait has the stand-in share × state, which
    ``Stays`` turns into a flow.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.rates = [each.rate for each in flat.transitions]
        for wait in flat.waits:
            for row, share in zip(wait.transitions, wait.shares, strict=True):
                self.rates[row] = share * terms.state(wait.state)
        self.changes = np.zeros((len(self.rates), len(flat.states)))
        for row, transition in enumerate(flat.transitions):
            for state, change in transition.changes:
                self.changes[row, state] = change
        self.carrier = find_carriers(flat, self.rates, self.changes)
        self.carriers = np.flatnonzero(self.carrier)
        touches = self.changes[:, self.carrier].any(axis=1)
        self.rows, self.quiet = np.flatnonzero(touches), np.flatnonzero(~touches)
        self.moves = self.changes[np.ix_(self.rows, self.carriers)]
        self.infection = np.array([flat.transitions[row].infections > 0 for row in self.rows], dtype=bool)
        self.gains = np.maximum(self.moves, 0) * self.infection[:, None]
        self.origins = find_origins(flat, self.carrier)
        self.susceptible = np.zeros(len(flat.states), dtype=bool)
        self.susceptible[[source for sources in self.origins.values() for source in sources]] = True
        self.people = np.array([state.compartment for state in flat.states]) & ~self.carrier
        # A state that no rate reads, such as the dead, may grow for ever and has no say in what settles.
        self.read = np.zeros(len(flat.states), dtype=bool)
        self.read[terms.leaves(self.rates, "state")] = True
        self.free = self.people & self.read
        split = shadow_totals([self.rates[row] for row in self.rows], self.carrier, self.susceptible)
        self.spread = Jacobian(split, [terms.state(i) for i in self.carriers.tolist()])
        self.stays = Stays(flat, self.rows, self.carriers)

    @cached_property
    def case_rates(self) -> list[terms.Term]:
        """The rates of the ``rows`` that the cases have a part in; the rest are pure imports."""
        cases = set(self.spread.by)
        reads = terms.rewrite(self.spread.roots, lambda term, args: term in cases or any(args))
        return [rate for rate, read in zip(self.spread.roots, reads, strict=True) if read]

    @cached_property
    def background(self) -> Jacobian:
        """The rates of the ``quiet`` transitions, by every state."""
        return Jacobian([self.rates[row] for row in self.quiet], [terms.state(i) for i in range(len(self.carrier))])

    @cached_property
    def background_stays(self) -> Stays:
        return Stays(self.flat, self.quiet, np.arange(len(self.carrier)), among=self.people)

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


structure_of = lru_cache(maxsize=4)(Structure)


def opening(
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


def bearing_actions(structure: Structure, rates: Sequence[Term]) -> list[Action]:
    """The actions that change something that ``rates`` read, other than by bringing cases in."""
    flat, n = structure.flat, len(structure.carrier)
    if not flat.actions:
        return []
    values = [change.value for action in flat.actions for step in action.steps for change in step]
    read = set(terms.walk([*rates, *values, *(wait.duration for wait in flat.waits)]))
    cases = {terms.state(i) for i in structure.carriers.tolist()}

    def bears(action: Action) -> bool:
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

    return [action for action in flat.actions if bears(action)]


def is_response(structure: Structure, action: Action) -> bool:
    """Whether an action is set off by the number of cases, and not by the time."""
    return bool(structure.carrier[terms.leaves([action.condition], "state")].any()) and not action.condition.reads_time
