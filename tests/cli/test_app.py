import subprocess
import sys

import pytest

from kermack.cli.app import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(cli, command):
    assert f"Example:\n    kermack {command}" in cli(command, "--help").out


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "numba", "scipy", "pandas", "xarray", "sympy", "matplotlib", "lark", "jinja2", "rich"}),
        (["check", "sir"], {"numba", "sympy", "matplotlib"}),
        (["simulate", "sir", "--until", "5"], {"sympy", "matplotlib"}),
    ],
)
def test_commands_load_only_what_they_need(arguments, unwanted):
    code = f"import sys\nfrom kermack.cli.app import app\napp({arguments}, standalone_mode=False)\nprint(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not unwanted & set(loaded.splitlines()[-1].split())
