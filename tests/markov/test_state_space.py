import pytest
from support.small_models import sis

import kermack as km
from kermack import exact
from kermack.markov import state_space


def test_too_long_a_step_names_the_longest():
    with pytest.raises(km.ModelError, match=r"largest valid dt is 0.00888888\."):
        exact.duration(sis(100, 2), dt=0.01)
    assert exact.duration(sis(100, 2), dt=0.00888888).mean > 0


def test_a_hopeless_search_is_given_up_early(monkeypatch):
    lengths, grown = [], state_space.grown
    monkeypatch.setattr(state_space, "grown", lambda array, length: lengths.append(length) or grown(array, length))
    with pytest.raises(km.LimitError, match="too many states"):
        exact.duration(km.load("geneva-1918-spring"))
    assert max(lengths) < 5_000_000
