import math

import pytest
from scipy import stats

import kermack as km

hh = km.households


def test_pooling_is_open():
    test = hh.fit("common-cold").goodness_of_fit()
    assert test.table.expected.min() >= 5 and test.table.observed.sum() == 664 and "1-3-1" in test.notes[0]
    assert test.p_value == pytest.approx(stats.chisquare(test.table.observed, test.table.expected, ddof=1).pvalue)
    assert math.isnan(hh.fit("providence", "random-household").goodness_of_fit().p_value)
