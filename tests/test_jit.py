import os
import subprocess
import sys

import pytest

LOOP = """
from kermack.jit import kernel

def loop_with(hook):
    def loop(x):
        return hook(x) + 1
    return kernel(loop)
"""
HOOKS = """
from kermack.jit import kernel
from loops import loop_with

@kernel
def scale(x):
    return {} * x

@kernel
def negate(x):
    return -x

print(loop_with(scale)(10), loop_with(negate)(10))
"""


@pytest.mark.slow
def test_a_closure_is_cached_for_each_kernel_that_it_encloses(tmp_path):
    def run(factor):
        (tmp_path / "hooks.py").write_text(HOOKS.format(factor))
        environment = os.environ | {"KERMACK_CACHE_DIR": str(tmp_path / "cache")}
        printed = subprocess.check_output([sys.executable, tmp_path / "hooks.py"], env=environment, text=True)
        return printed.split(), {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").iterdir()}

    (tmp_path / "loops.py").write_text(LOOP)
    printed, entries = run(2)
    assert printed == ["21", "-9"] and len(entries) == 4
    assert run(2) == (printed, entries)
    assert run(3)[0] == ["31", "-9"]  # the loop's own file has not changed


SHARED = """
import sys
from kermack.jit import inner, kernel

@inner
def double(x):
    return 2 * x

@inner
def quadruple(x):
    return double(double(x))

@kernel
def first(x):
    return quadruple(x) + quadruple(1) + quadruple(2)

@kernel
def second(x):
    return quadruple(x) - 1

print(globals()[sys.argv[1]](10))
"""


@pytest.mark.slow
def test_a_callee_is_compiled_once_for_all_callers_and_python_can_still_call_it(tmp_path):
    def run(name):
        environment = os.environ | {"KERMACK_CACHE_DIR": str(tmp_path / "cache")}
        printed = subprocess.check_output([sys.executable, tmp_path / "shared.py", name], env=environment)
        return int(printed), len(os.listdir(tmp_path / "cache"))

    (tmp_path / "shared.py").write_text(SHARED)
    assert [run(name) for name in ("first", "second", "quadruple")] == [(52, 3), (39, 4), (40, 5)]


KERNELS = """
import warnings
import numpy as np
import change
warnings.simplefilter("always")
from kermack.jit import borrowing, inner, kernel

@inner
def square(x, i):
    return x[i] ** 2

@borrowing
def total(x):
    return square(x, 0) + square(x, 1)

@kernel
def hypotenuse(a, b):
    return np.sqrt(total(np.array([a, b])))

print(hypotenuse(3.0, 4.0))
"""
IMPORTS = "import numba\nfrom numba.core import compiler, cpu, dispatcher\n"
CHANGES = {
    "a moved module": """
import builtins
def without_it(name, scope=None, *rest, find=builtins.__import__, **more):
    if name == "numba.core.runtime" and scope["__name__"] == "kermack.jit":  # Numba itself would know the new place
        raise ImportError(name)
    return find(name, scope, *rest, **more)
builtins.__import__ = without_it
""",
    "a renamed cache": """
import sys
def renamed(self):
    return vars(self)["_store"] if sys._getframe(1).f_globals["__name__"].startswith("numba") else self._gone
dispatcher.Dispatcher._cache = property(renamed, lambda self, value: vars(self).update(_store=value))
""",
    "linking": "import llvmlite.binding as b; b.ModulePassManager.add_global_dead_code_eliminate_pass = None",
    "loading": "compiler.CompileResult._rebuild = classmethod(lambda cls, context: None)",
    "saving": "del compiler.CompileResult._reduce",
    "_nrt": "delattr(next(each for each in cpu.CPUTargetOptions.__mro__ if '_nrt' in vars(each)), '_nrt')",
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_kernels_compile_and_say_so_once_when_a_private_part_of_numba_changes(change, tmp_path):
    def run(line):
        (tmp_path / "change.py").write_text(line)
        environment = os.environ | {"KERMACK_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, tmp_path / "kernels.py"], env=environment, capture_output=True, text=True
        )
        assert done.stdout == "5.0\n", done.stderr
        return done.stderr.count("KermackWarning")

    (tmp_path / "kernels.py").write_text(KERNELS)
    if change == "loading":  # there must be something to load
        assert run("") == 0
    assert run(IMPORTS + CHANGES[change]) == 1
