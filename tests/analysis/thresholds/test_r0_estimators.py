import math

import pytest

import kermack as km


def test_estimates_from_data():
    assert km.estimate_r0(attack_rate=1 - 0.0595202092926404) == pytest.approx(3)
    assert km.estimate_r0(attack_rate=0.3, initial_susceptible=0.6) == pytest.approx(math.log(2) / 0.3)
    assert km.estimate_r0(peak=1 - (1 + math.log(3)) / 3) == pytest.approx(3)
    assert km.estimate_r0(peak=0.6 - (1 + math.log(1.8)) / 3, initial_susceptible=0.6) == pytest.approx(3)
    assert km.estimate_r0(endemic_susceptible=0.0625) == 16
    assert km.estimate_r0(age_at_infection=5, life_span=70) == 14


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: km.estimate_r0(), "one observation"),
        (lambda: km.estimate_r0(peak=0.1, life_span=70), "one observation"),
        (lambda: km.estimate_r0(attack_rate=60), "share"),
        (lambda: km.estimate_r0(peak=0.5, initial_susceptible=0.4), "must be below"),
        (lambda: km.estimate_r0(age_at_infection=80, life_span=70), "same unit"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(km.ModelError, match=words):
        call()
