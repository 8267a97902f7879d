"""Writing the code for a plan's routines."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kermack.model.terms import Term
from kermack.native.plan import Loop, Plan, Routine, Row, Shape
from kermack.native.writer import Value, Writer, index

_FEW_ROWS = 4


def write_routine(code: Writer, plan: Plan, name: str, workspace: Value, shared: Value = None) -> None:
    """Write, at the writer's position, the code that fills the output ``name`` in ``workspace``.

    Where all lanes have the same parameters, ``shared`` is a workspace without lanes to read those from, so that a
    large matrix takes no more of the processor's cache than it does for one lane.
    """
    routine = plan.routines[name]
    for loop in routine.loops:
        if loop.summed or len(loop.rows) > _FEW_ROWS:
            with code.repeat(0, len(loop.rows)) as row:
                write_row(code, plan, routine, loop, row, workspace, shared)
        else:
            for each in loop.rows:
                values = (_read(code, plan, routine, term, workspace, shared) for term in each.reads[0])
                code.store(workspace, each.target, _value(code, loop.shape, values))


def write_row(
    code: Writer, plan: Plan, routine: Routine, loop: Loop, row: Value, workspace: Value, shared: Value = None
) -> None:
    """The body of a loop, for a row whose number is known only at run time."""
    lines = [line for each in loop.rows for line in each.reads]

    def line_value(line: Value) -> Value:
        def read(column: Sequence[Term]) -> Value:
            if all(term is column[0] for term in column):
                return _read(code, plan, routine, column[0], workspace, shared)
            slot = _lookup(code, [plan.slot(term, routine) for term in column])(line)
            return _load(code, column, slot, workspace, shared)

        return (_tree if loop.summed else _value)(code, loop.shape, map(read, zip(*lines, strict=True)))

    if loop.summed:
        start = _lookup(code, _starts(loop.rows))
        total = code.variable(code.number(0))
        with code.repeat(start(row), start(code.ir.add(row, index(1)))) as line:
            code.ir.store(code.ir.fadd(code.ir.load(total), line_value(line)), total)
        value = code.ir.load(total)
    else:
        value = line_value(row)
    code.store(workspace, _lookup(code, [each.target for each in loop.rows])(row), value)


def _starts(rows: Sequence[Row]) -> list[int]:
    return np.cumsum([0, *(len(each.reads) for each in rows)]).tolist()


def _lookup(code: Writer, numbers: Sequence[int]) -> Callable[[Value], Value]:
    """The i-th of some whole numbers: by arithmetic where they are evenly spaced, or else from a table."""
    steps = set(np.diff(numbers).tolist())
    if len(steps) > 1:
        table = code.table(numbers)
        return lambda i: code.look_up(table, i)
    step = index(steps.pop() if steps else 0)
    return lambda i: code.ir.add(code.ir.mul(i, step), index(numbers[0]))


def _read(code: Writer, plan: Plan, routine: Routine, term: Term, workspace: Value, shared: Value) -> Value:
    if term.op == "number":
        return code.number(term.value)
    return _load(code, [term], plan.slot(term, routine), workspace, shared)


def _load(code: Writer, terms: Sequence[Term], slot: int | Value, workspace: Value, shared: Value) -> Value:
    if shared is not None and all(term.is_static for term in terms):
        return code.broadcast(shared, slot)
    return code.load(workspace, slot)


def _value(code: Writer, shape: Shape, values: Iterator[Value]) -> Value:
    """Adding 0 keeps LLVM from merging plain copies into wide loads, which stall on values just stored one by one."""
    return code.ir.fadd(next(values), code.number(0)) if shape is None else _tree(code, shape, values)


def _tree(code: Writer, shape: Shape, values: Iterator[Value]) -> Value:
    if shape is None:
        return next(values)
    op, data, shapes = shape
    return code.operate(op, [_tree(code, each, values) for each in shapes], data)
