"""Whole commands from a cold process, on a pip-installed copy in a new environment."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import Row, best

NEW_MODEL = """
import kermack as km
text = km.load("sir").to_text().replace("@ gamma", "@ {} * gamma")
assert km.simulate(km.parse(text), [100]).R.item() > 0
"""


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        programs = Path(folder, "env", "bin")
        subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
        subprocess.run([programs / "pip", "install", "-q", Path(__file__).parents[1]], check=True, capture_output=True)
        caches = {name: f"{folder}/{name}" for name in ("KERMACK_CACHE_DIR", "MPLCONFIGDIR")}

        def command(program, *arguments):
            options = {"cwd": folder, "env": os.environ | caches, "check": True, "capture_output": True}
            subprocess.run([programs / program, *arguments], **options)

        started = time.perf_counter()
        command("kermack", "report", "sir")
        first = time.perf_counter() - started
        new_model = best(lambda: command("python", "-c", NEW_MODEL.format(1 + random.random())))[0]
        return [
            Row("`kermack --help`", best(lambda: command("kermack", "--help"))[0], must=0.3),
            Row("Start Python, and simulate a model never seen before", new_model, must=1.5),
            Row("`kermack report sir`", best(lambda: command("kermack", "report", "sir"))[0], must=5),
            Row("The same for the very first time", first, must=30, note="compiles the engines"),
        ]
