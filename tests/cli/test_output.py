import sys

import numpy as np
import pandas as pd
import pytest

import kermack as km
from kermack.cli.output import frame_text


@pytest.mark.parametrize("module", ["h5netcdf", "h5py"])
def test_a_missing_part_of_the_netcdf_extra_is_named(cli, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    done = cli("solve", "sir", "--out", "x.nc")
    assert done.status == 2 and "kermack[netcdf]" in done.err


def test_no_output_overwrites_an_input(cli, folder):
    (folder / "c.csv").write_text("day,x\n1,2\n2,3\n")
    (folder / "m.epi").write_text(km.load("sir").to_text() + 'observe x = I from "c.csv"')
    for arguments in (("solve", "m.epi", "--out", "c.csv"), ("check", "m.epi", "--out", "m.epi")):
        assert "one of the inputs" in cli(*arguments).err


def test_a_long_table_keeps_its_ends():
    frame = pd.DataFrame({"state": list("abcde"), "p": np.arange(5) / 3})
    assert frame_text(frame, 2, 2).splitlines() == ["state    p", "    a    0", "  ...  ...", "    e  1.3"]
