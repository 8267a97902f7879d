"""Symbolic differentiation and factoring of terms, without a computer algebra system."""

import functools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from kermack.expr.algebra import NormalForm, is_zero
from kermack.expr.terms import ONE, ZERO, Term, add_up, apply, rebuild, rewrite, substitute, supplied, where


def partials(term: Term) -> list[Term]:
    """The derivative of an operation by each of its arguments. A jump has derivative 0, a corner the right-hand one."""
    a, b = term.args[0], term.args[-1]
    match term.op:
        case "+" | "sum":
            return [ONE] * len(term.args)
        case "-":
            return [ONE, -ONE]
        case "neg":
            return [-ONE]
        case "*":
            return [b, a]
        case "/":
            return [1 / b, -term / b]
        case "^":
            return [where(b, b * a ** (b - 1), 0), where(term, term * apply("log", a), 0)]
        case "exp":
            return [term]
        case "log":
            return [1 / a]
        case "expm1":
            return [apply("exp", a)]
        case "log1p":
            return [1 / (1 + a)]
        case "sqrt":
            return [0.5 / term]
        case "sin":
            return [apply("cos", a)]
        case "cos":
            return [-apply("sin", a)]
        case "abs":
            return [where(a < 0, -1, 1)]
        case "min":
            return [a <= b, a > b]
        case "max":
            return [a > b, a <= b]
        case "mod":
            return [ONE, -apply("floor", a / b)]
        case "if":
            return [ZERO, where(a, 1, 0), where(a, 0, 1)]
        case "linear":
            knots, values = term.value
            slopes = (*(np.diff(values) / np.diff(knots)).tolist(), 0.0)
            return [where(a < knots[0], 0, Term("steps", term.args, (knots, slopes)))]
    return [ZERO] * len(term.args)


def differentiate(roots: Sequence[Term], leaf: Term) -> list[Term]:
    """The derivatives of ``roots`` by one state, parameter or the time."""

    def rule(term: Term, derivatives: list[Term]) -> Term:
        if term is leaf:
            return ONE
        if all(derivative is ZERO for derivative in derivatives):
            return ZERO
        if term.op == "if":  # selecting, not multiplying by 0, keeps a NaN in the other branch out
            return where(term.args[0], derivatives[1], derivatives[2])
        return add_up(partial * derivative for partial, derivative in zip(partials(term), derivatives, strict=True))

    return rewrite(roots, rule)


def factors(term: Term, whole: Term | None = None) -> tuple[list[Term], list[Term]]:
    """The factors above and below the line of a product. Parts that read no state, and ``whole``, stay whole."""
    sides: tuple[list[Term], list[Term]] = ([], [])
    pending = [(term, 0)]
    for _ in range(200):  # shared parts can make a small graph into a vast product
        if not pending:
            break
        part, side = pending.pop()
        if part.op in ("*", "/") and part.reads_state and part is not whole:
            pending += [(part.args[1], side ^ (part.op == "/")), (part.args[0], side)]
        else:
            sides[side].append(part)
    return ([term], []) if pending else sides


def product(above: Sequence[Term], below: Sequence[Term] = ()) -> Term:
    return functools.reduce(Term.__truediv__, below, functools.reduce(Term.__mul__, above, ONE))


def gather_coefficient(term: Term) -> Term:
    """Regroup a product as (what reads no state) × (the rest).

    In the sum over b of ``C[a, b] * I[b] / size[b]`` this leaves one product a term, and no division, in the hot loop.
    """
    above, below = factors(term)
    coefficient, rest = (
        product([f for f in above if f.reads_state == side], [f for f in below if f.reads_state == side])
        for side in (False, True)
    )
    return coefficient * rest


def hold_conserved(roots: Sequence[Term], changes: Iterable[Iterable[tuple[int, int]]]) -> list[Term]:
    """Mark the sums of states that none of the ``changes`` alters, and gather them into coefficients.

    In a closed population ``beta * S * I / N`` becomes ``(beta / N) * S * I``, with its division out of the hot loop.
    """
    effects: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for k, change in enumerate(changes):
        for index, amount in change:
            effects[index].append((k, amount))

    def conserved(term: Term) -> bool:
        net: Counter[int] = Counter()
        pending = [term]
        while pending:
            part = pending.pop()
            pending += part.args
            for k, amount in effects.get(part.value, ()):
                net[k] += amount
        return not any(net.values())

    sizes: dict[Term, int] = {}  # how many states a plain sum of states adds up

    def rule(term: Term, args: list[Term]) -> Term:
        if term.op == "state":
            sizes[term] = 1
        elif term.op in ("+", "sum") and all(arg in sizes for arg in term.args):
            sizes[term] = sum(sizes[arg] for arg in term.args)
            if sizes[term] <= 100_000 and conserved(term):
                return apply("held", term)
        new = rebuild(term, args)
        return gather_coefficient(new) if new is not term and new.op in ("*", "/") else new

    return rewrite(roots, rule)


def per_capita_rate(rate: Term, holder: Term) -> Term | None:
    """``rate / holder`` with the factor cancelled, so that it has a value at 0; None where it is no factor.

    ``holder`` is a state or a sum of states.
    """
    if (reduced := _without_written_factor(rate, holder)) is not None:
        return reduced
    first, *others = holder.args or (holder,)
    whole, form = supplied(-1), NormalForm()
    quotient = form.divide(form.expand(substitute([rate], {first: whole - add_up(others)})[0]), whole)
    return None if quotient is None else substitute([form.term(quotient)], {whole: holder})[0]


def _without_written_factor(rate: Term, holder: Term, _depth: int = 0) -> Term | None:
    """The common case, which needs no normal form and keeps the rest of the rate as it is written."""
    above, below = factors(rate, holder)
    for position, factor in enumerate(above):
        reduced = ONE if factor is holder else None
        if reduced is None and factor.op in ("+", "-", "sum", "if") and factor.reads_state and _depth < 4:
            kept = 1 if factor.op == "if" else 0
            parts = []
            for arg in factor.args[kept:]:
                if (part := ZERO if arg is ZERO else _without_written_factor(arg, holder, _depth + 1)) is None:
                    break
                parts.append(part)
            else:
                reduced = apply(factor.op, *factor.args[:kept], *parts)
        if reduced is not None:
            return product([*above[:position], reduced, *above[position + 1 :]], below)
    return None


def vanishes(term: Term, empty: Collection[Term]) -> bool:
    """Whether ``term`` falls to 0 with the states ``empty``, whatever the parameters. False means "not shown"."""
    return _has_empty_factor(term, empty) or is_zero(term, empty)


def _has_empty_factor(term: Term, empty: Collection[Term], _depth: int = 0) -> bool:
    """The common case, which is seen without multiplying out the other factors."""
    if term is ZERO or term in empty:
        return True
    if not term.reads_state or _depth > 4:
        return False
    if term.op in ("*", "/"):
        above = sorted(factors(term)[0], key=lambda factor: len(factor.args))
        return any(_has_empty_factor(factor, empty, _depth + 1) for factor in above)
    parts = {"+": term.args, "-": term.args, "sum": term.args, "if": term.args[1:], "sqrt": term.args}.get(term.op)
    if term.op == "^" and term.args[1].op == "number" and term.args[1].value > 0:
        parts = term.args[:1]
    return parts is not None and all(_has_empty_factor(part, empty, _depth + 1) for part in parts)
