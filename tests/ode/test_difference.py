import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.solve_models import SIR, build

import kermack as km


def test_sis_difference_equation():
    model, path = km.load("sis").set(S=98, I=2, beta=1, gamma=0.5), [2.0]
    for _ in range(300):
        path.append(path[-1] + (path[-1] * (100 - path[-1]) / 100 - 0.5 * path[-1]) * 0.1)
    result = km.solve(model, np.arange(301) / 10, method="discrete", dt=0.1)
    assert_allclose(result.I, path, rtol=1e-13)
    assert_allclose(result.recovery[1:], 0.05 * np.array(path[:-1]), rtol=1e-13)
    assert_allclose(km.solve(model, [0.05, 1.29], method="discrete", dt=0.1).I, [path[0], path[12]], rtol=1e-13)


def test_first_order_convergence():
    model = build(SIR, "at 10: beta = 0.2; when I > 100: gamma = 0.11")
    exact = km.solve(model, [15]).I.item()
    coarse, fine = (km.solve(model, [15], method="discrete", dt=dt).I.item() - exact for dt in (0.02, 0.01))
    assert coarse / fine == pytest.approx(2, abs=0.01)


def test_pulses_and_actions_between_steps():
    model = build("compartment X = 0; come: -> X @ if(t > 5.2 and t < 5.21, 100, 0); at 7.5: X = 2 * X")
    assert_allclose(km.solve(model, [5, 6, 7.5], method="discrete").X, [0, 1, 2])


def test_a_step_may_take_all_but_no_more():
    model = build("parameter k = 4; compartment X = 3; come: -> X @ 100; go: X -> @ k * X")
    assert km.solve(model, [1], method="discrete", dt=0.25).X == 25
    with pytest.raises(
        km.ModelError, match=r"dt = 0.25 is too long.* in run 1.*largest valid dt in that state is 0.2,"
    ):
        km.solve(model, [1], method="discrete", dt=0.25, vary={"k": [1, 5]})
    with pytest.raises(km.NumericalError, match="rate of 'go' is -3"):
        km.solve(model.set(k=-1), [1], method="discrete")


def test_a_rate_that_does_not_vanish_takes_only_what_is_there():
    with pytest.warns(km.KermackWarning, match="does not vanish"):
        model = km.parse("compartment X = 10\ncome: -> X @ 1\nfade: X -> @ X / 2\ngo: X -> @ 3")
    result = km.solve(model, [1, 2, 3], method="discrete")
    assert_allclose([result.X, result.go], [[3, 1, 1], [3, 1.5, 0.5]])
