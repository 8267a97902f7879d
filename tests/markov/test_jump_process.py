import pytest
from support.small_models import INFECTION, build, sir

import kermack as km
from kermack import exact


def test_compartments_that_nothing_reads_are_left_out():
    events = [INFECTION, *(f"leave_{x}: I -> {x} @ I / 4" for x in "ABCD")]
    model = build({"S": 99, "I": 1} | dict.fromkeys("ABCD", 0), events, beta=2.0)
    assert exact.final_size(model, max_states=6000).mean == pytest.approx(37.34318695765, abs=1e-10)
    assert exact.duration(model).state_count == exact.duration(sir(100)).state_count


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
