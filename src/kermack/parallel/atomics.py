"""Atomic operations on an array of 64-bit words, by which the threads of one kernel share out work and wait for it.

Numba has none for the CPU. All are sequentially consistent, so what a thread wrote before one of them is seen by any
thread that reads its result.
"""

from __future__ import annotations

import ctypes
import sys
from functools import cache as memoise
from typing import Any

from numba import types
from numba.extending import intrinsic

LINE = 16  # words between two that different threads write, so that they share no pair of cache lines


def _place(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


def _load(typing_context: Any, words: Any, position: Any) -> Any:
    """``atomic_load(words, position)``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_place(context, builder, signature, args), "seq_cst", 8)

    return types.int64(words, types.int64), generate


def _update(operation: str, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw(operation, _place(context, builder, signature, args), args[2], "seq_cst")

    return types.int64(words, types.int64, types.int64), generate


def _add(typing_context: Any, words: Any, position: Any, amount: Any) -> Any:
    """``atomic_add(words, position, amount)`` gives the word as it was before."""
    return _update("add", words)


def _max(typing_context: Any, words: Any, position: Any, least: Any) -> Any:
    """``atomic_max(words, position, least)`` raises the word to ``least``, and gives it as it was before."""
    return _update("max", words)


atomic_load: Any = intrinsic(_load)
atomic_add: Any = intrinsic(_add)
atomic_max: Any = intrinsic(_max)


@memoise
def yield_address() -> int:
    """The system's function by which a waiting thread offers its processor to another. It reads no argument."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0
