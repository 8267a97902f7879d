import numpy as np
import pytest
from support.solve_models import SIR, build

import kermack as km
from kermack.ode.horizon import horizon, lengthening


def test_until_wins_and_gives_a_round_grid():
    assert horizon(build(SIR, "until 37.25")) == 37.25
    times = km.solve(build(SIR, "until 37.25")).time.values
    assert [*times[:4], *times[-2:]] == [0, 0.1, 0.2, 0.3, 37.2, 37.25]
    assert not (km.solve(build(SIR), method="discrete", dt=2).time % 2).any()


@pytest.mark.parametrize(("speed", "cases"), [(1, 10), (1e-4, 10), (365, 1e-9)])
def test_the_outbreak_is_over_but_not_long_over(speed, cases):
    infected = km.solve(build(SIR).set(beta=0.3 * speed, gamma=0.1 * speed, I=cases)).I.values
    assert infected[-1] < 1e-3 * infected.max() < infected[len(infected) // 2]


def test_an_endemic_level_is_reached():
    infected = km.solve(km.load("sis").set(S=999, I=1, beta=0.3, gamma=0.1)).I.values
    assert infected[len(infected) // 3] < 0.9 * 2000 / 3 < 0.99 * 2000 / 3 < infected[-1]


def test_some_cycles_are_shown():
    infected = km.solve(build(SIR, "waning: R -> S after fixed(12)").set(beta=2, gamma=1)).I.values
    assert 4 <= (np.diff(np.sign(np.diff(infected))) < 0).sum() <= 10


def test_a_weekly_rhythm_does_not_cut_the_outbreak_short():
    infected = km.solve(build(SIR.replace("@ beta", "@ if(mod(t, 7) < 5, 0.2, 0.02)")).set(S=1e6)).I.values
    assert infected[-1] < 0.01 * infected.max()


@pytest.mark.parametrize("later", ["at 900: I = 5", "come: -> I @ if(t > 900 and t < 901, 1, 0)", "every 300: I = 5"])
def test_named_times_are_covered(later):
    assert 900 < horizon(build(SIR, later)) <= 2500


@pytest.mark.parametrize(
    ("rate", "low", "high"), [("X", 4, 8), ("1", 50, 200), ("X^2", 0.1, 1), ("0", 1, 1000), ("-X", 1, 1000)]
)
def test_growth_rest_and_failure(rate, low, high):
    assert low <= horizon(build(f"compartment X = 1; come: -> X @ {rate}")) <= high


def test_spans_grow_fourfold():
    assert list(lengthening(0.5, 4)) == [0.5, 2, 8, 32]


@pytest.mark.parametrize(("until", "dt"), [(100, 1 / 3), (100, 1 / 7), (150, 1 / 7), (1, 1 / 365), (30, 0.1)])
def test_default_times_fall_on_the_steps_of_any_dt(until, dt):
    result = km.solve(build("compartment X = 0; come: -> X @ 1", f"until {until}"), method="discrete", dt=dt)
    np.testing.assert_allclose(result.X, result.time, rtol=1e-10)
