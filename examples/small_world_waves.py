"""Can the wiring alone make waves? SIRS with fixed immunity on rings with more and more shortcuts.

The model is the same throughout. On a ring, each stretch has outbreaks in its own time, and they average out.
Shortcuts put the stretches in step (Kuperman and Abramson 2001). Writes small_world_waves.png.
"""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import kermack as km

model = km.parse("""
    unit day
    compartment S = 4990
    compartment I = 10
    compartment R = 0
    infection: S -> I @ S * I / N
    imported:  S -> I @ 5 * S / N    # keeps the infection from dying out between waves
    recovery:  I -> R @ I / 4
    waning:    R -> S after fixed(30)
""")
shares = [0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.4, 1]
times = np.arange(600, 1001)  # long enough for the start to be forgotten
figure, (paths, summary) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

amplitudes = []
for share in shares:
    graph = nx.watts_strogatz_graph(5000, 8, share, seed=1)
    infected = km.simulate(model, times, network=graph, runs=6, seed=1)["I"] / 50  # per cent
    amplitudes.append(np.sqrt(2) * infected.std("time").values)  # exact for a sine wave
    print(f"shortcuts {share:6.1%}: amplitude {amplitudes[-1].mean():4.1f}% of nodes")
    if share in (shares[0], shares[-1]):
        paths.plot(times, infected[0], label=f"{share:.1%} shortcuts")

paths.set(xlabel="time (days)", ylabel="infected (% of nodes)", title="One run on each of two graphs", ylim=0)
figure.legend(loc="outside lower left", ncols=2, frameon=False)
summary.semilogx(shares, amplitudes, ".", color="silver")
summary.semilogx(shares, np.mean(amplitudes, axis=1), "o-", color="black")
summary.set(xlabel="share of edges that are shortcuts", ylabel="amplitude (% of nodes)", ylim=0)
summary.set_title("Each run, and their mean")
figure.savefig("small_world_waves.png", dpi=150)
