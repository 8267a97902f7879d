"""Who passes the infection on, which sums are population sizes, and where the first cases came from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from kermack.deterministic.analysis.jacobians import Jacobian
from kermack.model import terms
from kermack.model.algebra import per_head, vanishes
from kermack.model.flat import Flat
from kermack.model.terms import Term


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
