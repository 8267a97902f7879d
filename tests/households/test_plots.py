import numpy as np
from support.household_oracles import mixed_study

import kermack as km

hh = km.households


def test_plots():
    ax = hh.fit("providence").plot()
    assert [bar.get_height() for bar in ax.patches] == [34, 25, 275]
    fit = hh.fit(mixed_study(hh.ReedFrost(0.7), np.random.default_rng(1), 50))
    assert len(fit.plot().axes) == 4 and fit.plot(ax) is ax
