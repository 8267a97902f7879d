"""From LLVM code to functions in memory, through the disk cache.

A model's code goes to LLVM directly, by Numba's own binding, and not through Numba's Python front end: that compiles
several times faster, and gives explicit vectors where automatic vectorising would depend on the model.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterable
from functools import cache as memoise

from llvmlite import binding as llvm, ir

from kermack import cache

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
