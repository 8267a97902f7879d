"""What an action does to continuous amounts, as terms and as numbers.

``runtime.actions`` is the compiled counterpart, which also rounds to whole people and draws who leaves each stage.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from kermack.errors import NumericalError
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model.equations import value_of
from kermack.model.flat import Action, Flat


def widen_instants(condition: Term) -> Term:
    """A formula in time passes through a level between two doubles, so ``sin(t) == 0.5`` holds just after that too.

    A jump over the level does not count.
    """

    def is_stair(term: Term) -> bool:
        return term.op in ("floor", "steps", *terms.COMPARISONS)

    def rule(term: Term, args: list[Term]) -> Term:
        term = terms.rebuild(term, args) if args else term
        if term.op not in ("==", "!=") or term.reads_state or all(x is terms.TIME or x.is_static for x in args):
            return term
        if all(x.is_static or is_stair(x) for x in args):
            return term
        parts = [each for each in terms.walk(args) if each.reads_time]
        stairs = [
            *filter(is_stair, parts),
            *(terms.apply("floor", x.args[0] / x.args[1]) for x in parts if x.op == "mod"),
        ]
        (a, b), (old_a, old_b, *before) = (
            args,
            terms.substitute([*args, *stairs], {terms.TIME: terms.TIME * (1 - 1e-12)}),
        )
        passed = terms.any_of([terms.all_of([old_a < old_b, a >= b]), terms.all_of([old_a > old_b, a <= b])])
        steady = (terms.apply("==", *pair) for pair in zip(stairs, before, strict=True))
        met = terms.any_of([terms.apply("==", a, b), terms.all_of([passed, *steady])])
        return met if term.op == "==" else terms.apply("not", met)

    return terms.rewrite([condition], rule)[0]


def assignments(action: Action) -> dict[Term, Term]:
    """The value after the action of each state or parameter that it changes, from the values before it.

    People leave stages in proportion.
    """
    return dict(_effects(action, least=None)[0])


@lru_cache(maxsize=64)
def _effects(action: Action, least: float | None) -> tuple[dict[Term, Term], list[tuple[str, Term]]]:
    """The assignments, and each change's label with its value as written. Fewer than ``least`` people count as that."""
    after: dict[Term, Term] = {}
    written: list[tuple[str, Term]] = []

    def now(index: int) -> Term:
        return after.get(terms.state(index), terms.state(index))

    for step in action.steps:
        arrivals: list[tuple[int, Term]] = []
        for change, value in zip(step, terms.substitute([change.value for change in step], after), strict=True):
            written.append((change.label, value))
            if change.parameter is not None:
                after[change.parameter] = value
                continue
            value = value if least is None else terms.apply("max", value, least)
            if not change.source and len(change.target) == 1:
                after[terms.state(change.target[0])] = value
                continue
            stages = change.source or change.target
            held = terms.add_up(map(now, stages))
            leaving = terms.apply("min", value, held) if change.source else terms.apply("max", held - value, 0)
            if not change.source:
                arrivals.append((stages[0], terms.apply("max", value - held, 0)))
            for position, stage in enumerate(stages):
                amount = leaving if len(stages) == 1 else terms.where(held > 0, leaving / held * now(stage), 0)
                after[terms.state(stage)] = now(stage) - amount
                if change.source:
                    arrivals.append((change.target[position * change.carries], amount))
        for stage, amount in arrivals:
            after[terms.state(stage)] = now(stage) + amount
    return after, written


def apply_action(
    action: Action, state: np.ndarray, parameter: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """The state and the parameters after an action."""
    after, written = _effects(action, least=0)
    roots = [*(value for _, value in written), *after.values()]
    values = terms.evaluate(roots, state=state, parameter=parameter, time=time)
    # The results alone would hide an infinite amount, since nobody moves more than there is or fewer than none.
    for (label, _), value in zip(written, values, strict=False):
        if not math.isfinite(value):
            raise NumericalError(f"The action '{action.label}' gives {label} a value that is not finite.")
    result = {"state": state.copy(), "parameter": parameter.copy()}
    for leaf, value in zip(after, values[len(written) :], strict=True):
        result[leaf.op][leaf.value] = value
    return result["state"], result["parameter"]


def replay_schedule(flat: Flat, state: np.ndarray, parameter: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The times up to ``end`` of the scheduled actions that set parameters, and the parameters before and after each.

    The state is held at ``state``, so the values are right only where those actions do not read it.
    """
    due = []
    for order, action in enumerate(flat.actions):
        if action.kind != "when" and any(change.parameter is not None for step in action.steps for change in step):
            first, gap, last = (value_of(x, state, parameter) for x in (action.first, action.period, action.last))
            last = min(last, end) * (1 + 1e-14)
            repeats = int((last - first) // gap) + 1 if last >= first else 0
            due += [(first + k * gap if k else first, order) for k in range(repeats)]
    history = [parameter]
    for time, order in sorted(due):
        history.append(apply_action(flat.actions[order], state, history[-1], time)[1])
    return np.array(sorted(time for time, _ in due)), np.array(history)
