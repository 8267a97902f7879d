import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support.chain_oracles import ball_final_size
from support.small_models import INFECTION, birth_death, build, seir, sir, sirs, sis, two_groups

import kermack as km
from kermack import exact


def test_sir_reference_values():
    size = exact.final_size(sir(100))
    assert size.values.tolist() == list(range(100)) and size.beyond == 0
    assert_allclose([size.pmf[0], size.pmf[80], size.mean], [0.335570469799, 0.0218975480403, 37.34318695765], 3e-12)
    assert exact.final_size(sir(1000)).mean == pytest.approx(396.06623023, abs=1e-8)
    assert exact.final_size(sir(10_000)).mean == pytest.approx(3981.7572351, abs=1e-7)


@pytest.mark.parametrize(("n", "beta", "cases", "stages"), [(120, 0.3, 1, 1), (120, 8.0, 30, 1), (30, 2.0, 1, 3)])
def test_every_probability_agrees_with_balls_system(n, beta, cases, stages):
    with mp.workdps(300):
        oracle = ball_final_size(n - cases, cases, lambda k: (1 + mp.mpf(beta) * k / n / stages) ** -stages)
    assert_allclose(exact.final_size(sir(n, beta, cases, f"after erlang(1, {stages})")).pmf, oracle, rtol=1e-11)


def test_erlang_and_fixed_periods():
    assert exact.final_size(sir(30, recovery="after erlang(1, 3)")).mean == pytest.approx(14.0972879579, abs=1e-10)
    with mp.workdps(100):
        fixed = ball_final_size(29, 1, lambda k: mp.exp(-mp.mpf(2) * k / 30))
    assert fixed @ np.arange(30) == pytest.approx(16.8902600325, abs=1e-10)
    with pytest.raises(km.UnsupportedError, match="erlang"):
        exact.final_size(sir(30, recovery="after fixed(1)"))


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


def test_compartments_that_nothing_reads_are_left_out():
    events = [INFECTION, *(f"leave_{x}: I -> {x} @ I / 4" for x in "ABCD")]
    model = build({"S": 99, "I": 1} | dict.fromkeys("ABCD", 0), events, beta=2.0)
    assert exact.final_size(model, max_states=6000).mean == pytest.approx(37.34318695765, abs=1e-10)
    assert exact.duration(model).state_count == exact.duration(sir(100)).state_count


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


def test_an_outbreak_that_never_ends_says_so():
    model = build({"S": 9, "I": 1}, [INFECTION], beta=1.0)
    for result, value in ((exact.final_size(model), 9), (exact.peak(model), 10)):
        assert result.pmf[value] == pytest.approx(1) and "not certain" in repr(result)


def test_with_no_case_nothing_happens():
    model = sis(10, 2, cases=0)
    assert exact.final_size(model).pmf.tolist() == exact.peak(model).pmf.tolist() == [1]
    time = exact.duration(model)
    assert (time.mean, time.std, time.cdf(0), time.quantile(0.9)) == (0, 0, 1, 0)


def test_the_peak_is_a_gamblers_ruin():
    """From one case, P(peak ≥ m) = (1 − r)/(1 − rᵐ), with r the ratio of deaths to births."""
    top, m = exact.peak(birth_death("I", "3 * I", 1), cap=200), np.arange(1, 202)
    assert_allclose(top.sf(m - 1), 2 / (3.0**m - 1), rtol=1e-12)
    assert top.beyond == pytest.approx(2 / 3.0**201, rel=1e-12)


@pytest.mark.parametrize("model", [sir(45, 5, 2), seir(12), sirs(45, 3), sis(30, 1.5, cases=4)], ids=range(4))
def test_the_peak_agrees_with_hitting_probabilities(model):
    chain = km.MarkovChain.from_model(model)
    infected = chain.counts[list(model.infected)].sum(axis=1)
    start = chain.states.index(tuple(int(count) for count in model.initial.values()))
    top = exact.peak(model)
    reached = [chain.hitting_probability(infected >= m)[start] for m in top.values]
    assert_allclose(top.sf(top.values - 1), reached, rtol=1e-11)


@pytest.mark.parametrize("question", [exact.final_size, exact.peak, exact.duration, exact.quasi_stationary])
def test_a_large_space_is_refused_with_its_size(question):
    with pytest.raises(km.LimitError, match=r"about 1.7e\+14.*outcomes"):
        question(seir(100_000), max_states=10_000)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: exact.final_size("sir"), km.ModelError, "must be a Model"),
        (lambda: exact.peak(sir(10).set(I=0.5)), km.ModelError, "whole people"),
        (lambda: exact.peak(sir(10), cap="many"), km.ModelError, "cap must be"),
        (lambda: exact.peak(sir(10), cap={"II": 3}), km.ModelError, "Did you mean 'I'"),
        (lambda: exact.duration(birth_death("I", "I", 30), cap=20), km.ModelError, "above its cap"),
        (lambda: exact.duration(birth_death("I * (2.5 - I)", "I", 1)), km.ModelError, "birth is -1.5 at I = 3"),
        (lambda: exact.final_size(sir(9, recovery="@ I / (S - 3)^2")), km.ModelError, "recovery is inf at S = 3"),
        (lambda: exact.duration(sir(10, recovery="@ t * I")), km.UnsupportedError, "time.*outcomes"),
        (lambda: exact.duration(sir(10, more=["at 3: beta = 0"])), km.UnsupportedError, "actions"),
        (lambda: exact.distribution(sir(10), [2, 1]), km.ModelError, "must increase"),
        (lambda: exact.duration(sis(10, 2), dt=-1), km.ModelError, "above 0"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_empty_group_changes_nothing():
    text = """group g = 1..{}
    parameter size[a in g] = 6 * (a == 1)
    compartment I[a in g] = a == 1
    compartment S[g] = size - I
    infected I
    infection[a in g]: S[a] -> I[a] @ 2 * S[a] * sum(I[b] / size[b] for b in g)
    recovery[a in g]: I[a] -> @ I[a]"""
    one, two = (km.exact.final_size(km.parse(text.format(groups))) for groups in (1, 2))
    assert two.pmf == pytest.approx(one.pmf, rel=1e-12)
