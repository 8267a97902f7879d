"""Writing LLVM IR: ``Writer`` builds one function, and ``write_routine`` fills one with the loops of a ``Plan``.

The code works on single numbers or on vectors of independent lanes (SIMD). No fast-math flags are set and nothing is
fused or reordered, so each lane gets the bits that a scalar would.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from kermack.codegen.workspace import Loop, Plan, Routine, Row, Shape
from kermack.expr.terms import COMPARISONS, Term

DOUBLE, WORD, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
Value = Any

_INSTRUCTIONS = {"+": "fadd", "sum": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {"^": "pow", "abs": "fabs"}
_FEW_ROWS = 4  # a loop of no more is unrolled


class Writer:
    """Adds a function ``void name(pointer, ...)`` to a module. Its arrays must not overlap."""

    def __init__(self, module: ir.Module, name: str, arguments: Sequence[ir.Type], lanes: int = 1) -> None:
        self.module, self.lanes = module, lanes
        self.real, self.word = (kind if lanes == 1 else ir.VectorType(kind, lanes) for kind in (DOUBLE, WORD))
        self.function = ir.Function(module, ir.FunctionType(ir.VoidType(), [a.as_pointer() for a in arguments]), name)
        self.function.attributes.add("nounwind")
        self.arguments = self.function.args
        for argument in self.arguments:
            argument.add_attribute("noalias")
        self._entry = ir.IRBuilder(self.function.append_basic_block())
        self._body = self.function.append_basic_block()
        self.ir = ir.IRBuilder(self._body)

    def finish(self) -> None:
        self._entry.branch(self._body)
        self.ir.ret_void()

    def number(self, value: float) -> Value:
        return ir.Constant(self.real, float(value) if self.lanes == 1 else [float(value)] * self.lanes)

    def bits(self, value: int) -> Value:
        return ir.Constant(self.word, value if self.lanes == 1 else [value] * self.lanes)

    def variable(self, value: Value) -> Value:
        """A place for a value that changes in a loop. LLVM keeps it in a register."""
        place = self._entry.alloca(value.type)
        self.ir.store(value, place)
        return place

    def _row(self, array: Value, row: int | Value) -> Value:
        kind = self.real if array.type.pointee == DOUBLE else self.word
        return self.ir.gep(self.ir.bitcast(array, kind.as_pointer()), [index(row)], inbounds=True)

    def load(self, array: Value, row: int | Value) -> Value:
        """``array[row, :]``, for an array with a column for each lane."""
        return self.ir.load(self._row(array, row), align=8)

    def broadcast(self, array: Value, position: int | Value) -> Value:
        """``array[position]`` in every lane, for an array without lanes."""
        first = self.ir.insert_element(self.number(0), self.look_up(array, position), ir.Constant(INDEX, 0))
        return self.ir.shuffle_vector(first, first, ir.Constant(ir.VectorType(INDEX, self.lanes), None))

    def store(self, array: Value, row: int | Value, value: Value) -> None:
        self.ir.store(value, self._row(array, row), align=8)

    def table(self, values: Any) -> Value:
        """A constant array of doubles, or of 32-bit whole numbers, for ``look_up``."""
        array = np.asarray(values)
        kind = DOUBLE if array.dtype.kind == "f" else INDEX
        data = bytearray(array.astype(np.float64 if kind == DOUBLE else np.int32).tobytes())
        layout = ir.ArrayType(ir.IntType(8), len(data))
        stored = ir.GlobalVariable(self.module, layout, f"table{len(self.module.globals)}")
        stored.initializer, stored.global_constant = ir.Constant(layout, data), True
        stored.linkage, stored.align = "private", 8
        return stored.bitcast(kind.as_pointer())

    def look_up(self, table: Value, position: int | Value) -> Value:
        value = self.ir.load(self.ir.gep(table, [index(position)], inbounds=True))
        return self.ir.sext(value, WORD) if value.type == INDEX else value

    @contextmanager
    def repeat(self, start: int | Value, stop: int | Value) -> Iterator[Value]:
        """``for i in range(start, stop)``."""
        counter = self.variable(index(start))
        test, body, after = (self.function.append_basic_block() for _ in range(3))
        self.ir.branch(test)
        self.ir.position_at_end(test)
        i = self.ir.load(counter)
        self.ir.cbranch(self.ir.icmp_signed("<", i, index(stop)), body, after)
        self.ir.position_at_end(body)
        yield i
        self.ir.store(self.ir.add(i, index(1), flags=["nsw"]), counter)
        self.ir.branch(test)
        self.ir.position_at_end(after)

    def intrinsic(self, name: str, *args: Value) -> Value:
        full = f"llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64"
        signature = ir.FunctionType(self.real, [self.real] * len(args))
        return self.ir.call(self.module.globals.get(full) or ir.Function(self.module, signature, full), args)

    def truth(self, value: Value) -> Value:
        return self.ir.fcmp_unordered("!=", value, self.number(0))

    def operate(self, op: str, args: Sequence[Value], data: Any = None) -> Value:
        """One operation of ``expr.terms``, with the same result as NumPy's."""
        b, first, last = self.ir, args[0], args[-1]
        if op in _INSTRUCTIONS:
            return functools.reduce(getattr(b, _INSTRUCTIONS[op]), args)
        if op in COMPARISONS:
            test = b.fcmp_unordered(op, first, last) if op == "!=" else b.fcmp_ordered(op, first, last)
            return b.select(test, self.number(1), self.number(0))
        match op:
            case "held":
                return first
            case "neg":
                return b.fneg(first)
            case "and" | "or":
                test = (b.and_ if op == "and" else b.or_)(self.truth(first), self.truth(last))
                return b.select(test, self.number(1), self.number(0))
            case "not":
                return b.select(self.truth(first), self.number(0), self.number(1))
            case "if":
                return b.select(self.truth(first), args[1], last)
            case "min" | "max":  # a NaN on either side comes through
                wins = b.fcmp_ordered("<" if op == "min" else ">", first, last)
                return b.select(b.or_(wins, b.fcmp_unordered("!=", first, first)), first, last)
            case "mod":
                return b.fsub(first, b.fmul(last, self.intrinsic("floor", b.fdiv(first, last))))
            case "steps" | "linear":
                return self._each_lane(_series(self.module, op, *data), first)
        return self.intrinsic(_INTRINSICS.get(op, op), *args)

    def _each_lane(self, function: ir.Function, value: Value) -> Value:
        place = self.variable(value)
        lanes = self.ir.bitcast(place, DOUBLE.as_pointer())
        with self.repeat(0, self.lanes) as lane:
            self.ir.call(function, [self.ir.gep(lanes, [lane])])
        return self.ir.load(place)


def index(value: int | Value) -> Value:
    return ir.Constant(WORD, int(value)) if isinstance(value, int | np.integer) else value


def _series(module: ir.Module, op: str, knots: Sequence[float], values: Sequence[float]) -> ir.Function:
    """A function that replaces a time by the series' value there, found by a binary search without branches."""
    code = Writer(module, f"series{len(module.globals)}", [DOUBLE])
    code.function.linkage = "private"
    b, times = code.ir, code.table(knots)
    time = code.load(code.arguments[0], 0)
    segment, span = index(0), len(knots)
    while span > 1:
        middle = b.add(segment, index(span // 2))
        segment = b.select(b.fcmp_ordered("<=", code.look_up(times, middle), time), middle, segment)
        span -= span // 2
    value = code.look_up(code.table(values), segment)
    if op == "linear":
        slope = code.look_up(code.table([*(np.diff(values) / np.diff(knots)), 0.0]), segment)
        inside = code.operate("min", [code.operate("max", [time, code.number(knots[0])]), code.number(knots[-1])])
        value = b.fadd(value, b.fmul(slope, b.fsub(inside, code.look_up(times, segment))))
    code.store(code.arguments[0], 0, value)
    code.finish()
    return code.function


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
