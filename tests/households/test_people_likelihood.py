import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from support.people_oracles import ball, families, listed, spread

import kermack as km
from kermack.households.people_data import People
from kermack.households.people_likelihood import PeopleLikelihood

SHAPES = [math.inf, 1.0, 0.3, 2.5, 50.0]


def likelihood(table, shape, covariates=("age",), community=False, like=()):
    people = People(table, "household", community=community, affected_only=False, index_like=like)
    effects = [each for role in ("susceptibility", "infectivity") for each in people.effects(role, covariates, ())]
    return PeopleLikelihood(people, effects, shape, community)


def chance(at_risk, primaries, infected, beta, susceptibility, infectivity, shape, community=None):
    """Of so many cases of each kind."""
    table = listed([dict(zip("abc", zip(primaries, at_risk, infected, strict=True), strict=False))])
    model = likelihood(table, shape, community=community is not None)
    theta = np.log([beta, *susceptibility[1:], *infectivity[1:], 1, community or 1])
    return math.exp(model(theta)) * math.prod(map(math.comb, at_risk, infected))


def test_two_children_and_an_adult():
    for infected, known in {(0, 0): 0.3011942119, (1, 1): 0.2250825988, (2, 0): 0.0337307590}.items():
        assert chance((2, 1), (0, 1), infected, 0.2, (1, 2), (1, 1.5), math.inf) == pytest.approx(known, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "shape"), [(1e-6, math.inf), (0.05, math.inf), (1e-5, 1), (0.02, 50), (0.1, 0.3), (0.8, 2.5), (300, 1)]
)
def test_twenty_people_of_three_kinds_keep_their_relative_accuracy(beta, shape):
    at_risk, primaries, s, c = (7, 6, 6), (0, 1, 0), (1, 0.5, 2), (1, 4, 0.25)
    exact = ball(at_risk, primaries, beta * np.outer(c, s), shape)
    for infected in [(7, 6, 6), (7, 5, 6), (4, 3, 3), (0, 6, 1), (7, 0, 0), (1, 0, 0), (0, 0, 0)]:
        found = chance(at_risk, primaries, infected, beta, s, c, shape)
        assert found == pytest.approx(float(exact[infected]), rel=1e-10, abs=0)


@pytest.mark.slow
def test_balls_equations_in_doubles_would_not():
    rates = 0.005 * np.outer((1, 4, 0.25), (1, 0.5, 2))
    rough, exact = (ball((7, 6, 6), (0, 1, 0), rates, digits=digits)[7, 6, 6] for digits in (16, 60))
    assert abs(rough / exact - 1) > 1


@pytest.mark.parametrize("shape", [*SHAPES, 0.01, 10_000])
@pytest.mark.parametrize(("beta", "primaries"), [(1e-4, (2, 1)), (0.3, (0, 0)), (5, (1, 0))])
def test_every_outcome_with_the_community(shape, beta, primaries):
    s, c = np.array([1, 0.5]), (1, 2)
    for infected, exact in ball((3, 2), primaries, beta * np.outer(c, s), shape, 0.125 * s).items():
        found = chance((3, 2), primaries, infected, beta, s, c, shape, 0.125)
        assert found == pytest.approx(float(exact), rel=1e-10, abs=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("beta", [1e-9, 0.4])
def test_unknown_outcomes_and_a_later_index_case(shape, beta):
    table = listed([{"a": (1, 2, 1), "b": (0, 3, 1)}]).astype({"infected": object})
    table.loc[[2, 5], "infected"] = "not tested", None
    table["index_case"] = table.index == 3
    law = ball((2, 3), (1, 0), beta * np.outer((1, 2), (1, 0.5)), shape)
    seen = mpmath.fsum(law[a, b] / math.comb(2, a) / math.comb(3, b) for a in (1, 2) for b in (1, 2))
    # One of the two of kind a was tested, and two of the three of kind b. Enrolment takes a case among those.
    for like, missed_a in (((), (1, mpmath.mpf(1) / 2, 0)), (("age",), (1, 1, 1))):
        missed_b = (1, mpmath.mpf(1) / 3, 0, 0)
        enrolled = mpmath.fsum(p * (1 - missed_a[a] * missed_b[b]) for (a, b), p in law.items())
        loglik = likelihood(table, shape, like=like)(np.log([beta, 0.5, 2, 1, 1]))
        assert loglik == pytest.approx(float(mpmath.log(seen / enrolled)), abs=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("beta", [1e-3, 0.5])
def test_the_gradient_is_that_of_the_likelihood(shape, beta):
    rng = np.random.default_rng(3)
    table = spread(families(40, rng, (2, 4, 7)), rng, 0.3, 1.0).astype({"infected": object})
    cases = table[table["infected"].astype(bool) & ~table["primary"]]
    table["index_case"] = table.index.isin(cases.drop_duplicates("household").index[::2])
    table.loc[~table["primary"] & ~table["index_case"] & (table.index % 9 == 0), "infected"] = None
    for covariates in (["age"], ["age", "years"]):
        model = likelihood(table, shape, covariates, community=True, like=["age"])
        theta = np.r_[math.log(beta), rng.normal(0, 0.3, 2 * len(covariates)), 0.4, math.log(beta / 5)]
        differences = [(model(theta + step) - model(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))]
        np.testing.assert_allclose(model.gradient(theta), differences, rtol=1e-6, atol=1e-5)


def test_the_limits_are_as_stated_and_name_the_household():
    for counts, fits in [((9, 9, 8), True), ((9, 9, 9), False), ((5,) * 4, True), ((6, 5, 5, 5), False)]:
        table = listed([{str(k) + "y": (k == 0, n, n) for k, n in enumerate(counts)}]).assign(household="Elm")
        if fits:
            assert likelihood(table, 1.0)(np.zeros(2 * len(counts) + 1)) < 0
        else:
            with pytest.raises(
                km.LimitError, match=f"household Elm has {sum(counts)} people .* of {len(counts)} kinds"
            ):
                likelihood(table, 1.0)


def test_those_who_escape_cost_nothing():
    table = pd.DataFrame({"household": 1, "years": np.arange(500.0), "primary": np.arange(500) == 0})
    model = likelihood(table.assign(infected=table["primary"]), 1.0, ["years"])
    assert model(np.log([0.01, 1, 1, 1, 1])) == pytest.approx(-math.log(1 + 4.99))
