import math

import numpy as np
import pytest

import kermack as km
from kermack.stochastic.network.graph import read_graph

nx = pytest.importorskip("networkx")


def contacts(kind, weighted):
    """Edges run from a lower node to a higher one, and some are repeated."""
    random, graph = np.random.default_rng(1), kind()
    graph.add_nodes_from(range(12))
    for _ in range(40):
        ends = sorted(random.choice(12, 2, replace=False).tolist())
        graph.add_edge(*ends, **({"weight": int(random.integers(1, 5))} if weighted else {}))
    return graph


def some_edges(graph):
    return list(graph.edges(keys=True) if graph.is_multigraph() else graph.edges)[::3]


VIEWS = {
    "filtered edges": lambda g: nx.subgraph_view(g, filter_edge=lambda u, v, key=0: (u + v + key) % 2),
    "filtered nodes": lambda g: nx.subgraph_view(g, filter_node=lambda node: node % 3),
    "subgraph": lambda g: g.subgraph([1, 3, 4, 8, 9]),
    "edge subgraph": lambda g: g.edge_subgraph(some_edges(g)),
    "restricted": lambda g: nx.restricted_view(g, [0], some_edges(g)),
    "undirected": lambda g: g.to_undirected(as_view=True),
    "directed": lambda g: g.to_directed(as_view=True),
    "reversed": lambda g: nx.reverse_view(g.to_directed(as_view=True)),
    "view of a view": lambda g: nx.restricted_view(g, [], some_edges(g)).to_undirected(as_view=True).subgraph(range(9)),
}


@pytest.mark.smoke
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("name", VIEWS)
def test_a_view_is_the_network_of_its_edges(name, kind, weighted):
    view = VIEWS[name](contacts(kind, weighted))
    nodes = list(view)
    expected = np.zeros((len(nodes), len(nodes)))
    for u, v, weight in view.edges(data="weight", default=1):
        expected[nodes.index(u), nodes.index(v)] += weight
    expected += 0 if view.is_directed() else expected.T

    graph, found = read_graph(view, False), np.zeros_like(expected)
    sources = np.repeat(np.arange(len(nodes)), np.diff(graph.first))
    found[sources, graph.targets] = 1 if graph.weights is None else graph.weights
    assert graph.labels == nodes and graph.mean_degree == pytest.approx(expected.sum() / len(nodes))
    np.testing.assert_allclose(found, expected / expected.max())


def test_the_contacts_at_home():
    everywhere = nx.MultiGraph([(0, 1, {"at": "home"}), (1, 2, {"at": "home"}), (0, 2, {"at": "work"})])
    home = nx.subgraph_view(everywhere, filter_edge=lambda u, v, key: everywhere[u][v][key]["at"] == "home")
    ends = km.outcomes(km.load("sir").set(S=2, I=1), network=home, runs=2, seed=1, until=math.inf)
    assert ends.attrs["mean_weighted_degree"] == pytest.approx(4 / 3)


def test_an_undirected_view_that_differs_from_end_to_end_is_refused():
    both_ways = nx.DiGraph([(0, 1, {"weight": 1}), (1, 0, {"weight": 3})]).to_undirected(as_view=True)
    one_way = nx.subgraph_view(nx.path_graph(3), filter_edge=lambda u, v: u < v)
    for view in (both_ways, one_way):
        with pytest.raises(km.DataError, match=r"between [01] and [01]"):
            read_graph(view, False)
