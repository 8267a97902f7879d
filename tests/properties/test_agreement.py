"""The branching process, the exact chain, simulation and the equations agree within their errors."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from support.model_shapes import OUTBREAKS, REWRITINGS, SHAPES, generate

import kermack as km

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

SPELLINGS = {
    "plain": lambda shape: shape,
    "listed, with a tally": lambda shape: REWRITINGS["tally"](REWRITINGS["carriers listed"](shape)),
    "in halves, with a hosts line": lambda shape: replace(REWRITINGS["halves"](shape), says_hosts=True),
}
every_spelling = pytest.mark.parametrize("spelling", SPELLINGS)


def written(kind, spelling, size):
    """Each spelling has numbers of its own."""
    shape = SPELLINGS[spelling](generate(kind, 10 + list(SPELLINGS).index(spelling), size)[0])
    return shape, km.parse(shape.text())


def standard_error(values):
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


@pytest.mark.slow
@every_spelling
@pytest.mark.parametrize("kind", OUTBREAKS)
def test_runs_in_a_large_population_meet_the_branching_process_and_the_equations(kind, spelling):
    size, runs = 2000, 1000
    _, model = written(kind, spelling, size)
    ends = km.outcomes(model, runs=runs, seed=1, threads=1)
    sizes, chance, attack = (
        ends["final_size"].values,
        km.outbreak_probability(model),
        float(km.attack_rate(model).mean()),
    )
    large = sizes > attack * size / 2
    assert ends["ended"].all() and sizes.max() <= size - 2
    # Both limits are reached as 1 / size, for which a few hosts are allowed beside the sampling error.
    assert large.mean() == approx(chance, abs=4 * standard_error(large) + 10 / size)
    assert sizes[large].mean() + 2 == approx(attack * size, abs=4 * standard_error(sizes[large]) + 10)


@pytest.mark.slow
@every_spelling
@pytest.mark.parametrize("kind", OUTBREAKS)
def test_runs_in_a_small_population_meet_the_exact_chain(kind, spelling):
    shape, model = written(kind, spelling, 6)
    cap, runs = {"W": 40} if "W" in shape.others else None, 4000
    ends = km.outcomes(model, runs=runs, seed=1, threads=1)
    laws = {name: getattr(km.exact, name)(model, cap=cap) for name in ("final_size", "peak", "duration")}
    for name, law in laws.items():
        assert float(ends[name].mean()) == approx(law.mean, abs=4 * law.std / math.sqrt(runs)), name
    # Paths know nothing of hosts or carriers: they only run on until nothing more can happen.
    left = (
        km.simulate(model, [1e4], runs=runs, seed=2, threads=1, record=["S"])["S"].values.reshape(runs, -1).sum(axis=1)
    )
    assert 4 - left.mean() == approx(laws["final_size"].mean, abs=4 * standard_error(left))


@pytest.mark.parametrize("kind", ["strains", "capacity"])
def test_the_exact_chain_tends_to_the_branching_process_and_the_equations(kind):
    size = 600
    _, model = written(kind, "plain", size)
    law, attack = km.exact.final_size(model), float(km.attack_rate(model))
    large = law.values > attack * size / 2
    assert law.pmf[large].sum() == approx(km.outbreak_probability(model), abs=10 / size)
    assert np.average(law.values[large], weights=law.pmf[large]) + 2 == approx(attack * size, abs=10)


@pytest.mark.slow
@every_spelling
@pytest.mark.parametrize("kind", [kind for kind in SHAPES if kind not in ("ward", "capacity")])  # Those are not linear.
def test_the_growth_rate_is_that_of_the_solution(kind, spelling):
    _, model = written(kind, spelling, 10**14)
    rate = km.growth_rate(model)
    early, late = km.solve(model, [15 / rate, 16 / rate], atol=1e-9)["I"].values.reshape(2, -1).sum(axis=1)
    assert math.log(late / early) == approx(1, rel=1e-4)


@pytest.mark.slow
@every_spelling
@pytest.mark.parametrize("kind", [kind for kind in SHAPES if kind not in OUTBREAKS])
def test_runs_settle_at_the_endemic_prevalence(kind, spelling):
    size, runs = 4000, 12
    shape, model = written(kind, spelling, size)
    endemic = km.endemic_summary(model)
    model = model.set({label: round(value) for label, value in endemic.equilibrium.state.items()})
    paths = km.simulate(model, np.linspace(0, 5 / endemic.incidence, 50), runs=runs, seed=1, threads=1)
    cases = sum(paths[name].values.reshape(runs, 50, -1).sum(axis=2).mean(axis=1) for name in shape.cases)
    assert cases.mean() == approx(endemic.prevalence * size, abs=5 * standard_error(cases) + 2)
