import pytest
from support.threshold_models import sir

from kermack.model.timeline import last_named_time


@pytest.mark.parametrize(
    ("factor", "time"),
    [
        ("if(t > 300, 1, 0)", 300),
        ("if(300 <= floor(t), 1, 0)", 300),
        ("if(t - 100 > 200, 1, 0)", 300),
        ("if(100 - t < -200, 1, 0)", 300),
        ("if(t / 30 > 10, 1, 0)", 300),
        ("if(2 * (t + 10) > 620, 1, 0)", 300),
        ("max(0, t - 100 - 200)", 300),
        ("if(t > 1e20, 1, 0)", 0),
        ("(1 - t / 1e6)", 0),
        ("(2 - cos(t))", 0),
        ("if(cos(t) > 0.5, 1, 0)", 0),
    ],
)
def test_the_last_time_that_a_rate_names(factor, time):
    assert last_named_time(sir(infection=f"{factor} * beta * S * I / N").flat) == time


def test_what_repeats_for_ever_counts_for_so_many_cycles():
    flat = sir("at 5: beta = 0", "every 7 from 2: gamma = 0.2").flat
    assert (last_named_time(flat), last_named_time(flat, 3)) == (5, 23)
