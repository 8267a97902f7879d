"""Input that is far too large, or is nonsense, gets a KermackError and nothing else."""

import subprocess
import sys
import warnings
from contextlib import suppress

import pytest
from hypothesis import given, settings, strategies as st

import kermack as km

ENTITIES = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(9))
FILES = {
    "brackets.epi": "compartment X = " + "(" * 50_000 + "1" + ")" * 50_000,
    "levels.epi": "group g = 1..1000000000\ncompartment X[g] = 1",
    "entities.xml": f'<?xml version="1.0"?><!DOCTYPE sbml [<!ENTITY e0 "ha">{ENTITIES}]><sbml>&e9;</sbml>',
}
UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import kermack as km
sir = km.load("sir")
jobs = [lambda name=name: km.load(name) for name in sys.argv[1:]]
jobs += [lambda: km.simulate(sir, [1], runs=10**11), lambda: km.outcomes(sir, runs=1e11)]
for job in jobs:
    try:
        job()
    except km.KermackError as error:
        print(str(error).splitlines()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_refusals_under_a_cap_on_memory_and_time(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each of its threads reserves address space
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-c", UNDER_A_CAP, *FILES]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    expected = ["limit of 100.", "limit of 100,000", "entit", "limit of 8 GB", "limit of 8 GB"]
    assert [words in line for words, line in zip(expected, printed.splitlines(), strict=True)] == [True] * 5


PIECES = [*'()[],:;=|@+-*/^#"\n 019', "->", "..", "1e308", "next", "sum", " for ", " in ", " if ", "N", "t", "I", "age"]
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from([*PIECES, ""])), min_size=1, max_size=3)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(["sir-contacts", "sirs-stages", "sis-noise", "boarding-school"]), EDITS)
def test_a_mangled_model_is_refused_or_survives_its_text(name, edits):
    text = "\n".join(line.partition("#")[0] for line in km.load(name).to_text().splitlines())
    for where, removed, inserted in edits:
        at = int(where * len(text))
        text = text[:at] + inserted + text[at + removed :]
    model = None
    with warnings.catch_warnings(action="ignore", category=km.KermackWarning):
        with suppress(km.KermackError):
            model = km.parse(text)
        assert model is None or km.parse(model.to_text()) == model
