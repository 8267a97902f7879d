"""Run every workload beside its peers and print a Markdown table: python benchmarks [NAME ...]

Each module runs in a process of its own, one after another, so that none inherits another's threads or memory.
"""

import multiprocessing
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module, metadata
from pathlib import Path

from harness import run_module

MODULES = ("simulation", "binomial", "equations", "network", "exact", "households", "fitting", "startup", "growth")
MODULES += ("sampling", "particle_filter", "small_outbreaks", "explore")
MODULES += ("sensitivity",)
PACKAGES = ("kermack", "numpy", "scipy", "numba", "rebop", "libroadrunner", "gillespy2", "epydemix", "EoN")


def duration(seconds):
    scale, unit = next((pair for pair in ((1, "s"), (1e-3, "ms")) if seconds >= pair[0]), (1e-6, "µs"))
    return f"{seconds / scale:.3g} {unit}"


def line(row):
    if row.theirs is None:
        peer, ratio, target = "", "", f"{row.must:g} s" if row.must else ""
        missed = row.must and row.ours > row.must
    else:
        times = row.theirs / row.ours
        peer, target = f"{row.peer}: {duration(row.theirs)}", f"{row.must:g}×" if row.must else ""
        ratio, missed = f"{times:,.0f}×" if times >= 20 else f"{times:.1f}×", row.must and times < row.must
    cells = row.workload, duration(row.ours), peer, ratio, target + (" **missed**" if missed else ""), row.note
    return f"| {' | '.join(cells)} |"


def processor():
    info = Path("/proc/cpuinfo")
    names = [each for each in info.read_text().splitlines() if each.startswith("model name")] if info.exists() else []
    name = names[0].partition(": ")[2] if names else platform.processor()
    return f"{name} ({import_module('llvmlite.binding').get_host_cpu_name()})"


def main(names):
    if unknown := set(names) - set(MODULES):
        sys.exit(f"No benchmark is named {', '.join(unknown)}. Choose from: {', '.join(MODULES)}.")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(f"{processor()}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}.")
    print(", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES) + ".\n")
    print("| Workload | kermack | Peer | Ratio | Target | Note |\n| --- | --- | --- | --- | --- | --- |")
    for name in names or MODULES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            for row in pool.submit(run_module, name).result():
                print(line(row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
