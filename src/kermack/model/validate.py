"""Checks that need no expansion: names, sizes, and a topological order of the definitions.

The limits on a model's size lie well above real use, and exist so that a refusal is quick.
"""

import graphlib
import math
from collections.abc import Mapping

from kermack.errors import LimitError, ModelError, suggest
from kermack.model.syntax import (
    RESERVED,
    Array,
    Call,
    Definition,
    Effect,
    Event,
    Group,
    Name,
    Node,
    Over,
    Source,
    children,
    descendants,
)

MAX_FILE_BYTES = 5_000_000
MAX_NESTING = 100
MAX_LEVELS = 100_000
MAX_STATES = 100_000
MAX_EVENTS = 300_000
MAX_TERMS = 6_000_000
MAX_STAGES = 1_000


def declared_kinds(source: Source) -> dict[str, str]:
    """What each name is. N is a ``let`` unless the model declares it."""
    sections: dict[str, tuple[Group | Definition | Event, ...]] = {
        "group": source.groups,
        "parameter": source.parameters,
        "compartment": source.compartments,
        "let": source.lets,
        "event": source.events,
    }
    kinds: dict[str, str] = {}
    lines: dict[str, int] = {}
    everything = [(kind, each) for kind, section in sections.items() for each in section]
    for kind, each in sorted(everything, key=lambda pair: pair[1].place.line):
        if each.name in RESERVED:
            raise each.place.error(f"'{each.name}' is a reserved word. Choose another name, such as {each.name}_.")
        if each.name in kinds:
            raise each.place.error(
                f"'{each.name}' is already declared, as the {kinds[each.name]} on line {lines[each.name]}. "
                "Rename or remove one of the two."
            )
        kinds[each.name], lines[each.name] = kind, each.place.line
    if not source.compartments:
        raise ModelError("The model has no compartments. Declare one, as in: compartment S = 100")
    for _, each in everything:
        if not isinstance(each, Group):
            for group in each.over.groups:
                for repeat in range(2, each.over.groups.count(group) + 1):
                    if f"{group}_{repeat}" in kinds:
                        raise each.place.error(f"Results call a repeat of this group '{group}_{repeat}'. Rename that.")
    return {"N": "let"} | kinds


def check_size(source: Source) -> None:
    """Check every range of levels, and refuse a model whose expansion would be too large before starting on it."""
    sizes = {group.name: len(group.levels) for group in source.groups}

    def count(over: Over) -> int:
        variables = [binding.variable for binding in over.bindings]
        for binding in over.bindings:
            if binding.group not in sizes:
                advice = suggest(binding.group, sizes) if sizes else f"Declare it: group {binding.group} = ..."
                raise binding.place.error(f"'{binding.group}' is not a group. {advice}")
            if binding.variable in RESERVED or (binding.variable and variables.count(binding.variable) > 1):
                raise binding.place.error(f"The index '{binding.variable}' is reserved or used twice. Rename it.")
        if len(variables) > 16:
            raise over.bindings[0].place.error("More than the limit of 16 groups at once.", LimitError)
        return math.prod(sizes[group] for group in over.groups)

    cells = {each.name: count(each.over) for each in (*source.parameters, *source.compartments, *source.lets)}

    def cost(node: Node) -> int:
        if isinstance(node, Over):
            return cost(node.condition) if node.condition else 0
        if isinstance(node, Definition) and isinstance(node.value, Array):
            return cost(node.value)
        if isinstance(node, Call) and node.function == "sum" and isinstance(node.arguments[0], Name):
            return cells.get(node.arguments[0].name, 1)
        repeats = count(node.over) if hasattr(node, "over") else 1
        if isinstance(node, Effect) and not node.target.indices:
            repeats *= cells.get(node.target.name, 1)
        inside = () if isinstance(node, Name) else children(node)
        return repeats * (1 + sum(map(cost, inside)))

    budgets: list[tuple[str, int, list[tuple[Node, int]]]] = [
        ("compartments", MAX_STATES, [(each, cells[each.name]) for each in source.compartments]),
        ("terms", MAX_TERMS, [(each, cost(each)) for each in _statements(source)]),
    ]
    for what, limit, parts in budgets:
        if (total := sum(size for _, size in parts)) > limit:
            raise max(parts, key=lambda part: part[1])[0].place.error(
                f"The model expands to {total:,} {what}, past the limit of {limit:,}. Use fewer levels.", LimitError
            )


def _statements(source: Source) -> list[Node]:
    """Every statement that holds an expression."""
    found = [each for value in vars(source).values() if isinstance(value, tuple) for each in value]
    return [each for each in (*found, source.until) if isinstance(each, Node)]


def names_read(node: Node, *, starts: bool = True) -> set[str]:
    """The names in an expression, with ``t`` for a series in time. Plain indices are levels, and do not count.

    Without ``starts``, neither does anything inside ``initial(...)``.
    """
    nodes = list(descendants(node))
    if not starts:
        calls = (each for each in nodes if isinstance(each, Call) and each.function == "initial")
        inside = {id(each) for call in calls for each in descendants(call)}
        nodes = [each for each in nodes if id(each) not in inside]
    indices = {id(index) for each in nodes if isinstance(each, Name) for index in each.indices}
    names = {each.name for each in nodes if isinstance(each, Name) and id(each) not in indices}
    if any(isinstance(each, Call) and each.function in ("steps", "linear", "pieces") for each in nodes):
        names.add("t")
    return names


def time_varying_names(source: Source, order: Mapping[str, set[str]]) -> set[str]:
    """``t``, the compartments, and the lets that follow either."""
    parameters = {each.name for each in source.parameters}
    varying = {"t"} | {each.name for each in source.compartments}
    for name, reads in order.items():
        if name not in parameters and reads & varying:
            varying.add(name)
    return varying


def definition_order(source: Source) -> dict[str, set[str]]:
    """Each parameter, compartment and let after those that its value reads, mapped to all that it reads directly."""
    definitions = {each.name: each for each in (*source.parameters, *source.compartments, *source.lets)}
    reads = {name: names_read(each) for name, each in definitions.items()}
    reads.setdefault("N", {each.name for each in source.hosts or source.compartments})
    graph = {name: sorted(reads[name] & reads.keys()) for name in reads}
    try:
        return {name: reads[name] for name in graphlib.TopologicalSorter(graph).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        advice = "Give one of them a value of its own."
        if "N" in cycle and "N" not in definitions:
            advice = f"N is the sum of {'the hosts' if source.hosts else 'all compartments'} unless you declare it: "
            advice += "add 'parameter N = ...'."
        culprit = next(definitions[name] for name in cycle if name in definitions)
        raise culprit.place.error(f"This definition is circular: {' needs '.join(cycle)}. {advice}") from None
