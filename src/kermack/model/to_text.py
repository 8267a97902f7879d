"""A model as text in the ``.epi`` language, which parses back to an equal model."""

import unicodedata
from collections.abc import Iterable
from itertools import zip_longest

from kermack.expr.terms import COMPARISONS
from kermack.model.syntax import (
    RESERVED,
    Action,
    Array,
    Call,
    Chain,
    Date,
    Definition,
    Effect,
    Event,
    Expression,
    Group,
    LawCall,
    Level,
    Name,
    Number,
    Observation,
    Over,
    Party,
    Prior,
    Scenario,
    Source,
    Text,
)

_CHAIN_STRENGTH = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6}
_CALL_STRENGTH = {"not": 3, **dict.fromkeys(COMPARISONS, 4), "-": 7, "^": 8}
ATOM = 9


def strength(node: Expression) -> int:
    """How tightly a node binds, from 1 for ``or`` to ``ATOM``."""
    if isinstance(node, Chain):
        return _CHAIN_STRENGTH[node.operators[0]]
    return _CALL_STRENGTH.get(node.function, ATOM) if isinstance(node, Call) else ATOM


def write_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def quote(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", " ").replace("\r", " ") + '"'


def write_level(level: Level) -> str:
    """A level, a unit or a column, in quotes where it is no plain word."""
    if isinstance(level, int):
        return str(level)
    plain = level.isidentifier() and level not in RESERVED and unicodedata.is_normalized("NFKC", level)
    return level if plain else quote(level)


def _list(nodes: Iterable[Expression]) -> str:
    return ", ".join(map(write_expression, nodes))


def write_expression(node: Expression, least: int = 0) -> str:
    """The text of an expression, in brackets if it binds less tightly than ``least``."""
    own = strength(node)
    if own < least:
        return f"({write_expression(node)})"
    match node:
        case Number():
            return write_number(node.value)
        case Date():
            return node.value
        case Text():
            return quote(node.value)
        case Name():
            return f"{node.name}[{_list(node.indices)}]" if node.indices else node.name
        case Array():
            return f"[{_list(node.items)}]"
        case Chain():
            first, *rest = (write_expression(operand, own + 1) for operand in node.operands)
            return first + "".join(f" {operator} {text}" for operator, text in zip(node.operators, rest, strict=True))
        case Call(function="-" | "not"):
            return ("-" if node.function == "-" else "not ") + write_expression(node.arguments[0], own)
        case Call() if own < ATOM:
            left, right = node.arguments
            right_least = own - 1 if node.function == "^" else own + 1
            return f"{write_expression(left, own + 1)} {node.function} {write_expression(right, right_least)}"
        case Call():
            return f"{node.function}({_list(node.arguments)})"
    return f"sum({write_expression(node.body)} for {write_over(node.over)})"


def write_law(call: LawCall) -> str:
    given = zip(call.keywords, map(write_expression, call.arguments), strict=True)
    text = f"{call.law}({', '.join(f'{name}={value}' if name else value for name, value in given)})"
    return f"round({text})" if call.rounded else text


def write_observed(node: Expression | LawCall) -> str:
    return write_law(node) if isinstance(node, LawCall) else write_expression(node)


def write_over(over: Over) -> str:
    text = ", ".join(f"{each.variable} in {each.group}" if each.variable else each.group for each in over.bindings)
    return text if over.condition is None else f"{text} if {write_expression(over.condition)}"


def write_head(statement: Definition | Event) -> str:
    return f"{statement.name}[{write_over(statement.over)}]" if statement.over.bindings else statement.name


def _commented(text: str, comment: str) -> str:
    return f"{text}  # {comment}" if comment else text


def _group(group: Group) -> str:
    first, levels = group.levels[0], group.levels
    if isinstance(first, int) and len(levels) > 1 and levels == tuple(range(first, first + len(levels))):
        return f"group {group.name} = {first}..{levels[-1]}"
    return f"group {group.name} = {', '.join(map(write_level, levels))}"


def _definitions(keyword: str, definitions: Iterable[Definition]) -> list[str]:
    return [
        _commented(f"{keyword} {write_head(each)} = {write_expression(each.value)}", each.comment)
        for each in definitions
    ]


def _side(parties: Iterable[Party]) -> str:
    return " + ".join(f"{each.count} " * (each.count != 1) + write_expression(each.compartment) for each in parties)


def write_wait(event: Event) -> str:
    return write_law(LawCall(event.timing, event.arguments, event.keywords or (None,) * len(event.arguments)))


def write_event(event: Event) -> str:
    targets = " | ".join(
        (_side(branch.targets) + ("" if branch.share is None else f" ({write_expression(branch.share)})")).strip()
        for branch in event.branches
    )
    timing = f"@ {_list(event.arguments)}" if event.timing == "@" else f"after {write_wait(event)}"
    return " ".join(part for part in (f"{write_head(event)}:", _side(event.sources), "->", targets, timing) if part)


def write_effect(effect: Effect) -> str:
    target, value = write_expression(effect.target), write_expression(effect.value)
    text = (
        f"move {value} from {write_expression(effect.source)} to {target}" if effect.source else f"{target} = {value}"
    )
    return f"{text} for {write_over(effect.over)}" if effect.over.bindings else text


def write_trigger(action: Action) -> str:
    parts = ((action.kind, action.trigger), ("from", action.first), ("until", action.last))
    return " ".join(f"{word} {write_expression(value)}" for word, value in parts if value is not None)


def write_action(action: Action) -> str:
    return f"{write_trigger(action)}: {'; '.join(map(write_effect, action.effects))}"


def write_change(line: Scenario) -> str:
    return write_action(line.action) if line.action else "; ".join(map(write_effect, line.settings))


def write_prior(prior: Prior) -> str:
    text = f"{write_expression(prior.target)} ~ {write_law(prior.law)}"
    return f"{text} for {write_over(prior.over)}" if prior.over.bindings else text


def write_tie(column: str, value: Expression | LawCall) -> str:
    return f"{column} {'~' if isinstance(value, LawCall) else '='} {write_observed(value)}"


def _observation(observation: Observation) -> str:
    text = f"observe {write_tie(write_level(observation.column), observation.value)}"
    if observation.rows:
        rows = (row + more for row, more in zip_longest(observation.rows, observation.covariates, fillvalue=()))
        pairs = (
            ", ".join(quote(each) if isinstance(each, str) else write_number(each) for each in row if each is not None)
            for row in rows
        )
        return f"{text} from [[{'], ['.join(pairs)}]]" + (f" in {observation.unit}" if observation.unit else "")
    return text if observation.file is None else f"{text} from {quote(observation.file)}"


def write_model(source: Source) -> str:
    paragraphs = [
        [f"# {line}".rstrip() for line in source.description.splitlines()]
        + ([] if source.title is None else [f"title {quote(source.title)}"])
        + ([] if source.unit is None else [f"unit {write_level(source.unit)}"])
        + ([] if source.start is None else [f"start {source.start.value}"]),
        [_group(group) for group in source.groups],
        _definitions("parameter", source.parameters),
        _definitions("compartment", source.compartments)
        + ([f"hosts {_list(source.hosts)}"] if source.hosts else [])
        + ([f"infected {_list(source.infected)}"] if source.infected else []),
        _definitions("let", source.lets),
        [_commented(write_event(event), event.comment) for event in source.events],
        [write_action(action) for action in source.actions]
        + [f"noise {write_effect(rule)}" for rule in source.noises]
        + [f"walk {write_effect(rule)}" for rule in source.walks]
        + [f"drift {write_effect(rule)}" for rule in source.drifts],
        [_commented(f"prior {write_prior(prior)}", prior.comment) for prior in source.priors],
        [_commented(f"scenario {write_level(x.name)}: {write_change(x)}", x.comment) for x in source.scenarios],
        ([] if source.until is None else [f"until {write_expression(source.until)}"])
        + [_observation(observation) for observation in source.observations],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines) + "\n"
