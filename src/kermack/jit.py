"""The ``@kernel`` decorator: Numba, with the options and the disk cache that every hot loop here uses.

Numba's own cache is not used because it raises on a damaged entry or when no folder is writable, shares an index
file between processes, and keeps stale code when a kernel in another file changes.

A kernel may be a closure around other kernels, and around nothing else. That is how one takes a function: passed as an
argument, a function would put its address in the signature, and the cache would never find the code again.

The cache, ``jit_linking`` and some options rest on private parts of Numba. Where those have changed, kernels compile
without them.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache as memoise
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np

from kermack import cache
from kermack.errors import warn
from kermack.progress import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])
_LINKING = "kermack.jit_linking"

# Numba compiles a callee once more for each narrower integer that it is given, unless this casts it.
nonliteral: Callable[[Any], int] = cast(Any, np.int64)


def _enclosed(function: Any) -> list[Any]:
    """The kernels that a closure was made around, such as the hook of a ``settle``."""
    cells = getattr(function, "__closure__", None) or ()
    return [cell.cell_contents.py_func for cell in cells]


def _neighbours(module: str) -> set[str]:
    """The modules whose kernels and intrinsics ``module`` has imported."""
    homes = set()
    for value in list(vars(sys.modules[module]).values()):
        if type(value).__module__.startswith(("numba.", _LINKING)):
            homes.add(getattr(value, "__module__", ""))
            homes.update(each.__module__ for each in _enclosed(getattr(value, "py_func", None)))
        elif isinstance(value, type(sys)):
            homes.add(value.__name__)
    return {home for home in homes if home.startswith("kermack.")}


@memoise
def _stamp(module: str) -> str:
    """A hash of all the source that a kernel of ``module`` can have compiled into it."""
    seen, waiting = {__name__, _LINKING}, [module]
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


class _KernelCache:
    """Stands in for the null cache of a dispatcher. The first failure turns it off for every kernel of the process."""

    working: ClassVar[bool] = True

    def __init__(self, dispatcher: Any, null_cache: Any) -> None:
        self._function, self._kind, self._null_cache = dispatcher.py_func, type(dispatcher), null_cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._null_cache, name)

    @classmethod
    def attempt(cls, step: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """The result of a step that uses private parts of Numba, or None where it fails."""
        try:
            return step(*arguments, **keywords) if cls.working else None
        except Exception as error:
            if not cls.working:  # A step within this one, such as compiling a callee, has said so.
                return None
            cls.working = False
            warn(
                f"kermack cannot keep compiled code with Numba {numba.__version__} ({type(error).__name__}: {error}), "
                "so it compiles its engines each time it starts. Results are the same. "
                "A newer kermack, or an older Numba, starts faster."
            )
            return None

    @classmethod
    def attach(cls, dispatcher: Any) -> None:
        null_cache = dispatcher._cache
        if not (hasattr(null_cache, "load_overload") and hasattr(null_cache, "save_overload")):
            raise AttributeError("its caches have other methods")
        dispatcher._cache = cls(dispatcher, null_cache)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        return self.attempt(self._load, *arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        self.attempt(self._save, *arguments, **keywords)

    def _key(self, signature: Any, codegen: Any) -> str:
        functions = self._function, *_enclosed(self._function)
        sources = [(each.__module__, each.__qualname__, _stamp(each.__module__)) for each in functions]
        types = [str(each) for each in getattr(signature, "args", signature)]
        versions = (sys.version, numba.__version__, codegen.magic_tuple(), os.environ.get("NUMBA_BOUNDSCHECK"))
        return repr((self._kind.__name__, sources, types, versions))

    def _load(self, sig: Any, target_context: Any) -> Any:
        from numba.core.runtime import rtsys

        payload = cache.fetch(self._key(sig, target_context.codegen()))
        if payload is None:
            announce_compiling()
            return None
        # Finished code needs only Numba's run time. Its compiler's tables, which take 0.5 s to load, can wait.
        rtsys.initialize(target_context)
        return self._kind.unpack(target_context, *pickle.loads(payload))

    def _save(self, sig: Any, data: Any) -> None:
        from numba.core import serialize

        if not data.library.has_dynamic_globals:
            cache.store(self._key(sig, data.codegen), serialize.dumps(self._kind.pack(data)))


@memoise
def _has_option(name: str) -> bool:
    """Whether Numba knows an option that only affects speed. It would reject one that it does not when compiling."""
    try:
        from numba.core.cpu import CPUTargetOptions

        getattr(CPUTargetOptions, name)
    except (ImportError, AttributeError):
        warn(
            f"kermack cannot use the option {name} with Numba {numba.__version__}, so it may be slower. "
            "Results are the same. A newer kermack, or an older Numba, restores the speed."
        )
        return False
    return True


def _linked(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    from kermack.jit_linking import Entry

    entry = Entry(function, options | {"nopython": True}, _KernelCache.attempt)
    _KernelCache.attach(entry)
    _KernelCache.attach(entry.twin)
    return entry


def _compile(function: Function, **tuning: bool) -> Function:
    tuning["no_cfunc_wrapper"] = True
    options: dict[str, Any] = {name: value for name, value in tuning.items() if _has_option(name)}
    for each in _enclosed(function):  # so that closures of one function get different symbols in the machine code
        function.__qualname__ += f".{each.__name__}"
    options |= {"nogil": True, "error_model": "numpy"}
    return cast(Function, _KernelCache.attempt(_linked, function, options) or numba.njit(**options)(function))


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
