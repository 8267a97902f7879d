import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats
from support.household_oracles import beta_moment, chains_of, expanded_chain, triangular_sizes

import kermack as km

hh = km.households
Q = Fraction(7, 10)
BECKER = [Fraction(n, 10) for n in (7, 6, 3, 2)]
# Each model, with the expectation of a product of powers of its generations' escape probabilities.
TWINS = [
    (hh.ReedFrost(0.7), lambda term: math.prod(Q ** (i * m) for i, m in term)),
    (hh.Greenwood(0.7), lambda term: math.prod(Q**m for _, m in term)),
    (hh.Becker([0.7, 0.6, 0.3, 0.2]), lambda term: math.prod(BECKER[i - 1] ** m for i, m in term if m)),
    (hh.RandomInfectivity(3, 2), lambda term: math.prod(beta_moment(3, 2, m) ** i for i, m in term)),
    (hh.RandomHousehold(3, 2), lambda term: beta_moment(3, 2, sum(i * m for i, m in term))),
    (hh.RandomHousehold(3, 2, base="greenwood"), lambda term: beta_moment(3, 2, sum(m for _, m in term))),
]
MODELS = [model for model, _ in TWINS]


@pytest.mark.parametrize(
    ("model", "expected"),
    [(0, 0.038118276), (1, 0.05445468), (3, 0.0264489796), (4, 0.0223776224), (5, 0.0363636364)],
)
def test_reference_chain(model, expected):
    assert MODELS[model].chain_probability((1, 1, 2), susceptibles=4) == pytest.approx(expected, abs=5e-11)


def test_reference_sizes():
    published = [0.4565330, 0.2425560, 0.1840275, 0.1168835]
    assert hh.ReedFrost(0.77).final_size(susceptibles=3).pmf == pytest.approx(published, abs=5e-8)
    assert hh.ReedFrost(0.99).final_size(199).mean == pytest.approx(125.624763842, abs=5e-10)


@pytest.mark.parametrize("primaries", [1, 3])
@pytest.mark.parametrize(("model", "value"), TWINS, ids=map(repr, MODELS))
def test_every_answer_against_exact_enumeration(model, value, primaries):
    exact = {chain: expanded_chain(chain, 5, value) for chain in chains_of(5, primaries)}
    assert sum(exact.values()) == 1

    def spread(measure, size):
        return pytest.approx(np.bincount(list(map(measure, exact)), list(map(float, exact.values())), size), rel=1e-11)

    table = model.chains(5, primaries)
    assert dict(zip(table.chain, table.probability, strict=True)) == pytest.approx(
        {"-".join(map(str, chain)): float(chance) for chain, chance in exact.items()}, rel=1e-11
    )
    assert model.final_size(5, primaries).pmf == spread(lambda chain: sum(chain[1:]), 6)
    duration = model.duration(5, primaries)
    assert duration.values.tolist() == [1, 2, 3, 4, 5, 6] and duration.pmf == spread(lambda chain: len(chain) - 1, 6)
    moments = model.by_generation(5, primaries)
    for g in range(6):
        sizes = spread(lambda chain, g=g: sum(chain[1 : g + 1]), 6)
        assert model.final_size(5, primaries, generations=g).pmf == sizes
        cut = model.chains(5, primaries, generations=g)
        assert np.bincount(cut.infected, cut.probability, 6) == sizes
        m1, m2 = (sum(p * sum(chain[g : g + 1]) ** r for chain, p in exact.items()) for r in (1, 2))
        assert moments.loc[g].tolist() == pytest.approx([float(m1), float(m2 - m1**2)], rel=1e-11, abs=1e-25)


def assert_relative(pmf, exact):
    exact = np.array([float(each) for each in exact])
    assert exact.min() > 0 and np.abs(pmf / exact - 1).max() < 1e-9


@pytest.mark.slow
def test_a_school_of_500_keeps_its_relative_accuracy():
    q = 0.999  # the chance that everyone is infected is then below 1e-200
    with mpmath.workdps(500):
        assert_relative(hh.ReedFrost(q).final_size(500).pmf, triangular_sizes(500, 1, lambda m: mpmath.mpf(q) ** m))


def test_a_school_of_150_under_random_infectivity():
    with mpmath.workdps(300):
        exact = triangular_sizes(150, 2, lambda m: mpmath.rf(400, m) / mpmath.rf(401.5, m))
    model = hh.RandomInfectivity(400, 1.5)
    assert_relative(model.final_size(150, 2).pmf, exact)
    assert_relative(model.final_size(150, 2, generations=149).pmf[:-2], exact[:-2])
    assert model.duration(150, 2).pmf.sum() == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize(("a", "b"), [(0.05, 0.02), (30, 1), (4e4, 2e2), (0.5, 20)])
def test_random_households_of_thirty(a, b):
    """The triangular equations, solved for polynomials in Q with whole coefficients, and then averaged."""
    n, scaled = 30, []
    for k in range(n + 1):
        polynomial = {(n - k) * (k + 1): 1}
        for j in range(k):
            for power, weight in scaled[j].items():
                power += (n - k) * (k - j)
                polynomial[power] = polynomial.get(power, 0) - math.comb(k, j) * weight
        scaled.append(polynomial)
    with mpmath.workdps(250):
        moments = [mpmath.mpf(1)]
        for m in range(500):
            moments.append(moments[-1] * (mpmath.mpf(a) + m) / (mpmath.mpf(a) + b + m))
        exact = [math.comb(n, k) * sum(w * moments[m] for m, w in scaled[k].items()) for k in range(n + 1)]
    assert_relative(hh.RandomHousehold(a, b).final_size(n).pmf, exact)


def test_longini_koopman():
    exact = triangular_sizes(6, 0, lambda m: Q**m, community=Fraction(9, 10))
    assert_relative(hh.LonginiKoopman(0.7, 0.9).final_size(6).pmf, exact)
    assert hh.LonginiKoopman(1, 0.8).final_size(5).pmf == pytest.approx(stats.binom.pmf(range(6), 5, 0.2))
    assert hh.LonginiKoopman(0.7, 1).final_size(5, 2).pmf == pytest.approx(hh.ReedFrost(0.7).final_size(5, 2).pmf)
    with pytest.raises(km.UnsupportedError, match="final_size"):
        hh.LonginiKoopman(0.7, 0.9).duration(3)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (hh.RandomInfectivity(7e11, 3e11), hh.ReedFrost(0.7)),
        (hh.RandomHousehold(7e11, 3e11), hh.ReedFrost(0.7)),
        (hh.RandomHousehold(7e20, 3e20, "greenwood"), hh.Greenwood(0.7)),
        (hh.Becker(0.7 ** np.arange(1, 6)), hh.ReedFrost(0.7)),
        (hh.Becker([0.7] * 5), hh.Greenwood(0.7)),
        (hh.RandomInfectivity.from_moments([float(beta_moment(3, 2, m)) for m in range(1, 7)]), MODELS[3]),
    ],
)
def test_limiting_cases(model, limit):
    assert model.chains(6).probability.tolist() == pytest.approx(limit.chains(6).probability.tolist(), rel=1e-9)


def test_kermack_mckendrick_is_the_markov_sir():
    mass, sizes = {(6, 1): 1.0}, np.zeros(7)
    for s in range(6, -1, -1):
        for i in range(7 - s, 0, -1):
            here, infection = mass.get((s, i), 0), 0.2 * s / (0.2 * s + 0.5)
            mass[s - 1, i + 1] = mass.get((s - 1, i + 1), 0) + here * infection
            mass[s, i - 1] = mass.get((s, i - 1), 0) + here * (1 - infection)
        sizes[6 - s] = mass[s, 0]
    assert hh.RandomInfectivity.kermack_mckendrick(0.2, 0.5).final_size(6).pmf == pytest.approx(sizes)


def test_moments_are_exact_or_refused():
    moments = [beta_moment(40, 1, m) for m in range(1, 61)]
    exact = hh.RandomInfectivity(40, 1).final_size(60).pmf
    assert_relative(hh.RandomInfectivity.from_moments(moments).final_size(60).pmf, exact)
    with pytest.raises(km.NumericalError, match="Fraction"):
        hh.RandomInfectivity.from_moments(list(map(float, moments))).final_size(60)
    with pytest.raises(km.ModelError, match="negative probability"):
        hh.RandomInfectivity.from_moments([0.5, 0.6]).final_size(2)


def test_certain_outcomes():
    assert hh.ReedFrost(1).final_size(3).pmf.tolist() == [1, 0, 0, 0]
    assert hh.Greenwood(0).duration(3).pmf.tolist() == [0, 1, 0, 0]
    for model in MODELS:
        assert model.final_size(0).pmf == pytest.approx([1]) and model.duration(0).pmf == pytest.approx([1])
        assert model.chain_probability("2", 0) == pytest.approx(1)
        assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("generations", [None, 2])
@pytest.mark.parametrize("model", [*MODELS, hh.RandomInfectivity.from_moments([1 / 2, 1 / 3, 1 / 4, 1 / 5])], ids=repr)
def test_simulation_follows_the_chain_probabilities(model, generations):
    table = model.chains(4, 2, generations)
    drawn = model.simulate(4, 2, generations, households=20_000, seed=1)
    observed = drawn.chain.value_counts().reindex(table.chain, fill_value=0)
    assert stats.chisquare(observed, 20_000 * table.probability.to_numpy()).pvalue > 1e-3
    assert drawn.equals(model.simulate(4, 2, generations, households=20_000, seed=1))


@pytest.mark.parametrize("model", MODELS[:4], ids=repr)
def test_the_markov_chain_gives_the_same_size_and_duration(model):
    chain = model.markov_chain(4, 2)
    assert chain.states[0] == (4, 2)
    sizes = [chain.hitting_probability([(4 - k, 0)])[0] for k in range(5)]
    assert sizes == pytest.approx(model.final_size(4, 2).pmf)
    assert chain.hitting_time([(s, 0) for s in range(5)])[0] == pytest.approx(model.duration(4, 2).mean)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: hh.ReedFrost(1.2), km.ModelError, "q is a probability"),
        (lambda: hh.Greenwood("0.5"), km.ModelError, "q is a probability"),
        (lambda: hh.Becker(0.5), km.ModelError, "list"),
        (lambda: hh.Becker([0.5, math.nan]), km.ModelError, "q2"),
        (lambda: hh.Becker([0.9, 0.8]).final_size(4), km.ModelError, "stops at q2"),
        (lambda: hh.RandomHousehold(1e-30, 1e-30), km.ModelError, "accurate"),
        (lambda: hh.RandomInfectivity(0, 1), km.ModelError, "above 0"),
        (lambda: hh.RandomHousehold(1, 1, "greenwod"), km.ModelError, "Did you mean 'greenwood'"),
        (lambda: MODELS[0].final_size(2.5), km.ModelError, "susceptibles"),
        (lambda: MODELS[0].final_size(3, 0), km.ModelError, "primaries"),
        (lambda: MODELS[0].final_size(10**6), km.LimitError, "limit"),
        (lambda: MODELS[0].duration(2000), km.LimitError, "final size"),
        (lambda: MODELS[0].chains(40), km.LimitError, "chains"),
        (lambda: MODELS[0].simulate(3, seed="x"), km.ModelError, "seed"),
        (lambda: MODELS[0].chain_probability((1, 3, 2), 4), km.DataError, "impossible"),
        (lambda: MODELS[4].final_size(400), km.LimitError, "simulate"),
        (lambda: MODELS[4].markov_chain(3), km.UnsupportedError, "not a Markov chain"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()
