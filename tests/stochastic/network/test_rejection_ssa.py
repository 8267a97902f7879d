"""Runs on networks against closed forms, the exact well-mixed laws, a slow twin and EoN."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, sparse, stats
from support.sample_checks import LEVEL, assert_follows, assert_mean

import kermack as km

nx = pytest.importorskip("networkx")
RUNS = 20_000
START = "compartment S = {}\ncompartment I = {}\ncompartment R = 0\n"
PLAIN = "recovery: I -> R @ I"


def sir(susceptible, force="0.8", recovery=PLAIN, cases=1):
    return km.parse(
        f"{START.format(susceptible, cases)}infected I\ninfection: S -> I @ {force} * S * I / N\n{recovery}"
    )


def ends(model, network, **options):
    return km.outcomes(model, network=network, **{"runs": RUNS, "seed": 1, "until": math.inf} | options)


def assert_shares(shares, expected, runs=RUNS):
    expected = np.asarray(expected, float)
    assert np.all(abs(np.asarray(shares) - expected) <= 4 * np.sqrt(expected * (1 - expected) / runs) + 1e-12)


def assert_alike(ours, theirs):
    assert stats.ks_2samp(np.ravel(ours), np.ravel(theirs), method="asymp").pvalue > LEVEL


SEIAR = """
compartment S = 10
compartment E = 1
compartment I = 1
compartment A = 0
compartment R = 0
compartment D = 0
infected E, I, A
parameter beta = 2
onset: E -> I (0.6) | A (0.4) @ 2 * E
end_A: A -> R @ A
"""
WELL_MIXED = {
    "frequency": "infection: S -> E @ beta * S * I / N\nend: I -> R @ I",
    "mass action": "infection: S + I -> E + I @ beta / 12 * I * S\nend: I -> R @ I",
    "let": "let force = beta * (I + 0.3 * A) / N\ninfection: S -> E @ force * S\nend: I -> R after erlang(1, 2)",
    "the living": "let N = S + E + I + A + R\ninfection: S -> E @ beta * S * I / N\nend: I -> D @ I",
    "less the dead": "infection: S -> E @ beta * S * I / (N - D)\nend: I -> D @ I",
    "leaving": "infection: S -> E @ beta * S * I / N\nend: I -> @ I\ndeath: S -> @ 0.1 * S",
    "by difference": "infection: S -> E @ if(N > 1, beta * S * (N - S - R) / (N - 1), 0)\nend: I -> R @ I",
    "two outcomes": "infection: S -> E (0.3) | A (0.7) @ beta * S * (I + A) / N\nend: I -> R @ I",
}


@pytest.mark.parametrize("events", WELL_MIXED.values(), ids=WELL_MIXED)
def test_complete_graph_has_the_exact_final_size(events):
    model = km.parse(SEIAR + events)
    law = km.exact.final_size(model.set(beta=2 * 12 / 11))
    pmf = np.bincount(law.values.astype(int), law.pmf)
    assert_follows(ends(model, nx.complete_graph(12))["final_size"], pmf)


CHANGING = {
    "actions": "recovery: I -> R after erlang(2, 3)\nwaning: R -> S after fixed(1.5)\nat 1: move 0.5 * S from S to R\n"
    "every 2: move 2 from I to S\nwhen I > 8: q = 0.2\nwhen I < 4: q = 1",
    "time": "recovery: I -> R @ (1 + sin(3 * t)) * I\nwaning: R -> S @ R\nimported: S -> I @ if(t > 2, 1, 0) * S / N\n"
    "when t > 4 and I > 3: q = 0.5\nreport: I -> I @ 0.5 * I",
    "renewed": "recovery: I -> R (0.5) | I (0.5) after fixed(0.7)\ntracing: I -> R @ I * R / N",
}


@pytest.mark.slow
@pytest.mark.parametrize("events", CHANGING.values(), ids=CHANGING)
def test_complete_graph_follows_the_well_mixed_paths(events):
    text = START.format(17, 3) + "parameter q = 1\nparameter c = 1\ninfection: S -> I @ 1.5 * q * c * S * I / N\n"
    model, times = km.parse(text + events.replace("I * R", "c * I * R")), [1, 2.5, 6]
    ours = km.simulate(model, times, runs=5000, seed=1, network=nx.complete_graph(20))
    theirs = km.simulate(model.set(c=20 / 19), times, runs=5000, seed=2)
    for name in ours:
        for time in times:
            assert_alike(ours[name].sel(time=time), theirs[name].sel(time=time))


def test_groups_and_carried_clocks_follow_the_well_mixed_paths():
    model = km.parse("""
        group age = young, old
        parameter C[age, age] = [[3, 0.2], [1.5, 1]]
        parameter stay[age] = [2, 0.8]
        parameter c = 1
        compartment S[age] = [7, 10]
        compartment I[age] = [2, 1]
        compartment R[age] = 0
        let size[a in age] = S[a] + I[a] + R[a]
        infection[a in age]: S[a] -> I[a] @ c * S[a] * sum(C[a, b] * I[b] / max(size[b], 1) for b in age)
        recovery[a in age]: I[a] -> R[a] after fixed(stay[a])
        ageing: I[young] -> I[old] @ 0.4 * I[young]
        at 0.5: move 1 from I[old] to I[young]
    """)
    ours = km.simulate(model, [0.9, 2.1], runs=5000, seed=1, network=nx.complete_graph(20))
    theirs = km.simulate(model.set(c=20 / 19), [0.9, 2.1], runs=5000, seed=2)
    for name in ("S", "I", "R"):
        for at in np.ndindex(2, 2):
            assert_alike(ours[name].values[:, *at], theirs[name].values[:, *at])


def seasonal_escape():
    return integrate.quad(lambda t: math.exp(-t - 0.8 * (t + math.sin(2 * t) / 2)), 0, 50, limit=200)[0]


@pytest.mark.parametrize(
    ("force", "recovery", "escape"),
    [
        ("0.8", PLAIN, 1 / 1.8),
        ("0.8", "recovery: I -> R after erlang(2, 3)", (1.5 / 2.3) ** 3),
        ("0.8", "recovery: I -> R after fixed(2)", math.exp(-1.6)),
        ("0.8 * (1 + cos(2 * t))", PLAIN, seasonal_escape()),
        ("steps([[0, 0], [1, 500], [1.001, 0]])", "recovery: I -> R after fixed(2)", math.exp(-0.5)),
    ],
)
def test_one_edge(force, recovery, escape):
    assert_follows(ends(sir(1, force, recovery), nx.path_graph(2))["final_size"], [escape, 1 - escape])


def test_star_from_its_centre():
    tau, leaves = 0.8 / (12 / 7), 6
    # Given the centre's period T the leaves are independent, and exp(−τT) has a beta distribution.
    exponential = stats.betabinom.pmf(range(7), leaves, 1, 1 / tau)
    assert_follows(ends(sir(leaves), nx.star_graph(leaves), first_cases=[0])["final_size"], exponential)
    fixed = ends(sir(leaves, recovery="recovery: I -> R after fixed(2)"), nx.star_graph(leaves), first_cases=[0])
    assert_follows(fixed["final_size"], stats.binom.pmf(range(7), leaves, 1 - math.exp(-2 * tau)))


def test_weighted_star_from_a_leaf():
    weights = np.array([1, 0.01, 2, 7.5, 40])
    star = nx.Graph()
    star.add_weighted_edges_from(("hub", f"leaf {i}", weight) for i, weight in enumerate(weights))
    tau = 5 * weights / (2 * weights.sum() / 6)
    crosses = tau / (tau + 1)
    result = ends(sir(5, "5"), star, first_cases=["leaf 0"], per_node=True)
    assert result["node"].values.tolist() == list(star)
    assert_shares(result["infection_probability"], [crosses[0], 1, *(crosses[0] * crosses[1:])])


def test_an_entry_transmits_from_its_row_to_its_column():
    chain = sparse.csr_array([[0, 1, 0], [0, 0, 2], [0, 0, 0]])
    for network in (chain, nx.DiGraph(chain)):
        result = ends(sir(2), network, first_cases=[1], per_node=True)
        assert_shares(result["infection_probability"], [0, 1, 1.6 / 2.6])


def test_first_cases_are_drawn_evenly_and_afresh():
    result = ends(sir(7, cases=3), nx.empty_graph(10), per_node=True)
    assert_shares(result["infection_probability"], np.full(10, 0.3))


def test_recurring_infection_matches_the_master_equation():
    """Fast infection and slow recovery, so that nodes are put to sleep and woken all the time."""
    weights = np.array([[0, 3, 0, 0, 1], [0, 0, 1, 0, 0], [0.5, 0, 0, 2, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0.2, 0]])
    tau, generator = 12 * weights / (weights.sum() / 5), np.zeros((32, 32))
    for state in range(32):
        ill = state >> np.arange(5) & 1
        for node in range(5):
            generator[state, state ^ 1 << node] = 1 if ill[node] else ill @ tau[:, node]
    law = linalg.expm(3 * (generator - np.diag(generator.sum(axis=1))))[1]
    model = sir(4, "12", "recovery: I -> S @ I")
    result = km.simulate(model, [3], runs=RUNS, seed=1, network=sparse.csr_array(weights), first_cases=[0])
    assert_follows(result["I"], np.bincount([state.bit_count() for state in range(32)], law))


@pytest.mark.slow
def test_infection_resumes_when_a_rate_comes_back():
    model = km.parse("""
        compartment V = 1
        compartment S = 0
        compartment I = 1
        infection: S -> I @ 1000 * S * I / N
        breakthrough: V -> I @ if(t > 5, 0.7, 0) * V * I / N
    """)
    result = km.simulate(model, [5, 6], runs=RUNS, seed=1, network=nx.path_graph(2))
    assert_shares(result["V"].mean("run"), [1, math.exp(-0.7)])


def test_infection_crosses_a_long_path_in_few_steps():
    model = sir(1999, "2", recovery="")
    result = ends(model, nx.path_graph(2000), first_cases=[0], runs=100, max_events=20_000)
    assert (result["final_size"] == 1999).all()
    assert_mean(result["peak_time"], 1999 * (1999 / 1000) / 2)


@pytest.mark.parametrize("force", ["2", "(2 + sin(t))"])
def test_a_run_ends_when_nobody_can_be_reached(force):
    apart = nx.disjoint_union(nx.cycle_graph(5), nx.cycle_graph(4))
    result = ends(sir(8, force, recovery=""), apart, first_cases=[0], runs=20, max_events=100_000)
    assert (result["final_size"] == 4).all()
    assert not result["ended"].any()


@pytest.mark.slow
def test_agrees_with_eon():
    eon = pytest.importorskip("EoN")
    graph, random = nx.barabasi_albert_graph(150, 2, seed=1), np.random.default_rng(1)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, random.gamma(1, 1, 296), strict=True)), "weight")
    force = str(0.6 * 2 * graph.size("weight") / 150)
    options = {"initial_infecteds": [10, 20, 30], "transmission_weight": "weight", "rng": random}
    paths = [eon.fast_SIR(graph, 0.6, 1, **options) for _ in range(1000)]
    ours = ends(sir(147, force, cases=3), graph, first_cases=[10, 20, 30], runs=5000)
    assert_alike(ours["final_size"], [recovered[-1] - 3 for *_, recovered in paths])
    assert_alike(ours["peak"], [infected.max() for _, _, infected, _ in paths])
    assert_alike(ours["duration"], [times[-1] for times, *_ in paths])

    recurring = sir(147, force, "recovery: I -> S @ I", cases=3)
    ours = km.simulate(recurring, [3], runs=5000, seed=1, network=graph, first_cases=[10, 20, 30])
    assert_alike(ours["I"], [eon.fast_SIS(graph, 0.6, 1, tmax=3, **options)[2][-1] for _ in range(600)])


def test_hospital_ward(reference_data):
    """With a fixed period each edge is open independently, so the final size is that of bond percolation."""
    path = reference_data / "hospital_ward_edges.csv"
    a, b, seconds = np.loadtxt(path, delimiter=",", skiprows=1, dtype=int).T
    result = ends(sir(74, "2", "recovery: I -> R after fixed(1)"), path, first_cases=[1], runs=4000)
    assert result.attrs["nodes"] == 75
    assert result.attrs["mean_weighted_degree"] == pytest.approx(2 * seconds.sum() / 75)
    chance, random, sizes = 1 - np.exp(-2 * seconds / (2 * seconds.sum() / 75)), np.random.default_rng(1), []
    for _ in range(1000):
        kept = random.random(len(chance)) < chance
        graph = sparse.coo_array((np.ones(kept.sum()), (a[kept], b[kept])), shape=(76, 76))
        parts = sparse.csgraph.connected_components(graph, directed=False)[1]
        sizes.append((parts == parts[1]).sum() - 1)
    assert_alike(result["final_size"], sizes)
