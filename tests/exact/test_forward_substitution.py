"""Two events are swept along diagonals. A third that never happens sends the same chain through the general sweep."""

import pytest
from numpy.testing import assert_allclose

import kermack as km

TEXT = """
compartment S = {}
compartment I = 2
compartment R = 0
infected I
infection: S -> I @ {}
recovery: I -> R @ {}
"""


@pytest.mark.parametrize(
    ("susceptible", "infection", "recovery", "cap"),
    [
        (31, "2 * S * I / N", "I", None),
        (1500, "9 * S * I / N", "I", None),  # the front outgrows its array, and its near end underflows
        (200, "3 * S * I / N", "min(I, 7)", {"I": 40}),
        (200, "3 * S * I / N", "I", 60),
        (90, "3 * S * I / N", "if(R < 50, I, 0)", None),  # some stay infected for ever
    ],
)
def test_both_sweeps_agree(susceptible, infection, recovery, cap):
    text = TEXT.format(susceptible, infection, recovery)
    found, twin = (
        km.exact.final_size(km.parse(each), cap=cap) for each in (text, text + "never: I -> R @ I * (I < 0)")
    )
    assert_allclose(found.pmf, twin.pmf, rtol=1e-12, atol=1e-290)
    assert (found.beyond, found.notes) == (pytest.approx(twin.beyond, rel=1e-12), twin.notes)


def test_a_rate_is_judged_only_where_the_outbreak_can_be():
    assert km.exact.final_size(km.parse(TEXT.format(20, "S * I * (5 - I)", "I"))).pmf.sum() == pytest.approx(1)
    with pytest.raises(km.ModelError, match=r"infection is -\d.* I = 5"):
        km.exact.final_size(km.parse(TEXT.format(20, "S * I * (4.5 - I)", "I")))
