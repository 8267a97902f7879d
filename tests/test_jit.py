import os
import subprocess
import sys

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
