"""The arguments of runs on a network, their reproducibility, and what is refused."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import kermack as km
from kermack.runtime.status import interrupted, new_control
from kermack.runtime.vary import Variation
from kermack.stochastic.network.job import NetworkJob
from kermack.stochastic.network.seeding import populate

nx = pytest.importorskip("networkx")
SIR = km.load("sir").set(S=9, I=1, beta=2, gamma=1)
RING = nx.cycle_graph(10)
BASE = "compartment S = 9\ncompartment I = 1\ncompartment R = 0\ninfected I\nparameter p = 2\n"
AGES = km.parse("""
    group age = child, adult
    compartment S[age] = [3, 6]
    compartment I[age] = [1, 0]
    compartment R[age] = 0
    infected I
    infection: S[child] -> I[child] @ 1000 * S[child] * I[child] / N
    recovery[a in age]: I[a] -> R[a] after fixed(1)
""")
LEVELS = ["child"] * 4 + ["adult"] * 6


def ends(network=RING, model=SIR, **options):
    return km.outcomes(model, network=network, **{"runs": 200, "seed": 1, "until": math.inf} | options)


def test_a_run_depends_only_on_the_seed_and_its_number():
    model = km.parse(
        "compartment S = 55\ncompartment I = 5\ncompartment R = 0\ninfected I\ninfection: S -> I @ 3 * S * I / N\n"
        "recovery: I -> R @ I\nwaning: R -> S after fixed(1)\nvaccination: S -> R @ 0.1 * S\nat 2: move 3 from S to R"
    )
    options = {"network": nx.barabasi_albert_graph(60, 2, seed=1), "seed": 3}
    one, three = (km.simulate(model, range(6), runs=100, threads=n, per_node=True, **options) for n in (1, 3))
    xr.testing.assert_identical(one, three)
    fewer = km.simulate(model, range(6), runs=7, **options)
    xr.testing.assert_identical(fewer, one.drop_dims("node").isel(run=slice(7)))
    assert ((one["S"] + one["I"] + one["R"]) == 60).all()


def test_outcomes_paths_and_nodes_tell_of_the_same_runs():
    result = ends(until=1.5, per_node=True)
    paths = km.simulate(SIR, [0.2, 1.5], network=RING, runs=200, seed=1, record=["infection"], per_node=True)
    np.testing.assert_array_equal(result["final_size"], paths["infection"].sum("time"))
    xr.testing.assert_identical(result["infection_probability"], paths["infection_probability"])
    assert result["infection_probability"].sum() == pytest.approx(1 + result["final_size"].mean())


def test_vary():
    vary = {"beta": [0, 1e6, 0], "I": [1, 2, 10], "S": [9, 8, 0]}
    result = ends(runs=3, vary=vary, per_node=True)
    assert result["final_size"].values.tolist() == [0, 8, 0]
    assert result["infection_probability"].sum() == pytest.approx(21 / 3)
    with pytest.raises(km.ModelError, match=r"11 \(in run 1\) people"):
        ends(runs=2, vary={"I": [1, 2]})


def test_the_job_pickles_after_use():
    population = populate(SIR, Variation(), RING, False, None, None, False)
    job, whole, part = NetworkJob(SIR, np.array([9.0]), None, 1, population, 1e6), np.empty((9, 5)), np.empty((4, 5))
    job.fill(whole, 0, Variation(), new_control())
    pickle.loads(pickle.dumps(job)).fill(part, 5, Variation(), new_control())
    np.testing.assert_array_equal(part, whole[5:])


def test_every_form_of_a_network_gives_the_same_runs(tmp_path):
    graph = nx.path_graph(10)
    nx.set_edge_attributes(graph, {edge: 1 + edge[0] for edge in graph.edges}, "weight")
    nx.to_pandas_edgelist(graph).to_csv(path := tmp_path / "edges.csv", index=False)
    matrix, named = nx.to_scipy_sparse_array(graph), nx.relabel_nodes(graph, lambda node: ("node", node))
    parallel = nx.MultiGraph()
    parallel.add_edges_from((a, b) for a, b, weight in graph.edges(data="weight") for _ in range(weight))
    for form in (
        path,
        str(path),
        matrix,
        sparse.coo_matrix(matrix),
        matrix.tolil(),
        nx.DiGraph(graph),
        named,
        parallel,
    ):
        xr.testing.assert_identical(ends(form), ends(graph))
    risks = ends(named, first_cases=("node", 3), per_node=True)["infection_probability"]
    assert dict(zip(risks["node"].values, risks.values, strict=True))["node", 3] == 1


def test_a_file_is_undirected_unless_told(tmp_path):
    (path := tmp_path / "edges.csv").write_text("source,target\nAnn,Bo\nBo,Cy\n")
    model = SIR.set(S=2, beta=1e9)
    for directed, expected in ((False, [1, 1, 1]), (True, [0, 1, 1])):
        result = ends(path, model, first_cases="Bo", directed=directed, per_node=True)
        assert result["infection_probability"].sel(node=["Ann", "Bo", "Cy"]).values.tolist() == expected


def test_loops_repeats_and_weights_of_zero(tmp_path):
    looped = nx.to_scipy_sparse_array(RING) + 5 * sparse.eye_array(10, format="csr")
    with pytest.warns(km.KermackWarning, match="loop at node 0 is left out, and so are 9 more"):
        xr.testing.assert_identical(ends(looped), ends())
    assert looped.diagonal().all()
    (path := tmp_path / "edges.csv").write_text("source,target,weight\n1,2,1\n2,1,2\n2,3,0\n")
    with pytest.warns(km.KermackWarning, match="comes again in 1 of the rows"):
        result = ends(path, SIR.set(S=2, beta=1e9), first_cases=[1], per_node=True)
    assert result.attrs["mean_weighted_degree"] == 2
    assert result["infection_probability"].sel(node=[1, 2, 3]).values.tolist() == [1, 1, 0]


def test_named_immune_nodes_block_the_way():
    result = ends(model=SIR.set(S=7, R=2, beta=1e9), first_cases={"I": [2], "R": [0, 4]}, per_node=True)
    assert np.flatnonzero(result["infection_probability"]).tolist() == [1, 2, 3]


def test_nodes_keep_their_groups():
    graph = RING.copy()
    nx.set_node_attributes(graph, dict(enumerate(LEVELS)), "stage")
    for levels in (LEVELS, dict(enumerate(LEVELS)), pd.Series(LEVELS)[::-1], "stage"):
        result = ends(graph, AGES, node_groups={"age": levels}, per_node=True)
        assert result["infection_probability"].values.tolist() == [1] * 4 + [0] * 6
    assert 0 < ends(graph, AGES)["final_size"].mean() < 3


@pytest.mark.parametrize(
    ("event", "why"),
    [
        ("e: -> S @ p * N", "adds to the population"),
        ("e: I -> 2 I @ I", "adds to the population"),
        ("e: S -> I @ S * I^p / N", "not linear"),
        ("e: S -> I @ S * I / (1 + p * I)", "not linear"),
        ("e: S -> I @ S * I / (p + I)", "not linear"),
        ("e: S -> I @ S * I * R", "not linear"),
        ("e: S -> I @ S * min(I, 3)", "not linear"),
        ("e: S -> I @ if(I > 3, 1, 2) * S * I", "not linear"),
        ("e: S -> I @ S * max(I + R, 0)", "not linear"),
        ("e: I -> R @ I * I", "square of I"),
        ("e: S -> I @ S * I + I * S * S / N", "not linear"),
        ("e: S + I -> 2 R @ S * I", "two people at once"),
    ],
)
def test_events_without_meaning(event, why):
    with pytest.raises(km.UnsupportedError, match=f"'e' has no meaning on a network: .*{why}"):
        ends(model=km.parse(f"{BASE}hosts S, I, R\n{event}"))


def test_models_that_go_wrong():
    for event, why in (("S + I -> 2 I @ S * (I + R)", "needs someone in I"), ("S -> I @ p", "not proportional to S")):
        with pytest.warns(km.KermackWarning, match="does not vanish"):
            model = km.parse(f"{BASE}e: {event}")
        with pytest.raises(km.UnsupportedError, match=why):
            ends(model=model)
    with pytest.raises(km.UnsupportedError, match=r"sets I.*move 5 from S to I"):
        ends(model=km.parse(BASE + "e: I -> R @ I\nat 3: I = I + 1"))
    with pytest.raises(km.NumericalError, match=r"'e' holds -1 \* S \* R at time 0"):
        ends(model=km.parse(BASE + "e: S -> I @ S * (I - R)"))
    with pytest.raises(km.NumericalError, match=r"'e' holds -.* \* I at time"):
        km.simulate(km.parse(BASE + "e: I -> I @ (2 - t) * I"), [50], network=RING, seed=1)
    with pytest.raises(km.LimitError, match="limit of 1,000 events"):
        ends(model=km.parse(BASE + "e: I -> I @ I"), max_events=1000)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"network": nx.path_graph(11)}, km.ModelError, "10 people, but the network has 11 nodes"),
        ({"network": np.ones((10, 10))}, km.ModelError, "not ndarray"),
        ({"network": "no such file.csv"}, km.DataError, "no such file"),
        ({"network": nx.Graph()}, km.DataError, "no nodes"),
        ({"network": sparse.csr_array((10, 9))}, km.DataError, "square"),
        ({"network": sparse.csr_array([[0, -1], [1, 0]])}, km.DataError, "from 0 to 1 has the weight -1"),
        ({"network": sparse.csr_array([[0, 1], [np.nan, 0]])}, km.DataError, "from 1 to 0 has the weight nan"),
        ({"network": nx.Graph([(0, 1, {"weight": 2}), (1, 2)])}, km.DataError, "from 1 to 2 has no 'weight'"),
        ({"network": nx.Graph([(0, 1, {"weight": "2"})])}, km.DataError, "has the weight '2'"),
        ({"network": None, "per_node": True}, km.ModelError, "need a contact network"),
        ({"directed": True}, km.ModelError, "DiGraph"),
        ({"per_node": "yes"}, km.ModelError, "True or False"),
        ({"method": "binomial"}, km.UnsupportedError, "method='exact'"),
        ({"first_cases": [10]}, km.ModelError, "10, which is no node"),
        ({"first_cases": [[1]]}, km.ModelError, "which is no node"),
        ({"first_cases": [1, 2]}, km.ModelError, "starts with 1 infected, but first_cases names 2"),
        ({"first_cases": {"beta": [1]}}, km.ModelError, "is a parameter"),
        ({"first_cases": [1, 1], "model": SIR.set(S=8, I=2)}, km.ModelError, "node 1 twice"),
        ({"first_cases": [1, 2], "model": km.load("seir").set(S=8, E=1, I=1)}, km.ModelError, "any of E, I"),
        ({"node_groups": {"age": LEVELS}}, km.ModelError, "no group"),
        ({"model": AGES, "node_groups": {"age": ["child"] * 10}}, km.ModelError, "10 nodes at the level child"),
        ({"model": AGES, "node_groups": {"age": ["kid"] * 10}}, km.ModelError, "not a level of age"),
        ({"model": AGES, "node_groups": {"age": {0: "child"}}}, km.ModelError, "no level of age for node 1"),
        ({"model": AGES, "node_groups": {"age": LEVELS}, "first_cases": [9]}, km.ModelError, "nobody at its level"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        ends(**options)


def test_a_model_with_nothing_but_a_fixed_wait():
    result = km.simulate(km.parse(BASE + "recovery: I -> R after fixed(2)"), [1, 2, 3], network=RING)
    assert result["I"].values.tolist() == [[1, 0, 0]]


def test_a_run_without_end_can_be_interrupted():
    model = km.parse(BASE + "report: I -> I @ I")
    job = NetworkJob(
        model, np.array([1e99]), None, 1, populate(model, Variation(), RING, False, None, None, False), 1e7
    )
    job.fill(np.empty((1, 5)), 0, Variation(), control := new_control(polls=20))
    assert interrupted(control)
