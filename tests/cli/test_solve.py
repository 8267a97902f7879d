import numpy as np
import pandas as pd
import pytest

import kermack as km


def test_solve_writes_a_column_for_each_level(cli):
    cli("solve", "pig-herd", "--until", 10, "--step", 2.5, "--record", "I,birth", "--out", "s.csv")
    table, result = pd.read_csv("s.csv"), km.solve(km.load("pig-herd"), np.arange(5) * 2.5)
    assert list(table.columns[[0, 1, -1]]) == ["time", "I[sow]", "birth"]
    np.testing.assert_allclose(table["I[grower]"], result["I"].sel(pigs="grower"), rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("measels", "Did you mean 'measles'"),
        ("sir --set beta", "--set beta=0.4"),
        ("sir --set beta=0,3", "decimal comma"),
        ("sir --vary beta=1,2 --vary beta=3,4", "twice"),
        ("sir --until -1", "--until"),
        ("sir --step 1 --points 5", "only one"),
        ("sir --step 1e-12", "limit"),
        ("sir --out x.txt", ".csv"),
    ],
)
def test_bad_input(refusal, arguments, message):
    assert message in refusal(f"solve {arguments}")
