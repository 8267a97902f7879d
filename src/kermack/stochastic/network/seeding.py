"""Who starts where: the model's people, matched with a network's nodes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import ModelError, listing, suggest
from kermack.model import Model, settings
from kermack.model.flat import Flat
from kermack.model.model import require_infected
from kermack.runtime.vary import Variation
from kermack.stochastic.network.edge_rates import find_channels
from kermack.stochastic.network.graph import Graph, is_networkx, read_graph

NODE, RISK = "node", "infection_probability"
# A node or some nodes, or those by compartment.
FirstCases = Hashable | Iterable[Hashable] | Mapping[str, Hashable | Iterable[Hashable]]
# For each group, the levels by node or in node order, or the name of a NetworkX node attribute.
NodeGroups = Mapping[str, str | Iterable[object]]


@dataclass(frozen=True, eq=False)
class Population:
    """A pool holds the nodes whose known levels are the same, and the states that have those levels.

    In each run, the ``named`` (node, state) pairs are placed first, and then each pool's people at random on its nodes.
    A state that belongs to no pool has −1, and starts empty.
    """

    graph: Graph
    pool_of_node: np.ndarray
    pool_of_state: np.ndarray
    named: np.ndarray


def populate(
    model: Model, variation: Variation, network: Any, directed: bool, first_cases: Any, node_groups: Any, per_node: bool
) -> Population:
    """Check a model against a network and the arguments that go with it."""
    flat = model.flat
    find_channels(flat)
    if per_node:
        require_infected(model, "per_node")
        for name in {NODE, RISK}.intersection([*flat.variables, *flat.groups]):
            raise ModelError(f"per_node needs the name '{name}' for its result. Rename '{name}' in the model.")
    graph = read_graph(network, directed)
    starts = variation.resolve(flat)["state"]
    if wrong := _mismatch(sum(starts), len(graph)):
        hint = ""
        if not is_networkx(network) and not hasattr(network, "shape"):
            hint = " A file lists someone without contacts by an edge of weight 0."
        raise ModelError(
            f"The model starts with {wrong} people, but the network has {len(graph):,} nodes, and each node is one "
            f"person. Make the starting values add up to {len(graph):,}, with model.set or --set.{hint}"
        )
    pools = _pools(flat, starts, graph, _node_levels(flat, graph, network, node_groups))
    return Population(graph, *pools, _named(flat, starts, graph, first_cases, *pools))


def _mismatch(people: Any, nodes: int) -> str:
    """The first count, of one or of one for each run, that differs from ``nodes``; empty if none does."""
    counts = np.atleast_1d(people)
    run = int(np.argmax(counts != nodes))
    return "" if counts[run] == nodes else f"{counts[run]:,.0f}" + (f" (in run {run})" if np.ndim(people) else "")


def _node_levels(flat: Flat, graph: Graph, network: Any, node_groups: Any) -> dict[str, np.ndarray]:
    """For each group given, the position of each node's level."""
    example = "node_groups={'age': {'Ann': 'child', 'Bo': 'adult'}}"
    if node_groups is not None and not isinstance(node_groups, Mapping):
        raise ModelError(f"node_groups takes each node's level for a group, as in {example}.")
    found = {}
    for group, given in (node_groups or {}).items():
        if group not in flat.groups:
            raise ModelError(f"node_groups names {group!r}, which is no group. {suggest(group, flat.groups)}")
        if isinstance(given, str) and is_networkx(network):
            given = {node: data[given] for node, data in network.nodes(data=True) if given in data}
        if hasattr(given, "items"):
            by_position = dict(zip(graph.find(given.keys(), "node_groups"), dict(given).values(), strict=True))
            if missing := [label for i, label in enumerate(graph.labels) if i not in by_position]:
                raise ModelError(f"node_groups gives no level of {group} for node {listing(missing)}. Add them all.")
            given = [by_position[i] for i in range(len(graph))]
        if isinstance(given, str) or not np.iterable(given) or len(given := list(given)) != len(graph):
            raise ModelError(f"node_groups needs a level of {group} for each of {len(graph):,} nodes, as in {example}.")
        levels = {str(level): i for i, level in enumerate(flat.groups[group])}
        for text in (text for text in dict.fromkeys(map(str, given)) if text not in levels):
            raise ModelError(f"node_groups holds '{text}', which is not a level of {group}. {suggest(text, levels)}")
        found[group] = np.array([levels[str(level)] for level in given])
    return found


def _pools(flat: Flat, starts: list[Any], graph: Graph, known: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The pool of each node and of each state."""
    shape = tuple(len(flat.groups[group]) for group in known)
    of_node = np.ravel_multi_index(tuple(known.values()), shape) if known else np.zeros(len(graph), np.int64)
    of_state = np.full(len(flat.states), -1)
    for i, state in enumerate(flat.states):
        own = dict(zip(flat.variables[state.name].groups, state.levels, strict=True))
        if own.keys() >= known.keys():
            at = tuple(flat.groups[group].index(own[group]) for group in known)
            of_state[i] = np.ravel_multi_index(at, shape) if known else 0
        elif np.any(starts[i]):
            raise ModelError(
                f"node_groups gives every node a level of {listing(known)}, but those who start in {state.label} "
                "have none. Declare that compartment over the same groups."
            )
    for pool, nodes in enumerate(np.bincount(of_node, minlength=int(np.prod(shape))) if known else ()):
        if wrong := _mismatch(sum(starts[i] for i in np.flatnonzero(of_state == pool)), nodes):
            levels = listing(flat.groups[g][i] for g, i in zip(known, np.unravel_index(pool, shape), strict=True))
            raise ModelError(
                f"node_groups puts {nodes:,} nodes at the level {levels}, but the model starts with {wrong} people "
                "there. Make the starting values match, with model.set."
            )
    return of_node, of_state


def _nodes_in(graph: Graph, given: Any) -> np.ndarray:
    one = isinstance(given, str) or not np.iterable(given) or (isinstance(given, tuple) and given in list(graph.labels))
    return graph.find([given] if one else given, "first_cases")


def _states_of(flat: Flat, key: Any) -> list[int]:
    variable, at = settings.find(flat, key)
    if variable.kind != "compartment":
        raise ModelError(f"first_cases takes nodes by compartment, but '{variable.name}' is a parameter.")
    return [leaf.value for leaf in settings.leaves_of(variable, at)]


def _named(
    flat: Flat, starts: list[Any], graph: Graph, first_cases: Any, of_node: np.ndarray, of_state: np.ndarray
) -> np.ndarray:
    """The (node, state) pairs that ``first_cases`` fixes."""
    lists: Iterable[tuple[str, list[int], Any]] = []
    if isinstance(first_cases, Mapping):
        lists = [(f"in {key}", _states_of(flat, key), nodes) for key, nodes in first_cases.items()]
    elif first_cases is not None:
        if not flat.infected.any():
            raise ModelError("The model has no 'infected' line. Name the compartment, as in first_cases={'I': [0]}.")
        lists = [("infected", np.flatnonzero(flat.infected).tolist(), first_cases)]
    pairs: dict[int, int] = {}
    for what, states, given in lists:
        nodes = _nodes_in(graph, given)
        if wrong := _mismatch(sum(starts[state] for state in states), len(nodes)):
            raise ModelError(
                f"The model starts with {wrong} {what}, but first_cases names {len(nodes):,}. "
                "Name them all, or change the starting values with model.set or --set."
            )
        held = [state for state in states if np.any(starts[state])]
        for node in nodes.tolist():
            fits = [state for state in held if of_state[state] == of_node[node]]
            if len(fits) > 1:
                labels = [flat.states[state].label for state in fits]
                raise ModelError(
                    f"Node {graph.labels[node]!r} could start in any of {listing(labels)}. "
                    f"Say which, as in first_cases={{'{labels[0]}': [...], '{labels[1]}': [...]}}."
                )
            if node in pairs or not fits:
                why = "twice" if fits else f"but nobody at its level starts {what}"
                raise ModelError(f"first_cases names node {graph.labels[node]!r}{' ' if fits else ', '}{why}.")
            pairs[node] = fits[0]
    for state, count in enumerate(np.bincount(list(pairs.values())) if pairs else ()):
        if count and (wrong := _mismatch(starts[state], count)):
            label = flat.states[state].label
            raise ModelError(f"The model starts with {wrong} in {label}, but first_cases puts {count:,} there.")
    return np.array(sorted(pairs.items()), dtype=np.int64).reshape(-1, 2)
