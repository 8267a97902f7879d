"""Any lists of terms, compiled to functions that work in one array of doubles, the workspace.

    program = compile_program(flat, {"rates": [t.rate for t in flat.transitions]})
    w = program.workspace(flat)                  # the model's start, prepared
    w[TIME] = 3.0; w[STATE + i] = 10.0           # parameters are at program.slot["parameter"]
    call(program.address["rates"], w)            # in a kernel; program.run("rates", w) in Python
    w[program.slot["rates"] + k]

After changing a parameter or the window, call ``prepare``, which works out everything that reads only those. The
code holds indices and no names, and parameters are data, so ``model.set`` never compiles. Keep the Program alive
while a kernel holds its addresses.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from llvmlite import ir

from kermack.model.flat import Flat
from kermack.model.terms import Term
from kermack.native import machine
from kermack.native.plan import STATE, Plan
from kermack.native.routines import write_routine
from kermack.native.writer import DOUBLE, Writer

# Writes further functions into the module. It must be hashable, and equal only where it writes the same code.
Extension = Callable[[ir.Module, Plan], None]
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def write_module(plan: Plan, lanes: int = 1, extension: Extension | None = None) -> ir.Module:
    module = ir.Module("model")
    for name in plan.routines:
        code = Writer(module, f"kermack_{name}", [DOUBLE], lanes)
        write_routine(code, plan, name, code.arguments[0])
        code.finish()
    if extension is not None:
        extension(module, plan)
    return module


class Program:
    """``address`` maps each output's name, and ``prepare``, to a function of the workspace.

    ``slot`` maps each output's name, and ``state``, ``parameter``, ``count`` and ``input``, to the start of its block.
    With several ``lanes`` the workspace has the shape (slots, lanes), and each lane is worked out on its own.
    """

    def __init__(self, plan: Plan, lanes: int, extension: Extension | None) -> None:
        self.plan, self.slot, self.lanes = plan, plan.first, lanes
        module = write_module(plan, lanes, extension)
        names = [function.name for function in module.functions if function.name.startswith("kermack_")]
        self._engine, addresses = machine.load(module, names)
        self.address = {name.removeprefix("kermack_"): address for name, address in addresses.items()}
        self._blank = np.zeros(plan.size)
        for term, slot in plan.constants.items():
            if term.op == "number":
                self._blank[slot] = term.value

    def workspace(self, flat: Flat) -> np.ndarray:
        """A new workspace at time 0, with the model's initial state and parameters, prepared."""
        w = self._blank.copy()
        w[STATE : self.slot["parameter"]] = flat.initial_state
        w[self.slot["parameter"] : self.slot["count"]] = flat.parameter_values
        if self.lanes > 1:
            w = np.repeat(w[:, None], self.lanes, axis=1)
        self.run("prepare", w)
        return w

    def run(self, name: str, workspace: np.ndarray) -> None:
        assert workspace.size == self.plan.size * self.lanes and workspace.flags.c_contiguous
        _ROUTINE(self.address[name])(workspace.ctypes.data)


def sizes(flat: Flat) -> tuple[int, int, int]:
    return len(flat.states), len(flat.parameters), len(flat.counters)


def slot_of(flat: Flat, leaf: Term) -> int:
    """The slot of a state or a parameter, which is the same in every program of a model."""
    return STATE + leaf.value + (len(flat.states) if leaf.op == "parameter" else 0)


def compile_program(
    flat: Flat, outputs: Mapping[str, Sequence[Term]], *, lanes: int = 1, extension: Extension | None = None
) -> Program:
    """Compile, or find in memory or on disk, a function for each named list of terms."""
    return _compile(sizes(flat), tuple((name, tuple(roots)) for name, roots in outputs.items()), lanes, extension)


@lru_cache(maxsize=64)
def _compile(
    shape: tuple[int, int, int],
    outputs: tuple[tuple[str, tuple[Term, ...]], ...],
    lanes: int,
    extension: Extension | None,
) -> Program:
    return Program(Plan(shape, dict(outputs)), lanes, extension)
