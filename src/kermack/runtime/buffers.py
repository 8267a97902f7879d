"""Arrays of doubles that a kernel can enlarge by itself, so that no run ever stops or starts again for want of room.

Kernels count no references (see ``jit``), so they cannot hold Numba's own lists. ``buffers`` is instead a table with a
row (address, capacity) for each array, whose memory is freed when the table is. A view is valid only until the next
``reserve`` of its buffer.
"""

import ctypes
import weakref
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kermack.jit import borrowing, inner, nonliteral

MOST_NUMBERS = 1_000_000_000  # in one buffer
_ADDRESS, _CAPACITY = range(2)
_LEAST_NUMBERS = 48
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyMem_RawFree", ctypes.pythonapi))


def new_buffers(count: int) -> np.ndarray:
    """So many empty buffers. Keep this very array, and no copy or slice of it, while any kernel uses them."""
    table = np.zeros((count, 2), np.int64)
    buffers = table.view()
    weakref.finalize(buffers, _free_all, table).atexit = False
    return buffers


def _free_all(table: np.ndarray) -> None:
    for address in table[table[:, _CAPACITY] > 0, _ADDRESS].tolist():
        _free(address)


def _realloc(typing_context: Any, address: Any, size: Any) -> Any:
    """Python's raw allocator needs no GIL, and has one name on every system."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t, args[1].type])
        function = cgutils.get_or_insert_function(builder.module, kind, "PyMem_RawRealloc")
        moved = builder.call(function, [builder.inttoptr(args[0], cgutils.voidptr_t), args[1]])
        return builder.ptrtoint(moved, args[0].type)

    return types.int64(types.int64, types.int64), generate


def _view(buffers: Any, *row: int) -> Any:
    """The signature and the code of a view of one buffer, as an array whose rows have this shape."""
    kind, width = types.Array(types.float64, 1 + len(row), "C"), int(np.prod(row))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = args[1].type
        entry = builder.gep(
            context.make_array(buffers)(context, builder, args[0]).data, [builder.mul(args[1], word(2))]
        )
        address, capacity = (builder.load(builder.gep(entry, [word(column)])) for column in (_ADDRESS, _CAPACITY))
        view = context.make_array(kind)(context, builder)
        context.populate_array(
            view,
            data=builder.inttoptr(address, view.data.type),
            shape=[builder.udiv(capacity, word(width)), *map(word, row)],
            strides=[word(8 * width), *(word(8) for _ in row)],
            itemsize=word(8),
            meminfo=None,
        )
        return view._getvalue()

    return kind(buffers, types.int64), generate


def _numbers(typing_context: Any, buffers: Any, which: Any) -> Any:
    """``numbers(buffers, which)``: all the room of one buffer, as a vector."""
    return _view(buffers)


def _triples(typing_context: Any, buffers: Any, which: Any) -> Any:
    """``triples(buffers, which)``: the same, in rows of three."""
    return _view(buffers, 3)


realloc: Any = intrinsic(_realloc)
numbers: Any = intrinsic(_numbers)
triples: Any = intrinsic(_triples)


@borrowing
def _grow(buffers: np.ndarray, which: int, size: int) -> bool:
    capacity = min(max(size, 2 * buffers[which, _CAPACITY], _LEAST_NUMBERS), MOST_NUMBERS)
    address = realloc(buffers[which, _ADDRESS], 8 * capacity) if size <= capacity else 0
    if address:
        buffers[which, _ADDRESS], buffers[which, _CAPACITY] = address, capacity
    return address != 0


@inner
def reserve(buffers: np.ndarray, which: int, size: int) -> bool:
    """Make room for ``size`` numbers, keeping those that are there. False past the limit, or without the memory."""
    return size <= buffers[which, _CAPACITY] or _grow(buffers, nonliteral(which), nonliteral(size))
