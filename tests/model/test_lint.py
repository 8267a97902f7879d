import pytest
from support.epi_texts import SIR

import kermack as km


def test_a_rate_that_does_not_vanish_draws_a_warning():
    with pytest.warns(km.KermackWarning, match=r"did you mean gamma \* I"):
        km.parse(SIR.replace("gamma * I - 0", "gamma"))
    assert km.parse(SIR.replace("gamma * I - 0", "1 - exp(-I)")).events == ("infection", "recovery")
