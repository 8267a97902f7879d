"""No answer depends on how a model is written."""

from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pytest
from pytest import approx
from support.model_shapes import OUTBREAKS, REWRITINGS, SHAPES, generate, rewritings

import kermack as km
from kermack.present.reporting.ode_summary import OdeSummary

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

LARGE, SMALL = 2000, 6
TIMES = np.array([0, 10, 40.0])


def answers(kind, seed, rewrite):
    """Every answer that has no sampling in it, with times in the first unit."""
    shape = rewrite(generate(kind, seed, LARGE)[0])
    model, speed = km.parse(shape.text()), shape.speed
    first = {shape.name(name): name for name in (*shape.hosts, *shape.others)}
    found = {
        "hosts": " ".join(sorted(first[name] for name in model.hosts)),
        "growth rate": km.growth_rate(model) / speed,
        "outbreak probability": km.outbreak_probability(model),
        "herd immunity": km.herd_immunity(model),
        "r0": km.r0(model),
        "r_effective": km.r_effective(model, km.solve(model, TIMES / speed)).values,
    }
    if kind not in OUTBREAKS:
        endemic = km.endemic_summary(model)
        return found | {
            "prevalence": endemic.prevalence,
            "susceptible share": endemic.susceptible_share,
            "incidence": endemic.incidence / speed,
            "force of infection": endemic.force_of_infection / speed,
            "mean age": (endemic.mean_age or 0) * speed,
            "period": (endemic.period or 0) * speed,
        }
    ode = OdeSummary(model, 300 / speed, [])
    small = km.parse(rewrite(generate(kind, seed, SMALL)[0]).text())
    cap = {shape.name("W"): 25} if "W" in shape.others else None
    return found | {
        "attack rate": float(km.attack_rate(model).mean()),
        "equations": [ode.size, ode.peak, ode.peak_time * speed, (ode.end or 0) * speed],
        "exact size": km.exact.final_size(small, cap=cap).mean,
        "exact peak": km.exact.peak(small, cap=cap).mean,
        "exact duration": km.exact.duration(small, cap=cap).mean * speed,
    }


@cache
def plain_answers(kind, seed):
    return answers(kind, seed, lambda shape: shape)


def check(kind, seed, names, says_hosts):
    def rewrite(shape):
        return replace(reduce(lambda so_far, name: REWRITINGS[name](so_far), names, shape), says_hosts=says_hosts)

    found, expected = answers(kind, seed, rewrite), dict(plain_answers(kind, seed))
    if "carriers listed" in names:  # A generation may then end at a carrier, which leaves only the threshold the same.
        for name in ("r0", "r_effective"):
            assert np.array_equal(found.pop(name) > 1, expected.pop(name) > 1), name
    assert found == {name: value if name == "hosts" else approx(value, rel=1e-5) for name, value in expected.items()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHAPES)
def test_the_plain_spelling_has_the_hosts_and_the_r0_that_it_was_built_with(kind):
    (shape, r0), found = generate(kind, 1, LARGE), plain_answers(kind, 1)
    assert found["hosts"].split() == sorted(shape.hosts)
    assert (found["r0"], found["herd immunity"]) == approx((r0, 1 - 1 / r0))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name", "says_hosts"), [(kind, *way) for kind in SHAPES for way in rewritings(kind)])
def test_one_rewriting_changes_no_answer(kind, name, says_hosts):
    check(kind, 1, [name], says_hosts)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("kind", SHAPES)
def test_several_rewritings_at_once_change_no_answer(kind, seed):
    names = np.random.default_rng([seed, SHAPES.index(kind)]).permutation(list(REWRITINGS))[:5].tolist()
    check(kind, seed, names, says_hosts=seed % 2 == 1)
