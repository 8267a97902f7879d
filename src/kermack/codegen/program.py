"""Any lists of terms, compiled to functions that work in one array of doubles, the workspace.

    program = compile_program(flat, {"rates": [t.rate for t in flat.transitions]})
    w = program.workspace(flat)                  # the model's start, prepared
    w[TIME] = 3.0; w[STATE + i] = 10.0           # parameters are at program.slot["parameter"]
    call(program.address["rates"], w)            # in a kernel; program.run("rates", w) in Python
    w[program.slot["rates"] + k]

After changing a parameter or the window, call ``prepare``, which works out everything that reads only those. The
code holds indices and no names, and parameters are data, so ``model.set`` never compiles. Keep the Program alive
while a kernel holds its addresses.

A model's code goes to LLVM directly, by Numba's own binding, and not through Numba's Python front end: that compiles
several times faster, and gives explicit vectors where automatic vectorising would depend on the model. The
machine code is kept in the disk cache. A function's address is plain data, so one cached kernel serves every model.
"""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache as memoise, lru_cache
from typing import Any

import numpy as np
from llvmlite import binding as llvm, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kermack import cache
from kermack.codegen.llvm import DOUBLE, Writer, write_routine
from kermack.codegen.workspace import STATE, Plan
from kermack.expr.terms import Term
from kermack.model.flat import Flat

# Writes further functions into the module. It must be hashable, and equal only where it writes the same code.
Extension = Callable[[ir.Module, Plan], None]
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_compiling = threading.Lock()


@memoise
def _host() -> tuple[str, str, str]:
    """The triple, processor and features to compile for. Numba's two variables override them here too."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":  # there LLVM does not find the C library's mathematics by itself
        for name in ("exp", "exp2", "log", "pow", "sin", "cos", "floor", "fma"):
            llvm.add_symbol(name, ctypes.cast(getattr(ctypes.cdll.ucrtbase, name), ctypes.c_void_p).value)
    processor = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    try:
        features = "" if processor == "generic" else llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), processor, os.environ.get("NUMBA_CPU_FEATURES", features)


def has_feature(name: str) -> bool:
    """Whether code is compiled for a processor with this feature of LLVM's, such as ``avx512f``."""
    return f"+{name}" in _host()[2].split(",")


def _target() -> llvm.TargetMachine:
    triple, processor, features = _host()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(processor, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


def _translate(text: str) -> bytes:
    target = _target()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def load(module: ir.Module, names: Iterable[str]) -> tuple[object, dict[str, int]]:
    """The addresses of a module's functions, and the object that must be kept alive for them to stay valid."""
    text = str(module)
    with _compiling:
        key = f"{_host()} {llvm.llvm_version_info}\n{text}"
        code = cache.fetch(key)
        if code is None:
            cache.store(key, code := _translate(text))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine, {name: engine.get_function_address(name) for name in names}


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
        self._engine, addresses = load(module, names)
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


def aligned_zeros(rows: int, lanes: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros of shape (rows, lanes), of 8 bytes each, that start on a cache line so that no vector straddles two."""
    room: np.ndarray = np.zeros(rows * lanes + 8, dtype)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + rows * lanes].reshape(rows, lanes)


def sizes(flat: Flat) -> tuple[int, int, int]:
    return len(flat.states), len(flat.parameters), len(flat.counters)


def slot_of(flat: Flat, leaf: Term) -> int:
    """The slot of a state or a parameter, which is the same in every program of a model."""
    return STATE + leaf.value + (len(flat.states) if leaf.op == "parameter" else 0)


def total_slot(flat: Flat) -> int:
    """The slot of the first event's total, which is the same in every program of a model."""
    return STATE + sum(sizes(flat))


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


def _call(typing_context: Any, address: Any, *arrays: Any) -> Any:
    """``call(address, array, ...)``: run the function at ``address`` on the data of some contiguous arrays."""
    packed = types.StarArgTuple.from_types(arrays)
    if not all(isinstance(array, types.Array) and array.layout == "C" for array in packed):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        data = [context.make_array(kind)(context, builder, v).data for kind, v in zip(packed, values, strict=True)]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), data)
        return context.get_dummy_value()

    return types.void(types.int64, packed), generate


call: Any = intrinsic(_call)
