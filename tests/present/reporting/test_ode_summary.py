import numpy as np
import pytest

import kermack as km
from kermack.formats.epi import read_expression
from kermack.present.reporting.ode_summary import Observed, OdeSummary

SIR = km.load("sir")


def test_the_peak_and_size_of_the_equations_are_the_closed_forms():
    ode = OdeSummary(SIR, 40, [])  # The horizon stops short of the end.
    assert ode.peak == pytest.approx(303.8126824, rel=1e-7)
    assert ode.size == pytest.approx(990 - 58.7973648, rel=1e-6)
    assert km.solve(SIR, [ode.end])["I"].item() == pytest.approx(0.5, rel=1e-4)


def test_observed_expressions_count_events_between_rows():
    times = np.array([10.0, 20.5, 33.0])
    term = SIR.flat.observed(read_expression("0.5 * infection + total(recovery) + I", "test"))
    series = Observed("x", "", term, times, np.array([4, 10, 20.5]), np.zeros(3))
    ode, solved = OdeSummary(SIR, 40, [series]), km.solve(SIR, [4, *times])
    expected = (0.5 * solved["infection"] + solved["R"] + solved["I"])[1:]
    np.testing.assert_allclose(series.predict(ode.recorded, ode.times)[1][0], expected, rtol=1e-6)
