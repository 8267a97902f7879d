"""Compiling a first report's engines side by side, in other processes that fill the shared cache.

Each is a new interpreter that asks one tiny question about the model. Nothing is forked, and the user's script is not
imported again. No answer comes back but the cache's entries, so one that fails or is killed only costs time.
This module imports no engine, so that the command can start them before it loads its own.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, cast

from kermack import cache
from kermack._version import __version__
from kermack.progress import announce_compiling

if TYPE_CHECKING:
    from kermack.model import Model
    from kermack.stochastic.api import Method

LAWS = "laws"  # the task of the exact answers. Each other task is the name of a method of simulation.
_MOST_SECONDS = 120  # after which the report compiles for itself
_FEW_PEOPLE = 2e5  # among more, the report's runs mostly take steps
# The input stays open and silent until the parent ends, however it ends, so that no process is left behind.
# It is read through a copy, since on Windows a library that looks at descriptor 0 as it loads would wait for the read.
_PROGRAM = """
import gc, os, sys
gc.disable()
task, path, *sys.path = sys.argv[1:]
import threading
parent = os.dup(0)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
threading.Thread(target=lambda: (os.read(parent, 1), os._exit(1)), daemon=True).start()
from kermack.present.warm_up import _ask
_ask(task, path)
os._exit(0)
"""
_running: ContextVar[dict[str, subprocess.Popen[bytes]] | None] = ContextVar("running", default=None)


def _ask(task: str, path: str) -> None:
    import kermack as km

    if task == LAWS:
        small = km.load("sir").set(S=3, I=1)
        km.exact.final_size(small)
        km.exact.peak(small)
    elif task == "exact":  # whose engine depends on the model
        km.simulate(pickle.loads(Path(path).read_bytes()), [1e-9], seed=1, threads=1)
    else:  # with enough steps for vector lanes to be chosen
        km.simulate(km.load("sir"), [10], method=cast("Method", task), dt=1e-3, runs=128, seed=1, threads=1)


def _likely_method(model: Model) -> str:
    flat = model.flat
    if flat.noises:
        return "sde"
    return "binomial" if flat.walks or flat.initial_state.sum() > _FEW_PEOPLE else "exact"


def _installation(task: str) -> str:
    """A key that changes when kermack or Numba is installed anew."""
    files = [spec.origin for name in ("kermack.jit", "numba") if (spec := find_spec(name)) and spec.origin]
    return repr(("warm", task, __version__, sys.version, [os.stat(each).st_mtime for each in files]))


def _end(process: subprocess.Popen[bytes]) -> None:
    with process:  # which closes its input, and waits for it
        process.kill()


def _start(tasks: list[str], model: Model, stack: ExitStack) -> dict[str, subprocess.Popen[bytes]]:
    cache.folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    # In the cache, so that nothing is started where no entry could be written.
    folder = stack.enter_context(tempfile.TemporaryDirectory(dir=cache.folder(), ignore_cleanup_errors=True))
    (path := Path(folder, "model")).write_bytes(pickle.dumps(model))
    started = {}
    for task in tasks:
        command = [sys.executable, "-P", "-c", _PROGRAM, task, str(path), *map(str, sys.path)]
        quiet = subprocess.DEVNULL
        started[task] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
        stack.callback(_end, started[task])
    announce_compiling()
    return started


@contextmanager
def warming_up(model: Model, cores: int, method: str | None = None, runs: int | None = None) -> Iterator[None]:
    """While the block runs, spare cores compile what a report will need, unless an earlier report has done so."""
    tasks = [LAWS] if runs == 0 else [method or _likely_method(model), LAWS]
    # Where Python is embedded, as in QGIS or a web server, the executable is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not getattr(sys, "frozen", False)
    if _running.get() is not None or cores < 2 or not is_python or cache.fetch(key := _installation(tasks[0])):
        yield
        return
    with ExitStack() as stack:
        started = {}
        with suppress(OSError):
            started = _start(tasks[: cores - 1], model, stack)
        stack.callback(_running.reset, _running.set(started))
        yield
    cache.store(key, b"done")


def wait_for(task: str) -> None:
    """Let a process that is compiling for this task finish, which is quicker than starting the same work again."""
    if process := (_running.get() or {}).get(task):
        with suppress(subprocess.TimeoutExpired):
            process.wait(_MOST_SECONDS)
