import networkx as nx
import numpy as np
import pandas as pd
import pytest

from kermack import DataError, KermackWarning
from kermack.tables.edge_list import read_edges


def listed(edges):
    weights = [None] * len(edges.sources) if edges.weights is None else edges.weights.tolist()
    return [(edges.nodes[a], edges.nodes[b], w) for a, b, w in zip(edges.sources, edges.targets, weights, strict=True)]


@pytest.mark.parametrize(
    "text",
    ["1,2\n2,30\n", "a,b\n1,2\n2,30\n", "# Nodes: 3\n# From\tTo\n1\t2\n2\t30\n", "1 2\n2 30", ",a,b\n0,1,2\n1,2,30"],
)
def test_numbered_nodes(save, text):
    assert listed(read_edges(save(text))) == [("1", "2", None), ("2", "30", None)]


@pytest.mark.parametrize(
    "text", ["ann,X,2.5\nX,cy,1\n", "i;j;hours spent\nann;X;2,5\nX;cy;1\n", "weight,target,source\n2.5,X,ann\n1,cy,X\n"]
)
def test_named_nodes_with_weights(save, text):
    assert listed(read_edges(save(text))) == [("ann", "X", 2.5), ("X", "cy", 1)]


def test_a_header_among_names(save):
    assert len(read_edges(save("ann,bob\nbob,cy\n")).sources) == 2
    assert len(read_edges(save("From,To\nbob,cy\n")).sources) == 1
    path = save("pupil,friend\nbob,cy\n")
    with pytest.raises(DataError, match="a header or an edge"):
        read_edges(path)
    assert [len(read_edges(path, header=line).sources) for line in (0, 1)] == [2, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n2\n", "two columns"),
        ("1,2\n2,NA\n", "line 2: an edge needs two nodes"),
        ("1,2,1\n2,3,-1\n", "line 2, column 3: a weight"),
        ("a,b,w\nann,bob,about 3\nann,cy,2\nbob,cy,1\n", "line 2.*not a number"),
        ("a,b,w\nann,bob,high\nann,cy,2\nbob,cy,1\n", "line 2.*not a number"),
        ("a,b,u,v\n1,2,3,4\n", "any of u, v"),
        ("a,b,day\n1,2,3\n", "a weight or the time"),
    ],
)
def test_faults(save, text, cause):
    with pytest.raises(DataError, match=cause):
        read_edges(save(text))


def test_nodes_spelt_in_two_ways(save):
    with pytest.warns(KermackWarning, match="'ann' and 'Ann'"):
        assert len(read_edges(save("ann,bob\nbob,Ann\n")).nodes) == 3


@pytest.mark.parametrize("delimiter", [",", "\t", " ", ";"])
@pytest.mark.parametrize("last", ["", "# the end", "a,b,w"])
def test_a_long_file(save, delimiter, last):
    rng = np.random.default_rng(1)
    rows = [(str(a), f"n{b}", w / 4) for a, b, w in rng.integers(1, 99, (1000, 3)).tolist()]
    text = "Contacts\na,b,w\n" + "".join(f"{a},{b},{w}\n" for a, b, w in rows) + last
    assert listed(read_edges(save(text.replace(",", delimiter)))) == rows


def test_the_end_of_a_long_file_is_checked_too(save):
    start = "1;2;3\n" * 1000
    assert read_edges(save(start + "1;3;1.260\n2;3;1,5\n")).weights[-2:].tolist() == [1260, 1.5]
    for end in ("1;3;1.260", "1;;3", "1;2;-1", "1;2;3;4", "1;2"):
        with pytest.raises(DataError, match="line 1001"):
            read_edges(save(start + end))


def test_hospital_ward(reference_data):
    path = reference_data / "hospital_ward_edges.csv"
    edges = read_edges(path)
    assert (len(edges.nodes), len(edges.sources)) == (75, 1139)
    assert listed(edges) == [(str(a), str(b), w) for a, b, w in pd.read_csv(path).values]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_the_attributes_that_networkx_writes(tmp_path, delimiter):
    graph, path = nx.les_miserables_graph(), tmp_path / "edges.txt"
    graph.add_edge("Valjean", "Hugo", place="a, {b}", weight=np.float64(0.125))
    nx.write_edgelist(graph, path, delimiter=delimiter)
    assert listed(read_edges(path)) == list(graph.edges(data="weight"))
    nx.write_edgelist(nx.path_graph(3), path, delimiter=delimiter)
    assert listed(read_edges(path)) == [("0", "1", None), ("1", "2", None)]


@pytest.mark.parametrize("text", ["1 2 {'weight': 3}\n2 3 {}", "1 2 {}\nvan Dam 3 {}", "1 2 {}\n2 3 {'a' 1}"])
def test_faults_among_attributes(save, text):
    with pytest.raises(DataError, match="line 2"):
        read_edges(save(text))


@pytest.mark.parametrize("text", ["1 2 {'time': 3}\n", "a,b,time\n1,2,5 min\n", "a,b,time\n" + "1,2,long\n" * 400])
def test_a_column_that_is_not_the_weight_is_named(save, text):
    with pytest.warns(KermackWarning, match="weight 1, and 'time' is not read"):
        assert read_edges(save(text)).weights is None


def test_an_edges_number_is_not_its_weight(save):
    with pytest.warns(KermackWarning, match="'Id' is not read"):
        assert read_edges(save("Source,Target,Id\n1,2,1\n2,3,2\n")).weights is None
