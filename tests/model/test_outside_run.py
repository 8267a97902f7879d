import pytest

import kermack as km

DECAY = "compartment I = 100\ninfected I\nparameter k = 0.1\nparameter day = 30\nloss: I -> @ k * I\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("at 2020 - 3 - 23: k = 0", "never reaches 'at 2020 - 3 - 23', first due at time 1994"),
        ("every 30: k = k / 2", "never reaches 'every 30'"),
        ("unit day\nstart 2020-01-01\nat 2021-01-05: k = 0", "ends at 2020-01-11"),
        ("more: -> I @ steps([[2020, 1], [2021, 2]])", "first value holds"),
        ("more: -> I @ linear([[-day, 1], [-1, k]])", "last value holds"),
    ],
)
def test_what_a_run_never_meets_is_named(lines, message):
    with pytest.warns(km.KermackWarning, match=message) as caught:
        km.solve(km.parse(DECAY + lines), [0, 10])
    assert len(caught) == 1


def test_random_runs_warn_too():
    model = km.parse(DECAY + "at day: k = 0")
    with pytest.warns(km.KermackWarning, match="never reaches"):
        km.simulate(model, [10], seed=1)
    with pytest.warns(km.KermackWarning, match="never reaches"):
        km.outcomes(model, until=10, seed=1)


@pytest.mark.parametrize(
    ("lines", "vary"),
    [
        ("at 10: k = 0", None),
        ("at 1: k = 0", None),
        ("at 1e12: k = 0", None),
        ("when I > 1000: k = 0", None),
        ("at day: k = 0", {"day": [5, 50]}),
        ("more: -> I @ linear([[-5, 1], [50, 2]])", None),
    ],
)
def test_no_false_alarm(lines, vary, recwarn):
    km.solve(km.parse(DECAY + lines), [8, 10], vary=vary)
    assert not recwarn.list
