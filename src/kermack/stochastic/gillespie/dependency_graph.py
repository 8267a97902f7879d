"""The dependency graph (Gibson and Bruck 2000): which values an event touches, and code that works out only those.

A source is a state, an event's count, or a sum of states such as N, which an event inside the sum leaves as it was.
Each source has a list of the assignments that follow from it, in order. Running the lists of all the sources that an
event changes, one after another, leaves every bound up to date.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from llvmlite import ir

from kermack.codegen.llvm import DOUBLE, WORD, Writer, index, write_row
from kermack.codegen.workspace import SHORT_SUM, Plan
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.model.flat import Transition
from kermack.runtime.ragged import Ragged, ragged

_FEW_ASSIGNMENTS = 24
_LEAST_PART = SHORT_SUM + 1  # a shorter sum would get no slot of its own


class Updates(NamedTuple):
    """By transition: its ``sources`` ([−1] where all is best worked out again), and the assignments for its ``true``
    rate. By source: its ``assignments``, and the transitions whose bounds are ``touched``."""

    sources: Ragged
    true: Ragged
    assignments: Ragged
    touched: Ragged


def split_sums(roots: Sequence[Term]) -> list[Term]:
    """Make each long sum a sum of about √n parts, so that one term's change costs 2√n additions and not n.

    Adding only the change would cost less still, but its rounding would leave a force of infection without cases.
    """

    def rule(term: Term, args: list[Term]) -> Term:
        if term.op != "sum" or len(args) < 2 * _LEAST_PART or all(arg.op == "state" for arg in args):
            return terms.rebuild(term, args)
        parts = min(math.isqrt(len(args)), len(args) // _LEAST_PART)
        ends = [len(args) * i // parts for i in range(parts + 1)]
        return terms.add_up(terms.add_up(args[first:last]) for first, last in itertools.pairwise(ends))

    return terms.rewrite(roots, rule)


def write_update(module: ir.Module, plan: Plan) -> None:
    """``update(w, list)`` runs the listed assignments of ``bounds``, each given as loop × 2³² + row."""
    code = Writer(module, "kermack_update", [DOUBLE, WORD])
    b, (w, listed), routine = code.ir, code.arguments, plan.routines["bounds"]
    with code.repeat(1, b.add(code.look_up(listed, 0), index(1))) as position:
        entry = code.look_up(listed, position)
        row, done = b.and_(entry, index(2**32 - 1)), b.append_basic_block()
        cases = b.switch(b.lshr(entry, index(32)), done)
        for number, loop in enumerate(routine.loops):
            cases.add_case(index(number), case := b.append_basic_block())
            b.position_at_end(case)
            write_row(code, plan, routine, loop, row, w)
            b.branch(done)
        b.position_at_end(done)
    code.finish()


def _closure(start: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    found = set(start)
    waiting = list(found)
    while waiting:
        new = [each for each in neighbours(waiting.pop()) if each not in found]
        found.update(new)
        waiting += new
    return found


def plan_updates(plan: Plan, transitions: Sequence[Transition]) -> Updates:
    """``bounds`` holds a bound for each transition, the alarm, and under thinning each true rate."""
    routine, first, count = plan.routines["bounds"], plan.first["bounds"], len(transitions)
    rows = {(i << 32) + j: row for i, loop in enumerate(routine.loops) for j, row in enumerate(loop.rows)}
    reads = {key: {term for line in row.reads for term in line} for key, row in rows.items()}
    makers = {row.term: key for key, row in rows.items() if routine.slots.get(row.term) == row.target}
    outputs = {row.target - first: key for key, row in rows.items() if makers.get(row.term) != key}

    def inputs(key: int) -> list[int]:
        return [makers[term] for term in reads[key] if term in makers]

    kept = _closure((outputs[k] for k in range(count + 1)), inputs)
    true = [
        sorted(_closure([outputs[k]], lambda key: (each for each in inputs(key) if each not in kept)))
        for k in range(count + 1, len(outputs))
    ]
    readers: dict[Term, list[int]] = defaultdict(list)
    sums_of: dict[int, list[Term]] = defaultdict(list)
    for key in kept:
        term = rows[key].term
        if makers.get(term) == key and term.op == "sum" and all(arg.op == "state" for arg in term.args):
            for arg in term.args:
                sums_of[arg.value].append(term)
        else:
            for value in reads[key]:
                readers[value].append(key)

    def onward(key: int) -> list[int]:
        return readers[rows[key].term] if makers.get(rows[key].term) == key else []

    numbers: dict[Term, int] = {}
    assignments: list[list[int]] = []
    sources = []
    for transition in transitions:
        counted = Term("count", (), transition.counter)
        net = Counter([counted] if counted in readers else [])
        for state, amount in transition.changes:
            for term in (*sums_of[state], terms.state(state)):
                net[term] += amount
        changed = [term for term, amount in net.items() if amount]
        for term in changed:
            if term not in numbers:
                numbers[term] = len(assignments)
                assignments.append(sorted(_closure([makers[term]] if term.args else readers[term], onward)))
        work = sum(len(assignments[numbers[term]]) for term in changed)
        few = len(kept) <= _FEW_ASSIGNMENTS or 2 * work > len(kept)
        sources.append([-1] if few else [numbers[term] for term in changed])
    bound_of = {outputs[k]: k for k in range(count)}
    touched = ([bound_of[key] for key in each if key in bound_of] for each in assignments)
    return Updates(ragged(sources), ragged(true), ragged(assignments), ragged(touched))
