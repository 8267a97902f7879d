import numpy as np
import pytest
from support.fit_models import IN_BED

import kermack as km


def test_the_plot_shows_the_data_and_the_residuals():
    fit = km.fit(km.load("boarding-school"), likelihood="least-squares")
    upper, lower = fit.plot().axes
    assert upper.lines[0].get_ydata().tolist() == IN_BED.tolist()
    assert np.mean(lower.lines[-1].get_ydata() ** 2) == pytest.approx(1)
    assert fit.plot(upper) is upper
