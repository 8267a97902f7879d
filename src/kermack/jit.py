"""The ``@kernel`` decorator: Numba, with the options and the disk cache that every hot loop here uses.

Numba's own cache is not used because it raises on a damaged entry or when no folder is writable, shares an index
file between processes, and keeps stale code when a kernel in another file changes.

A kernel may be a closure around other kernels, and around nothing else. That is how one takes a function: passed as an
argument, a function would put its address in the signature, and the cache would never find the code again.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache as memoise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from kermack import cache
from kermack.progress import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])


# Numba compiles a callee once more for each literal or narrower integer that it is given, unless this casts it.
nonliteral: Callable[[Any], int] = cast(Any, np.int64)


def _enclosed(function: Any) -> list[Any]:
    """The kernels that a closure was made around, such as the hook of a ``settle``."""
    cells = getattr(function, "__closure__", None) or ()
    return [cell.cell_contents.py_func for cell in cells]


def _neighbours(module: str) -> set[str]:
    """The modules whose kernels and intrinsics ``module`` has imported."""
    homes = set()
    for value in list(vars(sys.modules[module]).values()):
        if type(value).__module__.startswith("numba."):
            homes.add(getattr(value, "__module__", ""))
            homes.update(each.__module__ for each in _enclosed(getattr(value, "py_func", None)))
        elif isinstance(value, type(sys)):
            homes.add(value.__name__)
    return {home for home in homes if home.startswith("kermack.")}


@memoise
def _stamp(module: str) -> str:
    """A hash of all the source that a kernel of ``module`` can have compiled into it."""
    seen, waiting = {__name__}, [module]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _neighbours(name)
    digest = hashlib.sha256()
    for name in sorted(seen):
        digest.update(Path(sys.modules[name].__file__ or "").read_bytes())
    # Whole numbers imported from elsewhere are frozen into the code too.
    for name in sorted(seen):
        frozen = [(key, value) for key, value in vars(sys.modules[name]).items() if type(value) in (int, float)]
        digest.update(repr(frozen).encode())
    return digest.hexdigest()


class _KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _key(self, signature: Any, codegen: Any) -> str:
        functions = self._function, *_enclosed(self._function)
        sources = [(each.__module__, each.__qualname__, _stamp(each.__module__)) for each in functions]
        types = [str(each) for each in getattr(signature, "args", signature)]
        versions = (sys.version, numba.__version__, codegen.magic_tuple(), os.environ.get("NUMBA_BOUNDSCHECK"))
        return repr((sources, types, versions))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        payload = cache.fetch(self._key(sig, target_context.codegen()))
        if payload is None:
            announce_compiling()
            return None
        # Finished code needs only Numba's run time. Its compiler's tables, which take 0.5 s to load, can wait.
        rtsys.initialize(target_context)
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        if not data.library.has_dynamic_globals:
            cache.store(self._key(sig, data.codegen), serialize.dumps(data._reduce()))


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    for each in _enclosed(function):  # so that closures of one function get different symbols in the machine code
        function.__qualname__ += f".{each.__name__}"
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function of arrays and numbers. It releases the GIL, and x / 0 follows IEEE arithmetic."""
    return _compile(function)


def inner(function: Function) -> Function:
    """As ``kernel``, for a step of a hot loop that allocates nothing and returns no array.

    It is inlined, and counts no references to its arrays, which would cost more than a short step itself.
    """
    return _compile(function, forceinline=True, _nrt=False)


def borrowing(function: Function) -> Function:
    """As ``inner``, but not inlined: for a whole loop, or a rare step, that works in arrays its caller owns."""
    return _compile(function, _nrt=False)
