"""Vector code written as arithmetic: ``VectorWriter`` is a ``Writer`` whose values are ``Operand``s.

    code = VectorWriter(module, "kermack_halve", [DOUBLE], 8)
    w = code.rows(code.arguments[0])
    w[0] = code.where(w[0] > 1, w[0] / 2, 0)

The vectors are LLVM's own, which it splits to suit the processor. Only ``append`` asks which processor that is.
"""

from __future__ import annotations

import copy
import functools
import math
import operator
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from kermack.codegen.llvm import DOUBLE, INDEX, WORD, Value, Writer, index
from kermack.codegen.program import has_feature

_LIBRARY_CALLS = frozenset({"exp", "log", "sin", "cos", "^", "steps", "linear"})


def _binary(real: str, whole: str, *, swapped: bool = False) -> Callable[[Operand, Any], Operand]:
    def method(self: Operand, other: Any) -> Operand:
        pair = self.value, self.like(other).value
        instruction = getattr(self.builder, real if self.is_real else whole)
        return Operand(self.builder, instruction(*(pair[::-1] if swapped else pair)))

    return method


def _comparison(op: str) -> Callable[[Operand, Any], Operand]:
    def method(self: Operand, other: Any) -> Operand:
        compare = self.builder.fcmp_ordered if self.is_real else self.builder.icmp_signed
        return Operand(self.builder, compare(op, self.value, self.like(other).value))

    return method


class Operand:
    """A vector or a single number, of doubles, 64-bit words or truths. A comparison with NaN is false."""

    def __init__(self, builder: ir.IRBuilder, value: Value) -> None:
        self.builder, self.value = builder, value
        self.is_real = getattr(value.type, "element", value.type) == DOUBLE

    def like(self, other: Operand | float) -> Operand:
        """A Python number as a constant of this type."""
        if isinstance(other, Operand):
            return other
        return Operand(self.builder, ir.Constant(self.value.type, float(other) if self.is_real else int(other)))

    def reinterpret(self) -> Operand:
        """The bits of doubles as words, or of words as doubles."""
        kind = ir.VectorType(WORD if self.is_real else DOUBLE, self.value.type.count)
        return Operand(self.builder, self.builder.bitcast(self.value, kind))

    def truncate(self) -> Operand:
        """Doubles as whole numbers."""
        return Operand(self.builder, self.builder.fptosi(self.value, ir.VectorType(WORD, self.value.type.count)))

    def lane(self, number: int) -> Operand:
        return Operand(self.builder, self.builder.extract_element(self.value, INDEX(number)))

    def __invert__(self) -> Operand:
        return self ^ 1

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv"), _binary("fdiv", "sdiv", swapped=True)
    __and__, __or__, __xor__ = _binary("", "and_"), _binary("", "or_"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))


def _raw(position: Operand | int) -> Value:
    return position.value if isinstance(position, Operand) else index(position)


class Rows:
    """An array of doubles, read and written one vector at a time."""

    def __init__(self, code: VectorWriter, pointer: Value) -> None:
        self.code, self.pointer = code, pointer

    def __getitem__(self, row: Operand | int) -> Operand:
        return self.code.wrap(self.code.load(self.pointer, _raw(row)))

    def __setitem__(self, row: Operand | int, value: Operand | float) -> None:
        self.code.store(self.pointer, _raw(row), self.code.vector(value).value)

    def after(self, numbers: Operand | int) -> Rows:
        """The array that starts so many single numbers later."""
        return Rows(self.code, self.code.ir.gep(self.pointer, [_raw(numbers)], inbounds=True))


class Variable:
    """A value that changes in a loop or a branch."""

    def __init__(self, code: VectorWriter, first: Operand) -> None:
        self._code, self._place = code, code.variable(first.value)

    @property
    def value(self) -> Operand:
        return self._code.wrap(self._code.ir.load(self._place))

    @value.setter
    def value(self, new: Operand) -> None:
        self._code.ir.store(new.value, self._place)


def bits_of(number: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


def logarithm(code: Writer, x: Value) -> Value:
    """ln x for positive normal x, to 2 ulp. The C library's has branches, and would be called once for each lane.

    With x = 2ᵏm and m in [√½, √2), ln x = k ln 2 + 2 artanh s, where s = (m − 1)/(m + 1) and s² < 0.03.
    """
    b, number = code.ir, code.number
    shifted = b.add(b.bitcast(x, code.word), code.bits(bits_of(1.0) - bits_of(math.sqrt(0.5))))
    m = b.bitcast(b.add(b.and_(shifted, code.bits(2**52 - 1)), code.bits(bits_of(math.sqrt(0.5)))), code.real)
    exponent = b.bitcast(b.or_(b.lshr(shifted, code.bits(52)), code.bits(bits_of(2.0**52))), code.real)
    k, f = b.fsub(exponent, number(2.0**52 + 1023)), b.fsub(m, number(1))
    s = b.fdiv(f, b.fadd(m, number(1)))
    square, series = b.fmul(s, s), number(2 / 21)
    for power in range(19, 1, -2):
        series = code.intrinsic("fma", series, square, number(2 / power))
    # 2s = f − sf, which leaves the leading term free of the division's rounding.
    correction = code.intrinsic("fma", series, square, b.fneg(f))
    return code.intrinsic("fma", k, number(math.log(2)), code.intrinsic("fma", s, correction, f))


class VectorWriter(Writer):
    def wrap(self, value: Value) -> Operand:
        return Operand(self.ir, value)

    def vector(self, value: Operand | float) -> Operand:
        """A number, or a single operand, in every lane."""
        if not isinstance(value, Operand):
            return self.wrap(self.number(value))
        if isinstance(value.value.type, ir.VectorType):
            return value
        blank = ir.Constant(ir.VectorType(value.value.type, self.lanes), None)
        first = self.ir.insert_element(blank, value.value, INDEX(0))
        return self.wrap(self.ir.shuffle_vector(first, first, ir.Constant(ir.VectorType(INDEX, self.lanes), None)))

    def whole(self, value: int) -> Operand:
        return self.wrap(index(value))

    def lane_numbers(self) -> Operand:
        return self.wrap(ir.Constant(self.word, list(range(self.lanes))))

    def rows(self, pointer: Value) -> Rows:
        return Rows(self, pointer)

    def entry(self, array: Value, position: Operand | int) -> Operand:
        """One number of an argument or a ``table``."""
        return self.wrap(self.look_up(array, _raw(position)))

    def set_entry(self, array: Value, position: Operand | int, value: Operand) -> None:
        self.ir.store(value.value, self.ir.gep(array, [_raw(position)], inbounds=True))

    @contextmanager
    def each(self, start: Operand | int, stop: Operand | int) -> Iterator[Operand]:
        with self.repeat(_raw(start), _raw(stop)) as i:
            yield self.wrap(i)

    @contextmanager
    def loop(self) -> Iterator[Callable[[Operand], None]]:
        """A do-while loop. Its body ends by giving the condition to the function that this yields."""
        body, after = self.function.append_basic_block(), self.function.append_basic_block()
        self.ir.branch(body)
        self.ir.position_at_end(body)
        yield lambda again: self.ir.cbranch(again.value, body, after)
        self.ir.position_at_end(after)

    def if_any(self, mask: Operand) -> Any:
        return self.ir.if_then(self.any(mask).value)

    def _packed(self, mask: Operand) -> Value:
        return self.ir.zext(self.ir.bitcast(mask.value, ir.IntType(self.lanes)), WORD)

    def any(self, mask: Operand) -> Operand:
        return self.wrap(self._packed(mask)) > 0

    def count(self, mask: Operand) -> Operand:
        return self.wrap(self.ir.ctpop(self._packed(mask)))

    def where(self, mask: Operand, yes: Operand | float, no: Operand | float) -> Operand:
        return self.wrap(self.ir.select(mask.value, self.vector(yes).value, self.vector(no).value))

    def least(self, first: Operand, second: Operand | float) -> Operand:
        """The lesser, or ``first`` where either is NaN."""
        return self.where(first > second, second, first)

    def greatest(self, first: Operand, second: Operand | float) -> Operand:
        return self.where(first < second, second, first)

    def apply(self, name: str, *args: Operand | float) -> Operand:
        """One of LLVM's intrinsics, such as ``floor``, ``fabs`` or ``sqrt``."""
        return self.wrap(self.intrinsic(name, *(self.vector(each).value for each in args)))

    def polynomial(self, x: Operand, coefficients: Sequence[float]) -> Operand:
        """By Horner's rule, from the highest power. It is fused where the processor can, so its last bits may vary."""
        first, *rest = coefficients
        return functools.reduce(lambda total, each: self.apply("fmuladd", total, x, each), rest, self.vector(first))

    def transpose(self, rows: Sequence[Operand]) -> list[Operand]:
        """A square of vectors, by as many perfect shuffles as it takes to halve the lanes down to one."""
        half = self.lanes // 2
        orders = [[first + i // 2 + i % 2 * self.lanes for i in range(self.lanes)] for first in (0, half)]
        masks = [ir.Constant(ir.VectorType(INDEX, self.lanes), order) for order in orders]
        values = [each.value for each in rows]
        for _ in range(half.bit_length()):
            values = [self.ir.shuffle_vector(values[i], values[i + half], mask) for i in range(half) for mask in masks]
        return [self.wrap(each) for each in values]

    def append(self, lists: Sequence[Rows], length: Variable, values: Sequence[Operand], mask: Operand) -> None:
        """Add each value's chosen lanes to its list, without branches. Up to a vector past the end is overwritten."""
        b, end = self.ir, length.value
        if has_feature("avx512f"):
            name = f"llvm.experimental.vector.compress.v{self.lanes}f64"
            signature = ir.FunctionType(self.real, [self.real, mask.value.type, self.real])
            compress = self.module.globals.get(name) or ir.Function(self.module, signature, name)
            for target, value in zip(lists, values, strict=True):
                target.after(end)[0] = self.wrap(b.call(compress, [value.value, mask.value, value.value]))
        else:
            chosen = self.wrap(self._packed(mask))
            for lane in range(self.lanes):
                for target, value in zip(lists, values, strict=True):
                    self.set_entry(target.pointer, end, value.lane(lane))
                end += (chosen >> lane) & 1
        length.value += self.count(mask)

    def operate(self, op: str, args: Sequence[Value], data: Any = None) -> Value:
        """A function that takes a call for each lane is called once where all lanes agree, as they do on a season."""
        if op not in _LIBRARY_CALLS:
            return super().operate(op, args, data)
        single = copy.copy(self)
        single.lanes, single.real, single.word = 1, DOUBLE, WORD
        firsts = [self.ir.extract_element(each, INDEX(0)) for each in args]
        differences = (
            self.wrap(each).reinterpret() ^ self.vector(self.wrap(first)).reinterpret()
            for each, first in zip(args, firsts, strict=True)
        )
        result = self.variable(self.number(0))
        with self.ir.if_else(self.any(~functools.reduce(operator.or_, differences).equals(0)).value) as branches:
            with branches[0]:
                self.ir.store(super().operate(op, args, data), result)
            with branches[1]:
                self.ir.store(self.vector(self.wrap(Writer.operate(single, op, firsts, data))).value, result)
        return self.ir.load(result)
