import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support.ball_system import ball_final_size
from support.small_models import birth_death, seir, sir, sis, two_groups

import kermack as km
from kermack import exact


def test_sir_reference_values():
    size = exact.final_size(sir(100))
    assert size.values.tolist() == list(range(100)) and size.beyond == 0
    assert_allclose([size.pmf[0], size.pmf[80], size.mean], [0.335570469799, 0.0218975480403, 37.34318695765], 3e-12)
    assert exact.final_size(sir(1000)).mean == pytest.approx(396.06623023, abs=1e-8)
    assert exact.final_size(sir(10_000)).mean == pytest.approx(3981.7572351, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "beta", "cases", "stages"), [(120, 0.3, 1, 1), (120, 8.0, 30, 1), (30, 2.0, 1, 3)])
def test_every_probability_agrees_with_balls_system(n, beta, cases, stages):
    oracle = ball_final_size(n - cases, cases, beta / n, lambda s: (1 + s / stages) ** -stages)
    assert_allclose(exact.final_size(sir(n, beta, cases, f"after erlang(1, {stages})")).pmf, oracle, rtol=1e-11)


def test_erlang_and_fixed_periods():
    assert exact.final_size(sir(30, recovery="after erlang(1, 3)")).mean == pytest.approx(14.0972879579, abs=1e-10)
    fixed = ball_final_size(29, 1, 2 / 30, lambda s: mp.exp(-s))
    assert fixed @ np.arange(30) == pytest.approx(16.8902600325, abs=1e-10)
    np.testing.assert_allclose(exact.final_size(sir(30, recovery="after fixed(1)")).pmf, fixed, rtol=1e-9)
    with pytest.raises(km.UnsupportedError, match=r"2,000 susceptibles.*erlang"):
        exact.final_size(sir(3000, recovery="after fixed(1)"))


@pytest.mark.parametrize(
    "model", [seir(40), two_groups((15, 25), 2, "R"), seir(40, more=["back: I -> E @ 0 * I"])], ids=range(3)
)
def test_the_final_size_of_sir_is_shared(model):
    assert_allclose(exact.final_size(model).pmf, exact.final_size(sir(40)).pmf, rtol=1e-12)


def test_cycles_that_infect_nobody_leave_the_final_size_alone():
    """Falling back into latency pauses a case, but its infectious time stays exponential."""
    found = exact.final_size(seir(25, more=["pause: I -> E @ 3 * I"]))
    assert_allclose(found.pmf, exact.final_size(sir(25)).pmf, rtol=1e-12)


def test_a_rate_that_bounds_the_final_size_needs_no_cap():
    found = exact.final_size(sir(15, more=["waning: R -> S @ if(R > 100, R, 0)"]))
    assert_allclose(found.pmf, exact.final_size(sir(15)).pmf, rtol=1e-12)


def test_an_unbounded_final_size_takes_a_cap():
    model = birth_death("2 * I", "I", 1)
    with pytest.raises(km.LimitError, match="cap"):
        exact.final_size(model, max_states=1000)
    with pytest.raises(km.LimitError, match="no upper bound"):
        exact.final_size(sis(20, 2))
    size, k = exact.final_size(model, cap=60), np.arange(61)
    catalan = special.comb(2 * k, k) / (k + 1) * (2 / 3) ** k * (1 / 3) ** (k + 1)
    assert_allclose(size.pmf, catalan, rtol=1e-12)
    assert size.beyond == pytest.approx(1 - catalan.sum(), rel=1e-12) and "cap" in repr(size)


def test_a_cap_makes_a_vast_population_cheap():
    size = exact.final_size(sir(10**9, 0.5), cap=50)
    assert size.pmf[0] == pytest.approx(2 / 3) and size.pmf.sum() + size.beyond == pytest.approx(1, abs=1e-14)
