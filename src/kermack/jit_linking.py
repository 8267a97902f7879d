"""Link-time optimisation for kernels: one that other kernels call is kept as LLVM IR, and becomes code only in them.

Numba gives every function an entry point for Python, optimises it and makes its machine code, and then does all of that
again inside each caller, at every depth. Here each kernel has a twin for calls from other kernels, which stops at the
IR. Only the kernel that Python calls is optimised as a whole.

All of this rests on private parts of Numba. ``jit`` tries it, and does without it where they have changed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, errors, registry, types


class _Whole(codegen.JITCodeLibrary):
    """The code of a kernel that Python calls, with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Simplify each function. Then drop the unused addresses of its callees, which would bar it from the cache."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        """No other code calls these copies of the callees, so LLVM may change how they take their many arguments."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()

    def add_ir_module(self, module: Any) -> None:
        """The entry point mostly unpacks arguments by calls to Numba, so optimising it costs much and gains nothing."""
        for function in module.functions if module.name == "wrapper" else ():
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _Part(_Whole):
    """The IR of a twin."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _WholeCompiler(compiler.Compiler):
    library: type[_Whole] = _Whole

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _PartCompiler(_WholeCompiler):
    library = _Part

    def compile_extra(self, function: Any) -> Any:
        self.state.flags = self.state.flags.copy()
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        result = super().compile_extra(function)._replace(entry_point=object())  # Numba files it under this
        self.state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class _Guarded:
    """Compiles by ``ours`` through ``attempt``, and as Numba would where that gives None."""

    def __init__(self, ours: type[_WholeCompiler], attempt: Callable[..., Any], *arguments: Any) -> None:
        self._ours, self._attempt, self._arguments = ours, attempt, arguments

    def _try(self, function: Any) -> Any:
        try:
            return self._ours(*self._arguments).compile_extra(function)
        except errors.NumbaError as error:  # a fault in the kernel, or in the types that it was given
            return error

    def compile_extra(self, function: Any) -> Any:
        result = self._attempt(self._try, function)
        if isinstance(result, Exception):
            raise result
        return result or compiler.Compiler(*self._arguments).compile_extra(function)


class Twin(registry.CPUDispatcher):
    """A kernel as other kernels call it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile the function again for each literal number that it is given."""
        plain = [each.literal_type if isinstance(each, types.IntegerLiteral) else each for each in args]
        return super().get_call_template(plain, kws)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    @staticmethod
    def pack(result: Any) -> tuple[Any, ...]:
        result.fndesc.typemap = result.fndesc.calltypes = None  # which cannot be pickled, and are no longer needed
        return result.library._get_module_for_linking().as_bitcode(), result.fndesc, result.signature

    @staticmethod
    def unpack(context: Any, bitcode: bytes, description: Any, signature: Any) -> Any:
        library = _Part(context.codegen(), description.qualname)
        library._shared_module, library._finalized = llvm.parse_bitcode(bitcode), True
        parts = {"library": library, "fndesc": description, "signature": signature, "entry_point": object()}
        return compiler.compile_result(target_context=context, typing_context=context.typing_context, **parts)


class Entry(registry.CPUDispatcher):
    """A kernel as Python calls it."""

    def __init__(self, function: Any, options: dict[str, Any], attempt: Callable[..., Any]) -> None:
        pipelines: list[Any] = [partial(_Guarded, each, attempt) for each in (_WholeCompiler, _PartCompiler)]
        super().__init__(function, targetoptions=options, pipeline_class=pipelines[0])
        self.twin = Twin(function, targetoptions=options, pipeline_class=pipelines[1])

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_

    @staticmethod
    def pack(result: Any) -> tuple[Any, ...]:
        return tuple(result._replace(type_annotation="")._reduce())

    @staticmethod
    def unpack(context: Any, *parts: Any) -> Any:
        return compiler.CompileResult._rebuild(context, *parts)
