import numpy as np
import pytest
from support.sample_checks import assert_mean
from support.wait_models import sir

import kermack as km
from kermack.present.equations import equations_html
from kermack.present.flow_diagram import arrows
from kermack.present.reporting.budget import Sampling
from kermack.present.reporting.compute import compute


def test_the_diagram_and_the_equations_name_the_law():
    model = sir("gamma")
    assert arrows(model)[1].formula == "Gamma(mean m, sd s)"
    assert "<mtext>gamma</mtext>" in equations_html(model)
    assert "<mtext>sd</mtext><mo>=</mo><mi>s</mi>" in equations_html(model)


@pytest.mark.slow
def test_a_report_draws_its_runs_exactly_and_states_the_error_once():
    model = sir("lognormal", 20, "compartment D = 0\nburial: R -> D after erlang(3, 2)")
    found = compute(model, Sampling(runs=1000, method=None, seed=1, threads=1))
    assert found.warnings == [note.text for note in model.flat.wait_notes]
    assert found.failure(*found.problems) is None
    assert found.peak_law is None
    assert_mean(found.paths.sizes, found.size_law.mean)
    assert (found.paths.infected[:, 0] == 1).all()
    assert all(check.agrees for check in found.checks.values())


def test_sbml_holds_the_stages_and_says_so(tmp_path):
    pytest.importorskip("libsbml")
    model = sir("weibull", 1000)
    with pytest.warns(km.KermackWarning) as caught:
        km.to_sbml(model, tmp_path / "model.xml")
        expected = km.solve(model, [30]).S
    assert any("chosen for the present m, s" in str(each.message) for each in caught)
    np.testing.assert_allclose(km.solve(km.load(tmp_path / "model.xml"), [30]).S, expected, rtol=1e-6)
