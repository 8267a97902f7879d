"""The mean age at first infection in a steady state, from the chain that one newborn follows until then."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from kermack.deterministic.analysis.dynamics.flows import Flow
from kermack.deterministic.analysis.dynamics.system import System
from kermack.deterministic.analysis.jacobians import Tape
from kermack.model import terms
from kermack.model.algebra import per_head


def follow_cohort(system: System, x: np.ndarray, rates: np.ndarray, growth: float) -> tuple[float | None, str | None]:
    """The mean age, or None, and a note. ``rates`` are those of the system's flows at the equilibrium x.

    With P the chances of the next move, T those times the mean stay before the move, and b the births, the flows of
    people F and of their ages A into each state solve F = b + P F and A = P A + T F.
    """
    size, flows = system.size, [(f, rate) for f, rate in zip(system.flows, rates, strict=True) if not f.rescales]
    births, leaving, note = np.zeros(size), np.full(size, growth), None
    paired = set() if any(_is_birth(system, flow) for flow, _ in flows) else _paired_births(system, flows)
    moves = []
    for k, (flow, rate) in enumerate(flows):
        sources, targets = ([i for i, n in flow.changes.items() if sign * n > 0] for sign in (-1, 1))
        if k in paired or _is_birth(system, flow):
            births[targets] += rate * np.array([flow.changes[i] for i in targets])
        for source in (i for i in sources if x[i] > 0):
            hazard = -flow.changes[source] * rate / x[source]
            leaving[source] += hazard
            if not system.infected[source] and k not in paired and (flow.infects or len(sources) == len(targets) == 1):
                moves.append((source, size if flow.infects else targets[0], hazard, flow.stay))
    if paired:
        # The death of a susceptible, paired with a birth, changes nothing, so the model need not have written it.
        dying = {_ends(flows[k][0])[0]: flows[k][1] for k in paired}
        mortality = sum(dying.values()) / x[list(dying)].sum()
        unwritten = np.setdiff1d(np.flatnonzero(system.susceptible), list(dying))
        births[unwritten] += mortality * x[unwritten]
        leaving[unwritten] += mortality
        note = "For the mean age, the events that return everyone to the susceptibles at one rate are read as births."
    if not births.any():
        return None, "No event shows a birth, so ages are unknown. The mean wait for infection is 1 / its force."
    if _populations(system) > 1:
        return None, "Several kinds of host are infected, so no one mean age at infection is given."
    leaving[leaving <= 0] = np.inf
    stays = 1 / leaving
    durations = system.evaluate(Tape([stay.duration for stay in system.stays]), x, 0.0)
    for j, stay in enumerate(system.stays):
        if x[stay.state] > 0:
            completing = sum(rate for flow, rate in flows if flow.stay == j) / x[stay.state]
            cut_short = leaving[stay.state] - completing
            stays[stay.state] = (1 - completing * durations[j]) / cut_short if cut_short else 0
    chances, waits = np.zeros((2, size + 1, size + 1))
    for source, target, hazard, ended in moves:
        chances[target, source] += hazard / leaving[source]
        waits[target, source] += hazard / leaving[source] * (stays[source] if ended is None else durations[ended])
    passage = np.linalg.pinv(np.eye(size + 1) - chances)
    people = passage @ np.r_[births, 0]
    if people[size] <= 1e-300:
        return None, "No newborn is infected later in life, so there is no age at infection."
    return float((passage @ waits @ people)[size] / people[size]), note


def _is_birth(system: System, flow: Flow) -> bool:
    return all(change > 0 and not system.infected[state] for state, change in flow.changes.items())


def _ends(flow: Flow) -> list[int]:
    """The source and the target of a move."""
    return sorted(flow.changes, key=flow.changes.__getitem__)


def _paired_births(system: System, flows: list[tuple[Flow, float]]) -> set[int]:
    """The moves that take every other state, infected or not, to a susceptible one at one constant rate per head."""
    by_rate = defaultdict(set)
    for k, (flow, _) in enumerate(flows):
        if sorted(flow.changes.values()) == [-1, 1] and flow.stay is None and system.susceptible[_ends(flow)[1]]:
            rate = per_head(flow.rate, terms.state(_ends(flow)[0]))
            if rate is not None and rate.is_static:
                by_rate[rate].add(k)
    others = set(np.flatnonzero(~system.susceptible).tolist())
    if system.infected[list(others)].all():
        return set()  # in SIS such a move cannot be told from recovery
    return next((ks for ks in by_rate.values() if others <= {_ends(flows[k][0])[0] for k in ks}), set())


def _populations(system: System) -> int:
    """The number of sets of susceptible compartments, by name, between which nobody ever moves."""
    from scipy.sparse.csgraph import connected_components

    names = np.unique([system.flat.states[state].name for state in system.kept], return_inverse=True)[1]
    links = np.zeros((names.max() + 1,) * 2)
    for flow in system.flows:
        if len(flow.changes) == 2 and not sum(flow.changes.values()):
            links[tuple(names[list(flow.changes)])] = 1
    return len(set(connected_components(links, directed=False)[1][names[system.susceptible]]))
