import json

import numpy as np
import pytest

import kermack as km
from kermack.present.page import LeftOut
from kermack.present.reporting.budget import Sampling
from kermack.present.reporting.compute import compute

SIR = km.load("sir")


def test_the_findings_are_plain_data():
    found = json.loads(json.dumps(compute(SIR, Sampling.checked(50, None, 1, 1)).to_dict()))
    assert found["r0"] == pytest.approx(3) and found["simulation"] == {"method": "exact", "runs": 50, "seed": 1}


def test_the_effective_number_follows_an_action():
    findings = compute(km.parse(SIR.to_text() + "at 10.1: beta = 0.15"), Sampling.checked(0, None, 1, 1), until=40)
    solution = findings.solution
    expected = np.where(solution["time"] < 10.1, 3, 1.5) * solution["S"] / 1000
    np.testing.assert_allclose(findings.r_effective, expected, rtol=1e-6)


def test_what_does_not_apply_keeps_its_reason():
    findings = compute(SIR, Sampling.checked(0, None, 1, 1))
    assert findings.paths is None and findings.failure("paths") is None
    with pytest.raises(LeftOut, match="No runs"):
        findings.need("paths")
