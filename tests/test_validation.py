import math

import pytest

from kermack.errors import ModelError
from kermack.validation import check_choice, check_name, check_positive


@pytest.mark.parametrize("value", [0, -1, math.inf, math.nan, True, "2", None])
def test_what_is_not_a_positive_number(value):
    with pytest.raises(ModelError, match="until must be a finite number above 0"):
        check_positive("until", value)


def test_zero_and_infinity_pass_only_when_allowed():
    assert check_positive("x", 0, or_zero=True) == 0 and check_positive("x", math.inf, infinite=True) == math.inf
    for value, options in ((math.inf, {"or_zero": True}), (0, {"infinite": True}), (math.nan, {"infinite": True})):
        with pytest.raises(ModelError):
            check_positive("x", value, **options)


def test_a_name_may_be_spelt_freely_but_a_choice_may_not():
    assert check_name("model", "Reed–Frost", ["reed-frost"]) == "reed-frost"
    with pytest.raises(ModelError, match="Did you mean 'reed-frost'"):
        check_choice("model", "reed-Frost", ["reed-frost"])
