import pytest
from support.small_models import INFECTION, birth_death, build, seir, sir, sis

import kermack as km
from kermack import exact


def test_an_outbreak_that_never_ends_says_so():
    model = build({"S": 9, "I": 1}, [INFECTION], beta=1.0)
    for result, value in ((exact.final_size(model), 9), (exact.peak(model), 10)):
        assert result.pmf[value] == pytest.approx(1) and "not certain" in repr(result)


def test_with_no_case_nothing_happens():
    model = sis(10, 2, cases=0)
    assert exact.final_size(model).pmf.tolist() == exact.peak(model).pmf.tolist() == [1]
    time = exact.duration(model)
    assert (time.mean, time.std, time.cdf(0), time.quantile(0.9)) == (0, 0, 1, 0)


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
