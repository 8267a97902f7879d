import pytest

import kermack as km

SIR = """\
title "A herd"
unit day
parameter beta = 0.3    # contacts per day
parameter gamma = 0.1
compartment S = 95
compartment I = 5
compartment R = 0
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
until 100
"""


@pytest.fixture(scope="session")
def herd(tmp_path_factory):
    """A model's file, with a table beside it and a private one in the folder above."""
    above = tmp_path_factory.mktemp("live")
    (above / "private.csv").write_text("time,classified\n0,31337\n")
    (folder := above / "farm").mkdir()
    (folder / "rates.csv").write_text("time,rate\n0,0.25\n")
    (folder / "herd.epi").write_text(SIR)
    return folder / "herd.epi"


@pytest.fixture
def endless():
    """A model whose solution takes hours, and yet stays within the solver's limit on steps."""
    return "group g = 1..1000\ncompartment X[g] = 1\nchange[a in g]: -> X[a] @ 1 + sin(a * t)\nuntil 30000"


@pytest.fixture(scope="session")
def served(herd):
    with km.explore(herd, threads=1) as page:
        yield page
