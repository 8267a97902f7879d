"""SIR on a Barabasi-Albert graph of 100,000 nodes (m = 5): rate 0.1 an edge, gamma 1, 100 first cases, one thread."""

import EoN
import networkx as nx
import numpy as np
from harness import Row, best, check_same_mean

import kermack as km

NODES, CASES, TAU, GAMMA = 100_000, 100, 0.1, 1.0
RUNS, PEER_RUNS = 100, 8
TIMES = np.linspace(0, 40, 201)


def run() -> list[Row]:
    graph = nx.barabasi_albert_graph(NODES, 5, seed=1)
    matrix = nx.to_scipy_sparse_array(graph)
    model = km.load("sir").set(S=NODES - CASES, I=CASES, beta=TAU * matrix.nnz / NODES, gamma=GAMMA)
    generator, sizes = np.random.default_rng(1), []

    def peer():
        cases = generator.choice(NODES, CASES, replace=False).tolist()
        recovered = EoN.fast_SIR(graph, TAU, GAMMA, initial_infecteds=cases, tmax=TIMES[-1], rng=generator)[3]
        sizes.append(recovered[-1])

    def ours(network, runs):
        return best(lambda: km.simulate(model, TIMES, runs=runs, seed=1, network=network, threads=1))

    theirs, _ = best(peer, PEER_RUNS)
    many, result = ours(graph, RUNS)
    check_same_mean(result["R"].values[:, -1], sizes, "network SIR")
    name, workload = "EoN.fast_SIR", "Network SIR, 100,000 nodes"
    return [
        Row(workload, many / RUNS, name, theirs, 30, f"per run of {RUNS}, reading the NetworkX graph included"),
        Row(f"{workload}, one run from a sparse matrix", ours(matrix, 1)[0], name, theirs, note="set-up included"),
        Row(f"{workload}, one run from NetworkX", ours(graph, 1)[0], name, theirs, note="nearly all reading the graph"),
    ]
